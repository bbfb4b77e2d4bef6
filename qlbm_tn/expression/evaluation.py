"""An expression over many nodes: its values with their errors, and bounds on its extremes by branch and bound.

Intervals in float64 usually suffice. Where terms cancel, extended precision takes over, and then ball arithmetic at the
nodes that still need it.
"""

import functools
import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.expression import intervals
from qlbm_tn.expression.enclosure import enclose, exact, magnitude, span, taylor, value_at
from qlbm_tn.expression.tree import Node
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

# Values and errors below this are zero, beside the least norm that a field may have.
NEGLIGIBLE = 1e-305
# Extended precision is quick, so it is tried whenever an error is above this part of the largest value.
_FINE = 1e-13
Box: TypeAlias = tuple[tuple[int, int], ...]  # the first and last node on each axis

_BOXES = 1500
# The product of three sizes within 2 to this power, and its error, are still floats.
_ORDINARY_BITS = 200
_BOXES_TO_DECIDE = 12000


class Measured(NamedTuple):
    """The two broadcast together. A value that is not finite has an infinite error, and the others are then void."""

    values: Array
    errors: Array


def evaluate(
    tree: Node,
    coordinates: Sequence[Any],
    *,
    relative: float = math.inf,
    absolute: float = math.inf,
    scale: float = 0.0,
    most_balls: float = math.inf,
) -> Measured:
    """Aim at errors within ``absolute``, and within ``relative`` times the largest size or ``scale``.

    Ball arithmetic is slow, so it is not used for that aim if more than ``most_balls`` nodes would need it.
    """
    for dtype in (np.float64, np.longdouble):
        values, errors = _from_interval(intervals.at_nodes(tree, coordinates, dtype))
        scale = max(scale, float((abs(values) - errors).max(initial=0.0)))
        fine = math.inf if relative == absolute == math.inf else min(relative, _FINE) * scale
        if (worst := errors.max(initial=0.0)) < math.inf and worst <= max(min(fine, absolute), NEGLIGIBLE):
            return Measured(values, errors)

    used = [np.asarray(c) if axis in tree.axes else np.zeros((), int) for axis, c in enumerate(coordinates)]
    values, errors, *nodes = (np.array(array) for array in np.broadcast_arrays(values, errors, *used))

    def refine(places: Iterable[int]) -> bool:
        nonlocal scale
        for place in places:
            if errors.flat[place] == math.inf or errors.flat[place] > aim():
                values.flat[place], errors.flat[place] = _from_ball(value_at(tree, [c.flat[place] for c in nodes]))
                if errors.flat[place] == math.inf:
                    return False
                scale = max(scale, abs(float(values.flat[place])) - float(errors.flat[place]))
        return True

    def aim() -> float:
        return max(min(absolute, relative * scale if relative < math.inf else math.inf), NEGLIGIBLE)

    if refine(np.flatnonzero(errors == math.inf)):
        rough = np.flatnonzero(errors > aim())
        refine(rough[:: len(rough) // 64 + 1])  # these show how large the values really are
        rough = np.flatnonzero(errors > aim())
        refine(rough if len(rough) <= most_balls else ())
    return Measured(values, errors)


def _from_interval(found: intervals.Interval) -> Measured:
    with np.errstate(all="ignore"):
        values = np.asarray(found.low if found.low is found.high else found.low / 2 + found.high / 2, dtype=np.float64)
        errors = np.asarray(np.maximum(found.high - values, values - found.low), dtype=np.float64) * (1 + 1e-15)
    known = np.isfinite(errors)
    if not known.all():
        values, errors = np.where(known, values, 0.0), np.where(known, errors, np.inf)
    return Measured(np.where(abs(values) < NEGLIGIBLE / 8, 0.0, values), np.asarray(errors))


def _from_ball(ball: Any) -> tuple[float, float]:
    value = float(ball.mid())
    if not (ball.is_finite() and math.isfinite(value)):
        return math.nan, math.inf
    return value, magnitude(ball.rad()) + UNIT_ROUNDOFF * abs(value) * (not (ball - value).is_zero())


class Maximum(NamedTuple):
    bound: float  # no node is above this
    found: float  # the value at ``node``; infinite where the expression is not finite
    node: tuple[int, ...]


def whole_grid(shape: Sequence[int]) -> Box:
    return tuple((0, length - 1) for length in shape)


def _upper(ball: Any) -> float:
    return math.nextafter(float(ball.upper()), math.inf) if ball.is_finite() else math.inf


def _search(
    over: Callable[[Box], float],
    at: Callable[[tuple[int, ...]], float],
    whole: Box,
    start: tuple[int, ...],
    settled: Callable[[float, float], bool],
    limit: float = math.inf,
) -> Maximum:
    """Split the box of highest bound until ``settled(bound, found)``, and on while ``limit`` lies between."""
    best = (at(start), start)
    # Ties go to the newest box, so that a singular node is reached by depth and not by breadth.
    heap = [(-over(whole), 0, whole)]
    for count in range(1, _BOXES_TO_DECIDE):
        bound = max(-heap[0][0], best[0]) if heap else best[0]
        if best[0] >= limit or not heap or (bound < limit and (count > _BOXES or settled(bound, best[0]))):
            break
        box = heapq.heappop(heap)[2]
        axis = max(range(len(box)), key=lambda k: (box[k][1] - box[k][0]) / (whole[k][1] - whole[k][0] or 1))
        first, last = box[axis]
        middle = (first + last) // 2
        for order, half in enumerate(((first, middle), (middle + 1, last)) if first < last else ((first, last),)):
            child = (*box[:axis], half, *box[axis + 1 :])
            node = tuple((low + high + 1) // 2 for low, high in child)
            best = max(best, (at(node), node))
            if any(low < high for low, high in child):
                heapq.heappush(heap, (-over(child), -2 * count - order, child))
    return Maximum(max(-heap[0][0], best[0]) if heap else best[0], *best)


def _sizes(tree: Node, size: Callable[[Any], float]) -> tuple[Callable[[Box], float], Callable[[Sequence[int]], float]]:
    """The ``size`` of its ball over a box, and at a node."""
    return lambda box: size(enclose(tree, [span(*ends) for ends in box])), lambda node: size(value_at(tree, node))


@exact()
def maximum(tree: Node, shape: Sequence[int], start: Sequence[int], slack: float, limit: float = math.inf) -> Maximum:
    """The largest value on the grid, to within about ``slack``. ``start`` is a node worth trying first."""
    whole = tuple((0, length - 1 if axis in tree.axes else 0) for axis, length in enumerate(shape))
    return _search(*_sizes(tree, _upper), whole, tuple(start), lambda bound, found: bound <= found + slack, limit)


@functools.lru_cache(maxsize=256)
@exact()
def peak(tree: Node, whole: Box) -> Maximum:
    """The largest size in a box. No pulse is too narrow for it, as a part is only dropped once it is enclosed."""
    box = tuple((first, last if axis in tree.axes else first) for axis, (first, last) in enumerate(whole))
    start = tuple(first for first, _ in whole)
    return _search(*_sizes(tree, magnitude), box, start, lambda bound, found: bound <= max(1.1 * found, NEGLIGIBLE))


def largest_size(tree: Node, length: int) -> float:
    """A bound on |f(x)| for a function of x."""
    return peak(tree, whole_grid([length])).bound


@exact()
def largest_step(tree: Node, length: int) -> float:
    """A bound on |f(x + 1) - f(x)| for a function of x, the step from the last node to the first included."""

    def over(box: Box) -> float:
        ball = span(box[0][0], box[0][1] + 1)
        values, slope = enclose(tree, [ball]), taylor(tree, ball, 1.0, 2)
        width = 2 * magnitude(values.rad()) if values.is_finite() else math.inf
        return min(width, magnitude(slope[1])) if slope else width

    def at(node: tuple[int, ...]) -> float:
        return magnitude(value_at(tree, [(node[0] + 1) % length]) - value_at(tree, node))

    whole = ((0, max(length - 2, 0)),)
    return _search(over, at, whole, (length - 1,), lambda bound, found: bound <= 1.25 * found).bound


@exact()
def binary_size(tree: Node, length: int) -> int:
    """For a function of x, roughly log2 of its largest size. It is 0 if that size is ordinary, or zero, or infinite."""

    def log2(ball: Any) -> float:
        if not ball.is_finite():
            return math.inf
        mantissa, exponent = ball.abs_upper().man_exp()
        return float(max(min(int(exponent) + int(mantissa).bit_length(), 2**60), -(2**60))) if mantissa else -math.inf

    def at(node: tuple[int, ...]) -> float:
        ball = value_at(tree, node)
        return -math.inf if ball.is_finite() and ball.contains(0) else log2(ball)

    def settled(bound: float, found: float) -> bool:
        return bound <= found + 16 or (found >= -_ORDINARY_BITS and bound <= _ORDINARY_BITS)

    found = _search(_sizes(tree, log2)[0], at, ((0, length - 1),), (length // 2,), settled).found
    return int(found) if _ORDINARY_BITS < abs(found) < math.inf else 0
