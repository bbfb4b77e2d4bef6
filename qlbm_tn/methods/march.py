"""method="march": the flagged branch of the dilated state as an MPS, step by step."""

import functools
import itertools
import time

from qlbm_tn.backends.base import Backend
from qlbm_tn.errors import InputError
from qlbm_tn.floats import exp, times_power_of_two
from qlbm_tn.lbm.flow import Flow
from qlbm_tn.lbm.growth import Growth, step_growth
from qlbm_tn.lbm.loading import load_field, require_in_range
from qlbm_tn.methods.budget import Budget, require_certifiable
from qlbm_tn.methods.observer import Observer
from qlbm_tn.methods.populations import TrainPopulations
from qlbm_tn.methods.result import READOUT_SHARE, Result, Snapshot
from qlbm_tn.methods.stepping import advance, typical_rounding
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import SCAN_LIMIT
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import Multiplier, Resident
from qlbm_tn.tensor.simplify import simplify


def _estimates(keys: tuple[str, ...], growth: Growth) -> tuple[str, ...]:
    limit = f"2^{SCAN_LIMIT.bit_length() - 1}"
    reasons = [f"{key} has no constructive form and more than {limit} nodes, so it was only sampled" for key in keys]
    return (*reasons, *([] if growth.proved else ["the growth factor of the flow comes from samples"]))


def run(problem: Problem, settings: Settings, backend: Backend, observer: Observer[Snapshot]) -> Result:
    started = time.perf_counter()
    layout, epsilon, steps = Layout(problem.shape), settings.epsilon, problem.steps
    rounding = typical_rounding(len(layout.sites)) * (1 if problem.uniform_velocity else 2)
    require_certifiable(epsilon, steps, rounding)
    growth = step_growth(problem)
    at_start = epsilon / min(exp(growth.log_step_norm * steps), 1e30)
    field = load_field(problem.initial, layout, min(at_start / 50, 1e-8))
    reference = field.state.norm()
    require_in_range(reference)
    if field.error > reference:
        raise InputError("initial cancels to within rounding, so no error is small beside it. Write it more simply.")
    flow = Flow.load(problem, at_start / (50 * (steps + 1)))
    estimates = _estimates(field.estimated + flow.estimated, growth)
    # psi needs sqrt(a_i), which is exact in uniform flow alone.
    covers_psi = problem.tau > 1 and not flow.uniform
    budget = Budget(epsilon, steps, growth.log_step_norm, rounding, READOUT_SHARE * epsilon * covers_psi)
    if reference:  # with one pass to load the field onto the device, and one to read it out
        budget.prepay(field.error / reference + 2 * orthonormalisation_allowance(field.state))

    def snapshot(step: int, state: Resident, bound: float) -> Snapshot:
        populations = TrainPopulations(state.to_mps(), flow)
        return Snapshot(problem, settings, step, populations, bound, reference, estimates)

    start = ([Multiplier(backend, simplify(flow.start()))], flow.defect)
    one_step = ([Multiplier(backend, factor) for factor in flow.step(problem.omega)], (1 - problem.omega) * flow.defect)
    operators = itertools.chain([start], itertools.repeat(one_step, steps))
    state, weights = Resident.load(backend, field.state), flow.weights
    for state, dropped in advance(state, operators, budget, reference, settings.max_bond, settings.strict):  # noqa: B020
        mass, norm = (
            times_power_of_two(x, state.exponent) for x in backend.observe(state.handle, layout.centre, weights)
        )
        now = functools.partial(snapshot, budget.step, state, budget.bound)
        observer.record(state.bond, dropped, budget.bound, mass, norm, now)

    last = snapshot(budget.step, state, budget.bound)
    amplitudes = last.amplitudes()
    history = observer.history()
    if covers_psi:
        history.error_bound[-1] = amplitudes.error_bound
    result = Result.closing(
        last, "march", backend.name, history, observer.snapshots, growth, amplitudes.norm(), started
    )
    return budget.settle(result, result.error_bound, settings.strict, settings.max_bond)
