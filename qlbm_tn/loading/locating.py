"""Where on a huge grid a formula is not negligible, by interval bounds over ever smaller blocks."""

import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.expression import intervals
from qlbm_tn.expression.evaluation import NEGLIGIBLE
from qlbm_tn.problem.sources import SCAN_LIMIT, TILE, Formula
from qlbm_tn.support.floats import norm
from qlbm_tn.tensor.layout import Layout

# A level of the search may keep this many blocks, and all that it leaves out is shared among as many more.
_MOST_BLOCKS = 2**14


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
        over, at = (
            intervals.over_boxes(source.tree, [*origins.T], [*lasts.T]),
            intervals.at_nodes(source.tree, [*middles.T]),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            known = max(
                known, *(float(np.nan_to_num(least).max(initial=0.0)) for least in (over.least * roots, at.least))
            )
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
