"""How much one step can magnify an error: the paper's rho_h, and the exact norm, which is far smaller.

docs/error-bound.md derives the formulas. Both numbers are kept as logarithms, since on a huge grid they differ
from 1 by less than float64 resolves.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.floats import Array
from qlbm_tn.lbm.flow import coefficient_ranges
from qlbm_tn.problem.enclosure import exact, magnitude, value_at
from qlbm_tn.problem.extremes import largest_size, largest_step
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.separation import separate
from qlbm_tn.problem.series import Series, closed_form
from qlbm_tn.problem.sources import QUICK_SCAN, Formula, Source, probes, tiles

_LATTICE_POINTS = 2**16
_MOST_LATTICE_TERMS = 256


class Growth(NamedTuple):
    log_step_norm: float
    log_rho: float
    proved: bool = True


def step_growth(problem: Problem) -> Growth:
    """Upper bounds on the norm of one step of g, and on the paper's rho_h."""
    sources = problem.velocity
    if all(_constant_along(problem, axis) for axis in range(len(sources))):
        return Growth(0.0, 0.0)
    trees = [source.tree for source in sources if isinstance(source, Formula)]
    if len(trees) == len(sources):
        varying = [n if any(axis in tree.axes for tree in trees) else 1 for axis, n in enumerate(problem.shape)]
        if math.prod(varying) <= QUICK_SCAN:
            return _from_nodes(problem, tiles(varying))
        waves = [series for tree in trees if (series := closed_form(tree, problem.shape)) and series.periodic]
        if len(waves) == len(sources):
            return _from_waves(problem, waves)
    if any(source.scannable for source in sources):
        return _from_nodes(problem, tiles(problem.shape))
    steps = [0.0 if _constant_along(problem, k) else _step_bound(source, k) for k, source in enumerate(sources)]
    if math.isfinite(sum(steps)):
        changes = problem.lattice.drift * np.array(steps)
        return _from_bounds(problem, changes, 2 * float(changes.sum()), math.inf)
    return _from_nodes(problem, [probes(problem.shape)])._replace(proved=False)


def _constant_along(problem: Problem, axis: int) -> bool:
    """Whether a population meets the same a_i all along its path, as it does in uniform and shear flow."""
    source, span = problem.velocity[axis], problem.velocity_ranges[axis]
    return (isinstance(source, Formula) and axis not in source.tree.axes) or (span.proved and span.low == span.high)


def _from_nodes(problem: Problem, meshes: Iterable[tuple[Array, ...]]) -> Growth:
    """The exact maxima over the given nodes."""
    lattice, kappa = problem.lattice, _kappa(problem)
    squared_norm = squared_rho = 1.0
    for mesh in meshes:
        here = lattice.equilibrium([source.at(mesh) for source in problem.velocity])
        there = here.copy()
        for axis, (source, length) in enumerate(zip(problem.velocity, problem.shape, strict=True)):
            for direction, sign in ((1 + 2 * axis, 1), (2 + 2 * axis, -1)):
                moved = [*mesh[:axis], (mesh[axis] + sign) % length, *mesh[axis + 1 :]]
                there[direction] = lattice.moving_weight + sign * lattice.drift * source.at(moved)
        weights, ratios = here.reshape(len(here), -1), (there / here).reshape(len(here), -1)
        squared_rho = max(squared_rho, 1 / float(ratios.min()))
        squared_norm = _largest_root(weights, ratios, kappa, squared_norm, squared_rho)
    if squared_rho == 1.0:
        return Growth(0.0, 0.0, True)
    margin = 1e-15 / float(coefficient_ranges(problem)[0].min())
    return Growth(math.log(squared_norm) / 2 + margin, math.log(squared_rho) / 2 + margin)


def _kappa(problem: Problem) -> float:
    """1 - omega^2, without cancellation."""
    return (2 - 1 / problem.tau) / problem.tau


