"""A smooth field that does not separate, as a Chebyshev series in all its coordinates at once.

Short axes keep their nodes in place of a series. On the others the series is fitted to nodes near Chebyshev points.
The fit is a projection of known norm, so its error follows from that of the best polynomial, which Jackson's theorem
bounds by the derivatives along each axis: E_n <= (pi/2)^k max|f^(k)| / ((n + 1) n ... (n - k + 2)) on [-1, 1].
"""

import heapq
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.expression.enclosure import MOST_TERMS, exact, magnitude, span, taylor_along
from qlbm_tn.expression.evaluation import peak, whole_grid
from qlbm_tn.problem.sources import QUICK_SCAN, Formula, Source, probes, tiles
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.kronecker import along_each

_MOST_TABLE, _MOST_SAMPLES, _MOST_TERMS, _MOST_BOXES = 2**12, 2**22, 512, 2000
# A series has settled when its last terms are below this part of the field. One that errs by more than _ROUGH is void.
_SETTLED, _ROUGH = 1e-14, 1e-9


class Interpolant(NamedTuple):
    """``coefficients`` has a degree on each axis in ``series``, and a node on the others."""

    coefficients: Array
    series: frozenset[int]
    error: float  # at any node
    proved: bool


def _vandermonde(nodes: Array, length: int, terms: int) -> Array:
    return chebyshev.chebvander((2 * nodes.ravel() + 1) / length - 1, terms - 1)


def _nodes(length: int, terms: int) -> Array:
    count = 3 * terms // 2
    return np.unique(
        np.round((length - 1) * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2).astype(np.int64)
    )


def interpolant(source: Source) -> Interpolant | None:
    """None if the field is too rough for a series, and too large for a table."""
    if isinstance(source, Formula) and math.prod(source.varying) > QUICK_SCAN and min(source.shape) <= _MOST_TABLE:
        return _interpolant(source, _MOST_TERMS) or _interpolant(source, _MOST_TABLE)  # tables would take longer
    return _interpolant(source, _MOST_TABLE)


def _interpolant(source: Source, longest_table: int) -> Interpolant | None:
    shape = source.varying if isinstance(source, Formula) else source.shape
    terms = {axis: 16 for axis, length in enumerate(shape) if length > longest_table}
    while math.prod(64 if axis in terms else length for axis, length in enumerate(shape)) > _MOST_SAMPLES:
        if len(terms) == len(shape):
            break
        terms[max(set(range(len(shape))) - set(terms), key=shape.__getitem__)] = 16
    slopes: dict[int, Array] = {}
    while True:
        nodes = [
            _nodes(length, terms[axis]) if axis in terms else np.arange(length) for axis, length in enumerate(shape)
        ]
        if math.prod(map(len, nodes)) > 4 * _MOST_SAMPLES or max(terms.values(), default=0) > _MOST_TERMS:
            return None
        values, errors = source.measured(np.ix_(*nodes), 8 * UNIT_ROUNDOFF)
        values = np.broadcast_to(values, [*map(len, nodes)])
        matrices = {axis: _vandermonde(nodes[axis], shape[axis], count) for axis, count in terms.items()}
        if any(len(matrix) < matrix.shape[1] for matrix in matrices.values()):
            return None
        fits = {axis: np.linalg.pinv(matrix, 1e-30) for axis, matrix in matrices.items()}
        coefficients, size = along_each(fits, values), float(abs(values).max())
        noise = max(_SETTLED * size, float(errors.max()))
        rough = [axis for axis in terms if abs(coefficients.take(range(-4, 0), axis)).max() > noise]
        if rough:
            terms |= {axis: 2 * terms[axis] for axis in rough}
            continue
        found = Interpolant(coefficients, frozenset(terms), float(errors.max()), True)
        if (
            not (terms and isinstance(source, Formula)) or math.prod(source.shape) <= _MOST_SAMPLES
        ):  # a visit is quicker
            break
        misfit = float(abs(along_each(matrices, coefficients) - values).max()) + 8 * UNIT_ROUNDOFF * size
        norms = {axis: _projection_norm(fit, shape[axis]) for axis, fit in fits.items()}
        whole = math.prod(norms.values())
        slopes = slopes or {axis: _taylor_bounds(source, axis, terms[axis], 1e-15 * size) for axis in terms}
        tails = sum((1 + norms[axis]) * _best_error(slopes[axis], terms[axis]) for axis in terms)
        error = whole * (misfit + found.error) + whole / min(norms.values()) * tails
        if error <= _ROUGH * size:
            return found._replace(error=error)
        # Jackson's bound falls quickly with more terms, which is worth trying where no visit can take its place.
        doubled = 2 ** len(terms) * values.size <= 4 * _MOST_SAMPLES and 2 * max(terms.values()) <= _MOST_TERMS
        if source.scannable or not doubled or not tails < 1e-3 * size:
            break
        terms = {axis: 2 * count for axis, count in terms.items()}
    return _checked(source, found, size) if terms else found


