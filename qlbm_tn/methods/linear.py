"""method="linear-system": every step at once, as the solution of the paper's L Psi = F."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.arrays import to_host
from qlbm_tn.backends import blas
from qlbm_tn.floats import Array, exp
from qlbm_tn.lbm.flow import Flow
from qlbm_tn.lbm.roots import rescale
from qlbm_tn.lbm.spacetime import TimeSites, log_inverse_norm, log_inverse_row
from qlbm_tn.memory import require_memory
from qlbm_tn.methods import march
from qlbm_tn.methods.budget import miss, require_certifiable
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.populations import TrainPopulations
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.problem.values import read_count, refusal
from qlbm_tn.tensor.amen import amen
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.simplify import simplify

# The history has an entry for every step up to this many, and for this many evenly spaced ones beyond.
_MOST_ENTRIES = 4096
# The solver's peak memory, over the square of the bond dimension.
_BYTES_A_SQUARED_BOND = 8000


class LinearSystem(NamedTuple):
    """L and F for the state h, with the layout of their time bits."""

    operator: MPO
    target: MPS
    time: TimeSites


def _system(job: Job, time: TimeSites) -> LinearSystem:
    job.problem.require_plain("linear-system")
    step = simplify(functools.reduce(lambda earlier, later: later @ earlier, job.flow.step(job.problem)))
    return LinearSystem(time.system(step), time.held(job.start.state, 0, 1), time)


def linear_system(problem: Problem) -> LinearSystem:
    """The padded system that ``method="linear-system"`` solves."""
    job = Job(require_problem(problem), dataclasses.replace(problem.solver, epsilon=1e-12, device="cpu"))
    system = _system(job, TimeSites(problem.steps, job.layout.centre + 1))
    return system._replace(target=system.target * job.reference_norm)


def _bound(details: dict[str, Any], log_growth: float, step: int) -> float:
    return details["residual"] * exp(log_inverse_row(log_growth, step)) + details["loading"] * exp(log_growth * step)


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystemResult(Result):
    """``details`` holds the relative ``residual``, the ``sweeps`` of the solver and the ``history_error_bound``."""

    @property
    def history_state(self) -> MPS:
        """Psi: h at every time."""
        return self.tensors["history"]

    @property
    def final_copy_probability(self) -> float:
        """That measuring the time of the normalised Psi gives one of the steps + 1 copies of the final state."""
        return self.details["final_copy_probability"]

    @property
    def _time(self) -> TimeSites:
        return TimeSites(self.step, self.layout.centre + 1)

    def _checked(self, step: int) -> int:
        if read_count("step", step, 0) > self.step:
            raise refusal("step", step, f"the run ends at step {self.step}.")
        return read_count("step", step, 0)

    def at_step(self, step: int) -> Snapshot:
        """The solution at any step, with its own bound."""
        step = self._checked(step)
        assert isinstance(self.populations, TrainPopulations)
        populations = TrainPopulations(self._time.at(self.history_state, step), self.populations.flow)
        bound = _bound(self.details, self.growth.log_step_norm, step)
        return Snapshot(self.problem, self.settings, step, populations, bound, self.reference_norm, self.estimates)

    def time_series(self, points: Any, steps: Iterable[int] | None = None) -> Array:
        """phi, indexed ``[step, point]``, at an (m, d) array of nodes. Left out, ``steps`` is all of them."""
        digits = self.layout.digits(to_host(self.phi.nodes(points)))
        if steps is None:
            require_memory(8 * (self.step + 1) * (len(digits) + 1), "a series of every step", "Pass steps.")
        times = np.arange(self.step + 1) if steps is None else np.array([*map(self._checked, steps)], dtype=np.int64)
        phi = self.history_state.map_site(self.layout.centre, self.state_weights[None])
        return self._time.series(phi, digits, times)


@blas.one_thread()
def run(job: Job) -> Result:
    problem, settings, steps = job.problem, job.settings, job.problem.steps
    problem.require_plain("linear-system")
    require_certifiable(settings.epsilon, steps, march.rounding_per_step(job))
    growth, time = job.growth.log_step_norm, TimeSites(steps, job.layout.centre + 1)
    operator, target, _ = _system(job, time)
    cap = min(settings.max_bond or 2**62, math.isqrt(int(settings.max_memory * 2**30 / _BYTES_A_SQUARED_BOND)) or 1)
    aim = 0.85 * settings.epsilon * math.exp(-min(log_inverse_row(growth, steps), 600.0))
    guess = job.backend.place(time.held(job.start.state, 0, 2 * steps + 1))
    solved = amen(operator, target, guess, aim, 2.0, cap)

    size = solved.state.norm()
    inherited = (job.flow.collision_defect(problem) + orthonormalisation_allowance(solved.state)) * size
    details = {"residual": solved.residual + inherited, "loading": job.start.error, "sweeps": solved.sweeps}
    details["history_error_bound"] = (details["residual"] + job.start.error) * exp(log_inverse_norm(growth, steps))
    details["final_copy_probability"] = _final_copy_probability(job, time, solved.state) if size else 1.0
    history = solved.state * job.reference_norm

    def snapshot(step: int) -> Snapshot:
        return job.snapshot(step, time.at(history, step), _bound(details, growth, step))

    times = sorted({*(steps * k // _MOST_ENTRIES for k in range(_MOST_ENTRIES + 1)), *settings.snapshots})
    masses, norms = time.sums_and_norms(history.map_site(job.layout.centre, job.flow.weights[None]), np.array(times))
    for step, mass, norm in zip(times, masses.tolist(), norms.tolist(), strict=True):
        row = (0.0, _bound(details, growth, step), mass, norm)
        job.observer.record(step, history.max_bond, *row, functools.partial(snapshot, step))
    result = job.result(snapshot(steps), "linear-system", details, {"history": history}, kind=LinearSystemResult)
    if result.error_bound <= settings.epsilon:
        return result
    if solved.residual <= aim:
        cause = "rounding and the loading of the fields cost more than that. Raise epsilon"
    else:
        limit = "max_bond" if cap == settings.max_bond else "max_memory"
        remedy = f"Raise {limit} or epsilon" if history.max_bond >= cap else 'Raise epsilon, or use method "march"'
        cause = f"the solve stalled at a residual of {solved.residual:.3g}, and needs {aim:.3g}. {remedy}"
    return miss(result, settings.epsilon, cause, result.error_bound, steps, steps, settings.strict)


def _final_copy_probability(job: Job, time: TimeSites, history: MPS) -> float:
    """In the norm of g, or of psi under the paper's encoding."""
    flow: Flow = dataclasses.replace(job.flow, equilibrium=time.held(job.flow.equilibrium, 0, 2**time.bits))
    parts = [(1.0, rescale(history, flow, -0.5, job.settings.epsilon * history.norm(), job.backend).state)]
    if job.settings.encoding == "paper":
        omega = job.problem.omega
        parts = [(omega, parts[0][1]), (1 - omega, history.map_site(job.layout.centre, flow.weights[None]))]
    late = sum(weight * time.masked(state, time.steps, 2 * time.steps + 1).norm() ** 2 for weight, state in parts)
    return min(1.0, late / sum(weight * state.norm() ** 2 for weight, state in parts))
