"""The slabs of a leap: their polynomials in time, their lengths, and what the residual of each may cost.

The polynomial may jump at the start of the slab. That jump is charged, and it absorbs whatever relaxes faster than the
slab can follow. For a long slab the method is that of Radau.

A residual that changes the mass of nodes adds to the error step by step. One that only moves mass between the
directions of a node is damped by the next collision, so such residuals add in squares. See docs/leap.md.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Basis, Projected
from qlbm_tn.growth.bounds import Stability
from qlbm_tn.loading.expansion import Line
from qlbm_tn.support.floats import Array, allowance, exp
from qlbm_tn.tensor.mosaic import gram, gram_difference

STAGES = 10
SHORTEST_SLAB = 32
# A slab aims to use this part of what it is allowed, so that few have to be taken again.
_AIM = 0.25
# It does so if the last coefficient of its path is about this part of it.
_LAST_TERM = 0.01
# While a slab changes the field by this part of it, the solver's iterations rise faster than the length beyond so many.
_MOVING, _ITERATIONS = 0.02, 56
# The time scale of an edge that diffuses grows with its age, and slabs follow it with this power.
_AGEING = 0.9
# The single steps in which the populations settle before the first slab, and the most by which a slab may grow.
_FIRST_WAIT, _MOST_FACTOR = 8, 1024.0
# Of the budget, for the errors that add in squares.
_SQUARES_SHARE = 0.4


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

    def succeed(self, start: int, length: int, load: float, terms: Array, iterations: int, diffusing: bool) -> None:
        """``terms`` are the norms of the path's coefficients, each over what the slab was allowed."""
        if length == 1:
            self._single_steps = max(self._single_steps - 1, 0)
            return
        factor = min((_AIM / max(load, 1e-30)) ** (1 / (STAGES - 1)), 4.0)
        if load < _AIM / 10 and length < 4 * start and not diffusing:  # a front that the flow carries still widens
            factor *= (1 + length / start) ** 0.75
        # A small error is partly that of the solver, as is all that of a level path. The path itself then says more.
        if load < _AIM / 4 or terms[1:].max() < _LAST_TERM:
            safe = (_LAST_TERM / np.maximum(terms[1:], 1e-30)) ** (1 / np.arange(1, STAGES))
            factor = max(factor, min(float(safe.max()), _MOST_FACTOR))
        if load < _AIM and length < 6 * start and diffusing:
            factor *= (1 + length / start) ** _AGEING
        if terms[1] > _MOVING * terms[0]:
            power = 0.5 if iterations > _ITERATIONS else 1.5
            factor = min(factor, max(_ITERATIONS / max(iterations, 1), 0.5) ** power)
        self.length, self._failed = int(length * (min(factor, 1.2) if self._failed else factor)), False


class Charge(NamedTuple):
    """The root mean square over a slab of the norms of three residuals in g.

    ``linear`` may be anything. The other two are off equilibrium, and arise ``before`` a collision and ``after`` it.
    """

    linear: float = 0.0
    before: float = 0.0
    after: float = 0.0

    def times(self, factor: float) -> "Charge":
        return Charge(*(factor * part for part in self))


def added(charges: Iterable[Charge]) -> Charge:
    return Charge(*map(sum, zip(Charge(), *charges, strict=True)))


class Spent(NamedTuple):
    """The sum of the linear residuals, and the roots of the two sums of squares, all grown to the present step."""

    linear: float = 0.0
    before: float = 0.0
    after: float = 0.0


class Allowance(NamedTuple):
    """What a slab may add to the linear part of the bound, and in squares to the rest."""

    linear: float
    squares: float
    length: int
    stability: Stability
    steady: bool
    peak: float

    @property
    def remembered(self) -> float:
        """The steps of the slab whose residuals count. Fewer than all do where old errors are forgotten."""
        return min(self.length, 2 * self.stability.halving * self.peak) if self.steady else self.length

    def load(self, charge: Charge) -> float:
        """The part of the allowance that ``charge`` takes."""
        steps, gains = self.remembered, self.stability.gains or (0.0, 0.0)
        repeats = steps if steps == self.length else 2 * steps * self.peak
        squared = (gains[0] * charge.before + gains[1] * charge.after) * math.sqrt(repeats)
        return charge.linear * steps / self.linear + (squared and squared / self.squares)

    def cheapest(self, options: Iterable[Charge]) -> Charge:
        """Of these ways to book one residual. Any of them may also be booked in full."""
        ways = list(options)
        in_full = [Charge(way.linear + way.before + self.stability.streaming_norm * way.after) for way in ways]
        return min(in_full + (ways if self.stability.gains else []), key=self.load)