def _projection_norm(fit: Array, length: int) -> float:
    """How far the fit can magnify values. Four Chebyshev points a term see a polynomial to within 9%."""
    points = chebyshev.chebpts1(4 * len(fit))
    return 1.09 * float(abs(chebyshev.chebvander(points * (1 - 1 / length), len(fit) - 1) @ fit).sum(axis=1).max())


def _best_error(taylor_bounds: Array, terms: int) -> float:
    """Jackson's bound on the error of the best polynomial, from bounds on the Taylor coefficients from the first on."""
    orders = range(1, min(terms, len(taylor_bounds) + 1))
    return min((np.pi / 2) ** k / math.comb(terms, k) * float(taylor_bounds[k - 1]) for k in orders)


@exact()
def _taylor_bounds(source: Formula, axis: int, terms: int, aim: float) -> Array:
    """Along ``axis``, anywhere on the grid. They are refined until a polynomial of so many terms is within ``aim``."""
    shape = source.shape

    def bounds(box: Sequence[tuple[float, float]]) -> Array:
        series = taylor_along(source.tree, [span(*ends) for ends in box], axis, (shape[axis] - 1) / 2, MOST_TERMS)
        return np.array([magnitude(term) for term in series[1:]] if series else [math.inf] * (MOST_TERMS - 1))

    whole = tuple((0.0, length - 1.0) for length in shape)
    counter = itertools.count()
    heap = [(-math.inf, next(counter), whole, bounds(whole))]
    while _best_error(best := np.max([entry[3] for entry in heap], axis=0), terms) > aim and len(heap) < _MOST_BOXES:
        for _, _, box, _ in [heapq.heappop(heap) for _ in range(1 + len(heap) // 4)]:
            cut = max(source.tree.axes, key=lambda k: (box[k][1] - box[k][0]) / shape[k])
            for ends in ((box[cut][0], sum(box[cut]) / 2), (sum(box[cut]) / 2, box[cut][1])):
                half = (*box[:cut], ends, *box[cut + 1 :])
                heapq.heappush(heap, (-_best_error(found := bounds(half), terms), next(counter), half, found))
    return np.asarray(best)


def _checked(source: Source, found: Interpolant, size: float) -> Interpolant | None:
    """With its error measured at every node or, on a grid too large for that, at some."""
    error = 0.0
    meshes = tiles(source.shape) if source.scannable else [probes(source.shape)]
    if isinstance(source, Formula) and not source.scannable:  # a narrow pulse would slip between the others
        top = peak(source.tree, whole_grid(source.shape)).node
        meshes = [*meshes, np.ix_(*(np.array([node]) for node in top))]
    for mesh in meshes:
        rows = {
            axis: _vandermonde(nodes, length, count) if axis in found.series else np.eye(count)[nodes.ravel() % count]
            for axis, (nodes, length, count) in enumerate(
                zip(mesh, source.shape, found.coefficients.shape, strict=True)
            )
        }
        values, errors = source.measured(mesh, 8 * UNIT_ROUNDOFF)
        error = max(error, float((abs(along_each(rows, found.coefficients) - values) + errors).max()))
        if error > _ROUGH * size:
            return None
    error += 16 * UNIT_ROUNDOFF * size
    return found._replace(error=error if source.scannable else 2 * error, proved=source.scannable)
