"""The first position of a leap: from the initial field, from where another method stopped, or from a checkpoint."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import Misfit, adapted, described, fitted
from qlbm_tn.bases.given import GivenField
from qlbm_tn.loading.fields import LoadedField
from qlbm_tn.methods.slabs.account import Spent
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.refinement import Memory
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.step import ROUNDING, BasisStep
from qlbm_tn.methods.slabs.trajectory import Position
from qlbm_tn.problem.drives import drives
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.ledger import Ledger, log_level_change
from qlbm_tn.support.floats import UNIT_ROUNDOFF, exp, to_host
from qlbm_tn.tensor.kronecker import slice_norms

# Parts of the budget: for the initial field, and for a state that is taken over, whose truncation has left it rough.
_START, _TAKING_OVER = 0.002, 0.03

# phi at equilibrium, or phi, each m and each j. None stands for zeros.
Fields = Sequence[GivenField | None]


def fields_of(earlier: Snapshot, unit: float) -> tuple[Fields, float]:
    """With the error of forming them, in the norm of g."""
    (h, error), weights = earlier.populations.weighted()
    lattice, layout = earlier.problem.lattice, earlier.layout
    forth, back = np.eye(lattice.size)[1::2], np.eye(lattice.size)[2::2]
    rows = [np.ones(lattice.size), *(forth + back - 2 * lattice.moving_weight), *(forth - back)]
    states = [h.to_host().map_site(layout.centre, (row * weights)[None]) for row in rows]
    fields = [GivenField(LoadedField(state, 0.0, ()), layout, unit) if state.norm() else None for state in states]
    return fields, (error + 16 * len(rows) * UNIT_ROUNDOFF / float(weights.min()) * h.norm()) / unit


def first_axes(model: Model, fields: Fields, budget: float, memory: Memory) -> list[Axis]:
    """Raises ``TooLargeError`` if they do not fit."""
    problem, share, axes = model.problem, _START if len(fields) == 1 else _TAKING_OVER / len(fields), []
    tolerances = [(field, share * budget) for field in fields if field]
    tolerances += [
        (field, 10 * _START * budget / (len(during) + 1) / (line.largest if line else 1.0))
        for field, line, during in model.pulses
    ]
    for axis in range(len(problem.shape)):
        needs = [functools.partial(field.misfit, axis, tolerance) for field, tolerance in tolerances]
        axes.append(fitted(model.first_axis(axis, memory.limits), needs, memory.limits, coarsen=True))
    memory.require(axes)
    while (
        len(fields) == 1
        and fields[0]
        and (finer := _holding_currents(model, fields[0], axes, 5 * _START * budget, memory))
    ):
        axes = [finer.get(axis, basis) for axis, basis in enumerate(axes)]
        memory.require(axes)
    return axes


def _holding_currents(
    model: Model, initial: GivenField, axes: list[Axis], tolerance: float, memory: Memory
) -> dict[int, Axis]:
    """Finer bases for the axes along which u phi, the first j, leaves these by more than ``tolerance``."""
    step, phi, finer = BasisStep(model, axes, np), initial.projected(axes).coefficients, {}
    leaks = [leak for part in model.velocity for leak in step.left_out(part, phi[None], Slab(0, 1))]
    allowed = max(tolerance / model.per_pair, 4 * sum(size for cause, size, _ in leaks if cause == ROUNDING))
    for axis, basis in enumerate(axes):
        own = [(size, where) for cause, size, where in leaks if cause == axis + 1 and where]
        if (load := sum(size for size, _ in own) / allowed) > 1:
            squares = np.sum([size * (shares := where()) / (shares.sum() or 1.0) for size, where in own], axis=0)
            misfit = Misfit(squares * load**2 / squares.sum(), squares, slice_norms(phi, axis))
            if (following := adapted(basis, misfit, 0.4, memory.limits)).size > basis.size:
                finer[axis] = following
    return finer


def first_position(model: Model, fields: Fields, axes: list[Axis], time: int = 0, spent: float = 0.0) -> Position:
    zeros, projections = np.zeros([basis.size for basis in axes]), [field and field.projected(axes) for field in fields]
    state = np.array([projection.coefficients if projection else zeros for projection in projections])
    errors = [projection.error if projection else 0.0 for projection in projections]
    if len(fields) > 1:
        return Position(time, axes, state, Spent(spent + model.size(errors)))
    step = BasisStep(model, axes, np)
    leaked = sum(size for part in model.velocity for _, size, _ in step.left_out(part, state, Slab(time, 1)))
    return Position(time, axes, step.at_equilibrium(state[0], time), Spent(spent + errors[0] + model.per_pair * leaked))


def keep_checkpoint(ledger: Ledger, position: Position, bound: float) -> None:
    """``bound`` is the error of the position. A finished run keeps nothing, as it has no budget left to go on with."""
    arrays = {
        "coefficients": to_host(position.state),
        "account": np.array([*position.spent, min(position.slab_length, 2**62), bound], float),
    }
    arrays |= {f"basis_{axis}": basis.description for axis, basis in enumerate(position.axes)}
    ledger.checkpoint = arrays if position.time < ledger.inputs.problem.steps else {}


def restored_position(ledger: Ledger, factor: float) -> Position:
    """For a run whose errors are taken to grow by ``factor`` beyond what is booked."""
    inputs, earlier = ledger.inputs, ledger.inputs.earlier
    assert earlier is not None
    ledger.inherit(inputs.reference_norm)
    arrays = earlier.checkpoint
    scale = earlier.reference_norm / inputs.reference_norm * math.exp(log_level_change(earlier, inputs.problem))
    axes = [
        described(length, low.law.wraps, arrays[f"basis_{axis}"].astype(np.int64))
        for axis, (length, (low, _)) in enumerate(zip(inputs.problem.shape, inputs.problem.boundary, strict=True))
    ]
    state = arrays["coefficients"].reshape(-1, *(basis.size for basis in axes)) * scale
    linear, before, after = (arrays["account"][:3] * scale).tolist()
    growths = [(facts.estimated_growth, facts.weighted_growth) for facts in (earlier.facts, ledger.facts)]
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
