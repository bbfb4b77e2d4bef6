"""How much the a_i change along the links of a smooth flow, on a grid of any size, with faces and in time.

A face stands for a ghost node, whose outward velocity is a multiple of that on the face. The a_i there is no larger
than what a population really meets, which can only overstate the growth. docs/error-bound.md has the multiples.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.backends.linalg import svd
from qlbm_tn.expression import intervals
from qlbm_tn.loading.expansion import Expansion, expand
from qlbm_tn.loading.lines import Line
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

# A polynomial is at most this times its largest size at three times as many Chebyshev points as it has terms.
_BETWEEN_PROBES = 1 / math.cos(math.pi / 6)
_MOST_PROBES = 2**26
_CHUNK = 2**21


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
        rest = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), others, first[:, :1] * 0 + 1
        )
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
        if any(part.face.law.balanced for face in pair for part in face.parts) and any(
            problem.velocity_ranges[axis][:2]
        ):
            return None
    expansions = [found for source in problem.velocity if (found := expand(source)) and found.proved]
    if len(expansions) < len(problem.shape):
        return None
    lines = [product.lines for expansion in expansions for product in expansion.products]
    probes = [
        _Probes(length, [each[axis] for each in lines if axis in each])
        for axis, length in enumerate((*problem.shape, problem.steps + 1))
    ]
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
        edges = [_graded(length, 6 // len(source.tree.axes | {axis})) for length in source.varying]
        edges[axis] = np.arange(2) + side * (source.shape[axis] - 1)
        firsts, lasts = np.ix_(*(edge[:-1] for edge in edges)), np.ix_(*(edge[1:] - 1 for edge in edges))
        found = intervals.over_boxes(source.tree, firsts, lasts)
        least, most = float(np.fmax(least, np.min(found.low))), float(np.fmin(most, np.max(found.high)))
    return (least, most) if side else (-most, -least)


def _graded(length: int, fineness: int) -> Array:
    near = np.round(np.geomspace(1, length, max(fineness * length.bit_length() // 2, 2)))
    even = np.linspace(0, length, 16 * fineness + 1).round()
    return np.unique(np.concatenate([near, length - near, even]).astype(np.int64))
