"""method="linear-system": every step at once, as the solution of the paper's L Psi = F."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends import blas
from qlbm_tn.methods import march
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.results.kinds import bound_at
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.budget import require_certifiable
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger, Reached, Route, States
from qlbm_tn.scheme.flow import Flow, rescale
from qlbm_tn.support.floats import exp
from qlbm_tn.tensor.amen import amen
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import orthonormalisation_allowance, simplify
from qlbm_tn.tensor.time_sites import TimeSites, log_inverse_norm, log_inverse_row

# The history has an entry for every step up to this many, and for this many evenly spaced ones beyond.
_MOST_ENTRIES = 4096
# The solver's peak memory, over the square of the bond dimension.
_BYTES_A_SQUARED_BOND = 8000


class LinearSystem(NamedTuple):
    """The system L Psi = F, for the state h at all times.

    Attributes:
        operator: the matrix L.
        target: the right side F.
        time: where the bits of the time lie among the sites.
    """

    operator: MPO
    target: MPS
    time: TimeSites


def _system(inputs: Inputs, time: TimeSites) -> LinearSystem:
    step = simplify(functools.reduce(lambda earlier, later: later @ earlier, inputs.flow.step(inputs.problem)))
    return LinearSystem(time.system(step), time.held(inputs.start.state, 0, 1), time)


def linear_system(problem: Problem) -> LinearSystem:
    """Build the padded system that ``method="linear-system"`` solves.

    Args:
        problem: a case of the paper's scheme.

    Returns:
        Its matrix and its right side.

    Raises:
        InputError: for any other case.
    """
    inputs = Inputs(require_problem(problem), dataclasses.replace(problem.solver, epsilon=1e-12, device="cpu"))
    inputs.scheme.require_within(METHODS["linear-system"].features, "linear-system")
    system = _system(inputs, TimeSites(problem.steps, inputs.layout.centre + 1))
    return system._replace(target=system.target * inputs.reference_norm)


def prepare(inputs: Inputs) -> Route:
    """Its bonds grow with the distance that the field travels."""
    problem = inputs.problem
    travelled = problem.steps * max(span.speed for span in problem.velocity_ranges)
    marches = 16 if problem.uniform_velocity else 8
    return Route(_states, 0.1 + marches * march.least_seconds(inputs) * (1 + (travelled / 400) ** 2))


def _states(ledger: Ledger) -> States:
    inputs, facts = ledger.inputs, ledger.facts
    problem, settings, steps = inputs.problem, inputs.settings, inputs.problem.steps
    require_certifiable(settings.epsilon, steps, march.rounding_per_step(inputs))
    growth, time = inputs.growth.log_step_norm, TimeSites(steps, inputs.layout.centre + 1)
    operator, target, _ = _system(inputs, time)
    cap = min(settings.max_bond or 2**62, math.isqrt(int(settings.max_memory * 2**30 / _BYTES_A_SQUARED_BOND)) or 1)
    aim = 0.85 * settings.epsilon * math.exp(-min(log_inverse_row(growth, steps), 600.0))
    guess = inputs.backend.place(time.held(inputs.start.state, 0, 2 * steps + 1))
    with blas.one_thread():
        solved = amen(operator, target, guess, aim, 2.0, cap)

    size = solved.state.norm()
    inherited = (inputs.flow.collision_defect(problem) + orthonormalisation_allowance(solved.state)) * size
    facts.residual, facts.loading = solved.residual + inherited, inputs.start.error
    whole = (facts.residual + facts.loading) * exp(log_inverse_norm(growth, steps))
    ledger.details |= {"sweeps": solved.sweeps, "history_error_bound": whole}
    facts.final_copy_probability = _final_copy_probability(inputs, time, solved.state) if size else 1.0
    history = ledger.tensors["history"] = solved.state * inputs.reference_norm

    def snapshot(step: int) -> Snapshot:
        return ledger.snapshot(step, time.at(history, step), bound_at(facts, growth, step))

    times = sorted({*(steps * k // _MOST_ENTRIES for k in range(_MOST_ENTRIES + 1)), *settings.snapshots})
    phi = history.map_site(inputs.layout.centre, inputs.flow.weights[None])
    masses, norms = time.sums_and_norms(phi, np.array(times))
    for step, mass, norm in zip(times, masses.tolist(), norms.tolist(), strict=True):
        bound = bound_at(facts, growth, step)
        yield Reached(step, history.max_bond, 0.0, bound, mass, norm, functools.partial(snapshot, step))
    if solved.residual <= aim:
        ledger.shortfall = "rounding and the loading of the fields cost more than that. Raise epsilon"
    else:
        limit = "max_bond" if cap == settings.max_bond else "max_memory"
        remedy = f"Raise {limit} or epsilon" if history.max_bond >= cap else 'Raise epsilon, or use method "march"'
        ledger.shortfall = f"the solve stalled at a residual of {solved.residual:.3g}, and needs {aim:.3g}. {remedy}"


def _final_copy_probability(inputs: Inputs, time: TimeSites, history: MPS) -> float:
    """In the norm of g, or of psi under the paper's encoding."""
    flow: Flow = dataclasses.replace(inputs.flow, equilibrium=time.held(inputs.flow.equilibrium, 0, 2**time.bits))
    parts = [(1.0, rescale(history, flow, -0.5, inputs.settings.epsilon * history.norm(), inputs.backend).state)]
    if inputs.settings.encoding == "paper":
        omega = inputs.problem.omega
        parts = [(omega, parts[0][1]), (1 - omega, history.map_site(inputs.layout.centre, flow.weights[None]))]
    late = sum(weight * time.masked(state, time.steps, 2 * time.steps + 1).norm() ** 2 for weight, state in parts)
    return min(1.0, late / sum(weight * state.norm() ** 2 for weight, state in parts))
