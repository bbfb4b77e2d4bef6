"""The exact norm of a step, node by node. docs/error-bound.md derives the condition.

Every population after streaming comes from one population before it, so the squared norm of the result is a sum
over nodes, in which g_i counts with the weight d_i: the sum of a_i(x) / a_j(y) over the places (y, j) that it reaches.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from qlbm_tn.problem.diffusivity import omegas
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.problem.shapes import solid_array
from qlbm_tn.problem.sources import SCAN_LIMIT, Formula, Source, tiles
from qlbm_tn.problem.velocity import MOST_ERROR
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.arrays import namespace
from qlbm_tn.support.floats import Array


def slowest_relaxation(problem: Problem) -> float:
    """The most that a collision keeps of any excess over equilibrium, in a fluid at rest."""
    return max(abs(rate) for tau in problem.taus for rate in omegas(tau, problem.magic))


def contraction(problem: Problem) -> float:
    """1 - c^2, where c bounds what a collision keeps of the part of g that is not at equilibrium."""
    tensor = problem.medium and problem.medium.has_tensor
    if problem.magic is None and not tensor:
        return min((2 - 1 / tau) / tau for tau in problem.taus)
    low, lattice = coefficient_ranges(problem)[0], problem.lattice
    skew = math.sqrt(float(((2 * lattice.weights - low) / low).max()))
    if tensor:  # the collision is symmetric in the norm of a fluid at rest, which is within skew of that of g
        return 1 - (slowest_relaxation(problem) * skew) ** 2 * (1 + 1e-14)
    # The norm is convex in the two rates, so it is largest at a corner of their ranges.
    corners = itertools.product(*zip(*(omegas(tau, problem.magic) for tau in problem.taus), strict=True))
    mixings = [(abs(even + odd) / 2, abs(even - odd) / 2) for odd, even in corners]
    kept = max(math.hypot(2 * mean, half * (skew - 1 / skew)) + half * (skew + 1 / skew) for mean, half in mixings) / 2
    return 1 - kept**2 * (1 + 1e-14)


def representatives(problem: Problem) -> list[int]:
    """For each axis, how many nodes stand for it: its own length, or up to three where nothing varies along it."""
    at_rest = problem.uniform_velocity is not None and not any(problem.uniform_velocity)
    varying: set[int] = set()
    for source in (*problem.velocity, *(() if at_rest else problem.obstacle)):
        varying |= source.tree.axes if isinstance(source, Formula) else set(range(len(problem.shape)))
    for axis, pair in enumerate(problem.boundary):  # at rest, no rule but a copy adds to a population
        if any(len(face.parts) > 1 for face in pair) and not (at_rest and not problem.scheme.copying_axes):
            varying |= set(range(len(problem.shape))) - {axis}
    return [
        length if axis in varying else 1 if low.law.wraps else min(length, 3)
        for axis, (length, (low, _)) in enumerate(zip(problem.shape, problem.boundary, strict=True))
    ]


def meshes(problem: Problem) -> Iterator[list[Array]]:
    """Open meshes of the representatives, of which the last stands for the last node."""
    counts = representatives(problem)
    for tile in tiles(counts):
        yield [np.where(axis == m - 1, n - 1, axis) for axis, m, n in zip(tile, counts, problem.shape, strict=True)]


def _weights(problem: Problem, mesh: Sequence[Array], step: int) -> tuple[Array, Array]:
    """a_i and d_i."""
    lattice, shape = problem.lattice, np.broadcast_shapes(*(axis.shape for axis in mesh))
    scheme, crossings = problem.scheme, list(problem.scheme.crossings())
    moving = problem.uniform_velocity is None or any(problem.uniform_velocity)
    xp = namespace(*(source.given for source in problem.velocity))

    def coefficient(direction: int, nodes: Sequence[Array], time: int) -> Array:
        velocity = [
            xp.asarray(source.resident([*nodes, np.array(time)][: len(source.shape)])) if move else 0.0
            for source, move in zip(problem.velocity, lattice.directions[direction], strict=True)
        ]
        return xp.asarray(lattice.coefficient(direction, velocity))

    def fluid(nodes: Sequence[Array]) -> Array:
        if not (moving and problem.obstacle):  # at rest, an obstacle only reverses equal populations
            return np.ones((), dtype=bool)
        if math.prod(problem.shape) <= SCAN_LIMIT:
            return ~solid_array(problem.obstacle, problem.shape)[tuple(nodes)]
        return ~functools.reduce(np.logical_or, (entry.positive(nodes) for entry in problem.obstacle))

    here, weights, open_here = xp.empty((lattice.size, *shape)), xp.empty((lattice.size, *shape)), fluid(mesh)
    for direction, moves in enumerate(lattice.directions):
        here[direction] = own = coefficient(direction, mesh, step)
        reflected: Any = xp.zeros(())  # the square of the part that turns round
        for crossing in crossings:
            if crossing.direction == lattice.opposite[direction]:
                inside = [(c >= part.start) & (c < part.stop) for c, part in zip(mesh, crossing.nodes, strict=True)]
                share = 1.0 if scheme.has(Feature.PATCHES, Feature.VARYING_TRANSFER) else crossing.reflected**2
                part = xp.asarray(share * functools.reduce(np.logical_and, inside))
                if crossing.balanced:
                    part = part * (coefficient(crossing.direction, mesh, step) / own) ** 2
                reflected = reflected + part
        leaves, stays = {}, {}
        for axis in np.flatnonzero(moves).tolist():
            behind, ahead = (scheme.upstream(axis, sign * moves[axis]) for sign in (1, -1))
            leaves[axis] = (mesh[axis] == ahead.edge.start) & (not ahead.face.law.wraps)
            if copied_part := max(abs(law.copied) for law in behind.face.laws):
                stays[axis] = (mesh[axis] == behind.edge.start) * copied_part**2
        total = xp.zeros(())
        for copied in (some for size in range(len(stays) + 1) for some in itertools.combinations(stays, size)):
            there = [
                c if k in copied else (c + e) % n
                for k, (c, e, n) in enumerate(zip(mesh, moves, problem.shape, strict=True))
            ]
            arrives, free = np.ones(()), fluid(there)
            for axis, gone in leaves.items():
                arrives = arrives * (stays[axis] if axis in copied else ~gone)
            reflected = reflected if copied else reflected + xp.asarray(arrives * ~free)
            total = total + xp.asarray(arrives * free) / coefficient(direction, there, step + 1)
        if reflected.any():
            total = total + reflected / coefficient(lattice.opposite[direction], mesh, step + 1)
        weights[direction] = own * total * xp.asarray(open_here)
    return here.reshape(lattice.size, -1), weights.reshape(lattice.size, -1)


def _velocity_errors(problem: Problem, mesh: Sequence[Array], step: int) -> list[float]:
    """How far the values of each component may be off, at this step and the next."""

    def error(source: Source) -> float:
        if source.error < MOST_ERROR:
            return source.error
        places = ([*mesh, np.array(time)][: len(source.shape)] for time in (step, step + 1))
        return max(float(source.measured(nodes).errors.max()) for nodes in places)

    return [
        0.0 if span.uniform else error(part)
        for part, span in zip(problem.velocity, problem.velocity_ranges, strict=True)
    ]


def from_nodes(problem: Problem, kappa: float, nodes: Iterable[Sequence[Array]], step: int = 0) -> tuple[float, float]:
    """The logarithms of the norm of a step and of rho_h: the exact maxima over the given nodes."""
    squared_norm, squared_rho = 1.0, 1.0
    errors = np.zeros(len(problem.shape))
    for mesh in nodes:
        errors = np.maximum(errors, _velocity_errors(problem, mesh, step))
        coefficients, weights = _weights(problem, mesh, step)
        squared_rho = max(squared_rho, float(weights.max()))
        if kappa > 0:
            squared_norm = _largest_root(coefficients, 1 / (weights + 1e-30), kappa, squared_norm, squared_rho)
    if kappa <= 0:
        squared_norm = squared_rho * (1 - kappa)
    margin = (1e-15 + 8 * float((abs(problem.lattice.slopes) @ errors).max())) / float(
        coefficient_ranges(problem)[0].min()
    )
    return math.log(squared_norm) / 2 + margin, math.log(squared_rho) / 2 + margin


def _largest_root(weights: Array, ratios: Array, kappa: float, low: float, high: float) -> float:
    """Bisect for the least squared norm, from ``low`` up, that every node (column) allows."""

    def exceeding(squared_norm: float) -> Array:
        excess = squared_norm * ratios - 1
        gaps = kappa + excess
        return (gaps <= 0).any(axis=0) | ((weights * excess / gaps.clip(1e-200, None)).sum(axis=0) < 0)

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
