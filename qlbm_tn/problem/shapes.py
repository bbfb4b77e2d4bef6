"""Boxes, spheres and points, and the one rule for which nodes they hold.

A node lies on an edge if the rounding of the written numbers could put it there. So a sphere with centre 10.2 and
radius 0.8 holds node 11, on every route and in any units.
"""

import bisect
import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import Measured
from qlbm_tn.expression.tree import BLUR, Node, as_node, call, coordinate, total, was_rounded
from qlbm_tn.problem.sources import Formula, Source, tiles
from qlbm_tn.support.floats import Array

# The nodes of a sphere of a larger radius are near its volume. An amount that is off by a larger share draws a warning.
_SMALL_RADIUS, _NOTABLE_SHARE = 8, 0.1


def _blur(place: float) -> float:
    """How far a position may lie from the one that was meant, also after a change of units."""
    return BLUR * (abs(place) + 1) * was_rounded(place)


def _first_node(edge: float, length: int) -> int:
    """The first at or beyond ``edge``."""
    return min(max(math.ceil(Fraction(edge) - Fraction(_blur(edge))), 0), length)


def between(axis: int, nodes: range) -> Node:
    """1 on ``nodes``. Each edge goes half-way between two nodes, where no rounding can move one across it."""
    rise, fall = (call("sign", coordinate(axis) - (edge - 0.5)) for edge in (nodes.start, nodes.stop))
    return (rise - fall) / 2


def nodes_between(low: float, high: float, length: int) -> range:
    return range(_first_node(low, length), _first_node(high, length))


def indicator(window: Sequence[range]) -> Node:
    return functools.reduce(operator.mul, itertools.starmap(between, enumerate(window)))


def cells_of(shape: Sequence[int], windows: Sequence[Sequence[range]]) -> Iterator[tuple[list[range], tuple[int, ...]]]:
    """The boxes that the edges of some windows cut the grid into, each with the numbers of the windows that hold it."""
    cuts = [
        sorted({0, n, *(end for own in windows for end in (own[k].start, own[k].stop))}) for k, n in enumerate(shape)
    ]
    for ends in itertools.product(*map(itertools.pairwise, cuts)):
        holding = (
            k for k, own in enumerate(windows) if all(a in nodes for (a, _), nodes in zip(ends, own, strict=True))
        )
        yield [range(*pair) for pair in ends], tuple(holding)


class Box(Formula):
    """``window`` holds its nodes on each axis."""

    def __init__(self, key: str, shape: tuple[int, ...], given: dict[str, Any]) -> None:
        self.window = [*map(nodes_between, given["lo"], given["hi"], shape)]
        super().__init__(key, shape, given, as_node(given["amplitude"]) * indicator(self.window))


class Sphere(Source):
    def holds(self, coordinates: Sequence[Array]) -> Array:
        gaps = (
            np.maximum(abs(np.asarray(c, np.longdouble) - middle) - _blur(middle), 0)
            for c, middle in zip(coordinates, self.given["center"], strict=True)
        )
        radius = self.given["radius"]
        reach = np.longdouble(radius) * (1 + np.longdouble(BLUR) * was_rounded(radius))
        with np.errstate(over="ignore"):
            return np.asarray(sum(gap * gap for gap in gaps) <= reach * reach)

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        return Measured(self.holds(coordinates) * self.given["amplitude"], np.zeros(()))

    @functools.cached_property
    def window(self) -> list[range]:
        """On each axis, the nodes that it reaches. They are those on the line through the node nearest its centre."""
        places = zip(self.given["center"], self.shape, strict=True)
        nearest = [min(max(round(middle), 0), length - 1) for middle, length in places]

        def holds(axis: int, node: int) -> bool:
            return bool(self.holds([np.array(node if other == axis else c) for other, c in enumerate(nearest)]))

        def reached(axis: int) -> range:
            below, above = range(nearest[axis] + 1), range(nearest[axis], self.shape[axis])
            first = bisect.bisect(below, False, key=lambda node: holds(axis, node))
            return range(first, above.start + bisect.bisect(above, False, key=lambda node: not holds(axis, node)))

        return [*map(reached, range(len(nearest)))]


