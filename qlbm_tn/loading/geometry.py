"""Which nodes are fluid, as an exact MPS."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.shapes import Box, Sphere
from qlbm_tn.problem.sources import SCAN_LIMIT, Source, tiles
from qlbm_tn.support.floats import Array
from qlbm_tn.support.memory import require_memory
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.simplify import merge_repeats

# A box of more nodes than this is built from its edges, and not node by node.
_LISTED_BOX = 2**14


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
        found.append(
            np.argwhere(np.broadcast_to(held, [axis.size for axis in tile])) + origin + [axis.flat[0] for axis in tile]
        )
    nodes = np.concatenate(found)
    require_memory(200 * len(nodes), entry.key, "Use boxes, or a smaller shape.")
    return nodes


def sphere(entry: Sphere, layout: Layout) -> MPS:
    """Without its amplitude."""
    ranges = _box_of(entry)
    return indicator.box(layout, ranges) if ranges else indicator.points(layout, _nodes_where(entry, entry.holds))


def _solids(entries: Sequence[Source], layout: Layout) -> list[MPS]:
    """Sets of nodes, which may overlap, that together are those of these obstacles."""
    listed, solids = [], []
    for entry in entries:
        ranges = _box_of(entry)
        if not ranges or math.prod(map(len, ranges)) <= _LISTED_BOX:
            listed.append(_nodes_where(entry, entry.positive))
        elif entry.given["amplitude"] > 0:
            solids.append(indicator.box(layout, ranges))
    return solids + ([indicator.points(layout, np.concatenate(listed))] if listed else [])


def held_field(problem: Problem, layout: Layout, unit: bool = False) -> MPS | None:
    """The value that each solid node is held at or, with ``unit``, 1 where it is held. None if no obstacle is held."""
    held = None
    holding = (entry for entry in problem.obstacle if "value" in entry.extras)
    for value, entries in itertools.groupby(holding, lambda entry: 1.0 if unit else entry.extras["value"]):
        for solid in _solids(list(entries), layout):
            held = merge_repeats(solid * value if held is None else held - MPO.diagonal(solid) @ held + solid * value)
    return held


def fluid_mask(problem: Problem, layout: Layout) -> MPS | None:
    """0 inside any obstacle, and 1 elsewhere. None if there is no obstacle."""
    fluid = None
    for solid in _solids(problem.obstacle, layout):
        outside = MPS(np.ones((1, size, 1)) for size in solid.sizes) - solid
        fluid = merge_repeats(outside if fluid is None else MPO.diagonal(outside) @ fluid)
    return fluid
