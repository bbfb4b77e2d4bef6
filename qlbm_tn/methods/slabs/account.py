"""What the residuals of a leap cost, what has been spent, and what the next slab may spend.

A residual that changes the mass of nodes adds to the error step by step. One that only moves mass between the
directions of a node is damped by the next collision, so such residuals add in squares. See docs/leap.md.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qlbm_tn.growth.damping import Stability
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.support.floats import exp

# Of the budget, for the errors that add in squares.
_SQUARES_SHARE = 0.4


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
        squares = max(
            (for_squares / damped_growth) ** 2 - self._squares(self.spent) ** 2, (for_squares / damped_growth / 4) ** 2
        )
        return Allowance(
            linear * share, math.sqrt(squares * share), slab.length, self.stability, self._steady, slab.peak
        )

    def after(self, spent: Spent, slab: Slab, charge: Charge, jump: float, steps: int) -> Spent:
        """What is spent ``steps`` into a slab that starts with ``spent`` and a ``jump``."""
        stability, spent = self.stability, spent._replace(linear=spent.linear + jump)
        plain = self._grown(spent, charge, steps, slab.length)
        if not self._steady or steps < stability.halving:
            return plain
        # Each window of ``halving`` steps halves all that came before it, so their errors add up to twice that of one.
        window = stability.halving
        old = (
            self.bound(spent)
            * 0.5 ** min(steps // window, 2000.0)
            * exp(max(stability.damped_log_growth, 0.0) * window)
        )
        new = 2 * self.bound(self._grown(Spent(), charge.times(slab.peak), window, window))
        return min(plain, Spent(old + new), key=self.bound)

    def _grown(self, spent: Spent, charge: Charge, steps: float, length: float) -> Spent:
        growth, damped = (exp(min(rate * steps, 600.0)) for rate in self.stability[:2])
        before, after = (
            math.hypot(old * damped, new * math.sqrt(length) * max(damped, 1.0))
            for old, new in zip(spent[1:], charge[1:], strict=True)
        )
        return Spent(spent.linear * growth + charge.linear * length * max(growth, 1.0), before, after)