def point(key: str, center: Sequence[float], shape: tuple[int, ...], wraps: Sequence[bool]) -> Node:
    """A unit amount, shared linearly among the nearest nodes. A share beyond a closed face stays on the last node."""
    factors = []
    for axis, (place, length) in enumerate(zip(center, shape, strict=True)):
        if not wraps[axis] and not -0.5 - _blur(place) <= place <= length - 0.5 + _blur(place):
            raise InputError(f"{key}.center lies outside the grid on the axis {'xyz'[axis]}. Move it inside.")
        below, shares = math.floor(place), []
        for node, share in ((below, 1 - (place - below)), (below + 1, place - below)):
            node = node % length if wraps[axis] else min(max(node, 0), length - 1)
            shares += [between(axis, range(node, node + 1)) * share] * bool(share)
        factors.append(total(shares))
    return functools.reduce(operator.mul, factors)


def _misses_every_node(entry: Source) -> bool:
    """Whether it is a shape that was meant to hold something, and falls between the nodes or outside the grid."""
    given = entry.given
    if not isinstance(given, dict) or not given["amplitude"]:
        return False
    if isinstance(entry, Box | Sphere):
        return not all(entry.window)
    if given["kind"] != "gaussian":
        return False
    gaps = [
        place - round(place) if given["periodic"] or 0 <= place <= length - 1 else max(-place, place - length + 1)
        for place, length in zip(given["center"], entry.shape, strict=True)
    ]
    return math.hypot(*gaps) > 4 * given["sigma"]


def _share_on_nodes(entry: Source) -> float:
    """What the nodes hold of a shape, over its integral. Along an axis on which it spans the grid, that is 1."""
    given, share = entry.given, 1.0
    if isinstance(entry, Box):
        for nodes, low, high, length in zip(entry.window, given["lo"], given["hi"], entry.shape, strict=True):
            share *= len(nodes) / max(min(high, length - 0.5) - max(low, -0.5), 1e-300)
    elif given["kind"] == "gaussian" and given["sigma"] < 1:  # a wider one sums to its integral within 1e-8
        for middle in given["center"]:
            gaps = (np.arange(-9, 10) + round(middle) - middle) / given["sigma"]
            share *= float(np.exp(-(gaps**2) / 2).sum()) / (given["sigma"] * math.sqrt(2 * math.pi))
    elif isinstance(entry, Sphere) and 0 < given["radius"] < _SMALL_RADIUS:
        near = np.ix_(*(round(middle) + np.arange(-_SMALL_RADIUS, _SMALL_RADIUS + 1) for middle in given["center"]))
        share = int(entry.holds(near).sum()) / (2, math.pi, 4 * math.pi / 3)[len(near) - 1]
        share /= max(given["radius"] ** len(near), 1e-300)
    return share


def size_doubt(entry: Source, stands_for_integral: bool) -> str | None:
    """Why a shape is too small for the grid, if it is. In physical units its amount is meant to be its integral."""
    if _misses_every_node(entry):
        return (
            f"{entry.key} falls between the nodes or outside the grid, so it has next to no effect. Check its "
            'place and its size. For an amount at one place, use kind = "point".'
        )
    shaped = stands_for_integral and isinstance(entry.given, dict) and entry.given["amplitude"]
    if shaped and abs((share := _share_on_nodes(entry)) - 1) > _NOTABLE_SHARE:
        return (
            f"{entry.key} is too small for this grid, whose nodes hold {share:.3g} times its integral. Use a finer "
            'grid, or give that integral as the amplitude of kind = "point".'
        )
    return None


def inside(entry: Source) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """Parts of the grid that cover an obstacle, each with the nodes of it that are solid."""
    window = entry.window if isinstance(entry, Box | Sphere) else [*map(range, entry.shape)]
    for tile in tiles([*map(len, window)]) if all(window) else ():
        nodes = [axis + part.start for axis, part in zip(tile, window, strict=True)]
        yield tuple(slice(axis.flat[0], axis.flat[-1] + 1) for axis in nodes), entry.positive(nodes)


@functools.lru_cache(maxsize=1)
def solid_array(entries: tuple[Source, ...], shape: tuple[int, ...]) -> Array:
    """True inside any of these obstacles. It is shared, and so read-only."""
    solid = np.zeros(shape, bool)
    for entry in entries:
        for part, holds in inside(entry):
            solid[part] |= holds
    solid.flags.writeable = False
    return solid
