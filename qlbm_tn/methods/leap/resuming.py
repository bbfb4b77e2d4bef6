"""The position of a leap as tensors of its result, so that a run that was stopped can go on."""

import math
from typing import Any

import numpy as np

from qlbm_tn.bases.choice import described
from qlbm_tn.methods.leap.account import Spent
from qlbm_tn.methods.leap.forming import log_level_change
from qlbm_tn.methods.leap.trajectory import Position
from qlbm_tn.problem.drives import drives
from qlbm_tn.results.result import Result
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.support.arrays import to_host
from qlbm_tn.support.floats import exp
from qlbm_tn.tensor.mps import MPS


def keep(ledger: Ledger, position: Position, bound: float) -> None:
    """``bound`` is the error of the position. A finished run keeps nothing, as it has no budget left to go on with."""
    arrays = {
        "coefficients": to_host(position.state),
        "account": np.array([*position.spent, min(position.slab_length, 2**62), bound], float),
    }
    arrays |= {f"basis_{axis}": basis.description for axis, basis in enumerate(position.axes)}
    unfinished = position.time < ledger.inputs.problem.steps
    ledger.tensors = {name: MPS([array.reshape(1, -1, 1)]) for name, array in arrays.items() if unfinished}


def restored(ledger: Ledger, factor: float) -> Position:
    """For a run whose errors are taken to grow by ``factor`` beyond what is booked."""
    inputs, earlier = ledger.inputs, ledger.inputs.earlier
    assert earlier is not None
    ledger.inherit(inputs.reference_norm)
    arrays = {name: state.to_numpy() for name, state in earlier.tensors.items()}
    scale = earlier.reference_norm / inputs.reference_norm * math.exp(log_level_change(earlier, inputs.problem))
    axes = [
        described(length, low.law.wraps, arrays[f"basis_{axis}"].astype(np.int64))
        for axis, (length, (low, _)) in enumerate(zip(inputs.problem.shape, inputs.problem.boundary, strict=True))
    ]
    state = arrays["coefficients"].reshape(-1, *(basis.size for basis in axes)) * scale
    linear, before, after = (arrays["account"][:3] * scale).tolist()
    growths = [
        (details.get("estimated_growth"), details.get("weighted_growth"))
        for details in (earlier.details, ledger.details)
    ]
    # The account only holds under the stability by which it was booked. Otherwise its whole bound is one plain error.
    if earlier.problem.steps != inputs.problem.steps or growths[0] != growths[1]:
        whole = arrays["account"][4] if len(arrays["account"]) > 4 else _bound_of_position(earlier)
        counted = min(factor, growths[0][0] or 1.0) if growths[1][0] else 1.0
        linear, before, after = float(whole) * scale / counted, 0.0, 0.0
    # Another machine may round the bases differently.
    linear += 8 * sum(basis.noise + 1e-16 for basis in axes) * float(np.linalg.norm(state))
    return Position(earlier.step, axes, state, Spent(linear, before, after), int(arrays["account"][3]))


def _bound_of_position(earlier: Result) -> float:
    """From a file whose account does not hold it. The bound of the result includes it, times the level."""
    return earlier.population_bound * exp(0.0 if drives(earlier.problem) else earlier.problem.decay * earlier.step)


def earlier_counts(inputs: Inputs) -> dict[str, Any]:
    return inputs.earlier.details if inputs.earlier else {}
