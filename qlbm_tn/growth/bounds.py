"""How much one step can magnify an error: the paper's rho_h, and the exact norm, which is far smaller.

docs/error-bound.md derives the formulas. Both numbers are kept as logarithms, since on a huge grid they differ
from 1 by less than float64 resolves.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.expression.enclosure import exact, magnitude, value_at
from qlbm_tn.expression.evaluation import largest_size, largest_step
from qlbm_tn.expression.series import Series, closed_form
from qlbm_tn.expression.tree import SeparatedTerm, separate
from qlbm_tn.growth import local_norms
from qlbm_tn.growth.local_norms import contraction, link_changes, outward_range, slowest_relaxation
from qlbm_tn.problem.probing import held_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import QUICK_SCAN, SCAN_LIMIT, Formula, Samples, Source, probes
from qlbm_tn.scheme import dynamics
from qlbm_tn.scheme.flow import coefficient_ranges, largest_ratio
from qlbm_tn.support.floats import Array, exp

_LATTICE_POINTS = 2**16
_MOST_LATTICE_TERMS = 256
# Visiting the nodes of one step costs at least as much as this many nodes do.
_VISIT = 2**12
_MANY_STEPS = 10**11
# Where the logarithm of the growth over a whole run is below this, no tighter proof is sought.
_NEGLIGIBLE = 1e-3
# Errors are only summed in squares while that lets them grow by no more than this times as much over the whole run.
_MOST_EXTRA_GROWTH = 30.0


class Growth(NamedTuple):
    """How much a step may magnify an error. Where the flow depends on time, these are means over the steps.

    Attributes:
        log_step_norm: the logarithm of a bound on the norm of a step.
        log_rho: that of the paper's looser bound.
        proved: False if they come from samples.
    """

    log_step_norm: float
    log_rho: float
    proved: bool = True


class StepBounds(NamedTuple):
    """``log_norms`` is one number, or one for each step. Unlike ``growth``, it is below 0 where decay wins."""

    log_norms: float | Array
    growth: Growth


def step_growth(problem: Problem) -> Growth:
    """Upper bounds on the norm of one step of g, and on the paper's rho_h."""
    return step_bounds(problem).growth


def less_damped_growth(problem: Problem, share: float = 0.5) -> float:
    """A bound on the logarithm of the norm of any step without its decay, if a collision damped only this share."""
    kappa = share * contraction(problem)
    if (smooth := _smooth_growth(problem, kappa)) and smooth.log_step_norm * problem.steps < 0.5:
        return smooth.log_step_norm
    bounds = _step_bounds(problem, kappa)
    return float(np.max(bounds.log_norms)) + problem.decay if bounds.growth.proved else math.inf


def step_bounds(problem: Problem) -> StepBounds:
    return _step_bounds(problem, contraction(problem))


