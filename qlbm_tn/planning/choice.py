"""Choosing a method: the one that was asked for, or the quickest by rough estimates of their cost."""

import math
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.growth.magnification import USEFUL_GROWTH, is_proved_within
from qlbm_tn.problem.methods import BRIEF, METHODS, Method, named
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.result import Result
from qlbm_tn.run import ledger
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Route
from qlbm_tn.support.memory import machine_memory

DAY = 86400.0
_YEAR = 365 * DAY
# The method that "auto" takes for a brief run, and whose refusal it passes on where no method applies.
_DEFAULT = next(iter(METHODS))


@dataclass(frozen=True)
class Plan:
    """What will run, and why.

    Attributes:
        method: the method that starts. Under "auto" it may hand over to another on the way.
        reason: why it was chosen.
        seconds: an estimate of the time on two cores of a recent server, usually within a factor of three there.
        run: carries the plan out, as often as it is called, and returns the ``Result``. It refuses a plan of
            more than ``max_seconds``.
        doubt: what the estimate cannot know, where that could put it further off.
    """

    method: str
    reason: str
    seconds: float | None
    run: Callable[[], Result] = field(repr=False, compare=False)
    doubt: str | None = None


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
    size = ledger.bytes_of_a_row(inputs) * (steps + 1) * settings.keeps_series
    if size <= min(settings.max_memory * 2**30, machine_memory() / 3):  # a result takes a copy
        return None
    return (
        f"{len(settings.probes) + len(settings.quantities):,} probe(s) at each of {steps:,} steps need "
        f"{size / 2**30:.3g} GiB, with max_memory = {settings.max_memory:g} and {machine_memory() / 2**30:.3g} "
        "GiB for this process"
    )


def _call(function: str | Callable[[Inputs], Any], inputs: Inputs) -> Any:
    return (pkgutil.resolve_name(function) if isinstance(function, str) else function)(inputs)


def prepare_method(name: str, inputs: Inputs) -> Choice:
    """Refuses, from the registry, a method that lacks what the run needs."""
    method = METHODS[name]
    inputs.scheme.require_within(method.features, name)
    if method.single_steps and (reason := _why_probes_do_not_fit(inputs)):
        raise InputError(f"{reason}. Use fewer probes, quantities or steps, or keep some snapshots in their place.")
    return Choice(method, _call(method.prepare, inputs))


def offers(inputs: Inputs) -> tuple[dict[str, float], dict[str, str]]:
    """The low estimate of each method that "auto" may take, and for each that it may not, the reason."""
    seconds, unfit = {}, {}
    for name, method in METHODS.items():
        if method.least_seconds is None:
            continue
        if lacking := inputs.scheme.beyond(method.features):
            unfit[name] = f"{method} does not support {' or '.join(lacking)}"
        elif method.single_steps and (reason := _why_probes_do_not_fit(inputs)):
            unfit[name] = reason
        else:
            try:
                seconds[name] = _call(method.least_seconds, inputs)
            except NotApplicableError as error:
                unfit[name] = error.reason
    return seconds, unfit


def choose(inputs: Inputs) -> Choice:
    settings, asked = inputs.settings, inputs.settings.method
    if inputs.problem.steady_state:
        from qlbm_tn.methods.steady import choice as steady  # SciPy takes longer to import than a short run

        name, route, reason = steady.choose(inputs)
        return Choice(METHODS[name], route, reason)
    single = settings.encoding != "paper" and (asked == "auto" or METHODS[asked].float32)
    if settings.dtype != "float64" and not single:
        able = named(lambda method: method.float32)
        raise InputError(f'dtype = "{settings.dtype}" is for the methods {able}, with encoding "tight" or "smooth".')
    if asked in ("auto", "leap") and settings.dtype != "float64":
        return prepare_method(_DEFAULT, inputs)._replace(reason=f"only {METHODS[_DEFAULT]} runs in {settings.dtype}")
    if asked == "auto":
        return _quickest(inputs)
    choice = prepare_method(asked, inputs)
    if choice.route.fits_at_first or not choice.route.outgrows:
        return choice
    seconds, unfit = offers(inputs)  # it does not even fit at its start, so the default stands in if that is bearable
    if seconds.get(_DEFAULT, math.inf) < DAY:
        return prepare_method(_DEFAULT, inputs)._replace(reason=choice.route.outgrows)
    raise _too_large(asked, choice.route.outgrows, unfit)


def _too_large(name: str, outgrows: str, unfit: dict[str, str]) -> NotApplicableError:
    why = unfit.get(_DEFAULT, f"{METHODS[_DEFAULT]} would take days").capitalize()
    return NotApplicableError(name, outgrows, f"{why}. Raise max_memory or epsilon, or take tau further from 1/2.")


def _quickest(inputs: Inputs) -> Choice:
    """A method is only prepared while its low estimate could still win, since that takes time too."""
    (seconds, unfit), outgrows = offers(inputs), None
    choices: dict[str, Choice] = {}
    favoured = _DEFAULT if seconds.get(_DEFAULT, BRIEF) < BRIEF and not inputs.rough_nodes else None
    for name in sorted(seconds, key=lambda name: seconds[name] * (name != favoured)):
        if any(seconds[other] <= seconds[name] for other in choices):
            break
        try:
            route = (choice := prepare_method(name, inputs)).route
        except NotApplicableError as error:
            unfit[name] = f"{METHODS[name]} does not apply: {error.reason}"
            del seconds[name]
            continue
        del seconds[name]
        if route.outgrows and (not route.fits_at_first or min(seconds.values(), default=math.inf) < DAY):
            unfit[name] = outgrows = route.outgrows
            continue
        choices[name], seconds[name] = choice, route.seconds or 0.0
        if name == favoured and seconds[name] < BRIEF:
            return choice._replace(reason="the run is short")
    if choices:
        return _best(inputs, choices, seconds, unfit)
    if outgrows:
        raise _too_large("auto", outgrows, unfit)
    if inputs.scheme.beyond(METHODS[_DEFAULT].features):
        raise NotApplicableError("auto", ", and ".join(unfit.values()), "Raise max_memory, or use a smaller grid.")
    return prepare_method(_DEFAULT, inputs)._replace(reason=", and ".join(unfit.values()))


def _best(inputs: Inputs, choices: dict[str, Choice], seconds: dict[str, float], unfit: dict[str, str]) -> Choice:
    first = min(choices, key=seconds.__getitem__)
    method, others = METHODS[first], sorted(seconds.keys() - {first}, key=seconds.__getitem__)
    if not (others or method.even_pace):
        return choices[first]._replace(reason=", and ".join(unfit.values()))
    if not method.single_steps and not is_proved_within(inputs.problem, inputs.step_bounds, USEFUL_GROWTH):
        for name in others:
            if METHODS[name].even_pace and seconds[name] < 2 * seconds[first] + BRIEF:
                reason = f"it is nearly as quick as {method}, whose bound might be an estimate"
                return prepare_method(name, inputs)._replace(reason=reason)
    known = [name for name in others if name in choices or METHODS[name].single_steps]
    rivals = [f"{METHODS[name]} about {duration(seconds[name])}" for name in known]
    reason = ", and ".join([f"{method} should take about {duration(seconds[first])}", *rivals])
    return choices[first]._replace(reason=reason)
