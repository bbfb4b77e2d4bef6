"""method="march": the flagged branch of the dilated state as an MPS, step by step."""

import functools
import itertools
from collections.abc import Iterator

from qlbm_tn.floats import times_power_of_two
from qlbm_tn.methods.budget import Budget, require_certifiable
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.methods.stepping import advance, typical_rounding
from qlbm_tn.tensor.product import Multiplier, Resident
from qlbm_tn.tensor.simplify import simplify


def rounding_per_step(job: Job) -> float:
    return typical_rounding(len(job.layout.sites)) * (1 if job.problem.uniform_velocity else 2)


def states(job: Job, budget: Budget) -> Iterator[tuple[Resident, float]]:
    """h at each step from 0 on, with the relative norm that the step dropped."""
    problem, settings, backend, flow = job.problem, job.settings, job.backend, job.flow
    budget.prepay(job.loading_error)
    start = ([Multiplier(backend, simplify(flow.start()))], flow.defect)
    one_step = ([Multiplier(backend, factor) for factor in flow.step(problem.omega)], (1 - problem.omega) * flow.defect)
    operators = itertools.chain([start], itertools.repeat(one_step, problem.steps))
    state = Resident.load(backend, job.field.state)
    return advance(state, operators, budget, job.reference_norm, settings.max_bond, settings.strict)


def run(job: Job) -> Result:
    problem, settings, backend = job.problem, job.settings, job.backend
    rounding = rounding_per_step(job)
    require_certifiable(settings.epsilon, problem.steps, rounding)
    budget = Budget(settings.epsilon, problem.steps, job.growth.log_step_norm, rounding, job.reserve)

    def snapshot(step: int, state: Resident, bound: float) -> Snapshot:
        return job.snapshot(step, state.to_mps(), bound)

    weights = job.flow.weights
    for state, dropped in states(job, budget):
        mass, norm = (
            times_power_of_two(x, state.exponent) for x in backend.observe(state.handle, job.layout.centre, weights)
        )
        now = functools.partial(snapshot, budget.step, state, budget.bound)
        job.observer.record(budget.step, state.bond, dropped, budget.bound, mass, norm, now)

    result = job.result(snapshot(budget.step, state, budget.bound), "march")
    return budget.settle(result, result.error_bound, settings.strict, settings.max_bond)
