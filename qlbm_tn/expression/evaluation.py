"""An expression at many nodes, in float64, with a bound on the error of each value.

Intervals in float64 usually suffice. Where terms cancel, extended precision takes over, and then ball arithmetic at the
nodes that still need it.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.expression import intervals
from qlbm_tn.expression.enclosure import magnitude
from qlbm_tn.expression.points import value_at
from qlbm_tn.expression.tree import Node
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

# Values and errors below this are zero, beside the least norm that a field may have.
NEGLIGIBLE = 1e-305
# Extended precision is quick, so it is tried whenever an error is above this part of the largest value.
_FINE = 1e-13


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
