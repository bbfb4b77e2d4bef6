"""Choosing a method: the one that was asked for, or the quickest by rough estimates of their cost."""

import contextlib
import math
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.methods import dense, magnification, march
from qlbm_tn.problem.methods import METHODS, Method, named
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.result import Result
from qlbm_tn.run import readings
from qlbm_tn.run.budget import rounding_floor
from qlbm_tn.run.inputs import USEFUL_GROWTH, Inputs
from qlbm_tn.run.route import Route
from qlbm_tn.support.memory import machine_memory

# No other method gains much on a march that is shorter than this, and no leap on a dense run that is.
BRIEF = 1.0
DAY = 86400.0
_YEAR = 365 * DAY
_NAMES = {"march": "a march", "leap": "a leap", "dense": "a dense run"}


@dataclass(frozen=True)
class Plan:
    """What will run, and why.

    Attributes:
        method: the method that starts. Under "auto" it may hand over to another on the way.
        reason: why it was chosen.
        seconds: an estimate of the time, which is usually within a factor of five.
        run: carries the plan out, as often as it is called, and returns the ``Result``. It refuses a plan of
            more than ``max_seconds``.
    """

    method: str
    reason: str
    seconds: float | None
    run: Callable[[], Result] = field(repr=False, compare=False)


def duration(seconds: float) -> str:
    for unit, size in (("years", _YEAR), ("days", DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


class Choice(NamedTuple):
    method: Method
    route: Route
    reason: str = "it was asked for"


def require_bearable(choice: Choice, settings: Settings) -> None:
    if (seconds := choice.route.seconds or 0.0) > (settings.max_seconds or _YEAR):
        remedy = 'Use method "auto", which may find a leap, or' if settings.method != "auto" else "Use"
        raise InputError(
            f'method "{choice.method.name}" would take about {duration(seconds)}, and runs because {choice.reason}. '
            f"{remedy} fewer steps or a smaller grid. To start it anyway, set max_seconds = {2 * seconds:.1e}."
        )


def _why_probes_do_not_fit(inputs: Inputs) -> str | None:
    """For a method that reads them at every step."""
    settings, steps = inputs.settings, inputs.problem.steps
    size = readings.bytes_of_a_row(inputs) * (steps + 1) * settings.keeps_series
    if size <= min(settings.max_memory * 2**30, machine_memory() / 3):  # a result takes a copy
        return None
    return (
        f"{len(settings.probes) + len(settings.quantities):,} probe(s) at each of {steps:,} steps need "
        f"{size / 2**30:.3g} GiB, with max_memory = {settings.max_memory:g} and {machine_memory() / 2**30:.3g} "
        "GiB for this process"
    )


def prepared(name: str, inputs: Inputs) -> Choice:
    """Refuses, from the registry, a method that lacks what the run needs."""
    method = METHODS[name]
    inputs.scheme.require_within(method.features, name)
    if name != "leap" and (reason := _why_probes_do_not_fit(inputs)):
        raise InputError(f"{reason}. Use fewer probes, quantities or steps, or keep some snapshots in their place.")
    if isinstance(method.prepare, str):
        return Choice(method, pkgutil.resolve_name(method.prepare)(inputs))
    return Choice(method, method.prepare(inputs))


def choose(inputs: Inputs) -> Choice:
    settings, asked = inputs.settings, inputs.settings.method
    if inputs.problem.steady_state:
        from qlbm_tn.methods.steady import choice  # this needs SciPy, whose import takes longer than a short run

        name, route, reason = choice.choose(inputs)
        return Choice(METHODS[name], route, reason)
    if settings.dtype != "float64" and not (
        settings.encoding != "paper" and (asked == "auto" or METHODS[asked].float32)
    ):
        able = named(lambda method: method.float32)
        raise InputError(f'dtype = "{settings.dtype}" is for the methods {able}, with encoding "tight" or "smooth".')
    if asked in ("auto", "leap") and settings.dtype != "float64":
        return prepared("march", inputs)._replace(reason=f"only a march runs in {settings.dtype}")
    if asked == "auto":
        return _quickest(inputs)
    if asked == "leap":
        return _leap_or_stand_in(inputs)
    return _marching(inputs) if asked == "march" else prepared(asked, inputs)


def _what_a_march_lacks(inputs: Inputs) -> str | None:
    lacking = inputs.scheme.beyond(METHODS["march"].features)
    return f"a march does not support {' or '.join(lacking)}" if lacking else None


def _too_large(method: str, reason: str, inputs: Inputs) -> NotApplicableError:
    why = lacking.capitalize() if (lacking := _what_a_march_lacks(inputs)) else "No march can take so many steps"
    return NotApplicableError(method, reason, f"{why}. Raise max_memory or epsilon, or take tau further from 1/2.")


def can_march(inputs: Inputs) -> bool:
    if _what_a_march_lacks(inputs) or _why_probes_do_not_fit(inputs):
        return False
    return inputs.settings.epsilon >= rounding_floor(inputs.problem.steps, march.rounding_per_step(inputs))


def can_go_dense(inputs: Inputs) -> bool:
    """Whether a dense run may stand in for an MPS."""
    plain = not inputs.settings.max_bond and inputs.settings.encoding != "paper"
    return plain and dense.fits(inputs) and not _why_probes_do_not_fit(inputs)


def marching_seconds(inputs: Inputs) -> float:
    """Infinite where no march can be made."""
    with contextlib.suppress(NotApplicableError):
        return march.seconds(inputs) if can_march(inputs) else math.inf
    return math.inf


def _marching(inputs: Inputs, reason: str = "it was asked for") -> Choice:
    choice = prepared("march", inputs)
    seconds = march.seconds(inputs) if can_march(inputs) else choice.route.seconds
    return Choice(choice.method, choice.route._replace(seconds=seconds), reason)


def _leap_or_stand_in(inputs: Inputs) -> Choice:
    """A leap that does not even fit at its start is marched, if that is bearable."""
    leaping = prepared("leap", inputs)
    if leaping.route.fits_at_first or not leaping.route.outgrows:
        return leaping
    if can_march(inputs) and march.least_seconds(inputs) < DAY:
        return _marching(inputs, leaping.route.outgrows)
    raise _too_large("leap", leaping.route.outgrows, inputs)


def _quickest(inputs: Inputs) -> Choice:
    """Each estimate is only refined while it could still win, since that takes time too."""
    seconds = {"dense": dense.seconds(inputs)} if can_go_dense(inputs) else {}
    rival, unfit = seconds.get("dense", math.inf), ""
    if can_march(inputs):
        seconds["march"] = march.least_seconds(inputs)
        if seconds["march"] < max(min(rival, DAY), BRIEF):
            seconds["march"] = marching_seconds(inputs)
        if seconds["march"] < BRIEF:
            return _marching(inputs, "the run is short")
    leaping = None
    if rival > BRIEF:
        try:
            leaping = prepared("leap", inputs)
        except NotApplicableError as error:
            unfit = f"a leap does not apply: {error.reason}"
    if leaping and (route := leaping.route).outgrows:
        if not (route.fits_at_first or seconds):
            raise _too_large("auto", route.outgrows, inputs)
        if not route.fits_at_first or min(seconds.values(), default=math.inf) < DAY:
            leaping, unfit = None, route.outgrows
    if leaping:
        if not seconds:
            reason = _what_a_march_lacks(inputs) or _why_probes_do_not_fit(inputs)
            return leaping._replace(reason=reason or "rounding over so many single steps would exceed epsilon")
        seconds["leap"] = leaping.route.seconds or 0.0
    if not seconds and (lacking := _what_a_march_lacks(inputs)):
        reason = f"{lacking}, {unfit}, and a dense run needs {dense.memory_needed(inputs) / 2**30:.3g} GiB"
        raise NotApplicableError("auto", reason, "Raise max_memory, or use a smaller grid.")
    if len(seconds) < 2 and "dense" not in seconds:
        return _marching(inputs, unfit)
    first, *others = sorted(seconds, key=seconds.__getitem__)
    if first == "leap" and rival < 2 * seconds["leap"] + BRIEF and not magnification.proved(inputs, USEFUL_GROWTH):
        return prepared("dense", inputs)._replace(
            reason="it is nearly as quick as a leap, whose bound might be an estimate"
        )
    compared = f"{_NAMES[first]} should take about {duration(seconds[first])}"
    compared += "".join(f", and {_NAMES[name]} about {duration(seconds[name])}" for name in others)
    if first == "march":
        return _marching(inputs, unfit or compared)
    return (leaping if leaping and first == "leap" else prepared("dense", inputs))._replace(reason=compared)
