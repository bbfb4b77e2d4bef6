"""The error budget: what has been spent, and what the next step may drop.

If step t magnifies an error by at most alpha_t and adds delta_t, the bound obeys e_t = alpha_t e_(t-1) + delta_t.
Step 0 is the loading of the state. All amounts here are relative to the reference norm.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from qlbm_tn.errors import BudgetError, BudgetWarning, InputError
from qlbm_tn.problem.settings import Settings
from qlbm_tn.support.floats import Array, exp

# A strict run goes on this far past a missed budget, so that a short one still hands back its final state.
GRACE_STEPS = 1000
AGAINST_GROWTH = "Use fewer steps, a larger epsilon, or a smoother, less compressive flow"

ResultT = TypeVar("ResultT")


def rounding_floor(steps: int, rounding_per_step: float) -> float:
    return (steps + 4) * rounding_per_step


def miss(result: ResultT, settings: Settings, cause: str, bound: float, step: int, steps: int) -> ResultT:
    """Raise ``BudgetError`` or, unless the settings are strict, warn and return ``result``."""
    message = (
        f"epsilon = {settings.epsilon:g} cannot be met: {cause}. "
        f"The error bound is {bound:.3g} at step {step} of {steps}."
    )
    if settings.strict:
        raise BudgetError(message, result)
    warnings.warn(message, BudgetWarning, stacklevel=4)
    return result


def require_certifiable(epsilon: float, steps: int, rounding_per_step: float, dtype: str = "float64") -> None:
    floor = rounding_floor(steps, rounding_per_step)
    if epsilon < floor:
        raise InputError(
            f"epsilon = {epsilon:g} is below what {dtype} can certify: rounding is allowed {floor:.1e} over "
            f"{steps} steps on this grid. Use a larger epsilon or fewer steps."
        )


class Budget:
    """``log_growth`` is log alpha, one for all steps or one for each. ``reserve`` is kept back for read-out.

    With ``alternating``, an odd step saves half of its share, and the next one spends it. ``against_growth`` is the
    advice for a run whose errors grow too much.
    """

    def __init__(
        self,
        settings: Settings,
        steps: int,
        log_growth: float | Array,
        rounding_per_step: float,
        reserve: float = 0.0,
        alternating: bool = False,
        against_growth: str = AGAINST_GROWTH,
    ) -> None:
        epsilon = settings.epsilon
        require_certifiable(epsilon, steps, rounding_per_step, settings.dtype)
        self._strict, self.max_bond, self._against_growth = settings.strict, settings.max_bond, against_growth
        self.epsilon, self.steps = epsilon, steps
        self.step = -1
        self.bound = 0.0
        self.missed_at: int | None = None
        self._target = (epsilon - reserve) * (1 - 1e-9)
        self._overhead, self._alternating = rounding_per_step, alternating
        self._capped_at: int | None = None
        self._loading = 0.0
        self._log_to_end: Callable[[int], float]
        if isinstance(log_growth, np.ndarray):
            tails = np.append(np.cumsum(log_growth[::-1])[::-1], 0.0).tolist()
            self._log_to_end, self._log_of = tails.__getitem__, log_growth.tolist().__getitem__
            total = sum(map(exp, tails))
        else:
            self._log_to_end, self._log_of = lambda step: log_growth * (steps - step), lambda _: log_growth
            whole = min(log_growth * (steps + 1), 700.0)
            total = math.expm1(whole) / math.expm1(min(log_growth, 699.0)) if log_growth else steps + 1
        # Rounding alone, magnified to the end, would overrun the budget.
        self.hopeless = rounding_per_step * total > epsilon

    def tolerance(self) -> float:
        """What the next step may drop: an equal share of all that is left, less what rounding will take."""
        step = self.step + 1
        if self.missed_at is not None or self.hopeless:
            return self.epsilon / (self.steps + 1)
        room = self._target - self._at_end()
        share = room / (self.steps - step + 1) / exp(max(self._log_to_end(step), -700.0))
        swing = (0.5 if step % 2 else 1.5) if self._alternating and 0 < step < self.steps else 1.0
        # Dropping much less than rounding adds would keep its noise, and the bonds would explode.
        return max(swing * (share - 2 * self._overhead), self._overhead / 8)

    def _at_end(self) -> float:
        return self.bound and self.bound * exp(self._log_to_end(max(self.step, 0)))

    def prepay(self, error: float) -> None:
        """Charge an error that is in the state before step 0."""
        self.bound += error
        self._loading += error

    def resume(self, step: int, bound: float) -> None:
        """Take over from a run that reached ``step`` with this bound."""
        self.step, self.bound = step, bound
        if step < self.steps and self._at_end() + rounding_floor(self.steps - step - 4, self._overhead) > self._target:
            raise InputError(
                f"epsilon = {self.epsilon:g} leaves nothing for {self.steps - step} more steps: the run has spent "
                f"{bound:.3g}, which may grow to {self._at_end():.3g}. Resume it with a larger epsilon."
            )

    def charge(self, dropped: float, overhead: float, capped: bool = False) -> None:
        """Book the next step. ``overhead`` is its rounding and the error of its operator."""
        self.step += 1
        if self.step:
            self.bound *= exp(self._log_of(self.step - 1))
            self._overhead = overhead
        self.bound += dropped + overhead
        if capped and self._capped_at is None:
            self._capped_at = self.step
        if self.missed_at is None and self._at_end() > self.epsilon:
            self.missed_at = self.step

    def steps_left(self) -> Iterator[int]:
        """The steps still to take, each of which the caller must charge. A strict run stops soon after a miss."""
        while self.step < self.steps:
            missed_at = 0 if self.hopeless else self.missed_at
            if self._strict and missed_at is not None and self.step >= missed_at + GRACE_STEPS:
                return
            yield self.step + 1

    def shortfall(self) -> str:
        """Why epsilon was missed, and the remedy."""
        growth = self._log_to_end(0)
        if self._capped_at is not None and not self.hopeless:
            return f"max_bond = {self.max_bond} is too small from step {self._capped_at} on. Raise max_bond or epsilon"
        if growth > math.log(10):
            return (
                f"the steps may magnify an error by a factor of 10^{growth / math.log(10):.1f}. {self._against_growth}"
            )
        if self._loading > self.epsilon / 4:
            return (
                f"loading the initial field costs {self._loading:.2e}, because it is rough or its terms cancel. "
                "Raise epsilon or write it more simply"
            )
        return f"rounding and the error of the operator cost {self._overhead:.2e} a step. Raise epsilon"
