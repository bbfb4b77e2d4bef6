"""The gates of a step and the relocation, applied to the dilated state."""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence

from qlbm_tn.methods.budget import Budget
from qlbm_tn.methods.dilated.stages import Record, Stage, initial_blocks
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.stepping import Stepper, typical_rounding
from qlbm_tn.quantum.algorithm import encode
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.sites import DilatedSites
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.product import Resident, apply_in_turn, multipliers

# The discarded branches of the paper's encoding have full rank, so they are followed on this many qubits at most.
MOST_PAPER_QUBITS = 20


def _describe(job: Job, record: Record) -> BlockEncoding:
    step = encode(job.problem, job.settings.encoding, growth=job.growth)
    counter = job.problem.steps.bit_length()
    record.details |= {"alpha": step.alpha, "ancillas": step.ancillas, "counter_qubits": counter}
    record.details["qubits"] = step.qubits + step.ancillas + counter
    return step


def whole(job: Job, record: Record) -> Iterator[Stage]:
    """The whole state, multiplied by alpha at each step so that its flagged branch stays g."""
    step, steps = _describe(job, record), job.problem.steps
    sites = DilatedSites(Grid(job.problem), step.ancillas, steps.bit_length())
    layers = sites.wiring.layers(step.circuit(steps).step, job.epsilon_at_start / (20 * (steps + 1)))
    record.proved = layers.proved
    rounding = len(layers.factors) * typical_rounding(len(sites.wiring.sites), job.settings.dtype)
    budget = record.open_budget(job, rounding, 1.0 if layers.proved else 0.5)
    factors = [layers.factors[0] * step.alpha, *layers.factors[1:]]
    for state, dropped in _evolve(job, sites, factors, layers.error * step.alpha, budget):
        mps, shrink = state.to_mps(), math.exp(-budget.step * job.growth.log_step_norm)
        record.tensors["dilated"] = mps * shrink
        record.details |= {"state_error_bound": budget.bound * shrink, "state_certified": layers.proved}
        yield Stage(sites.flagged(mps, job.problem.lattice.size), state.bond, dropped, budget.bound)


def _evolve(
    job: Job, sites: DilatedSites, factors: Sequence[MPO], defect: float, budget: Budget
) -> Iterator[tuple[Resident, float]]:
    start = _embedded(job, sites)
    budget.prepay(start.error)
    operators = itertools.chain(
        [(multipliers([MPO.identity(sites.wiring.sizes)]), 0.0)],
        itertools.repeat((multipliers(factors), defect), job.problem.steps),
    )
    state, unit = Resident.load(job.stepper, start.state), float(job.reference_norm > 0)
    return iter(Stepper(state, operators, budget, unit, job.settings, job.placement))


def _embedded(job: Job, sites: DilatedSites) -> Approximation:
    blocks, error = initial_blocks(job)
    state = sites.embed(blocks)
    return Approximation(state, job.reference_norm and error + orthonormalisation_allowance(state))


def rescaled_branch(job: Job, record: Record) -> Iterator[Stage]:
    """The flagged branch alone, through the same gates, with the ancillas measured as 0 and the loss undone.

    It is alpha^-steps of the whole state, and truncating that would drop exactly this branch.
    """
    step, problem, settings = _describe(job, record), job.problem, job.settings
    sites = DilatedSites(Grid(problem), step.ancillas, 0)
    share = settings.epsilon * math.exp(-min(job.growth.log_rho * problem.steps, 60.0)) / (50 * (problem.steps + 1))
    layers = sites.wiring.layers(step.gates, share / step.alpha, selected=step.ancilla)
    record.proved = layers.proved
    rounding = step.alpha * len(layers.factors) * typical_rounding(len(sites.wiring.sites)) / 4
    budget = record.open_budget(job, rounding, 1.0 if layers.proved else 0.5)
    if record.details["qubits"] <= MOST_PAPER_QUBITS:
        _keep_whole_state(job, step, record)

    factors = multipliers(layers.factors)
    start = _embedded(job, sites)
    state, dropped = Resident.load(job.backend, start.state), 0.0
    budget.prepay(start.error)
    budget.charge(0.0, 0.0)
    while True:
        yield Stage(sites.flagged(state.to_mps(), problem.lattice.size + 1), state.bond, dropped, budget.bound)
        if budget.step == problem.steps or (settings.strict and budget.give_up()):
            return
        tolerance, inherited = budget.tolerance() / step.alpha, layers.error * state.norm
        state, dropped, rounding = apply_in_turn(factors, state, tolerance, settings.max_bond)
        capped = bool(settings.max_bond) and dropped > tolerance + rounding
        state = Resident.load(job.backend, state.to_mps() * step.alpha)
        dropped *= step.alpha
        budget.charge(
            dropped, step.alpha * (rounding + inherited) + state.norm * typical_rounding(len(factors)), capped
        )


def _keep_whole_state(job: Job, step: BlockEncoding, record: Record) -> None:
    steps, epsilon = job.problem.steps, job.settings.epsilon
    sites = DilatedSites(Grid(job.problem), step.ancillas, steps.bit_length())
    layers = sites.wiring.layers(step.circuit(steps).step, epsilon / (20 * (steps + 1)))
    budget = Budget(epsilon, steps, 0.0, len(layers.factors) * typical_rounding(len(sites.wiring.sites)))
    state, _ = deque(_evolve(job, sites, layers.factors, layers.error, budget), maxlen=1).pop()
    record.tensors["dilated"] = state.to_mps()
    record.details |= {"state_error_bound": budget.bound, "state_certified": layers.proved}
