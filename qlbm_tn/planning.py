"""Choosing a method: the one that was asked for, or a march or a leap from rough estimates of their cost."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.methods import march
from qlbm_tn.problem.methods import METHODS, Method, named
from qlbm_tn.results.result import Result
from qlbm_tn.run.budget import rounding_floor
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.route import Route

# No leap is quicker than this, so a shorter march needs no comparison.
_BRIEF = 1.0
_DAY = 86400.0


@dataclass(frozen=True)
class Plan:
    """What will run and why. ``seconds`` is an estimate, good to a factor of ten, or None where there is none.

    ``run()`` carries it out, as often as it is called.
    """

    method: str
    reason: str
    seconds: float | None
    run: Callable[[], Result] = field(repr=False, compare=False)


def duration(seconds: float) -> str:
    for unit, size in (("years", 365 * _DAY), ("days", _DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


class Choice(NamedTuple):
    method: Method
    route: Route
    reason: str = "it was asked for"


def _prepared(name: str, inputs: Inputs) -> Choice:
    """Refuses, from the registry, a method that lacks what the run needs."""
    method = METHODS[name]
    inputs.scheme.require_within(method.features, name)
    if isinstance(method.prepare, str):
        return Choice(method, pkgutil.resolve_name(method.prepare)(inputs))
    return Choice(method, method.prepare(inputs))


def choose(inputs: Inputs) -> Choice:
    settings, asked = inputs.settings, inputs.settings.method
    if settings.dtype != "float64" and not (
        settings.encoding == "tight" and (asked == "auto" or METHODS[asked].float32)
    ):
        able = named(lambda method: method.float32)
        raise InputError(f'dtype = "{settings.dtype}" is for the methods {able}, with encoding "tight".')
    return _march_or_leap(inputs) if asked in ("auto", "leap") else _prepared(asked, inputs)


def _march_or_leap(inputs: Inputs) -> Choice:
    settings, free = inputs.settings, inputs.settings.method == "auto"
    marching, march_seconds = _prepared("march", inputs), march.seconds(inputs)
    certifiable = settings.epsilon >= rounding_floor(inputs.problem.steps, march.rounding_per_step(inputs))
    if settings.dtype != "float64":
        return marching._replace(reason=f"only a march runs in {settings.dtype}")
    if free and march_seconds < _BRIEF and certifiable:
        return marching._replace(reason="the run is short")
    try:
        leaping = _prepared("leap", inputs)
    except NotApplicableError as error:
        if not free:
            raise
        return marching._replace(reason=f"a leap does not apply: {error.reason}")
    route, bearable = leaping.route, certifiable and march_seconds < _DAY
    if route.outgrows and not route.fits_at_first:
        if not (certifiable if free else bearable):
            remedy = "No march can take so many steps. Raise max_memory or epsilon, or take tau further from 1/2."
            raise NotApplicableError(settings.method, route.outgrows, remedy)
        return marching._replace(reason=route.outgrows)
    if not free:
        return leaping
    if not certifiable:
        return leaping._replace(reason="rounding over so many single steps would exceed epsilon")
    leap_seconds = route.seconds or 0.0
    compared = f"a leap should take about {duration(leap_seconds)}, and a march about {duration(march_seconds)}"
    if march_seconds <= leap_seconds:
        return marching._replace(reason=compared)
    if route.outgrows and bearable:
        return marching._replace(reason=route.outgrows)
    return leaping._replace(reason=compared)
