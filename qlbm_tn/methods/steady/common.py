"""What the two routes to a steady state share: their refusals and their progress."""

import math
from collections.abc import Callable

from qlbm_tn.errors import InputError
from qlbm_tn.run.driver import tightening
from qlbm_tn.run.ledger import Ledger, Reading

# Inputs balance if their sum is below this part of the sum of their sizes.
BALANCED = 1e-10
ROUNDING_COSTS_MORE = "rounding, over the time that the field stays in this grid, costs more than that. Raise epsilon"
# Quantities are read once the field is within this part of itself, and move the aim once it is this near to that.
_READABLE, _NEAR = 0.1, 10.0


def unbalanced(share: float, where: str = "the grid") -> InputError:
    return InputError(
        f"there is no steady state: nothing leaves {where} and nothing decays, while the sources and the fluxes "
        f"{'add' if share > 0 else 'remove'} mass ({abs(share):.3g} of all that they move). Give a face a value or a "
        "transfer, add decay, or make them balance."
    )


def undetermined(where: str = "the grid") -> InputError:
    return InputError(
        f"there are many steady states, as nothing sets the level of the field in {where}: what enters through an "
        '"open" or "outflow" face is whatever is already there. Give that face a value or a flux'
        + (", or fill that pore with an obstacle." if "pore" in where else ".")
    )


def reference_norm(size: float, error: float) -> float:
    """A lower bound on the norm of the exact phi, wherever the error is small enough to give one."""
    return max(size * (1 - 1e-12) - error, size / 2) or error


def report(ledger: Ledger, bound: float) -> None:
    """Tell the callback of a relative bound on the way. The fraction counts digits, from a bound of 1000 on."""
    digits = [3 - math.log10(min(max(one, 1e-300), 1e3)) for one in (bound, ledger.inputs.settings.epsilon)]
    ledger.observer.announce(bound, min(digits[0] / digits[1], 1.0))


class Goal:
    """``epsilon`` is the relative error that a solve aims its field at. It starts at a ``share`` of the setting.

    Where that is relative to the quantities, it falls until their bounds are met.
    """

    def __init__(self, ledger: Ledger, share: float) -> None:
        self._ledger, self._settings = ledger, ledger.inputs.settings
        self.epsilon = share * self._settings.epsilon

    def reached(self, error: float, size: float, read: Callable[[], Reading]) -> bool:
        """By a field of this ``size`` and ``error``. It is also True where no smaller error would help."""
        if self._settings.relative_to != "quantities":
            return error <= self.epsilon * (size - error)
        if not error <= _READABLE * size:
            return False
        found = self._ledger.readings.quantities(read(), True).values()
        if factor := tightening(found, self._settings.epsilon, relative := error and error / size):
            self.epsilon = min(self.epsilon, factor * relative) if relative < _NEAR * self.epsilon else self.epsilon
        return not factor
