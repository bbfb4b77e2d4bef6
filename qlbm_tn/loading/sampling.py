"""Fields that can only be evaluated: compressed node by node where that is possible, interpolated beyond.

The error of an interpolant is an estimate, never a bound.
One pass from left to right picks, at each bond, the prefixes that span the function on the suffixes of a set of
probe nodes. Nodes where the result is worst then join the probes. A feature that no sample meets is missed.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.expression import intervals
from qlbm_tn.expression.evaluation import NEGLIGIBLE
from qlbm_tn.loading.bounded import BoundedField, Norms
from qlbm_tn.problem.sources import SCAN_LIMIT, TILE, Formula, Samples, Source, mesh, tiles
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, namespace, norm, on_device, split_scale
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import Approximation, add, from_vector
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.readout import values_at, window

MOST_RANK = 192
_SCOUTS = 2**16
_CHECKS = 2**12
_PROBES = 256
_ROUNDS = 5
# A level of the search may keep this many blocks, and all that it leaves out is shared among as many more.
_MOST_BLOCKS = 2**14
# Below this the rounding noise of the samples would be kept as if it were signal.
_FINEST = 4e-15
# An array of fewer nodes is quick to compress however rough it is. The sample of a larger one has up to so many rows.
_LEAST_ROUGH, _SAMPLED = 2**12, 64


def _interpolated(source: Source, tolerance: float) -> BoundedField:
    """To about ``tolerance`` times its root mean square. Its errors are those at the nodes that were checked."""
    layout, tolerance, random = Layout(source.shape), max(tolerance, _FINEST), np.random.default_rng(0)

    def function(nodes: Array) -> Array:  # the padding repeats the last node
        inside = np.minimum(nodes, np.array(layout.shape) - 1)
        return np.broadcast_to(source.measured(list(inside.T), tolerance).values, len(nodes))

    def draw(count: int) -> Array:
        return random.integers(layout.shape, size=(count, len(layout.shape)))

    scouts = draw(_SCOUTS)
    seen = function(scouts)
    notable = scouts[np.argsort(-np.abs(seen - np.median(seen)))[:_CHECKS]]
    probes = np.vstack([draw(_PROBES), notable[:_PROBES], notable[:: _CHECKS // _PROBES]])
    target = tolerance * norm(seen) / math.sqrt(_SCOUTS)
    cut = tolerance / len(layout.sites)
    for _ in range(_ROUNDS):
        state = _fit(function, layout, probes, max(cut, 1e-14))
        checks = np.vstack([draw(_CHECKS), notable])
        errors = np.abs(values_at(state, layout, checks) - function(checks))
        if (typical := norm(errors[:_CHECKS]) / math.sqrt(_CHECKS)) <= target or state.max_bond >= MOST_RANK:
            break
        probes = np.vstack([probes, checks[np.argsort(-errors)[:_PROBES]]])
        cut /= 4
    error = Norms(float(errors.max()), Norms.everywhere(typical, layout).two)
    return BoundedField(state, layout, Norms(*[state.norm()] * 2), error, proved=False)


def _fit(function: Callable[[Array], Array], layout: Layout, probes: Array, cut: float) -> MPS:
    import scipy.linalg

    suffixes = layout.digits(probes)
    unit = layout.nodes(np.eye(len(layout.sites), dtype=np.int64))  # what each site adds to a node
    prefixes = np.zeros((1, len(layout.shape)), dtype=np.int64)
    cores = []
    for site, size in enumerate(layout.sizes()):
        rows = (prefixes[:, None] + np.arange(size)[:, None] * unit[site]).reshape(-1, len(layout.shape))
        if site == len(layout.sites) - 1:
            last, exponent = split_scale(function(rows))
            cores.append(last.reshape(-1, size, 1))
            break
        suffixes[:, site] = 0
        columns = np.unique(layout.nodes(suffixes), axis=0)
        samples = function((columns[:, None] + rows).reshape(-1, len(layout.shape))).reshape(len(columns), -1)
        triangle, order = scipy.linalg.qr(split_scale(samples)[0], mode="r", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        rank = min(max(1, int(np.sum(pivots > cut * pivots[0]))), MOST_RANK)
        weights = np.zeros((len(rows), rank))
        if pivots[0]:
            weights[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        cores.append(weights.reshape(-1, size, rank))
        prefixes = rows[order[:rank]]
    return MPS(cores, exponent)


class Support(NamedTuple):
    """``blocks[shape]`` holds the origins of the blocks of that shape that matter. The smallest are tiles."""

    blocks: dict[tuple[int, ...], set[tuple[int, ...]]]
    outside: float  # a bound on the 2-norm of the formula on all other nodes


def halved(shape: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """The axis along which a block is cut, and the shape of its halves."""
    axis = int(np.argmax(shape))
    return axis, (*shape[:axis], shape[axis] // 2, *shape[axis + 1 :])


def locate_formula(source: Formula, tolerance: float, *, relative: bool) -> Support | None:
    """Leave out ``tolerance`` in the 2-norm, or that part of it. None if more is left than can be scanned."""
    side, ends = Layout(source.shape).padded, np.array(source.shape) - 1
    origins, blocks, outside, known = np.zeros((1, len(side)), dtype=np.int64), {}, 0.0, 0.0
    share = tolerance / math.sqrt(2 * _MOST_BLOCKS * len(Layout(source.shape).sites))
    while True:
        lasts = np.minimum(origins + side - 1, ends)
        middles, roots = (origins + lasts) // 2, np.sqrt(np.prod(lasts - origins + 1.0, axis=1))
        over = intervals.over_boxes(source.tree, [*origins.T], [*lasts.T])
        at = intervals.at_nodes(source.tree, [*middles.T])
        with np.errstate(over="ignore", invalid="ignore"):
            least = np.nan_to_num(np.append(over.least * roots, at.least))
            known = max(known, float(least.max(initial=0.0)))
            most = over.most * roots
            negligible = (most <= share * (known if relative else 1.0)) | (over.most <= NEGLIGIBLE)
        outside, origins = math.hypot(outside, norm(most[negligible])), origins[~negligible]
        blocks[side] = set(map(tuple, origins.tolist()))
        if len(origins) > _MOST_BLOCKS:
            return None
        if math.prod(side) <= TILE or not len(origins):
            return Support(blocks, outside) if len(origins) * math.prod(side) <= SCAN_LIMIT else None
        axis, side = halved(side)
        origins = np.concatenate([origins, origins + side[axis] * np.eye(len(side), dtype=np.int64)[axis]])
        origins = origins[origins[:, axis] <= ends[axis]]


def sampled_field(source: Source, tolerance: float, *, pointwise: bool) -> BoundedField:
    """Aim at ``tolerance``: at every node if ``pointwise``, and otherwise relative to the 2-norm."""
    layout = Layout(source.shape)
    if not source.scannable:
        return located_field(source, tolerance, pointwise=pointwise) or _interpolated(source, tolerance)
    relative = tolerance
    while True:
        state, two = _compress(source, (0,) * len(source.shape), layout.padded, max(relative, _FINEST))
        size = state.norm()
        largest = _measure(source, state, layout) if pointwise else Norms(size, two)
        if not pointwise or largest[1] <= tolerance or relative <= _FINEST:
            return BoundedField(state, layout, Norms(largest[0], size), Norms(largest[1], two))
        relative /= 30


def located_field(source: Source, tolerance: float, *, pointwise: bool) -> BoundedField | None:
    """A formula that is negligible outside a region that can be visited. None if it is not."""
    region = locate_formula(source, tolerance / 4, relative=not pointwise) if isinstance(source, Formula) else None
    if region is None:
        return None
    layout = Layout(source.shape)
    relative = tolerance / (math.sqrt(SCAN_LIMIT) if pointwise else 2)
    state, error = _compress(source, (0,) * len(source.shape), layout.padded, max(relative, _FINEST), region)
    return BoundedField(state, layout, Norms(*[state.norm()] * 2), Norms(*[error + region.outside] * 2))


def _measure(source: Source, state: MPS, layout: Layout) -> tuple[float, float]:
    """The largest entry of ``state``, and its largest error."""
    size = error = 0.0
    for tile in tiles(source.shape):
        values = window(state, layout, [range(axis.min(), axis.max() + 1) for axis in tile])
        given, doubt = (source.resident(tile), np.zeros(())) if isinstance(source, Samples) else source.measured(tile)
        size = max(size, float(abs(values).max()))
        error = max(error, float(abs(values - given).max()) + float(doubt.max()))
    return size, error + len(state) * UNIT_ROUNDOFF * size


def tile_values(source: Source, tile: Sequence[Array], tolerance: float) -> tuple[Array, float]:
    """The values on a tile and the 2-norm of their errors, which aim at ``tolerance`` of the field's over all tiles."""
    aim = max(tolerance / (4 * math.sqrt(min(math.prod(source.shape), SCAN_LIMIT))), _FINEST)
    (values, errors), sides = source.measured(tile, aim), [axis.size for axis in tile]
    return np.broadcast_to(values, sides), norm(errors) * math.sqrt(math.prod(sides) / errors.size)


