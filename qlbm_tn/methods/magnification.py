"""How far a march may magnify its errors: by the proved growth factor or, where that is of no use, by a trial."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qlbm_tn.methods.stability import require_stable
from qlbm_tn.problem.problem import Problem
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.scheme.dense.weighted_growth import weighted_growth, weighting_seconds
from qlbm_tn.support.activity import activity
from qlbm_tn.support.floats import Array
from qlbm_tn.support.memory import machine_memory
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.compress import compress
from qlbm_tn.tensor.device_state import DeviceState
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.nodewise import constant
from qlbm_tn.tensor.product import Multiplier, apply_in_turn
from qlbm_tn.tensor.simplify import simplify

_TRIAL_BOND, _TRIAL_TOLERANCE, _MARGIN = 16, 1e-4, 4.0
_WEIGHTING_BYTES = 120  # for each population
# What a proof may take where the weights alone give none.
_BURST_SECONDS = 5.0


class Magnification(NamedTuple):
    """An error grows by exp(log_growth) a step, and by ``factor`` at most over any number of steps."""

    log_growth: float | Array
    factor: float = 1.0
    caveat: str | None = None  # why that is only an estimate

    def note(self, ledger: Ledger) -> None:
        if self.caveat:
            ledger.add_caveats(self.caveat)
            ledger.details["estimated_growth"] = self.factor
        elif self.factor > 1:
            ledger.details["weighted_growth"] = self.factor


def capacity_factor(problem: Problem) -> float:
    """For the way into the norm that weighs phi by the capacity, in which a step does not gain, and the way back."""
    return 1.0 if problem.capacity_gain == 1 else problem.capacity_gain / math.sqrt(problem.lattice.rest_weight)


def proved(inputs: Inputs, most: float) -> Magnification | None:
    """None where the growth factor is unproved, or above ``most`` and above the least that an estimate would take."""
    log_norms, growth = inputs.step_bounds
    useful = growth.proved and growth.log_step_norm * inputs.problem.steps <= math.log(max(most, _MARGIN))
    return Magnification(log_norms, capacity_factor(inputs.problem)) if useful else None


def weighted(inputs: Inputs, most: float, enough: float, seconds: float) -> Magnification | None:
    """A proof in a weighted norm, if one below ``most`` is found in about ``seconds``.

    The search ends at ``enough``.
    """
    problem, nodes = inputs.problem, math.prod(inputs.problem.shape)
    fits = _WEIGHTING_BYTES * problem.lattice.size * nodes < machine_memory() / 2
    fits &= not problem.medium or problem.medium.is_scalar  # only the fused kernel has a transpose
    if not (problem.steady and fits and inputs.growth_may_be_estimated and weighting_seconds(problem) < seconds):
        return None
    with activity("weighting the growth of errors"):
        found = weighted_growth(problem, min(enough, most), max(most, 1.0), _BURST_SECONDS)
    if found is None or found.log_total(problem.steps) > math.log(max(most, 1.0)):
        return None
    return Magnification(found.log_growth - problem.decay, found.factor)


def estimated(inputs: Inputs, guess: Callable[[], float]) -> Magnification:
    """That errors grow ``guess()`` times at most. Raises ``InputError`` for a scheme that is found to be unstable."""
    factor = max(_MARGIN * require_stable(inputs), guess()) * capacity_factor(inputs.problem)
    digits = inputs.growth.log_step_norm * inputs.problem.steps / math.log(10)
    known = "no growth factor could be proved"
    if inputs.growth.proved:
        size = f"10^{digits:.0f}" if digits > 3 else f"{10**digits:.3g}"
        known = f"the proved growth factor is {size}, which leaves no room for rounding within epsilon"
    return Magnification(0.0, factor, f"{known}, so errors are taken to grow {factor:.3g} times at most")


def trial(inputs: Inputs, shapes: list[MPS]) -> float:
    """March a constant field plus ``shapes`` coarsely, with nothing injected, and watch its norm.

    Errors grow where the flow piles mass up, which a positive field shows best, or where the scheme is unstable.
    """
    layout = inputs.layout
    level = indicator.without_padding(
        inputs.fluid or constant(layout.sizes(), layout.centre, inputs.flow.low[:1]), layout
    )
    state = Multiplier(simplify(inputs.flow.start())).apply(DeviceState.load(inputs.backend, level), 0.0).state
    total = state.to_mps() * (1 / (state.norm or 1.0))
    for shape in shapes:
        if size := shape.norm():
            total = total + shape * math.copysign(1 / size, total.dot(shape))
    state = DeviceState.load(inputs.backend, compress(total, _TRIAL_TOLERANCE).state)
    first = largest = state.norm
    for step in inputs.dynamics.steps():
        if not 1e-2 * first < state.norm < 1e30:
            break
        state = apply_in_turn(step.factors, state, _TRIAL_TOLERANCE * state.norm, _TRIAL_BOND).state
        largest = max(largest, state.norm)
    return _MARGIN * (largest / first if first else 1.0)