def _step_bounds(problem: Problem, kappa: float) -> StepBounds:
    if problem.steady or not problem.steps:
        found = _steady_growth(problem.frozen(0), kappa)
    elif problem.steps <= dynamics.MOST_STEPS and (each := _growth_by_step(problem, kappa)):
        norms = each[0] - problem.decay
        return StepBounds(norms, Growth(float(np.maximum(norms, 0.0).mean()), float(each[1].mean())))
    else:
        times = [problem.steps * k // 16 for k in range(16)]
        found = _smooth_growth(problem, kappa) or _growth_from_samples(problem, kappa, times)
    log_norm = found.log_step_norm - problem.decay
    return StepBounds(log_norm, found._replace(log_step_norm=max(log_norm, 0.0)))


def _steady_growth(problem: Problem, kappa: float) -> Growth:
    sources = problem.velocity
    damps = kappa > 0 and not problem.scheme.copying_axes
    if damps and all(_never_gains(problem, moves) for moves in problem.lattice.directions):
        return Growth(0.0, 0.0)
    nodes = math.prod(local_norms.representatives(problem))
    # Over very many steps, the rounding of a scan would be all the growth that it finds.
    if nodes <= QUICK_SCAN and problem.steps < _MANY_STEPS:
        return Growth(*local_norms.from_nodes(problem, kappa, local_norms.meshes(problem)))
    if problem.periodic and (waves := _waves(sources)):
        changes, divergence = _differences(problem, waves)
        norm, rho = _from_bounds(problem, kappa, changes, divergence, _rho_of_waves(problem, waves))
        return Growth(float(norm), float(rho))
    found = [smooth] if (smooth := _smooth_growth(problem, kappa)) else []
    if smooth and smooth.log_step_norm * max(problem.steps, 1) < _NEGLIGIBLE:
        return smooth
    if nodes <= SCAN_LIMIT or any(isinstance(source, Samples) for source in sources):
        found.append(Growth(*local_norms.from_nodes(problem, kappa, local_norms.meshes(problem))))
    elif problem.periodic and not problem.lattice.diagonal_weight:
        along = problem.lattice.directions[1::2]
        steps = [0.0 if _never_gains(problem, along[k]) else _step_bound(source, k) for k, source in enumerate(sources)]
        if math.isfinite(sum(steps)):
            changes = np.abs(problem.lattice.slopes) @ steps
            norm, rho = _from_bounds(problem, kappa, changes, changes.sum(), math.inf)
            found.append(Growth(float(norm), float(rho)))
    if not found:
        return _growth_from_samples(problem, kappa, [0])
    return Growth(min(one.log_step_norm for one in found), min(one.log_rho for one in found))


def _smooth_growth(problem: Problem, kappa: float) -> Growth | None:
    links = link_changes(problem)
    if links is None:
        return None
    low = coefficient_ranges(problem)[0]
    if not (links.changes < low / 2).all():
        return None
    norm, rho = _least_sufficient_norm(kappa, low - links.changes, *links, math.inf)
    return Growth(float(norm), float(rho))


def _growth_from_samples(problem: Problem, kappa: float, times: Sequence[int]) -> Growth:
    norm, rho = np.mean(
        [local_norms.from_nodes(problem, kappa, [probes(problem.shape)], time) for time in times], axis=0
    ).tolist()
    return Growth(norm, rho, proved=False)


def _growth_by_step(problem: Problem, kappa: float) -> tuple[Array, Array] | None:
    """The two logarithms for each step, if they can be proved one by one."""
    steps = problem.steps
    if steps * max(math.prod(local_norms.representatives(problem)), _VISIT) <= SCAN_LIMIT // 2:
        norms, rhos = np.array(
            [local_norms.from_nodes(problem, kappa, local_norms.meshes(problem), step) for step in range(steps)]
        ).T
        return norms, rhos
    modes = dynamics.flow_modes(problem) if problem.periodic else None
    series = [waves for mode in modes or () if (waves := _waves(mode.velocity))]
    if not modes or len(series) < len(modes):
        return None
    # a_i(x + e_i, t + 1) - a_i(x, t) is a change in space at t + 1, and a change in time. Those in time add up to 0.
    changes, divergence = np.zeros((steps, problem.lattice.size)), np.zeros(steps)
    for (_, factors, error), waves in zip(modes, series, strict=True):
        in_space, spread = _differences(problem, waves)
        sizes = np.abs(problem.lattice.slopes) @ [part.size + part.error for part in waves]
        changes += np.outer(np.abs(factors[1:]) + error, in_space)
        changes += np.outer(np.abs(np.diff(factors)) + 2 * error, sizes)
        divergence += (np.abs(factors[1:]) + error) * spread
    return _from_bounds(problem, kappa, changes, divergence, math.inf)


def _never_gains(problem: Problem, moves: Array) -> bool:
    """Whether a population keeps its a_i all along its path, as in uniform and shear flow, and no face adds to its g.

    A face does not where the flow enters through it or, if it is balanced, where the flow leaves.
    """
    axes = set(np.flatnonzero(moves).tolist())
    reflects = bool(problem.obstacle) or any(face.reflects for axis in axes for face in problem.boundary[axis])
    for axis in axes:
        source, span = problem.velocity[axis], problem.velocity_ranges[axis]
        if not (span.uniform or (isinstance(source, Formula) and not axes & source.tree.axes)):
            return False
        if reflects and not (span.uniform and span.low == 0):
            if problem.obstacle or len(axes) > 1:
                return False
            side = int(moves[axis] > 0)
            least, most = outward_range(problem, axis, side)
            if any(least < 0 if law.balanced else most > 0 for law in problem.boundary[axis][side].laws):
                return False
    return True


def _waves(sources: Sequence[Source]) -> list[Series] | None:
    found = [closed_form(source.tree, source.shape) if isinstance(source, Formula) else None for source in sources]
    waves = [series for series in found if series and series.periodic]
    return waves if len(waves) == len(found) else None


def _drifts(problem: Problem, waves: Sequence[Series]) -> list[tuple[Series, Series]]:
    """For each direction, a_i - w_i and a_i(x) - a_i(x + e_i)."""
    found = []
    for slopes, moves in zip(problem.lattice.slopes.tolist(), problem.lattice.directions, strict=True):
        drift = sum((u * slope for u, slope in zip(waves, slopes, strict=True) if slope), Series(problem.shape, {}))
        found.append((drift, drift + drift.shifted(moves) * -1.0))
    return found


def _differences(problem: Problem, waves: Sequence[Series]) -> tuple[Array, float]:
    """From Fourier coefficients, in which the divergence cancels as it does at the nodes."""
    falls = [fall for _, fall in _drifts(problem, waves)]
    divergence = functools.reduce(operator.add, falls)
    return np.array([fall.size + fall.error for fall in falls]), divergence.size + divergence.error


def _rho_of_waves(problem: Problem, waves: Sequence[Series]) -> float:
    if max(len(series.terms) for series in waves) > _MOST_LATTICE_TERMS:
        return math.inf
    counts = [min(length, round(_LATTICE_POINTS ** (1 / len(waves)))) for length in problem.shape]
    largest, lows = 0.0, coefficient_ranges(problem)[0]
    for weight, low, pair in zip(problem.lattice.weights, lows, _drifts(problem, waves), strict=True):
        (drift, drift_reach), (fall, fall_reach) = (series.on_lattice(counts) for series in pair)
        largest = max(largest, float(np.max((fall + fall_reach) / np.maximum(weight + drift - drift_reach, low))))
    return -math.log1p(-largest) / 2 if largest < 1 else math.inf


@exact()
def _step_bound(source: Source, axis: int) -> float:
    """A bound on |u(x + e) - u(x)| along ``axis``, infinite if the source has none."""
    terms = separate(source.tree, len(source.shape)) if isinstance(source, Formula) else None
    if terms is None:
        return math.inf

    def size(term: SeparatedTerm) -> float:
        measures = [largest_step if other == axis else largest_size for other in range(len(source.shape))]
        lines = zip(measures, term.factors, source.shape, strict=True)
        return magnitude(value_at(term.constant, ())) * math.prod(f(one.on_first_axis(), n) for f, one, n in lines)

    return sum(size(term) for term in terms if term.factors[axis].axes)


def _from_bounds(
    problem: Problem, kappa: float, changes: Array, divergence: Array | float, rho: float
) -> tuple[Array, Array]:
    """From bounds on the change of each a_i over its link, on the last axis, and on their sum at a node."""
    low, high = coefficient_ranges(problem)
    return _least_sufficient_norm(kappa, low, np.minimum(changes, high - low), divergence, rho)


def _least_sufficient_norm(
    kappa: float, low: Array, change: Array, divergence: Array | float, rho: float
) -> tuple[Array, Array]:
    """The least norm that meets the sufficient condition, and rho_h, for a_i that stay above ``low``."""
    log_rho = np.minimum(rho, np.log1p((change / low).max(axis=-1)) / 2)
    spread, excess = (change**2 / low).sum(axis=-1), np.zeros_like(log_rho)
    for _ in range(50):
        squared_norm = 1 + excess
        gap = kappa + np.expm1(np.log1p(excess) - 2 * log_rho)
        squares = excess**2 + 2 * excess * squared_norm * divergence + squared_norm**2 * spread
        needed = squared_norm * divergence + squares / np.maximum(gap, 1e-100)
        enough = (excess >= needed) & (gap > 0) & (kappa > 0)
        if enough.all():
            break
        excess = np.where(enough, excess, np.minimum(1.0001 * needed, 1.0))
    plain = log_rho + math.log(max(1 - kappa, 1.0)) / 2
    return np.where(enough, np.minimum(np.log1p(excess) / 2, plain), plain), log_rho


class Stability(NamedTuple):
    """How a step treats an error.

    Attributes:
        log_growth: of any error, in a step.
        damped_log_growth: the same, where half of the damping of a collision is kept for the sums of squares.
        gains: what the roots of the sums of squares are multiplied by. None where errors cannot be summed that way.
        halving: a number of steps within which any error falls to half, if there is one.
        streaming_norm: a bound on the norm of streaming alone.
    """

    log_growth: float
    damped_log_growth: float
    gains: tuple[float, float] | None
    halving: float
    streaming_norm: float


def per_pair(problem: Problem) -> float:
    """Two opposite populations with a sum s and a difference j have at most this times |(s, j)| as their g."""
    return 1 / math.sqrt(2 * float(coefficient_ranges(problem)[0][1:].min()))


def per_rest(problem: Problem) -> float:
    """The same for the population at rest."""
    return 1 / math.sqrt(problem.lattice.rest_weight)


def streaming_norm(problem: Problem) -> float:
    low, high = coefficient_ranges(problem)
    copies = 2 if problem.scheme.copying_axes else 1
    return largest_ratio(problem) * math.sqrt(copies * float(high[1:].max() / low[1:].min()))


def _gains(kappa: float, log_growth: float) -> tuple[float, float]:
    """The last residual before a collision is not damped, and the first one after a collision is streamed."""
    gain = math.sqrt(2 / kappa)
    return 1 + gain * math.sqrt(max(1 - kappa, 0.0)), gain * exp(max(log_growth, 0.0))


def _halving_by_decay(log_growth: float) -> float:
    return float(math.ceil(math.log(2) / -log_growth)) if log_growth < -1e-30 else math.inf


def proved_stability(problem: Problem, decay: float, bounds: StepBounds) -> Stability:
    kappa = contraction(problem)
    growth = float(np.max(bounds.log_norms)) + (problem.decay - decay)
    if kappa > 0 and not problem.scheme.copying_axes:
        undecayed = max(less_damped_growth(problem), 0.0)
        damped = max(undecayed - decay, growth)
        if (max(damped, 0.0) - max(growth, 0.0)) * problem.steps <= math.log(_MOST_EXTRA_GROWTH):
            halving = min(_halving_by_decay(damped), _halving_by_faces(problem, kappa, undecayed))
            return Stability(growth, damped, _gains(kappa, undecayed), halving, streaming_norm(problem))
    return Stability(growth, growth, None, _halving_by_decay(growth), streaming_norm(problem))


def weighted_stability(problem: Problem, decay: float, log_growth: float) -> Stability:
    """From the growth of a step in a weighted norm, in which nothing is known of damping."""
    growth = log_growth + (problem.decay - decay)
    return Stability(growth, growth, None, math.inf, streaming_norm(problem))


def estimated_stability(problem: Problem, decay: float) -> Stability:
    """As if no step magnified an error. The caller multiplies the bound by the growth that it expects."""
    kappa = 1 - slowest_relaxation(problem) ** 2
    halving = min(_halving_by_decay(-decay), _halving_by_faces(problem, kappa, 0.0))
    return Stability(-decay, -decay, _gains(kappa, 0.0), halving, streaming_norm(problem))


def _halving_by_faces(problem: Problem, kappa: float, log_growth: float) -> float:
    """Any mass can be written as a flux out through a face that holds a value, and that bounds how long it stays."""
    lengths = [problem.shape[axis] for axis, _ in held_faces(problem)]
    if not lengths:
        return math.inf
    as_flux = (2 * min(lengths) + 1) / 3 * per_pair(problem) + per_rest(problem) / 2
    as_flux = (as_flux + 1) * problem.capacity_gain - 1
    root = math.sqrt(2 / kappa) * (math.sqrt(max(1 - kappa, 0.0)) * (as_flux + 1) + as_flux)
    steps = float(math.ceil((2.6 * root) ** 2))
    left = exp(2 * max(log_growth, 0.0) * steps) * (root / math.sqrt(steps) + (as_flux + 1) / steps)
    return steps if left <= 0.5 else math.inf
