"""Choosing between marching and leaping, from rough estimates of their cost on one ordinary core."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

from qlbm_tn.errors import NotApplicableError
from qlbm_tn.methods import dense, dilated, leap, linear, march
from qlbm_tn.methods.budget import rounding_floor
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.result import Result

# No leap is quicker than this, so a shorter march needs no comparison.
_BRIEF = 1.0
_DAY = 86400.0


@dataclass(frozen=True)
class Plan:
    """What will run and why. ``seconds`` is an estimate, good to a factor of ten, or None where there is none."""

    method: str
    reason: str
    seconds: float | None
    run: Callable[[], Result] = field(repr=False, compare=False)


def duration(seconds: float) -> str:
    for unit, size in (("years", 365 * _DAY), ("days", _DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


def march_seconds(job: Job) -> float:
    """Bonds grow as a non-uniform flow winds the field up, and the cost of a site with them."""
    problem = job.problem
    per_site = 8e-6
    if not problem.uniform_velocity:
        speed = max(span.high - span.low for span in problem.velocity_ranges)
        per_site = 25e-6 * min(1 + 4 * speed * problem.steps / max(problem.shape), 10) ** 2
    per_site *= 10 ** (bool(problem.obstacle) + (len(problem.shape) == 3))
    return (problem.steps - (job.earlier.step if job.earlier else 0)) * len(job.layout.sites) * per_site


def choose(job: Job) -> Plan:
    asked = job.settings.method
    if asked in ("dense", "linear-system"):
        return Plan(asked, job.reason, None, functools.partial(dense.run if asked == "dense" else linear.run, job))
    if asked == "dilated":
        return Plan(asked, job.reason, dilated.seconds(job), functools.partial(dilated.run, job))
    marching = march_seconds(job)
    certifiable = job.settings.epsilon >= rounding_floor(job.problem.steps, march.rounding_per_step(job))

    def by_march(reason: str) -> Plan:
        job.reason = reason
        return Plan("march", reason, marching, functools.partial(march.run, job))

    if asked == "march":
        return by_march(job.reason)
    if job.settings.dtype != "float64":
        return by_march(f"only a march runs in {job.settings.dtype}")
    if asked == "auto" and marching < _BRIEF and certifiable:
        return by_march("the run is short")
    try:
        route = leap.prepare(job)
    except NotApplicableError as error:
        if asked == "leap":
            raise
        return by_march(f"a leap does not apply: {error.reason}")
    leaping = route.seconds if route else 0.0
    if isinstance(route, leap.UniformLeap) and not route.fits:
        reason = f"the response is still rough, and its {route.modes:.2g} Fourier modes do not fit in max_memory"
        if asked == "leap" and not (certifiable and marching < _DAY):
            raise NotApplicableError(asked, reason, "Raise max_memory, or take tau further from 1/2.")
        return by_march(reason)
    if asked == "auto":
        job.reason = f"a leap should take about {duration(leaping)}, and a march about {duration(marching)}"
        if certifiable and marching <= leaping:
            return by_march(job.reason)
        if certifiable and route and not route.fits and marching < _DAY:
            return by_march("the filaments would outgrow max_memory in a leap")
        if not certifiable:
            job.reason = "rounding over so many single steps would exceed epsilon"
    return Plan("leap", job.reason, leaping, functools.partial(leap.run, job, route))
