"""The MPS of a step that a leap has reached, as a state for the driver."""

import math

from qlbm_tn.problem.drives import drives
from qlbm_tn.problem.problem import Problem
from qlbm_tn.results.result import Result
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.route import Reached
from qlbm_tn.support.floats import UNIT_ROUNDOFF
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.device_state import DeviceState
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.product import Multiplier

# A power of two below this is zero for every purpose, and still fits the exponent of a stored chain.
_LEAST_EXPONENT = -(2**60)


def log_level(inputs: Inputs, step: int) -> float:
    """Where nothing enters, a leap leaves decay out, and its field is multiplied by the exponential of this."""
    return 0.0 if inputs.driven else -inputs.problem.decay * step


def log_level_change(earlier: Result, problem: Problem) -> float:
    """The level of ``earlier`` over that of a leap that goes on with ``problem``.

    More steps may reach a source, and fewer may end before the first, which changes whether decay is left out.
    """
    return (bool(drives(earlier.problem)) - bool(drives(problem))) * problem.decay * earlier.step


def formed_state(ledger: Ledger, step: int, state: MPS, bound: float, dropped: float = 0.0) -> Reached:
    """From the MPS of h over the reference norm and the level. It is cut down to ``max_bond`` here."""
    inputs = ledger.inputs
    if (cap := inputs.settings.max_bond) and state.max_bond > cap:
        identity = Multiplier(MPO.identity(state.sizes))
        capped, lost, rounding = identity.apply(DeviceState.load(ledger.placement.exact, state), 0.0, cap)
        bound += lost + rounding + orthonormalisation_allowance(state) * state.norm()
        state, dropped = capped.to_mps(), dropped + lost
    if logarithm := log_level(inputs, step):
        exponent, fraction = divmod(max(logarithm / math.log(2), _LEAST_EXPONENT), 1)
        bound = (bound + 4 * UNIT_ROUNDOFF * (1 + min(-logarithm, 1e3)) * state.norm()) * math.exp(logarithm)
        bound += 5e-324 * bool(inputs.reference_norm)
        state, dropped = MPS(state.cores, state.exponent + int(exponent)) * 2**fraction, dropped * math.exp(logarithm)
    return Reached.of(ledger.snapshot(step, state * inputs.reference_norm, bound), state.max_bond, dropped)
