"""Settling a run: whether it kept its promise, what to try if epsilon is relative to the result, and what to say."""

from typing import Any, NamedTuple

from qlbm_tn.errors import AccuracyWarning, BudgetError, BudgetWarning, warn
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.result import Result

# A result is worth a warning if its field may be wrong by this part of itself, and by more than epsilon.
_NOTABLE_ERROR = 0.01


def miss(result: Any, settings: Settings, cause: str, bound: float, step: int | None = None, steps: int = 0) -> None:
    """Raise ``BudgetError`` or, unless the settings are strict, warn."""
    kind = "relative error bound" if settings.relative_to == "result" else "error bound"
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
        return self.result.relative_error_bound if self.result.settings.relative_to == "result" else self.worst

    @property
    def met(self) -> bool:
        return self.bound <= self.result.settings.epsilon and self.result.step == self.result.problem.steps

    def next_working_epsilon(self, working: float) -> float | None:
        """What an attempt after this one, which had the budget ``working``, should have. None if none would help."""
        result = self.result
        wanted, size = result.settings.epsilon / 2, result.phi.norm() / (result.reference_norm or 1.0)
        if result.step < result.problem.steps or self.worst > 2 * working:  # it did not even keep to its own budget
            return wanted * size if wanted * size > 2 * working else None
        if result.population_bound * result.reference_norm < 1e-290:  # the field has underflowed
            return None
        # The bound follows the budget, unless most of that was left unspent.
        factor = min(wanted * size / result.population_bound, 0.5)
        return working * max(min(factor, 1.0 if result.problem.decay else wanted * size / working), 1e-6)

    def settled(self) -> Result:
        """The result, with any warnings that it deserves. Raises ``BudgetError`` if it missed its budget."""
        result, settings = self.result, self.result.settings
        if not self.met:
            miss(result, settings, self._explained(), self.bound, result.step, result.problem.steps)
        elif result.relative_error_bound > max(_NOTABLE_ERROR, settings.epsilon):
            warn(_shrunk(result), AccuracyWarning)
        if not result.certified:
            warn(
                f"the result is not certified, and its bound is only an estimate: {'; '.join(result.estimates)}.",
                AccuracyWarning,
            )
        return result

    def _explained(self) -> str:
        result = self.result
        working = result.details.get("working_epsilon")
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
