"""How far a run may magnify its errors: by a proof, by a proof in a weighted norm, or by an estimate from trials."""

import contextlib
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.backends.base import Backend
from qlbm_tn.dense.cells import Cells, find_links
from qlbm_tn.dense.grid import DenseGrid
from qlbm_tn.dense.terms import FlowTerms
from qlbm_tn.errors import InputError
from qlbm_tn.growth.bounds import StepBounds
from qlbm_tn.growth.weighted import weighted_growth, weighting_seconds
from qlbm_tn.loading.fields import held_values
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import MATERIALS, Feature
from qlbm_tn.problem.sources import probes
from qlbm_tn.scheme.dynamics import Dynamics
from qlbm_tn.scheme.flow import coefficient_ranges, largest_ratio
from qlbm_tn.support.display import activity
from qlbm_tn.support.floats import Array, exp
from qlbm_tn.support.memory import machine_memory
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import compress, simplify
from qlbm_tn.tensor.indicator import constant, without_padding
from qlbm_tn.tensor.product import DeviceState, Multiplier, apply_in_turn

# An error that grows this many times more than the flow could pile mass up comes from an instability.
_BEYOND_PILING = 10.0
_WAVES = 2**12
# An estimate is this many times the growth that a trial saw.
MARGIN = 4.0
_TRIAL_BOND, _TRIAL_TOLERANCE = 16, 1e-4
# Noise is marched on grids of up to so many nodes, for at least so many steps and node updates, and on while it grows.
_NOISE_NODES, _NOISE_STEPS, _NOISE_UPDATES = 2**18, 2**12, 2**25
# A larger proved growth factor would cost too many digits, and the bonds that go with them.
USEFUL_GROWTH = 1e5
# Where growth is only estimated, fields are loaded as if it were this.
_LIKELY_GROWTH = 100.0
_WEIGHTING_BYTES = 120  # for each population
# What a proof may take where the weights alone give none.
_BURST_SECONDS = 5.0
_LOOSELY_BOUNDED = {Feature.BOUNDARY, Feature.OBSTACLE, Feature.UNSTEADY, Feature.TRT, Feature.VARYING_DIFFUSIVITY}


def piling_limit(problem: Problem) -> float:
    """Where no population turns negative, mass is conserved, and it cannot pile up beyond one node."""
    return math.sqrt(math.prod(problem.shape) / float(coefficient_ranges(problem)[0].min()))


def _unstable(problem: Problem, evidence: str) -> InputError:
    remedy = "a magic nearer to 1/4, " * bool(problem.magic) + "a larger tau or a smaller velocity"
    if problem.scheme.copying_axes or largest_ratio(problem) > 1:
        remedy += ", and let no flow enter through an outflow or open face. "
        remedy += "A face with a value, such as { value = 0 }, takes flow in and out"
    return InputError(f"the scheme is unstable: {evidence}. Use {remedy}.")


def require_stable(problem: Problem) -> float:
    """Raise ``InputError`` for a scheme that is found to be unstable. Returns the largest growth that was seen."""
    small = math.prod(problem.shape) <= _NOISE_NODES
    if problem.magic and (not small or (problem.uniform_velocity and problem.periodic)):
        digits = _log_wave_growth(problem) * problem.steps / math.log(10)
        if digits > 2:
            raise _unstable(problem, f"its collision makes a wave grow by a factor of 10^{digits:.3g} over the run")
    return _noise_growth(problem) if small else 1.0


