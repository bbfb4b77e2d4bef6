"""method="leap": many steps at once, at a cost that hardly depends on their number."""

import functools
import math
from collections.abc import Callable

from qlbm_tn.backends import blas
from qlbm_tn.errors import NotApplicableError, UncertifiableError
from qlbm_tn.methods import march
from qlbm_tn.methods.fourier import UniformLeap
from qlbm_tn.problem.methods import BRIEF
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.results.result import Result
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger, Route, States, formed_state, log_level_change
from qlbm_tn.support.display import activity
from qlbm_tn.support.timings import TIMINGS

_OF_UNIFORM_ROUTES = {Feature.D2Q9, Feature.D3Q7, Feature.DECAY}
_MOST_LOG_FALL = 1.0


def offer(inputs: Inputs) -> float:
    return BRIEF + TIMINGS.rough_array * inputs.rough_nodes


def prepare(inputs: Inputs) -> Route:
    """Raises ``InputError``, with the reason, where no route applies."""
    if (epsilon := inputs.settings.epsilon) < (floor := 8 * march.rounding_per_step(inputs)):
        cause = f"a leap on this grid is allowed {floor:.1e} for rounding. Use a larger epsilon."
        raise UncertifiableError(f"epsilon = {epsilon:g} is below what float64 can certify: {cause}", floor)
    beyond = inputs.scheme.beyond(_OF_UNIFORM_ROUTES)
    if not inputs.reference_norm:
        route = Route(_zeros, 0.0)
    elif not beyond and inputs.problem.uniform_velocity and not inputs.earlier:
        route = UniformLeap(inputs).route()
    elif inputs.scheme.has(Feature.D2Q9):
        lacking = " or ".join(beyond) or "going on from an earlier run"
        raise NotApplicableError("leap", f"on D2Q9 it does not support {lacking}", 'Use "march" or "dense".')
    else:
        route = _by_slabs(inputs)
    seconds = route.seconds and route.seconds + TIMINGS.rough_array * inputs.rough_nodes
    return route._replace(states=functools.partial(_states, route.states), seconds=seconds)


def can_go_on(earlier: Result, problem: Problem) -> bool:
    """Otherwise it starts again, with its whole budget.

    A leap that kept no bases is finished or quick. One whose level would fall has errors that are large beside it.
    """
    return bool(earlier.checkpoint) and log_level_change(earlier, problem) < _MOST_LOG_FALL


def _by_slabs(inputs: Inputs) -> Route:
    # These need SciPy, whose import takes longer than a uniform leap.
    from qlbm_tn.bases.choice import TooLargeError
    from qlbm_tn.methods.slabs.route import SlabLeap

    try:
        with blas.one_thread(), activity("fitting the bases of the leap"):
            return SlabLeap(inputs).route()
    except TooLargeError:
        reason = f"initial or source has too much detail for max_memory = {inputs.settings.max_memory:g} GiB"
        if len(inputs.problem.shape) > 1 or inputs.earlier:
            raise NotApplicableError("leap", reason) from None
        return Route(_zeros, None, reason, fits_at_first=False)  # on a line, a march can hold any field


def _zeros(ledger: Ledger) -> States:
    inputs = ledger.inputs
    ledger.placement.stay_on_host("the field is zero")
    for step in sorted({0, *inputs.stops}):
        yield formed_state(ledger, step, inputs.start.state, 0.0)


def _states(later: Callable[[Ledger], States], ledger: Ledger) -> States:
    inputs, widest = ledger.inputs, 0
    with blas.one_thread():
        for state in later(ledger):
            widest = max(widest, state.bond)
            yield state
    ledger.shortfall = ledger.shortfall or _shortfall(inputs, widest)


def _shortfall(inputs: Inputs, widest: int) -> str:
    growth = inputs.growth.log_step_norm * inputs.problem.steps / math.log(10)
    if widest == inputs.settings.max_bond:
        return f"max_bond = {widest} is too small. Raise max_bond or epsilon"
    if growth > 1:
        return f"the steps may magnify an error by a factor of 10^{growth:.1f}. Use fewer steps or a larger epsilon"
    return "rounding and the loading of the fields cost more than that. Raise epsilon"
