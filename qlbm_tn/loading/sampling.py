"""Fields that can only be evaluated: compressed node by node where that is possible, interpolated beyond."""

import math

import numpy as np

from qlbm_tn.loading.bounded import BoundedField, Norms
from qlbm_tn.problem.sources import TILE, Samples, Source, mesh, tiles
from qlbm_tn.support.floats import UNIT_ROUNDOFF, scale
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
        found = interpolate(lambda nodes: source.at(list(nodes.T)), layout, max(tolerance, _FINEST))
        norm = found.state.norm()
        error = Norms(found.largest_error, Norms.everywhere(found.mean_square_error, layout).two)
        return BoundedField(found.state, layout, Norms(norm, norm), error, proved=False)
    relative = tolerance
    while True:
        state, two = _compress(source, (0,) * len(source.shape), layout.padded, max(relative, _FINEST))
        norm = state.norm()
        largest = _measure(source, state, layout) if pointwise else Norms(norm, two)
        if not pointwise or largest[1] <= tolerance or relative <= _FINEST:
            return BoundedField(state, layout, Norms(largest[0], norm), Norms(largest[1], two))
        relative /= 30


def _measure(source: Source, state: MPS, layout: Layout) -> tuple[float, float]:
    """The largest entry of ``state``, and its largest error."""
    size = error = 0.0
    for tile in tiles(source.shape):
        values = window(state, layout, [range(axis.min(), axis.max() + 1) for axis in tile])
        size = max(size, float(abs(values).max()))
        error = max(error, float(abs(values - source.resident(tile)).max()))
    return size, error + len(state) * UNIT_ROUNDOFF * size


def _compress(source: Source, origin: tuple[int, ...], shape: tuple[int, ...], tolerance: float) -> Approximation:
    """A block of the grid. A large one is the sum of its halves, so only a tile is ever held as an array."""
    layout = Layout(shape)
    if math.prod(shape) <= TILE or isinstance(source, Samples):
        sides = [max(0, min(side, n - start)) for side, n, start in zip(shape, source.shape, origin, strict=True)]
        if not all(sides):
            return Approximation(MPS(np.zeros((1, size, 1)) for size in layout.sizes()), 0.0)
        values = source.given if isinstance(source, Samples) else source.at(mesh(origin, sides))
        return from_vector(layout.to_vector(values[None]), layout.sizes(), tolerance)
    axis = int(np.argmax(shape))
    half = (*shape[:axis], shape[axis] // 2, *shape[axis + 1 :])
    halves = []
    for bit in (0, 1):
        corner = (*origin[:axis], origin[axis] + bit * half[axis], *origin[axis + 1 :])
        state, error = _compress(source, corner, half, max(tolerance / 2, _FINEST))
        site = layout.sites.index((axis, layout.bits[axis] - 1))
        coarsest = np.einsum("ab,s->asb", np.eye(state.bonds[site]), np.eye(2)[bit])
        halves.append(Approximation(MPS([*state.cores[:site], coarsest, *state.cores[site:]], state.exponent), error))
    joined = add([Approximation(part.state, 0.0) for part in halves], tolerance)
    return Approximation(joined.state, joined.error + math.hypot(*(part.error for part in halves)))


def with_scale_at_centre(state: MPS, layout: Layout) -> MPS:
    """The same state with exponent 0."""
    return MPS(state.with_core(layout.centre, scale(state.cores[layout.centre], state.exponent)).cores)