def _log_wave_growth(problem: Problem) -> float:
    """Von Neumann's analysis: the largest growth of any wave in one step, at the most extreme velocities."""
    lattice, relaxation = problem.lattice, problem.scheme.relaxation
    sides = [min(length, round(_WAVES ** (1 / len(problem.shape)))) for length in problem.shape]
    lines = [2 * np.pi * (np.arange(side) * (n // side)) / n for side, n in zip(sides, problem.shape, strict=True)]
    phases = np.exp(-1j * np.stack(np.meshgrid(*lines), -1).reshape(-1, len(sides)) @ lattice.directions.T)
    largest = 0.0
    for velocity in _extreme_velocities(problem):
        balance = np.outer(lattice.equilibrium(velocity), np.ones(lattice.size))
        collision = balance + relaxation @ (np.eye(lattice.size) - balance)
        largest = max(largest, float(np.abs(np.linalg.eigvals(phases[:, :, None] * collision)).max()))
    return math.log(largest) - problem.decay if largest > 1 + 1e-7 else 0.0  # eigenvalues are no better than that


def _extreme_velocities(problem: Problem) -> set[tuple[float, ...]]:
    """Of those at a few nodes: the fastest, and the fastest along each axis."""
    nodes = probes(problem.shape)
    parts = np.array([source.at(nodes).ravel() for source in problem.frozen(0).velocity])
    return {tuple(parts[:, np.argmax(sizes)].tolist()) for sizes in (*abs(parts), np.hypot.reduce(parts))}


def _noise_growth(problem: Problem) -> float:
    """March noise on a plain array, with nothing injected, and watch its norm."""
    nodes, cells = math.prod(problem.shape), Cells(problem)
    noise = np.random.default_rng(0).standard_normal((problem.lattice.size, *problem.shape))
    noise /= math.sqrt(noise.size)
    links, terms = find_links(problem.scheme, cells, held_values(problem)), FlowTerms(problem, 0, np).terms
    grid = DenseGrid(get_backend("cpu"), problem, cells, links, terms, noise, math.exp(-problem.decay))
    least_steps = min(_NOISE_STEPS, _NOISE_UPDATES // nodes) // (1 if problem.steady else 4)
    largest, limit, lately = 1.0, _BEYOND_PILING * piling_limit(problem), math.inf
    with contextlib.closing(grid):
        for time in range(1, problem.steps + 1):
            grid.step()
            size = math.sqrt(grid.sums()[-1, 1])
            if not size <= limit:
                raise _unstable(problem, f"in a trial, noise grew {size:.3g} times within {time} steps")
            largest = max(largest, size)
            if time % least_steps == 0 and size < 2 * lately:
                break
            lately = size if time % least_steps in (0, least_steps // 2) else lately
    return largest


def marched_growth(dynamics: Dynamics, fluid: MPS | None, backend: Backend, shapes: list[MPS]) -> float:
    """March a constant field plus ``shapes`` coarsely, with nothing injected, and watch its norm.

    Errors grow where the flow piles mass up, which a positive field shows best, or where the scheme is unstable.
    """
    flow, layout = dynamics.flow, dynamics.flow.layout
    level = without_padding(fluid or constant(layout.sizes(), layout.centre, flow.low[:1]), layout)
    state = Multiplier(simplify(flow.start())).apply(DeviceState.load(backend, level), 0.0).state
    total = state.to_mps() * (1 / (state.norm or 1.0))
    for shape in shapes:
        if size := shape.norm():
            total = total + shape * math.copysign(1 / size, total.dot(shape))
    state = DeviceState.load(backend, compress(total, _TRIAL_TOLERANCE).state)
    first = largest = state.norm
    for step in dynamics.steps():
        if not 1e-2 * first < state.norm < 1e30:
            break
        state = apply_in_turn(step.factors, state, _TRIAL_TOLERANCE * state.norm, _TRIAL_BOND).state
        largest = max(largest, state.norm)
    return MARGIN * (largest / first if first else 1.0)


def growth_watch(problem: Problem, entered: Callable[[int], float]) -> Callable[[int, float], None]:
    """A check of the norm at a step, which stops a run that shows an instability that the trials missed."""
    limit = _BEYOND_PILING * piling_limit(problem)

    def check(step: int, size: float) -> None:
        if not size <= limit * entered(step):
            raise _unstable(problem, f"by step {step}, the field has grown far beyond all that has entered")

    return check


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

    ``trial`` guesses the growth, but a plain proof that is tight then stands however large it is. Without one, the
    guess is the ``piling_limit``. Raises ``InputError`` for a scheme that is found to be unstable.
    """
    plain = Magnification("proved", bounds.log_norms, capacity_factor(problem))
    if is_proved_within(problem, bounds, most):
        return plain
    if weighted := _weighted_proof(problem, weighting):
        return weighted
    if trial and not is_loosely_bounded(problem):
        return plain
    factor = max(MARGIN * require_stable(problem), trial() if trial else piling_limit(problem)) * plain.factor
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
