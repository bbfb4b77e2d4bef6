"""The norm of a step: exactly, node by node, or from how much the a_i change along the links of a smooth flow.

docs/error-bound.md derives both.
Every population after streaming comes from one population before it, so the squared norm of the result is a sum
over nodes, in which g_i counts with the weight d_i: the sum of a_i(x) / a_j(y) over the places (y, j) that it reaches.

A face stands for a ghost node, whose outward velocity is a multiple of that on the face. The a_i there is no larger
than what a population really meets, which can only overstate the growth. docs/error-bound.md has the multiples.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.backends.linalg import svd
from qlbm_tn.expression import intervals
from qlbm_tn.loading.expansion import Expansion, Line, expand
from qlbm_tn.problem.entries import solid_array
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Feature, omegas
from qlbm_tn.problem.sources import SCAN_LIMIT, Formula, Source, tiles
from qlbm_tn.problem.velocity import MOST_ERROR
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, namespace

# A polynomial is at most this times its largest size at three times as many Chebyshev points as it has terms.
_BETWEEN_PROBES = 1 / math.cos(math.pi / 6)
_MOST_PROBES = 2**26
_CHUNK = 2**21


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
            there = [c if k in copied else (c + moves[k]) % problem.shape[k] for k, c in enumerate(mesh)]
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

    return [0.0 if span.uniform else error(problem.velocity[k]) for k, span in enumerate(problem.velocity_ranges)]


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
    least = float(coefficient_ranges(problem)[0].min())
    margin = (1e-15 + 8 * float((abs(problem.lattice.slopes) @ errors).max())) / least
    return math.log(squared_norm) / 2 + margin, math.log(squared_rho) / 2 + margin


def _largest_root(weights: Array, ratios: Array, kappa: float, low: float, high: float) -> float:
    """Bisect for the least squared norm, from ``low`` up, that every node (column) allows."""

    def exceeding(squared_norm: float) -> Array:
        excess = squared_norm * ratios - 1
        gaps = kappa + excess
        return (gaps <= 0).any(axis=0) | ((weights * excess / gaps.clip(1e-200, None)).sum(axis=0) < 0)

    if not (over := exceeding(low)).any():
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


class LinkChanges(NamedTuple):
    """Bounds on the change of each a_i over its link and one step, and on their sum at a node."""

    changes: Array
    divergence: float


class _Probes:
    """Points on an axis at which these lines, and their shifts by one node, show their largest sizes."""

    def __init__(self, length: int, lines: Sequence[Line]) -> None:
        breaks = np.unique(np.concatenate([[0, length], *(line.breaks for line in lines)]))
        breaks = np.unique(np.clip(np.concatenate([breaks - 1, breaks, breaks + 1]), 0, length))
        count = 3 * max((line.terms for line in lines), default=1)
        spread = (chebyshev.chebpts1(count) + 1) / 2
        offsets = [np.arange(size) if size <= count else spread * (size - 1) for size in np.diff(breaks).tolist()]
        self._anchors, self._offsets = np.repeat(breaks[:-1], [*map(len, offsets)]), np.concatenate(offsets)
        self._length, self.size = length, len(self._offsets)
        self.margin = _BETWEEN_PROBES if count > 3 and self.size < length else 1.0

    def values(self, line: Line | None, move: int = 0) -> Array:
        """A move past the end wraps round."""
        return line.at((self._anchors + move) % self._length, self._offsets) if line else np.ones(self.size)


class _Field(NamedTuple):
    """A sum of products at the probes: for each axis, with time last, a matrix (product, probe)."""

    factors: list[Array]

    def replaced(self, axis: int, matrix: Array) -> "_Field":
        return _Field([*self.factors[:axis], matrix, *self.factors[axis + 1 :]])

    def largest(self) -> float:
        """At the probes. Time is first reduced to independent functions, so that equal ones still cancel."""
        first, *others, time = self.factors
        if not time.size:
            return 0.0
        ones = np.ones((len(first), 1))
        rest = functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), others, ones)
        mixtures, sizes, shapes = svd(time)
        rows, total = max(_CHUNK // rest.shape[1], 1), 0.0
        for mixture, size in zip(mixtures.T, sizes * abs(shapes).max(axis=1), strict=True):
            if size > 1e-14 * sizes[0]:
                chunks = (first[:, start : start + rows].T * mixture for start in range(0, first.shape[1], rows))
                total += size * max(float(abs(chunk @ rest).max()) for chunk in chunks)
            else:
                total += size * float(abs(mixture) @ (abs(first).max(axis=1) * abs(rest).max(axis=1)))
        return total


def link_changes(problem: Problem) -> LinkChanges | None:
    """None for a scheme with diagonal links, obstacles or a face that copies, or without a proved expansion."""
    if problem.lattice.diagonal_weight or problem.obstacle or problem.scheme.copying_axes:
        return None
    for axis, pair in enumerate(problem.boundary):  # a ghost node stands for one kind of rule on its whole face
        if any(part.face.law.balanced for face in pair for part in face.parts) and problem.velocity_ranges[axis].speed:
            return None
    expansions = [found for source in problem.velocity if (found := expand(source)) and found.proved]
    if len(expansions) < len(problem.shape):
        return None
    lines = [product.lines for expansion in expansions for product in expansion.products]
    lengths = *problem.shape, problem.steps + 1
    probes = [_Probes(length, [each[axis] for each in lines if axis in each]) for axis, length in enumerate(lengths)]
    if math.prod(probe.size for probe in probes[:-1]) > _MOST_PROBES:
        return None
    margin, changes, slack, spreads = math.prod(probe.margin for probe in probes), [0.0], 0.0, []
    for axis, expansion in enumerate(expansions):
        if not expansion.products:
            changes += [2 * expansion.error] * 2
            slack += 4 * expansion.error
            continue
        here, behind, ahead, later = _neighbours(expansion, probes, axis)
        doubt = margin * (expansion.evaluation_error + 16 * UNIT_ROUNDOFF * expansion.largest)
        in_time = margin * here.replaced(len(probes) - 1, later - here.factors[-1]).largest() / 2
        own = 4 * doubt + _place_ghosts(problem, axis, here, (behind, ahead), in_time + doubt)
        for moved in (ahead, behind):
            changes.append(margin * here.replaced(axis, moved - here.factors[axis]).largest() / 2 + in_time + own)
        spreads.append(here.replaced(axis, (ahead - behind) / 2).factors)
        slack += 2 * own
    divergence = _Field([*map(np.concatenate, zip(*spreads, strict=True))]).largest() if spreads else 0.0
    return LinkChanges(np.array(changes), margin * divergence + slack)


def _neighbours(expansion: Expansion, probes: Sequence[_Probes], axis: int) -> tuple[_Field, Array, Array, Array]:
    """A component at the probes, its factors one node behind and ahead on ``axis``, and those one step later."""

    def factors(along: int, move: int = 0) -> Array:
        matrix = np.array([probes[along].values(product.lines.get(along), move) for product in expansion.products])
        return matrix * [[1.0 if along else product.scale] for product in expansion.products]

    here, later = _Field([*map(factors, range(len(probes)))]), factors(len(probes) - 1, 1)
    later[:, -1] = here.factors[-1][:, -1]  # no step follows the last
    return here, factors(axis, -1), factors(axis, 1), later


def _place_ghosts(problem: Problem, axis: int, here: _Field, moved: Sequence[Array], in_time: float) -> float:
    """Put the ghost nodes of ``axis`` into ``moved``. Returns how far their a_i may still be too large."""
    (low, high), own, excess = coefficient_ranges(problem), here.factors[axis], 0.0
    for side, face in enumerate(problem.boundary[axis]):
        if face.law.wraps:
            break
        on_face, inside = own[:, [-side]], moved[1 - side][:, [-side]]
        speed, slope = (here.replaced(axis, part).largest() for part in (on_face, inside - on_face))
        least, most = outward_range(problem, axis, side)
        against = max(-least if face.law.balanced else most, 0.0)
        passing = (speed > 4 * slope or problem.shape[axis] == 1) and against < speed / 10
        moved[side][:, -side] = own[:, -side] * (1 if passing else 3 if face.law.balanced else -1)
        excess += against * passing + 4 * in_time * float(high.max() / low.min()) ** 3 * face.law.balanced
    return excess


def outward_range(problem: Problem, axis: int, side: int) -> tuple[float, float]:
    """Bounds on the velocity out of a face. The boxes shrink towards its edges, where a profile often falls to zero."""
    source, span = problem.velocity[axis], problem.velocity_ranges[axis]
    least, most = (span.low - source.error, span.high + source.error) if span.proved else (-1.0, 1.0)
    if isinstance(source, Formula):
        edges = [_graded_edges(length, 6 // len(source.tree.axes | {axis})) for length in source.varying]
        edges[axis] = np.arange(2) + side * (source.shape[axis] - 1)
        firsts, lasts = np.ix_(*(edge[:-1] for edge in edges)), np.ix_(*(edge[1:] - 1 for edge in edges))
        found = intervals.over_boxes(source.tree, firsts, lasts)
        least, most = float(np.fmax(least, np.min(found.low))), float(np.fmin(most, np.max(found.high)))
    return (least, most) if side else (-most, -least)


def _graded_edges(length: int, fineness: int) -> Array:
    near = np.round(np.geomspace(1, length, max(fineness * length.bit_length() // 2, 2)))
    even = np.linspace(0, length, 16 * fineness + 1).round()
    return np.unique(np.concatenate([near, length - near, even]).astype(np.int64))
