"""method="leap": many steps at once, at a cost that hardly depends on their number."""

import itertools
import math

from qlbm_tn.backends import blas
from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.methods import march
from qlbm_tn.methods.budget import miss
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.leap.landing import exact_landing
from qlbm_tn.methods.leap.smooth import SmoothLeap
from qlbm_tn.methods.leap.uniform import UniformLeap
from qlbm_tn.methods.result import Result

__all__ = ["UniformLeap", "prepare", "run"]

Leap = UniformLeap | SmoothLeap


def prepare(job: Job) -> Leap | None:
    """The route, or None for a zero field. Raises ``InputError``, with the reason, where no route applies."""
    job.problem.require_plain("leap")
    if not job.problem.uniform_velocity and job.problem.lattice.size > 5:
        raise NotApplicableError("leap", f"on the lattice {job.problem.lattice.name} it needs a uniform flow")
    if job.settings.epsilon < (floor := 8 * march.rounding_per_step(job)):
        raise InputError(
            f"epsilon = {job.settings.epsilon:g} is below what float64 can certify: a leap on this grid is allowed "
            f"{floor:.1e} for rounding. Use a larger epsilon."
        )
    if not job.reference_norm:
        return None
    return UniformLeap(job) if job.problem.uniform_velocity else SmoothLeap(job)


@blas.one_thread()
def run(job: Job, leap: Leap | None) -> Result:
    settings, steps, start = job.settings, job.problem.steps, exact_landing(job, 0, *job.start)
    if isinstance(leap, SmoothLeap):
        job.doubt(*(f"the Fourier series of {key} was only checked on samples" for key in leap.unproved))
    zeros = (
        exact_landing(job, step, start.snapshot().state, 0.0) for step in sorted({*settings.snapshots, steps} - {0})
    )
    for landing in itertools.chain([start], leap.landings() if leap else zeros):
        job.observer.record(*landing[:-1])
    result = job.result(
        landing.snapshot(), "leap", dict(leap.details) if leap else {}, amplitude_norm=landing.amplitude_norm
    )

    worst = max(result.error_bound, *(snapshot.error_bound for snapshot in result.snapshots.values()), 0.0)
    if worst <= settings.epsilon and result.step == steps:
        return result
    growth = job.growth.log_step_norm * steps / math.log(10)
    if leap and leap.obstacle:
        cause = leap.obstacle
    elif result.max_bond == settings.max_bond:
        cause = f"max_bond = {settings.max_bond} is too small. Raise max_bond or epsilon"
    elif growth > 1:
        cause = f"the steps may magnify an error by a factor of 10^{growth:.1f}. Use fewer steps or a larger epsilon"
    else:
        cause = "rounding and the loading of the fields cost more than that. Raise epsilon"
    return miss(result, settings.epsilon, cause, worst, result.step, steps, settings.strict)
