"""Many steps as one polynomial in time: the paper's L Psi = F on a slab of steps, by a discontinuous Galerkin method.

The polynomial may jump at the start of the slab. That jump is charged, and it absorbs whatever relaxes faster than the
slab can follow. For a long slab the method is that of Radau.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Basis, Projected
from qlbm_tn.loading.lines import Line
from qlbm_tn.support.floats import Array, allowance
from qlbm_tn.tensor.discrete import gram, gram_difference

STAGES = 10
SHORTEST_SLAB = 32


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

    def __init__(self, length: float, shift: float) -> None:
        super().__init__(0, 1)
        self.length, self.noise, self.difference = max(math.ceil(length), 2), 0.0, np.zeros((1, 1))
        self.matrix = np.full((1, 1), shift)
