"""How far a run may magnify its errors: by a proof, by a proof in a weighted norm, or by an estimate from trials."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from qlbm_tn.growth.bounds import StepBounds
from qlbm_tn.growth.instability import MARGIN, require_stable
from qlbm_tn.growth.weighted import weighted_growth, weighting_seconds
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import MATERIALS, Feature
from qlbm_tn.support.display import activity
from qlbm_tn.support.floats import Array, exp
from qlbm_tn.support.memory import machine_memory

# A larger proved growth factor would cost too many digits, and the bonds that go with them.
USEFUL_GROWTH = 1e5
# Where growth is only estimated, fields are loaded as if it were this.
_LIKELY_GROWTH = 100.0
_WEIGHTING_BYTES = 120  # for each population
# What a proof may take where the weights alone give none.
_BURST_SECONDS = 5.0
_LOOSELY_BOUNDED = {Feature.BOUNDARY, Feature.OBSTACLE, Feature.UNSTEADY, Feature.TRT, Feature.VARYING_DIFFUSIVITY}


class Magnification(NamedTuple):
    """An error grows by exp(log_growth) a step, and by ``factor`` at most over any number of steps."""

    kind: Literal["proved", "weighted", "estimated"]
    log_growth: float | Array
    factor: float
    caveat: str | None = None  # why it is only estimated


class Weighting(NamedTuple):
    """A weighted proof is of use up to a growth of ``most``. Its search ends at ``enough``, or takes ``seconds``."""

    most: float
    enough: float
    seconds: float


def is_loosely_bounded(problem: Problem) -> bool:
    """Whether the proved growth factor may lie far above the true one."""
    return problem.scheme.has(*_LOOSELY_BOUNDED, *MATERIALS)


def likely_growth(problem: Problem, bounds: StepBounds) -> float:
    """What the fields have to be loaded for, before ``magnification`` can be asked."""
    growth = exp(bounds.growth.log_step_norm * problem.steps)
    return _LIKELY_GROWTH if is_loosely_bounded(problem) and growth > USEFUL_GROWTH else min(growth, 1e30)


def capacity_factor(problem: Problem) -> float:
    """For the way into the norm that weighs phi by the capacity, in which a step does not gain, and the way back."""
    return 1.0 if problem.capacity_gain == 1 else problem.capacity_gain / math.sqrt(problem.lattice.rest_weight)


def is_proved_within(problem: Problem, bounds: StepBounds, most: float) -> bool:
    """Whether the plain growth factor is proved, and is at most ``most`` or the least that an estimate would take."""
    return bounds.growth.proved and bounds.growth.log_step_norm * problem.steps <= math.log(max(most, MARGIN))


def magnification(
    problem: Problem, bounds: StepBounds, most: float, weighting: Weighting, trial: Callable[[], float] | None
) -> Magnification:
    """The first of the three answers that is of use to a run that can bear a growth of ``most``.

    ``trial`` guesses the growth. Without one, the plain proof stands however large it is. Raises ``InputError`` for a
    scheme that is found to be unstable.
    """
    plain = Magnification("proved", bounds.log_norms, capacity_factor(problem))
    if is_proved_within(problem, bounds, most):
        return plain
    if weighted := _weighted_proof(problem, weighting):
        return weighted
    if trial is None:
        return plain
    factor = max(MARGIN * require_stable(problem), trial()) * plain.factor
    digits, known = bounds.growth.log_step_norm * problem.steps / math.log(10), "no growth factor could be proved"
    if bounds.growth.proved:
        size = f"10^{digits:.0f}" if digits > 3 else f"{10**digits:.3g}"
        known = f"the proved growth factor is {size}, which leaves no room for rounding within epsilon"
    return Magnification("estimated", 0.0, factor, f"{known}, so errors are taken to grow {factor:.3g} times at most")


def _weighted_proof(problem: Problem, weighting: Weighting) -> Magnification | None:
    most, enough, seconds = weighting
    fits = _WEIGHTING_BYTES * problem.lattice.size * math.prod(problem.shape) < machine_memory() / 2
    fits &= not problem.medium or problem.medium.is_scalar  # only the fused kernel has a transpose
    if not (problem.steady and fits and is_loosely_bounded(problem) and weighting_seconds(problem) < seconds):
        return None
    with activity("weighting the growth of errors"):
        found = weighted_growth(problem, min(enough, most), max(most, 1.0), _BURST_SECONDS)
    if found is None or found.log_total(problem.steps) > math.log(max(most, 1.0)):
        return None
    return Magnification("weighted", found.log_growth - problem.decay, found.factor)
