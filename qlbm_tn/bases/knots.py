"""Where the knots of a spline should go, given the error on each of its cells."""

import numpy as np

from qlbm_tn.bases.splines import DEGREE
from qlbm_tn.support.floats import Array

# The size of a cell may change by this much for each node of distance.
_GRADING = 0.35
_FINEST_RATIO, _COARSEST_RATIO, _RATIO_AT_A_PEAK = 1 / 3, 2.5, 1 / 8
_FEWEST_CELLS = 4
# The estimate from the highest derivative falls short for the shortest waves.
_ROUGH_MARGIN = 3.0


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


def moved_knots(breaks: Array, wraps: bool, errors: Array, target: float, rough: Array | None) -> Array:
    """Breaks for which the errors should have the norm ``target``.

    A cell grows only as far as ``rough``, a second estimate of the errors, also allows. Without that, none grows.
    """
    length, sizes = int(breaks[-1]), np.diff(breaks)
    most = 1.0 if rough is None else np.maximum(_evening(_ROUGH_MARGIN * rough, target, wraps), 1.0)
    wanted = np.clip(sizes * np.minimum(_ratios(sizes, errors, target, wraps), most), 0.5, length / _FEWEST_CELLS)
    # Rounding would make a size of 1.2 into some cells of 2, and could skip a node even at a size of 1.
    wanted = np.where(wanted < 4, np.where(wanted < 2, np.minimum(wanted, 0.8), np.floor(wanted)), wanted)
    middles = breaks[:-1] + sizes / 2
    gaps = abs(middles - middles[:, None])
    wanted = (wanted + _GRADING * (np.minimum(gaps, length - gaps) if wraps else gaps)).min(axis=1)

    # The size varies linearly between the middles, so the number of cells up to a place is a sum of logarithms.
    ends = [np.interp(0, [middles[-1] - length, middles[0]], wanted[[-1, 0]])] * 2 if wraps else wanted[[0, -1]]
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
