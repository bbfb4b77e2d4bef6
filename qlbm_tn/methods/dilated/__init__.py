"""method="dilated": the quantum time-marching algorithm itself, run on an MPS."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from qlbm_tn.backends import blas
from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.methods import march
from qlbm_tn.methods.dilated import stages
from qlbm_tn.methods.dilated.stages import Stage, to_amplitudes
from qlbm_tn.quantum.grid import without_circuit
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.budget import require_certifiable
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger, Reached, Route, States
from qlbm_tn.scheme.flow import rescale
from qlbm_tn.support.floats import on_device
from qlbm_tn.tensor.compress import orthonormalisation_allowance

# In its first steps, the smooth encoding may be this many times further from the LBM than at its end.
_FIRST_STEPS = 20


def prepare(inputs: Inputs) -> Route:
    """Raises ``InputError`` for an amplification that is out of reach."""
    if lacking := without_circuit(inputs.problem):
        raise NotApplicableError("dilated", f"it does not support {lacking}", 'Use "march" or "dense".')
    if inputs.settings.amplification != "none":
        return Route(_states, stages.amplified_seconds(inputs))
    # The ancillas add sites, and the roots of a non-uniform flow widen the operator.
    return Route(_states, march.least_seconds(inputs) * (16 if inputs.problem.uniform_velocity else 100))


def _states(ledger: Ledger) -> States:
    inputs, settings = ledger.inputs, ledger.inputs.settings
    require_certifiable(settings.epsilon, inputs.problem.steps, march.rounding_per_step(inputs), settings.dtype)
    ledger.details |= {"encoding": settings.encoding, "amplification": "none"}
    plain = stages.rescaled_branch if settings.encoding == "paper" else stages.whole
    branches = (plain if settings.amplification == "none" else stages.amplified)(ledger)
    with blas.one_thread():
        reader, walled = march.Reader(ledger), ledger.readings.only_walls  # nothing crosses a wall, exactly
        for stage, snapshot in _snapshots(ledger, branches):
            reading = None if walled else reader.read(snapshot.step, snapshot.state.to_host, snapshot.population_bound)
            yield Reached.of(snapshot, stage.bond, stage.dropped)._replace(
                reading=reading,
                rescue=functools.partial(_on_host, ledger, snapshot),
                log10_probability=functools.partial(_log10_probability, ledger, stage),
            )


def _on_host(ledger: Ledger, snapshot: Snapshot) -> Snapshot:
    ledger.tensors = {name: state.to_host() for name, state in ledger.tensors.items()}
    return ledger.snapshot(snapshot.step, snapshot.state.to_host(), snapshot.population_bound)


def _log10_probability(ledger: Ledger, stage: Stage, last: Snapshot) -> float:
    """It is read off the branch that the gates left, and not worked out from phi."""
    blocks = stage.blocks if on_device(last.state.cores[0]) else stage.blocks.to_host()
    shrinkage = blocks.log10_norm() - last.step * math.log10(ledger.facts.alpha or 1.0)
    return min(0.0, 2 * shrinkage) if last.reference_norm else 0.0


def _snapshots(ledger: Ledger, branches: Iterator[Stage]) -> Iterator[tuple[Stage, Snapshot]]:
    """Turn each flagged branch into h. Where the gates' distance from the LBM is not known, a march measures it."""
    inputs = ledger.inputs
    count, factor, centre = inputs.problem.lattice.size, to_amplitudes(inputs), inputs.layout.centre
    for step, stage in enumerate(branches):
        g = stage.blocks.map_site(centre, factor * np.eye(count, stage.blocks.sizes[centre]))
        h, error = rescale(g, inputs.flow, 0.5, inputs.settings.epsilon / 100, inputs.backend)
        h, bound = h * inputs.reference_norm, factor * stage.bound + error
        if not stage.proved and inputs.reference_norm:
            if not step:
                companion = march.March(Ledger(inputs), share=1 / 10)
                witness, budget = iter(companion.stepper), companion.budget
            if not (marched := next(witness, None)):
                return
            gap = h - marched[0].to_mps()
            distance = gap.norm() / inputs.reference_norm + 4 * orthonormalisation_allowance(gap)
            _judge_distance(ledger, step, distance - bound - budget.bound)
            bound = budget.bound + distance
        yield stage, ledger.snapshot(step, h, bound)


def _judge_distance(ledger: Ledger, step: int, least: float) -> None:
    """The gates are at ``least`` this far from the LBM. No budget can mend that, so a strict run stops."""
    settings = ledger.inputs.settings
    if settings.encoding == "smooth" and least > settings.epsilon / 8:
        ledger.shortfall = (
            f'the grid is too coarse for encoding "smooth", which is {least:.2g} from the exact LBM at step {step}. '
            "That falls with the speed over the nodes of an axis, unless the flow has a divergence or runs into a "
            'face. Use encoding "tight", which is exact, or a finer grid, or a larger epsilon'
        )
        passing = _FIRST_STEPS if step < ledger.inputs.problem.steps else 1
        if settings.strict and least > passing * settings.epsilon:
            raise InputError(f"epsilon = {settings.epsilon:g} cannot be met: {ledger.shortfall}.")
