"""Which nodes are fluid, as an exact MPS."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qlbm_tn.backends.sweep_lapack import MOST_HEAD
from qlbm_tn.errors import InputError
from qlbm_tn.problem.entries import Box, Sphere
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import SCAN_LIMIT, Source, tiles
from qlbm_tn.support.floats import Array
from qlbm_tn.support.memory import require_memory
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import merge_repeats
from qlbm_tn.tensor.layout import Layout

# A box of more nodes than this is built from its edges, and not node by node.
_LISTED_BOX = 2**14
# The bond of a piece of an obstacle, and that up to which one operator is quicker than pieces on any grid.
_NARROW, _WHOLE = 6, 48


def _box_of(entry: Source) -> list[range] | None:
    return entry.window if isinstance(entry, Box) or (isinstance(entry, Sphere) and len(entry.shape) == 1) else None


def _nodes_where(entry: Source, holds: Callable[[Sequence[Array]], Array]) -> Array:
    """The (m, d) nodes of ``entry`` at which ``holds`` is true."""
    window = entry.window if isinstance(entry, Box | Sphere) else [*map(range, entry.shape)]
    sides = [len(nodes) for nodes in window]
    if math.prod(sides) > SCAN_LIMIT and not entry.scannable:
        raise InputError(
            f"{entry.key} has to be visited node by node, and spans {math.prod(sides):.3g} nodes where the limit is "
            f"{SCAN_LIMIT:,}. A curved edge that long has no small MPS. Use boxes, or a smaller shape."
        )
    found, origin = [np.zeros((0, len(sides)), dtype=np.int64)], np.array([nodes.start for nodes in window])
    for tile in tiles(sides) if all(sides) else ():
        held = holds([axis + start for axis, start in zip(tile, origin, strict=True)])
        corner = origin + [axis.flat[0] for axis in tile]
        found.append(np.argwhere(np.broadcast_to(held, [axis.size for axis in tile])) + corner)
    nodes = np.concatenate(found)
    require_memory(200 * len(nodes), entry.key, "Use boxes, or a smaller shape.")
    return nodes


def sphere(entry: Sphere, layout: Layout) -> MPS:
    """Without its amplitude."""
    ranges = _box_of(entry)
    return indicator.box(layout, ranges) if ranges else indicator.points(layout, _nodes_where(entry, entry.holds))


def _solids(entries: Sequence[Source], layout: Layout, narrow: bool = False) -> list[MPS]:
    """Sets of nodes, which may overlap, that together are those of these obstacles."""
    listed, solids = [], []
    for entry in entries:
        ranges = _box_of(entry)
        if not ranges or math.prod(map(len, ranges)) <= _LISTED_BOX:
            listed.append(_nodes_where(entry, entry.positive))
        elif entry.given["amplitude"] > 0:
            solids.append(indicator.box(layout, ranges))
    if not listed:
        return solids
    nodes = np.concatenate(listed)
    whole = indicator.points(layout, nodes)
    if narrow and _too_wide(whole.max_bond, layout):
        pieces = list(itertools.islice(_pieces(nodes, layout), 2 * whole.max_bond + 1))
        return solids + (pieces if len(pieces) <= 2 * whole.max_bond else [whole])
    return [*solids, whole]


def _too_wide(bond: int, layout: Layout) -> bool:
    """A sweep costs the cube of an operator's bond, unless it can multiply half of the grid's sites out.

    Round an obstacle, the state has about twice its bond.
    """
    half = math.sqrt(math.prod(layout.shape))
    return bond > _WHOLE and bond * min(2 * bond, half) * half > MOST_HEAD


def _pieces(nodes: Array, layout: Layout) -> Iterator[MPS]:
    """Sets of small bond that make up these nodes. They are cut where the grid's own bits cut them."""
    if (whole := indicator.points(layout, nodes)).max_bond <= _NARROW:
        yield whole
        return
    differing = np.bitwise_or.reduce(nodes ^ nodes[0])
    axis = int(differing.argmax())
    upper = (nodes[:, axis] >> (int(differing[axis]).bit_length() - 1) & 1).astype(bool)
    yield from _pieces(nodes[upper], layout)
    yield from _pieces(nodes[~upper], layout)


def solid_pieces(problem: Problem, layout: Layout) -> list[tuple[MPS, bool]]:
    """Sets of nodes that cover the obstacles, each with whether it is held at a value. Those that are come first."""
    groups = [(held, [one for one in problem.obstacle if ("value" in one.extras) == held]) for held in (True, False)]
    return [(piece, held) for held, entries in groups for piece in _solids(entries, layout, narrow=True)]


def held_field(problem: Problem, layout: Layout) -> MPS | None:
    """The value that each solid node is held at. None if no obstacle is held."""
    held = None
    holding = (entry for entry in problem.obstacle if "value" in entry.extras)
    for value, entries in itertools.groupby(holding, lambda entry: entry.extras["value"]):
        for solid in _solids(list(entries), layout):
            held = merge_repeats(solid * value if held is None else held - MPO.diagonal(solid) @ held + solid * value)
    return held


def fluid_mask(obstacles: Sequence[Source], layout: Layout) -> MPS | None:
    """0 inside any obstacle, and 1 elsewhere. None if there is no obstacle."""
    fluid = None
    for solid in _solids(obstacles, layout):
        outside = MPS(np.ones((1, size, 1)) for size in solid.sizes) - solid
        fluid = merge_repeats(outside if fluid is None else MPO.diagonal(outside) @ fluid)
    return fluid