class Account:
    """The errors of one run, which may add up to ``budget`` at its last step. ``cuts`` are those of its ``Model``."""

    def __init__(self, stability: Stability, budget: float, cuts: Sequence[int], steady: bool, spent: Spent) -> None:
        self.stability, self.budget, self.spent = stability, budget, spent
        self._cuts, self._steps, self._steady = cuts, cuts[-1], steady

    def span(self, time: int) -> range:
        """From the last cut to the next."""
        following = min(bisect.bisect(self._cuts, time), len(self._cuts) - 1)
        return range(self._cuts[following - 1], self._cuts[following])

    def _squares(self, spent: Spent) -> float:
        gains = self.stability.gains or (0.0, 0.0)
        return gains[0] * spent.before + gains[1] * spent.after

    def bound(self, spent: Spent) -> float:
        return (spent.linear + self._squares(spent)) * (1 + 1e-9)

    def _growth_to_end(self, time: int) -> tuple[float, float]:
        steps = min(self._steps - time, 8 * self.stability.halving if self._steady else math.inf)
        return exp(max(self.stability.log_growth, 0.0) * steps), exp(max(self.stability.damped_log_growth, 0.0) * steps)

    def overrun(self, time: int, limit: float) -> bool:
        """Whether what is spent by ``time`` may pass ``limit`` by the end, and cannot be forgotten."""
        growth, damped_growth = self._growth_to_end(time)
        squares = self._squares(self.spent)
        at_end = self.spent.linear * growth + (squares and squares * damped_growth)
        return at_end > limit and self._steps - time < self.stability.halving

    def allowance(self, slab: Slab) -> Allowance:
        """Half of what is left is shared by steps, and half by doublings of the time since a cut."""
        time, left, span = slab.start, self._steps - slab.start, self.span(slab.start)
        age, later = time - span.start + 1, itertools.pairwise(cut for cut in self._cuts if cut >= span.stop)
        doublings = math.log1p((span.stop - time) / age) + sum(math.log1p(stop - start) for start, stop in later)
        share = (slab.length / left + math.log1p(slab.length / age) / doublings) / 2
        growth, damped_growth = (min(factor, 1e30) for factor in self._growth_to_end(time))
        for_squares = _SQUARES_SHARE * self.budget * bool(self.stability.gains)
        # A run that has overspent goes on at a tenth of the rate.
        linear = max((self.budget - for_squares) / growth - self.spent.linear, self.budget / growth / 10)
        whole = (for_squares / damped_growth) ** 2
        squares = math.sqrt(max(whole - self._squares(self.spent) ** 2, whole / 16) * share)
        return Allowance(linear * share, squares, slab.length, self.stability, self._steady, slab.peak)

    def after(self, spent: Spent, slab: Slab, charge: Charge, jump: float, steps: int) -> Spent:
        """What is spent ``steps`` into a slab that starts with ``spent`` and a ``jump``."""
        stability, spent = self.stability, spent._replace(linear=spent.linear + jump)
        plain = self._grown(spent, charge, steps, slab.length)
        if not self._steady or steps < stability.halving:
            return plain
        # Each window of ``halving`` steps halves all that came before it, so their errors add up to twice that of one.
        window = stability.halving
        halvings = min(steps // window, 2000.0)
        old = self.bound(spent) * 0.5**halvings * exp(max(stability.damped_log_growth, 0.0) * window)
        new = 2 * self.bound(self._grown(Spent(), charge.times(slab.peak), window, window))
        return min(plain, Spent(old + new), key=self.bound)

    def _grown(self, spent: Spent, charge: Charge, steps: float, length: float) -> Spent:
        growth, damped = (exp(min(rate * steps, 600.0)) for rate in self.stability[:2])
        before, after = (
            math.hypot(old * damped, new * math.sqrt(length) * max(damped, 1.0))
            for old, new in zip(spent[1:], charge[1:], strict=True)
        )
        return Spent(spent.linear * growth + charge.linear * length * max(growth, 1.0), before, after)
