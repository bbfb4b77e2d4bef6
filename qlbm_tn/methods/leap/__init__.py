"""method="leap": many steps at once, at a cost that hardly depends on their number."""

import functools
import itertools
import math
from collections.abc import Callable

from qlbm_tn.backends import blas
from qlbm_tn.errors import InputError as InputError
from qlbm_tn.errors import NotApplicableError as NotApplicableError
from qlbm_tn.errors import UncertifiableError
from qlbm_tn.methods import march
from qlbm_tn.methods.leap.forming import formed_state
from qlbm_tn.methods.leap.smooth import SmoothLeap
from qlbm_tn.methods.leap.uniform import UniformLeap
from qlbm_tn.results.result import Result as Result
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.outcome import miss as miss
from qlbm_tn.run.route import Route, States


def prepare(inputs: Inputs) -> Route:
    """Raises ``InputError``, with the reason, where no route applies."""
    if inputs.settings.epsilon < (floor := 8 * march.rounding_per_step(inputs)):
        raise UncertifiableError(
            f"epsilon = {inputs.settings.epsilon:g} is below what float64 can certify: a leap on this grid is allowed "
            f"{floor:.1e} for rounding. Use a larger epsilon.",
            floor,
        )
    if not inputs.reference_norm:
        route = Route(_zeros, 0.0)
    else:
        route = (UniformLeap if inputs.problem.uniform_velocity else SmoothLeap)(inputs).route()
    return route._replace(states=functools.partial(_states, route.states))


def _zeros(ledger: Ledger) -> States:
    inputs = ledger.inputs
    for step in sorted({*inputs.settings.snapshots, inputs.problem.steps} - {0}):
        yield formed_state(ledger, step, inputs.start.state, 0.0)


def _states(later: Callable[[Ledger], States], ledger: Ledger) -> States:
    inputs, widest = ledger.inputs, 0
    with blas.one_thread():
        for state in itertools.chain([formed_state(ledger, 0, *inputs.start)], later(ledger)):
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