def _largest_root(weights: Array, ratios: Array, kappa: float, low: float, high: float) -> float:
    """Bisect for the least squared norm, from ``low`` up, that every node (column) allows."""

    def exceeding(squared_norm: float) -> Array:
        excess = squared_norm * ratios - 1
        gaps = kappa + excess
        return (gaps <= 0).any(axis=0) | ((weights * excess / np.maximum(gaps, 1e-300)).sum(axis=0) < 0)

    over = exceeding(low)
    if not over.any():
        return low
    while True:
        if over.any():  # the other nodes cannot hold the maximum
            weights, ratios = weights[:, over], ratios[:, over]
        if high - low <= 1e-15 * high:
            return high
        # The root is usually far nearer to 1 than rho_h is, so the search halves the exponent of the gap first.
        middle = 1 + math.sqrt(max(low - 1, 1e-15) * (high - 1)) if high - 1 > 4 * max(low - 1, 1e-15) else None
        middle = middle or (low + high) / 2
        over = exceeding(middle)
        low, high = (middle, high) if over.any() else (low, middle)


def _from_waves(problem: Problem, waves: Sequence[Series]) -> Growth:
    """From Fourier coefficients, in which the divergence cancels as it does at the nodes."""
    lattice, low = problem.lattice, coefficient_ranges(problem)[0]
    drifts = [series * lattice.drift for series in waves]
    units = np.eye(len(waves), dtype=int)
    ahead = [series.shifted(unit) for series, unit in zip(drifts, units, strict=True)]
    behind = [series.shifted(-unit) * -1.0 for series, unit in zip(drifts, units, strict=True)]
    divergence = functools.reduce(operator.add, ahead + behind)
    falls = [series + moved * -1.0 for series, moved in zip(drifts, ahead, strict=True)]
    log_rho = math.inf
    if max(len(series.terms) for series in waves) <= _MOST_LATTICE_TERMS:
        counts = [min(length, round(_LATTICE_POINTS ** (1 / len(waves)))) for length in problem.shape]
        log_rho = 0.0
        for axis, (series, fall) in enumerate(zip(drifts, falls, strict=True)):
            (drift, drift_reach), (drop, drop_reach) = series.on_lattice(counts), fall.on_lattice(counts)
            forward, backward = (
                float(np.max((drop + drop_reach) / np.maximum(lattice.moving_weight + s * drift - drift_reach, a)))
                for s, a in ((1, low[1 + 2 * axis]), (-1, low[2 + 2 * axis]))
            )
            log_rho = max(log_rho, -math.log1p(-forward) / 2 if forward < 1 else math.inf)
            log_rho = max(log_rho, math.log1p(max(backward, 0.0)) / 2)
    changes = np.array([fall.size + fall.error for fall in falls])
    return _from_bounds(problem, changes, divergence.size + divergence.error, log_rho)


@exact()
def _step_bound(source: Source, axis: int) -> float:
    """A bound on |u(x + e) - u(x)| along ``axis``, infinite if the source has none."""
    terms = separate(source.tree, len(source.shape)) if isinstance(source, Formula) else None
    if terms is None:
        return math.inf
    return sum(
        magnitude(value_at(term.constant, ()))
        * math.prod(
            (largest_step if other == axis else largest_size)(factor.on_first_axis(), length)
            for other, (factor, length) in enumerate(zip(term.factors, source.shape, strict=True))
        )
        for term in terms
        if term.factors[axis].axes
    )


def _from_bounds(problem: Problem, changes: Array, divergence: float, log_rho: float) -> Growth:
    """From bounds on the change of a_i over one link of each axis, and on the sum of those changes at a node."""
    low, high = (ends[1:] for ends in coefficient_ranges(problem))
    change = np.minimum(np.repeat(changes, 2), high - low)
    log_rho = min(log_rho, math.log1p(float((change / low).max())) / 2)
    spread, kappa = math.sqrt(float((change**2 / low).sum())), _kappa(problem)
    excess = 0.0
    for _ in range(50):
        squared_norm = 1 + excess
        gap = kappa + math.expm1(math.log1p(excess) - 2 * log_rho)
        if gap <= 0 or excess > 1:
            break
        squares = excess**2 + 2 * excess * squared_norm * divergence + (squared_norm * spread) ** 2
        needed = squared_norm * divergence + squares / gap
        if excess >= needed:
            return Growth(min(math.log1p(excess) / 2, log_rho), log_rho)
        excess = 1.0001 * needed
    return Growth(log_rho, log_rho)
