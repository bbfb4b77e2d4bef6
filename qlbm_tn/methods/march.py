"""method="march": the flagged branch of the dilated state as an MPS, step by step."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.errors import DeviceMemoryError, PerformanceWarning
from qlbm_tn.lbm.dynamics import Step
from qlbm_tn.memory import machine_memory
from qlbm_tn.methods import magnification
from qlbm_tn.methods.budget import Budget, require_certifiable
from qlbm_tn.methods.job import USEFUL_GROWTH, Job
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.methods.stepping import Stepper, typical_rounding
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.product import Adder, Multiplier, Resident
from qlbm_tn.tensor.simplify import simplify

# Rough seconds a step: for the cube of the bond dimension, and for one node of the dense method.
_A_CUBED_BOND, _A_NODE = 4e-8, 5e-9
_WIDE, _VERY_WIDE = 48, 256


def rounding_per_step(job: Job) -> float:
    problem = job.problem
    sweeps = 1 + (not problem.uniform_velocity) + 3 * bool(problem.obstacle) + bool(job.driven)
    return typical_rounding(len(job.layout.sites), job.settings.dtype) * sweeps


class March:
    """The operators and the budget of one march, from step 0 or from where an earlier run ended."""

    def __init__(self, job: Job, epsilon: float) -> None:
        problem, rounding = job.problem, rounding_per_step(job)
        require_certifiable(epsilon, problem.steps, rounding, job.settings.dtype)
        self._job, reference, dynamics = job, job.reference_norm, job.dynamics
        injection = dynamics.injection(job.source, 1e-3 * job.epsilon_at_start * reference / (problem.steps + 1))
        grows = magnification.proved(job, min(USEFUL_GROWTH, epsilon / (30 * rounding * (problem.steps + 4))))
        if grows is None:
            shapes = [self._earlier_state().to_mps() if job.earlier else job.start.state]
            shapes += [injection.state] if injection else []
            grows = magnification.estimated(job, magnification.trial(job, shapes))
        job.doubt(*grows.doubt)
        job.details |= {"estimated_growth": grows.factor} if grows.doubt else {}
        self._factor = grows.factor * dynamics.gain
        self._probe = job.layout.centre, job.flow.weights
        self._added = [Adder(*injection)] if injection else []
        # At one steady tolerance, a uniform flow keeps the trails of its own truncations, and its bonds creep up.
        # Under a cap, what the larger steps spend could be missed by the others.
        alternating = job.flow.uniform and problem.periodic and not job.driven and not job.settings.max_bond
        self.budget = Budget(
            epsilon, problem.steps, grows.log_growth, rounding * self._factor, job.reserve, alternating
        )

    def _earlier_state(self) -> Resident:
        """The bounds on the a_i, and with them the weights of h, may change with the number of steps."""
        job, earlier = self._job, self._job.earlier
        assert earlier is not None
        rescaled = earlier.state.map_site(job.layout.centre, np.diag(earlier.state_weights / job.flow.weights))
        return Resident.load(job.stepper, rescaled)

    @functools.cached_property
    def stepper(self) -> Stepper:
        """It gives h at each step."""
        job, earlier = self._job, self._job.earlier
        first, unit = earlier.step if earlier else 0, job.reference_norm / self._factor
        steps: Iterator[Step] = job.dynamics.steps(first)
        if self._added:
            steps = (Step([*factors, *self._added], error) for factors, error in steps)
        if earlier:
            state = self._earlier_state()
            moved = (
                earlier.populations.weighted()[0].error + 2 * orthonormalisation_allowance(earlier.state) * state.norm
            )
            self.budget.resume(first, job.inherited_bound + (moved and moved / unit))
        else:
            state = Resident.load(job.stepper, job.field.state)
            steps = itertools.chain([Step([Multiplier(simplify(job.flow.start()))], job.flow.defect)], steps)
            self.budget.prepay(job.loading_error * self._factor)
        return Stepper(state, steps, self.budget, unit, job.settings, job.placement, self._probe)

    def snapshot(self, step: int, state: Resident, bound: float) -> Snapshot:
        job = self._job
        job.doubt(*(f"{key} was only sampled at some steps" for key in sorted(job.dynamics.estimated)))
        return job.snapshot(step, state.to_mps(), bound)

    def record(self, state: Resident, dropped: float) -> None:
        job, budget = self._job, self.budget
        mass, norm = state.observe(self._probe)
        if state.bond >= _WIDE and not state.backend.fused:
            _warn_of_width(job, state.bond, budget.step)
        now = functools.partial(self.snapshot, budget.step, state, budget.bound)
        job.observer.record(budget.step, state.bond, dropped, budget.bound, mass, norm, now)

    def rescued(self) -> Result | None:
        """The last good state, moved to the host."""
        if self.budget.step < 0:
            return None
        state = self.stepper.state.moved(get_backend("cpu"))
        return self._job.result(self.snapshot(self.budget.step, state, self.budget.bound), "march")

    def settled(self) -> Result:
        job, budget = self._job, self.budget
        result = job.result(self.snapshot(budget.step, self.stepper.state, budget.bound), "march")
        return budget.settle(result, result.error_bound, job.settings.strict, job.settings.max_bond)


def _warn_of_width(job: Job, bond: int, step: int) -> None:
    """Once, when the rest of the run will be long and the MPS no longer pays."""
    problem, nodes = job.problem, math.prod(job.problem.shape)
    each = _A_CUBED_BOND * bond**3
    if "wide_from" in job.details or each * (problem.steps - step) <= 10:
        return
    fits = 40 * problem.lattice.size * nodes < machine_memory()
    loses = each > 10 * _A_NODE * nodes if fits else bond >= _VERY_WIDE
    if loses:
        job.details["wide_from"] = step
        remedy = 'method "dense" should be much faster' if fits else "a larger epsilon or smoother data would narrow it"
        message = (
            f"the bond dimension is {bond} at step {step} of {problem.steps}, and a step costs its cube: {remedy}."
        )
        warnings.warn(message, PerformanceWarning, stacklevel=2)


def run(job: Job) -> Result:
    march = March(job, job.settings.epsilon)
    try:
        with job.backend.guarded():
            for state, dropped in march.stepper:
                march.record(state, dropped)
            return march.settled()
    except DeviceMemoryError as error:
        error.result = march.rescued()
        raise
