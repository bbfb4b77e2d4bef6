"""Many steps as one polynomial in time: the paper's L Psi = F on a slab of steps, by a discontinuous Galerkin method.

The polynomial may jump at the start of the slab. That jump is charged, and it absorbs whatever relaxes faster than the
slab can follow. For a long slab the method is that of Radau.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Basis, Projected
from qlbm_tn.loading.expansion import Line
from qlbm_tn.support.floats import Array, allowance
from qlbm_tn.tensor.mosaic import gram, gram_difference

STAGES = 10
SHORTEST_SLAB = 32
# A slab aims to use this part of what it is allowed, so that few have to be taken again.
_AIM = 0.25
# It does so if the last coefficient of its path is about this part of it.
_LAST_TERM = 0.01
# While a slab changes the field by this part of it, the solver's iterations rise faster than the length beyond so many.
_MOVING, _ITERATIONS = 0.02, 56
_FIRST_WAIT, _MOST_FACTOR = 8, 1024.0


def peak(length: int, terms: int) -> float:
    """A bound on a polynomial at any of so many steps, over its root mean square. See Markov's inequality."""
    return math.sqrt(length) if length < 2**16 else 1.2 * terms


class TimeModes(NamedTuple):
    """The eigenvalues of a slab's matrix, one of each conjugate pair. A real path is Re(``back`` ``forth`` path)."""

    shifts: Array
    forth: Array
    back: Array


class Slab(Basis):
    """The steps from ``start`` on. A path holds the coefficients of Gram polynomials, so its norm is a mean over them.

    A slab of one step has the state itself as its path.
    """

    def __init__(self, start: int, length: int) -> None:
        super().__init__()
        self.start, self.length, self.breaks = start, length, np.array([start, start + length])
        self.size = self.terms = STAGES if length > 1 else 1
        self.noise, self.complete = allowance(STAGES**2), length == 1
        self.difference, self.first = gram_difference(length, self.size), self.after(0)

    def after(self, steps: int) -> Array:
        """The polynomials, this many steps into the slab."""
        return gram(self.length, self.size, np.array(float(steps)))

    def at(self, anchors: Array, offsets: Array) -> Array:
        return gram(self.length, self.size, anchors - self.start + offsets) / math.sqrt(self.length)

    def _times(self, line: Line) -> Projected:
        return super()._times(line) if self.length > 1 else Projected(line.at(self.breaks[:1], np.zeros(1))[None], None)

    @property
    def peak(self) -> float:
        """A bound on a path at any step, over its norm."""
        return peak(self.length, STAGES)

    @functools.cached_property
    def matrix(self) -> Array:
        """The change over a step, with the jump at the start spread over the slab."""
        return self.difference + np.outer(self.first, self.first) / self.length

    @functools.cached_property
    def modes(self) -> TimeModes:
        shifts, vectors = np.linalg.eig(self.matrix * self.length)
        upper = shifts.imag >= 0
        back = vectors[:, upper] * np.where(shifts[upper].imag > 0, 2.0, 1.0)
        return TimeModes(shifts[upper] / self.length, np.linalg.inv(vectors)[upper], back)


class Standstill(Slab):
    """A path that is constant for ever. Its residuals count ``length`` times, and its solver adds ``shift``."""

    def __init__(self, length: float, shift: float, start: int = 0) -> None:
        super().__init__(start, 1)
        self.length, self.noise, self.difference = max(math.ceil(length), 2), 0.0, np.zeros((1, 1))
        self.matrix = np.full((1, 1), shift)


class Pace:
    """The length of the next slab, which follows the ``load`` of the last: its error in time over what was allowed.

    Where even the ``shortest`` slab fails, single steps are taken, and twice as many after each further failure.
    """

    def __init__(self, length: int = SHORTEST_SLAB) -> None:
        self.length, self._single_steps, self._wait, self._failed = length, _FIRST_WAIT, _FIRST_WAIT, False

    def next_length(self, steps_left: int, shortest: int, longest: float) -> int:
        if self._single_steps or min(steps_left, longest) < shortest:
            return 1
        length = int(min(max(self.length, shortest), longest))
        if steps_left < max(1.15 * length, length + shortest) and not (self._failed and length < steps_left):
            return steps_left
        return max(min(length, (steps_left + 1) // 2), shortest)

    def fail(self, length: int, load: float, shortest: int) -> None:
        order = 3 if self._failed else STAGES - 2  # near an edge in time the error falls more slowly
        self.length, self._failed = int(length * min(max((_AIM / load) ** (1 / order), 0.1), 0.75)), True
        if length <= shortest:
            self._wait *= 2
            self._single_steps = self._wait

    def succeed(self, start: int, length: int, load: float, terms: Array, iterations: int) -> None:
        """``terms`` are the norms of the path's coefficients, each over what the slab was allowed."""
        if length == 1:
            self._single_steps = max(self._single_steps - 1, 0)
            return
        factor = min((_AIM / max(load, 1e-30)) ** (1 / (STAGES - 1)), 4.0)
        if load < _AIM / 10 and length < 4 * start:  # the time scale of an edge that diffuses grows with its age
            factor *= (1 + length / start) ** 0.75
        if load < _AIM / 4:  # so small an error is partly that of the solver, and the path itself says more
            safe = (_LAST_TERM / np.maximum(terms[1:], 1e-30)) ** (1 / np.arange(1, STAGES))
            factor = max(factor, min(float(safe.max()), _MOST_FACTOR))
        if terms[1] > _MOVING * terms[0]:
            factor = min(
                factor, max(_ITERATIONS / max(iterations, 1), 0.5) ** (0.5 if iterations > _ITERATIONS else 1.5)
            )
        self.length, self._failed = int(length * (min(factor, 1.2) if self._failed else factor)), False


def steps_for_a_slab(sizes: Sequence[int], iterations: int) -> int:
    """The single steps that take as long as a slab with so many iterations. Work is counted in a step's fixed cost."""
    work, setting_up = 4e-7 * math.prod(sizes) * sum(sizes), 3e-6 * sum(size**3 for size in sizes)
    return int((12 + iterations / 3 + work * (40 + 5 * iterations) + setting_up) / (1 + work))
