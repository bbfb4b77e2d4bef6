"""Settling a run: whether it kept its promise, what to try if epsilon is relative to the result, and what to say."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from qlbm_tn.errors import AccuracyWarning, BudgetError, BudgetWarning, warn
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.quantities import Quantity
from qlbm_tn.results.result import Result

# A result is worth a warning if its field may be wrong by this part of itself, and by more than epsilon.
_NOTABLE_ERROR = 0.01
_KINDS = {"input": "error bound", "result": "relative error bound", "quantities": "largest relative bound"}
# One attempt tightens the field's error by this factor at most. A quantity whose sign is still open when that error is
# this part of epsilon is taken to be zero.
_DEEPEST = 1e-4


def tightening(quantities: Iterable[Quantity], epsilon: float, field_error: float) -> float | None:
    """The factor by which the relative error of a field should fall, for its quantities to meet epsilon.

    None if they all do, or if those that do not are too near to zero.
    """
    lost = field_error <= _DEEPEST * epsilon
    open_ = [one.relative_bound for one in quantities if one.value and one.relative_bound > epsilon]
    worst = max((bound for bound in open_ if bound < 1 or not lost), default=0.0)
    return max(0.6 * epsilon / worst, _DEEPEST) if worst else None


def miss(result: Any, settings: Settings, cause: str, bound: float, step: int | None = None, steps: int = 0) -> None:
    """Raise ``BudgetError`` or, unless the settings are strict, warn."""
    kind = _KINDS[settings.relative_to]
    when = "" if step is None else f" at step {step} of {steps}"
    message = f"epsilon = {settings.epsilon:g} cannot be met: {cause}. The {kind} is {bound:.3g}{when}."
    if settings.strict:
        raise BudgetError(message, result)
    warn(message, BudgetWarning)


class Outcome(NamedTuple):
    """``worst`` is the largest bound of the result and its snapshots, and ``cause`` the reason if that is too large."""

    result: Result
    worst: float
    cause: str

    @property
    def bound(self) -> float:
        """The one that epsilon is to hold."""
        return self.worst if self.result.settings.relative_to == "input" else self.result.held_bound

    @property
    def met(self) -> bool:
        return self.bound <= self.result.settings.epsilon and self.result.step == self.result.problem.steps

    def next_working_epsilon(self, working: float) -> float | None:
        """What an attempt after this one, which had the budget ``working``, should have. None if none would help."""
        result = self.result
        wanted, size = result.settings.epsilon / 2, result.phi.norm() / (result.reference_norm or 1.0)
        if result.step < result.problem.steps or self.worst > 2 * working:  # it did not even keep to its own budget
            loosen = wanted * size > 2 * working and result.settings.relative_to == "result"
            return wanted * size if loosen else None
        if result.population_bound * result.reference_norm < 1e-290:  # the field has underflowed
            return None
        if result.settings.relative_to == "quantities":
            factor = tightening(result.quantities.values(), result.settings.epsilon, result.relative_error_bound)
            return factor and factor * min(working, 2 * result.population_bound)
        # The bound follows the budget, unless most of that was left unspent.
        factor = min(wanted * size / result.population_bound, 0.5)
        return working * max(min(factor, 1.0 if result.problem.decay else wanted * size / working), 1e-6)

    def settled(self) -> Result:
        """The result, with any warnings that it deserves. Raises ``BudgetError`` if it missed its budget."""
        result, settings = self.result, self.result.settings
        if not self.met:
            miss(result, settings, self._explained(), self.bound, result.step, result.problem.steps)
        elif result.relative_error_bound > max(_NOTABLE_ERROR, settings.epsilon) and settings.relative_to == "input":
            warn(_shrunk(result), AccuracyWarning)
        if not result.certified:
            warn(
                f"the result is not certified, and its bound is only an estimate: {'; '.join(result.estimates)}.",
                AccuracyWarning,
            )
        return result

    def _explained(self) -> str:
        result = self.result
        working = result.facts.working_epsilon
        if result.settings.relative_to == "quantities" and result.quantities:
            name, worst = max(result.quantities.items(), key=lambda pair: pair[1].relative_bound)
            if worst.relative_bound >= 1 and result.relative_error_bound <= _NOTABLE_ERROR:
                return (
                    f'the quantity "{name}" is {worst.value:.2g} +/- {worst.bound:.2g}, which may be zero, so it has '
                    'no relative bound. Set relative_to = "result", and read its bound as an absolute one'
                )
            return f'the quantity "{name}" is {worst}, and a closer field was out of reach: {self.cause}'
        if working is None or result.step < result.problem.steps or self.worst > 2 * working:
            return self.cause
        size = result.phi.norm() / result.reference_norm
        return (
            f"the field has shrunk to {size:.2g} of the reference norm, where float64 cannot certify that part of it. "
            'Raise epsilon, use fewer steps, or set relative_to = "input"'
        )


def _shrunk(result: Result) -> str:
    size, relative = result.phi.norm() / result.reference_norm, result.relative_error_bound
    how = f"may be wrong by {relative:.0%}" if relative < 1 else "may be lost in the error"
    return (
        f"the field has shrunk to {size:.2g} of the reference norm, to which epsilon is relative. The field, and the "
        f'success probability that follows from it, {how}. Set relative_to = "result", or a smaller epsilon.'
    )
