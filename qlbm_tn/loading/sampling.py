"""Fields that can only be evaluated: compressed node by node where that is possible, interpolated beyond."""

import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.loading.bounded import BoundedField, Norms
from qlbm_tn.loading.locating import Support, halved, locate_formula
from qlbm_tn.problem.sources import SCAN_LIMIT, TILE, Formula, Samples, Source, mesh, tiles
from qlbm_tn.support.arrays import namespace
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, norm, scale
from qlbm_tn.tensor.compress import Approximation, add, from_vector
from qlbm_tn.tensor.cross import interpolate
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.readout import window

# Below this the rounding noise of the samples would be kept as if it were signal.
_FINEST = 4e-15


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


def _interpolated(source: Source, tolerance: float) -> BoundedField:
    layout, tolerance = Layout(source.shape), max(tolerance, _FINEST)

    def values(nodes: Array) -> Array:
        return np.broadcast_to(source.measured(list(nodes.T), tolerance).values, len(nodes))

    found = interpolate(values, layout, tolerance)
    error = Norms(found.largest_error, Norms.everywhere(found.mean_square_error, layout).two)
    return BoundedField(found.state, layout, Norms(*[found.state.norm()] * 2), error, proved=False)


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
        return from_vector(
            layout.to_vector(namespace(source.given).asarray(source.given)[None]), layout.sizes(), tolerance
        )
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


def with_scale_at_centre(state: MPS, layout: Layout) -> MPS:
    """The same state with exponent 0."""
    return MPS(state.with_core(layout.centre, scale(state.cores[layout.centre], state.exponent)).cores)