def _compress(
    source: Source, origin: tuple[int, ...], shape: tuple[int, ...], tolerance: float, region: Support | None = None
) -> Approximation:
    """A block of the grid. A large one is the sum of its halves, so only a tile is ever held as an array."""
    layout = Layout(shape)
    sides = [max(0, min(side, n - start)) for side, n, start in zip(shape, source.shape, origin, strict=True)]
    if not all(sides) or (region and origin not in region.blocks[shape]):
        return Approximation(MPS(np.zeros((1, size, 1)) for size in layout.sizes()), 0.0)
    if isinstance(source, Samples):
        values = namespace(source.given).asarray(source.given)
        return from_vector(layout.to_vector(values[None]), layout.sizes(), tolerance)
    if math.prod(shape) <= TILE:
        values, evaluation = tile_values(source, mesh(origin, sides), tolerance)
        state, error = from_vector(layout.to_vector(values[None]), layout.sizes(), tolerance)
        return Approximation(state, error + evaluation)
    axis, half = halved(shape)
    corners = [(*origin[:axis], origin[axis] + bit * half[axis], *origin[axis + 1 :]) for bit in (0, 1)]
    alone = region is not None and not region.blocks[half].issuperset(corners)  # then nothing is lost by joining
    halves = []
    for bit, corner in enumerate(corners):
        state, error = _compress(source, corner, half, tolerance if alone else max(tolerance / 2, _FINEST), region)
        site = layout.sites.index((axis, layout.bits[axis] - 1))
        coarsest = np.einsum("ab,s->asb", np.eye(state.bonds[site]), np.eye(2)[bit])
        halves.append(Approximation(MPS([*state.cores[:site], coarsest, *state.cores[site:]], state.exponent), error))
    joined = add([Approximation(part.state, 0.0) for part in halves], tolerance)
    return Approximation(joined.state, joined.error + math.hypot(*(part.error for part in halves)))


def is_rough(source: Source) -> bool:
    """Whether it is a large array on the host, of which an even sample has full rank. Its MPS would be no smaller."""
    if not isinstance(source, Samples) or source.given.size < _LEAST_ROUGH or on_device(source.given):
        return False
    values, side = source.given, math.isqrt(source.given.size)
    rows = values.reshape(len(values), -1) if values.ndim > 1 else values[: side**2].reshape(side, side)
    sample = rows[:: -(-len(rows) // _SAMPLED), :: -(-rows.shape[1] // _SAMPLED)].astype(float)
    full = min(sample.shape)
    return full >= _SAMPLED // 4 and np.linalg.matrix_rank(split_scale(sample)[0], rtol=1e-6) > 0.8 * full
