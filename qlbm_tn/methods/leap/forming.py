"""The MPS of a step that a leap has reached, as a state for the driver."""

from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.route import Reached
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.product import DeviceState, Multiplier


def formed_state(ledger: Ledger, step: int, state: MPS, bound: float) -> Reached:
    """From the MPS of h over the reference norm, which is cut down to ``max_bond`` here."""
    inputs = ledger.inputs
    dropped, cap = 0.0, inputs.settings.max_bond
    if cap and state.max_bond > cap:
        identity = Multiplier(MPO.identity(state.sizes))
        capped, dropped, rounding = identity.apply(DeviceState.load(inputs.backend, state), 0.0, cap)
        bound += dropped + rounding + orthonormalisation_allowance(state)
        state = capped.to_mps()
    return Reached.of(ledger.snapshot(step, state * inputs.reference_norm, bound), state.max_bond, dropped)
