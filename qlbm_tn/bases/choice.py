"""Which basis an axis gets, and which it gets next.

A periodic axis starts with waves, and turns to splines when it needs so many that its detail is probably local. An axis
with faces starts with splines. Either gives way to the nodes themselves once it has nearly as many functions.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Axis, Nodes, Waves
from qlbm_tn.bases.splines import DEGREE, Pieces, Splines
from qlbm_tn.problem.problem import Problem
from qlbm_tn.support.floats import Array

# The size of a cell may change by this much for each node of distance.
_SIZE_SLOPE = 0.35
_FINEST_RATIO, _COARSEST_RATIO, _RATIO_AT_A_PEAK = 1 / 3, 2.5, 1 / 8
_FEWEST_CELLS = 4
# At an interface, the error only falls with the root of the cell size, so knots are graded down to this part of it.
_DEEPEST_END = 2.0**-10
# Detail that would have to cross more of its own cells than this is held in place by a face, and does not drift.
_CELLS_AHEAD = 20
# The estimate from the highest derivative falls short for the shortest waves.
_ROUGH_MARGIN = 3.0
MOST_REACH = 96
_FIRST_REACH, _FIRST_CELLS = 8, 16
_SHORTEST = 32
_NEARLY_ALL = 0.75
_MOST_FITS = 60
# Near an edge of the field, a cell is this part of its distance from it.
_GRADING = 0.3


# How many nodes the flow will soon carry the field's detail, backwards and forwards.
Drift = tuple[float, float]


def _envelope(errors: Array, fading: float, wraps: bool) -> Array:
    """The largest error of any cell, faded by this factor for each cell of distance."""
    gaps = abs(np.arange(len(errors)) - np.arange(len(errors))[:, None])
    return np.asarray((errors * fading ** (np.minimum(gaps, len(errors) - gaps) if wraps else gaps)).max(axis=1))


def _evening(errors: Array, target: float, wraps: bool) -> Array:
    """The factors on the sizes of the cells that would give them all the same error, by the order of the spline."""
    each = target / np.sqrt(len(errors))
    ratios = (each / np.maximum(_envelope(errors, 0.5, wraps), 1e-30 * each)) ** (1 / (DEGREE + 0.5))
    return np.asarray(np.clip(ratios, _FINEST_RATIO, _COARSEST_RATIO))


def _ratios(sizes: Array, errors: Array, target: float, wraps: bool) -> Array:
    """The new size of each cell over its present one.

    A spline spreads an error over its neighbours, so a cell is not refined for what it has from a worse one. Where a
    few cells hold nearly all of the error, the field has an edge there, and they shrink faster.
    """
    ratios, own = _evening(errors, target, wraps), errors * (sizes > 1)
    ratios[(own < _envelope(own, 0.8, wraps) / 2) & (ratios < 1)] = 1.0
    if np.linalg.norm(errors) > target and own.any():
        worst = own > 0.7 * own.max()
        sharp = (np.sort(own)[-6:] ** 2).sum() > 0.8 * (own**2).sum() and len(own) > 12
        quick = np.clip((target / own.max()) ** 0.3, _RATIO_AT_A_PEAK, 0.8)
        ratios[worst] = np.minimum(ratios[worst], quick if sharp else 0.85)
    return ratios


def moved_knots(
    breaks: Array, wraps: bool, errors: Array, target: float, rough: Array | None, drift: Drift, cut: bool = False
) -> Array:
    """Breaks for which the errors should have the norm ``target``.

    A cell grows only as far as ``rough``, a second estimate of the errors, also allows. Without that, none grows.
    An axis that is ``cut`` from a longer one has interfaces at its ends.
    """
    length, sizes = int(breaks[-1]), np.diff(breaks)
    most = 1.0 if rough is None else np.maximum(_evening(_ROUGH_MARGIN * rough, target, wraps), 1.0)
    wanted = np.clip(sizes * np.minimum(_ratios(sizes, errors, target, wraps), most), 0.5, length / _FEWEST_CELLS)
    # Rounding would make a size of 1.2 into some cells of 2, and could skip a node even at a size of 1.
    wanted = np.where(wanted < 4, np.where(wanted < 2, np.minimum(wanted, 0.8), np.floor(wanted)), wanted)
    middles = breaks[:-1] + sizes / 2
    ahead = (middles[:, None] - middles + length / 2) % length - length / 2 if wraps else middles[:, None] - middles
    back, forth = (far * (abs(far) < _CELLS_AHEAD * wanted) for far in drift)
    wanted = (wanted + _SIZE_SLOPE * np.maximum(np.maximum(back - ahead, ahead - forth), 0)).min(axis=1)
    # The size varies linearly between the middles, so the number of cells up to a place is a sum of logarithms.
    ends = [np.interp(0, [middles[-1] - length, middles[0]], wanted[[-1, 0]])] * 2 if wraps else wanted[[0, -1]]
    at_ends = np.linalg.norm(np.r_[errors[:3], errors[3:][-3:]]) > max(0.8 * np.linalg.norm(errors), target)
    for side in (0, -1) if cut and at_ends else ():
        if (own := errors[[side, 1 + 3 * side]].max()) > errors.max() / 2:
            ends[side] = min(ends[side], max(sizes[side] * max((target / own) ** 2, _DEEPEST_END), 0.8))
            wanted = np.minimum(wanted, ends[side] + _SIZE_SLOPE * abs(middles + side * length))
    places, wanted = np.r_[0, middles, length], np.r_[ends[0], wanted, ends[1]]
    slopes = np.diff(wanted) / np.diff(places)
    slopes[abs(slopes) < 1e-12] = 1e-12
    counts = np.r_[0, np.cumsum(np.log1p(slopes * np.diff(places) / wanted[:-1]) / slopes)]
    marks = np.linspace(0, counts[-1], int(np.ceil(counts[-1])) + 1)[1:-1]
    stretch = np.searchsorted(counts, marks, "right") - 1
    travelled = wanted[stretch] * np.expm1(slopes[stretch] * (marks - counts[stretch])) / slopes[stretch]
    # A knot at a round number cuts its cells into few aligned blocks.
    grain = 2 ** np.floor(np.log2(np.maximum((wanted[stretch] + slopes[stretch] * travelled) / 16, 1)))
    knots = np.round((places[stretch] + travelled) / grain) * grain
    return np.unique(np.r_[0, np.clip(knots, 0, length), length].astype(np.int64))


class Misfit(NamedTuple):
    """How well a basis serves, in units of what is allowed.

    ``squares`` is the squared error on each of its cells, ``rough`` the estimate of that by ``Axis.roughness``, and
    ``sizes`` the norm of the coefficients of each function.
    """

    squares: Array
    rough: Array
    sizes: Array
    drift: Drift = (0.0, 0.0)

    def over(self, tolerances: Array | float) -> "Misfit":
        return Misfit(self.squares / tolerances**2, self.rough / tolerances**2, self.sizes)

    @property
    def error(self) -> float:
        return math.sqrt(float(self.squares.sum()))


class BasisLimits(NamedTuple):
    """The most functions that fit in memory, and the highest frequency before waves give way to splines."""

    size: int
    reach: int = MOST_REACH


class TooLargeError(Exception):
    """The basis that is needed would not fit in memory."""


@functools.lru_cache(maxsize=8)
def _waves(length: int, reach: int) -> Axis:
    return Waves(length, reach)


def axis_from_description(length: int, wraps: bool, description: Array) -> Axis:
    """The axis that has this ``description``."""
    if len(cuts := np.flatnonzero(np.diff(description) == 0)):
        parts = [own - own[0] for own in np.split(description, cuts + 1)]
        pieces = [_build_axis(int(own[-1]), False, own, BasisLimits(len(own) + DEGREE)) for own in parts]
        return _join_pieces(pieces, wraps)
    if len(description) > 1:
        return Splines(description, wraps)
    return Nodes(length, wraps) if description[0] < 0 else _waves(length, int(description[0]))


def axes_from_descriptions(problem: Problem, descriptions: Sequence[Array]) -> list[Axis]:
    axes = zip(problem.shape, problem.boundary, descriptions, strict=True)
    return [axis_from_description(length, low.law.wraps, own.astype(np.int64)) for length, (low, _), own in axes]


def _even_breaks(length: int, cells: int) -> Array:
    grain = 1 << max((length // (8 * cells)).bit_length() - 1, 0)
    return np.unique(np.append(np.arange(cells) * length // cells // grain * grain, length))


def _build_axis(length: int, wraps: bool, description: Array, limits: BasisLimits) -> Axis:
    size = 2 * int(description[0]) + 1 if len(description) == 1 else len(description) - 1 + DEGREE * (not wraps)
    if length <= _SHORTEST or size > _NEARLY_ALL * length:
        description, size = np.array([-1]), length
    if size > limits.size:
        raise TooLargeError
    return axis_from_description(length, wraps, description)


def _join_pieces(pieces: Sequence[Axis], wraps: bool) -> Axis:
    whole = Pieces(pieces, wraps)
    return Nodes(whole.length, wraps) if all(piece.complete for piece in pieces) else whole


def _spans(length: int, interfaces: Sequence[int]) -> list[tuple[int, int]]:
    """The first node of each piece, and its length."""
    return [(start, stop - start) for start, stop in itertools.pairwise([0, *interfaces, length])]


def first_axis(length: int, wraps: bool, limits: BasisLimits, interfaces: Sequence[int] = ()) -> Axis:
    if interfaces:
        spans = [(own, max(_FIRST_CELLS * own // length, 4)) for _, own in _spans(length, interfaces)]
        return _join_pieces([_build_axis(own, False, _even_breaks(own, cells), limits) for own, cells in spans], wraps)
    return _build_axis(length, wraps, np.array([_FIRST_REACH]) if wraps else _even_breaks(length, _FIRST_CELLS), limits)


def graded_axis(
    length: int, wraps: bool, edges: Mapping[int, float], limits: BasisLimits, interfaces: Sequence[int] = ()
) -> Axis:
    """Splines whose cells shrink towards each of these ``edges``, down to the size that it has."""
    pieces = []
    for start, own in _spans(length, interfaces):
        shifted, closed = {edge - start: size for edge, size in edges.items()}, wraps and not interfaces
        breaks = _graded_breaks(own, closed, shifted, max(_FIRST_CELLS * own // length, 4))
        pieces.append(_build_axis(own, closed, breaks, limits))
    return _join_pieces(pieces, wraps) if interfaces else pieces[0]


def _graded_breaks(length: int, wraps: bool, edges: Mapping[int, float], cells: int) -> Array:
    laps = np.arange(-wraps, 1 + wraps) * length
    marks, least, breaks = np.add.outer([*edges], laps), np.array([*edges.values()])[:, None], [0]
    while (place := breaks[-1]) < length:
        gaps = np.where(marks <= place, place - marks, (marks - place - 1) / (1 + _GRADING))
        size = int(min(np.maximum(_GRADING * gaps, least).min(), length / cells))
        grain = 1 << max(size.bit_length() - 4, 0)
        breaks.append(min((place + max(size, 1)) // grain * grain, length))
    return np.array(breaks)


def _next_reach(misfit: Misfit, target: float) -> int:
    """Where the spectrum, continued at its present slope, would leave the error ``target``."""
    powers = (misfit.sizes[1:] ** 2).reshape(-1, 2).sum(axis=1)
    tails, reach = np.sqrt(np.cumsum(powers[::-1])[::-1]) + 1e-17 * np.linalg.norm(misfit.sizes) + 1e-300, len(powers)
    edge = tails[-min(2, reach)]
    if misfit.error <= target:
        enough = np.flatnonzero(tails * misfit.error <= target * edge)
        return min(max(int(enough[0]) + 2, 2), reach) if len(enough) else reach
    span = max(reach // 3, 1)
    slope = math.log(tails[max(reach - 2 - span, 0)] / edge) / span
    more = math.log(misfit.error / target) / max(slope, 1e-3)
    return reach + math.ceil(min(max(more, reach / 8 + 1), reach + 4))


def adapt_axis(
    axis: Axis, misfit: Misfit, target: float, limits: BasisLimits, coarsen: bool = False, cut: bool = False
) -> Axis:
    """A basis whose error should be ``target``. With ``coarsen`` it may be coarser in places."""
    length, wraps = axis.length, axis.wraps
    if isinstance(axis, Waves):
        reach = _next_reach(misfit, target)
        if reach <= limits.reach or 2 * reach > _NEARLY_ALL * length:
            return _build_axis(length, wraps, np.array([reach if coarsen else max(reach, axis.reach)]), limits)
        return _build_axis(length, wraps, _even_breaks(length, 2 * axis.reach), limits)
    if axis.complete:
        return axis
    if isinstance(axis, Pieces):
        pieces = []
        for piece, cells, own in zip(axis.pieces, axis.own_cells, axis.functions, strict=True):
            part = Misfit(misfit.squares[cells], misfit.rough[cells], misfit.sizes[own], misfit.drift)
            aim = target * math.sqrt(len(part.squares) / len(misfit.squares))
            pieces.append(adapt_axis(piece, part, aim, limits, coarsen, True) if coarsen or part.error > aim else piece)
        return _join_pieces(pieces, wraps)
    rough = np.sqrt(misfit.rough) if coarsen else None
    breaks = moved_knots(axis.breaks, wraps, np.sqrt(misfit.squares), target, rough, misfit.drift, cut)
    return _build_axis(length, wraps, breaks, limits)


def fit_axis(axis: Axis, needs: Sequence[Callable[[Axis], Misfit]], limits: BasisLimits, coarsen: bool = False) -> Axis:
    """``axis``, refined until the errors of all ``needs`` together are within 1, or stop falling."""
    for attempt in range(_MOST_FITS):
        if axis.complete or not needs:
            break
        parts = [need(axis) for need in needs]
        worst = max(parts, key=lambda part: part.error)
        squares, rough = np.sum([part[:2] for part in parts], axis=0)
        misfit = Misfit(squares, rough, worst.sizes)
        if misfit.error <= 1:
            break
        axis = adapt_axis(axis, misfit, 0.4, limits, coarsen and attempt < _MOST_FITS // 2)
    return axis
