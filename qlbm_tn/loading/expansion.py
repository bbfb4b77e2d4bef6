"""A coefficient, such as a velocity component, as a short sum of products of functions of one coordinate.

Short axes keep their nodes in place of a series. On the others the series is fitted to nodes near Chebyshev points.
The fit is a projection of known norm, so its error follows from that of the best polynomial, which Jackson's theorem
bounds by the derivatives along each axis: E_n <= (pi/2)^k max|f^(k)| / ((n + 1) n ... (n - k + 2)) on [-1, 1].
"""

import functools
import heapq
import itertools
import math
import operator
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.backends.linalg import outer_products
from qlbm_tn.expression.enclosure import MOST_TERMS, exact, magnitude, span, taylor_along, value_at
from qlbm_tn.expression.evaluation import peak, whole_grid
from qlbm_tn.expression.tree import Node, as_node, separate
from qlbm_tn.loading.bounded import NotFiniteError, taylor_blocks
from qlbm_tn.problem.sources import QUICK_SCAN, Formula, Source, probes, tiles
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.kronecker import along_each

_MOST_TABLE, _MOST_SAMPLES, _MOST_TERMS, _FEW_BOXES, _MOST_BOXES = 2**12, 2**22, 512, 100, 2000
# A series has settled when its last terms are below this part of the field. One that errs by more than _ROUGH is void.
_SETTLED, _ROUGH = 1e-14, 1e-9
_MOST_CELLS, _JUMP = 2**13, 1e-2
MOST_PRODUCTS = 160
# The products of a formula that add up to more than this cancel, and their rounding would show.
_LARGE = 100.0
# The products of an interpolant that are below this part of it are left out.
_LEAST = 1e-14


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
    angles = np.pi * (np.arange(count) + 0.5) / count
    return np.unique(np.round((length - 1) * (1 - np.cos(angles)) / 2).astype(np.int64))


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
        nodes = [_nodes(n, terms[axis]) if axis in terms else np.arange(n) for axis, n in enumerate(shape)]
        if math.prod(map(len, nodes)) > 4 * _MOST_SAMPLES or max(terms.values(), default=0) > _MOST_TERMS:
            return None
        values, errors = source.measured(np.ix_(*nodes), source.accuracy)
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
        if not (terms and isinstance(source, Formula)) or math.prod(source.shape) <= _MOST_SAMPLES:  # a visit is quick
            break
        misfit = float(abs(along_each(matrices, coefficients) - values).max()) + 8 * UNIT_ROUNDOFF * size
        norms = {axis: _projection_norm(fit, shape[axis]) for axis, fit in fits.items()}
        whole = math.prod(norms.values())
        room = min((4 * _MOST_SAMPLES / values.size) ** (1 / len(terms)), _MOST_TERMS / max(terms.values()))
        most = 1 if source.scannable else 2 ** int(math.log2(room))  # by so much the terms may still be multiplied
        aim = min(source.accuracy, _ROUGH / 1e3) * size
        slopes = slopes or {k: _taylor_bounds(source, k, (n, most * n), aim) for k, n in terms.items()}
        tails = sum((1 + norms[axis]) * _best_error(slopes[axis], terms[axis]) for axis in terms)
        error = whole * (misfit + found.error) + whole / min(norms.values()) * tails
        if error <= _ROUGH * size:
            return found._replace(error=error)
        # Jackson's bound falls quickly with more terms, which is worth trying where no visit can take its place.
        if most == 1 or not sum(_best_error(slopes[k], most * n) for k, n in terms.items()) < _ROUGH * size:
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
def _taylor_bounds(source: Formula, axis: int, terms: tuple[int, int], aim: float) -> Array:
    """Along ``axis``, anywhere on the grid. They are refined until a polynomial is within ``aim``.

    It has the first number of ``terms``, or the second if a few boxes are not enough.
    """
    shape = source.shape

    def bounds(box: Sequence[tuple[float, float]]) -> Array:
        series = taylor_along(source.tree, [span(*ends) for ends in box], axis, (shape[axis] - 1) / 2, MOST_TERMS)
        return np.array([magnitude(term) for term in series[1:]] if series else [math.inf] * (MOST_TERMS - 1))

    whole = tuple((0.0, length - 1.0) for length in shape)
    counter = itertools.count()
    heap = [(-math.inf, next(counter), whole, bounds(whole))]
    while True:
        best, count = np.max([entry[3] for entry in heap], axis=0), terms[len(heap) > _FEW_BOXES]
        if _best_error(best, count) <= aim or len(heap) >= _MOST_BOXES:
            return np.asarray(best)
        for _, _, box, _ in [heapq.heappop(heap) for _ in range(1 + len(heap) // 4)]:
            cut = max(source.tree.axes, key=lambda k: (box[k][1] - box[k][0]) / shape[k])
            for ends in ((box[cut][0], sum(box[cut]) / 2), (sum(box[cut]) / 2, box[cut][1])):
                half = (*box[:cut], ends, *box[cut + 1 :])
                heapq.heappush(heap, (-_best_error(found := bounds(half), terms[0]), next(counter), half, found))


def _checked(source: Source, found: Interpolant, size: float) -> Interpolant | None:
    """With its error measured at every node or, on a grid too large for that, at some."""
    error = 0.0
    meshes = tiles(source.shape) if source.scannable else [probes(source.shape)]
    if isinstance(source, Formula) and not source.scannable:  # a narrow pulse would slip between the others
        top = peak(source.tree, whole_grid(source.shape)).node
        meshes = [*meshes, np.ix_(*(np.array([node]) for node in top))]
    for mesh in meshes:
        lines = enumerate(zip(mesh, source.shape, found.coefficients.shape, strict=True))
        rows = {
            axis: _vandermonde(nodes, length, count) if axis in found.series else np.eye(count)[nodes.ravel() % count]
            for axis, (nodes, length, count) in lines
        }
        values, errors = source.measured(mesh, source.accuracy)
        error = max(error, float((abs(along_each(rows, found.coefficients) - values) + errors).max()))
        if error > _ROUGH * size:
            return None
    error += 16 * UNIT_ROUNDOFF * size
    return found._replace(error=error if source.scannable else 2 * error, proved=source.scannable)


@functools.lru_cache(maxsize=4)
def _vandermonde_at(points: bytes, terms: int) -> Array:
    return chebyshev.chebvander(np.frombuffer(points), terms - 1)


@dataclass(frozen=True, eq=False)
class Line:
    """On a cell of n nodes the variable is (x - middle) / (n / 2). A table of values has cells of one node."""

    breaks: Array
    coefficients: Array  # (cell, degree)
    error: float = 0.0  # its distance, at any node, from the function that it stands for

    @property
    def terms(self) -> int:
        return self.coefficients.shape[1]

    @functools.cached_property
    def largest(self) -> float:
        """A bound on its size."""
        return float(abs(self.coefficients).sum(axis=1).max())

    @functools.cached_property
    def rounding(self) -> float:
        """A bound on the error of ``at``."""
        return 2 * UNIT_ROUNDOFF * float((abs(self.coefficients) @ (1 + np.arange(self.terms) ** 2)).max())

    def at(self, anchors: Array, offsets: Array) -> Array:
        """At points that lie in the same cell as their anchors."""
        cells = np.searchsorted(self.breaks, anchors, "right") - 1
        if self.terms == 1:
            return self.coefficients[cells, 0]
        xi = (2 * (anchors - self.breaks[cells] + offsets) + 1) / np.diff(self.breaks)[cells] - 1
        if len(self.coefficients) == 1:  # the lines of one interpolant are read at the same points in turn
            return _vandermonde_at(xi.tobytes(), self.terms) @ self.coefficients[0]
        return np.einsum("pk,pk->p", chebyshev.chebvander(xi, self.terms - 1), self.coefficients[cells])

    def jumps(self, least: float = _JUMP) -> list[int]:
        """The first nodes of those cells that do not continue the one before, by a part ``least`` of its size."""
        starts, zeros = self.breaks[1:-1], np.zeros(len(self.breaks) - 2)
        gaps = abs(self.at(starts, zeros) - self.at(starts - 1, zeros + 1))
        return starts[gaps > least * self.largest].tolist()

    def trimmed(self) -> "Line":
        """Without the high degrees that are below rounding."""
        tails = np.append(np.cumsum(abs(self.coefficients[:, ::-1]), axis=1).max(axis=0)[::-1], 0.0)
        terms = max(int(np.argmax(tails <= 2 * UNIT_ROUNDOFF * self.largest)), 1)
        return Line(self.breaks, self.coefficients[:, :terms], self.error + float(tails[terms]))


@functools.lru_cache(maxsize=256)
def line_of(tree: Node, length: int) -> Line | None:
    """A function of x to rounding, with a proved error. None if it is too rough, or not finite."""
    try:
        blocks = taylor_blocks(tree, length, 0.0, _MOST_CELLS)
    except NotFiniteError:
        return None
    if not blocks:
        return None
    terms = max(len(block.piece.coefficients) for block in blocks)
    powers = np.array([np.pad(own, (0, terms - len(own))) for own in (block.piece.coefficients for block in blocks)])
    conversion = np.array([np.pad(chebyshev.poly2cheb(row), (0, terms))[:terms] for row in np.eye(terms)])
    error = max(block.error for block in blocks) + 4 * UNIT_ROUNDOFF * float(abs(powers).sum(axis=1).max())
    return Line(np.array([*(block.piece.start for block in blocks), length]), powers @ conversion, error).trimmed()


class Product(NamedTuple):
    scale: float
    lines: dict[int, Line]  # by axis, with time after those of the grid. The product is constant along the others.

    @property
    def largest(self) -> float:
        return abs(self.scale) * math.prod(line.largest for line in self.lines.values())

    def doubt(self, rounded: bool) -> float:
        """What the errors of its lines add up to, or else their rounding."""
        shares = [(line.rounding if rounded else line.error) / line.largest for line in self.lines.values()]
        return self.largest * math.expm1(sum(shares))


class Expansion(NamedTuple):
    products: list[Product]
    error: float  # at any node and step
    proved: bool = True

    @property
    def largest(self) -> float:
        return sum(product.largest for product in self.products)

    @property
    def evaluation_error(self) -> float:
        """``error``, with the rounding of the values of its lines."""
        return self.error + sum(product.doubt(rounded=True) for product in self.products)


_KNOWN: weakref.WeakKeyDictionary[Source, Expansion | None] = weakref.WeakKeyDictionary()


def expand(source: Source) -> Expansion | None:
    """To about rounding. None if that takes more than ``MOST_PRODUCTS`` products, or if they are too rough."""
    if source not in _KNOWN:
        found = _separated(source) or _factored(source) if isinstance(source, Formula) else None
        _KNOWN[source] = found or _interpolated(source)
    return _KNOWN[source]


def _factors(tree: Node) -> list[Node]:
    if tree.op == "neg":
        return [as_node(-1), *_factors(tree.args[0])]
    return [factor for arg in tree.args for factor in _factors(arg)] if tree.op == "mul" else [tree]


def _factored(source: Formula) -> Expansion | None:
    """A product of formulas that share no coordinate, each of which has far fewer nodes than the whole."""
    groups: list[Node] = []
    for factor in _factors(source.tree):
        sharing = [group for group in groups if group.axes & factor.axes or not (group.axes and factor.axes)]
        joined = sharing if factor.axes else sharing[:1]
        groups = [group for group in groups if group not in joined] + [functools.reduce(operator.mul, joined, factor)]
    if len(groups) < 2:
        return None
    total = Expansion([Product(1.0, {})], 0.0)
    for group in groups:
        own = tuple(length if axis in group.axes else 1 for axis, length in enumerate(source.shape))
        part = expand(Formula(source.key, own, None, group))
        if part is None or len(part.products) * len(total.products) > MOST_PRODUCTS:
            return None
        products = [Product(a.scale * b.scale, a.lines | b.lines) for a in total.products for b in part.products]
        error = total.error * (part.largest + part.error) + total.largest * (part.error + UNIT_ROUNDOFF * part.largest)
        total = Expansion(products, error, total.proved and part.proved)
    return total if total.largest < _LARGE else None


@exact()
def _separated(source: Formula) -> Expansion | None:
    terms = separate(source.tree, len(source.shape))
    if terms is None:
        return None
    constants: dict[tuple[Node, ...], list[Node]] = {}
    for constant, factors in terms:
        constants.setdefault(factors, []).append(constant)
    products, error = [], 0.0
    for factors, parts in constants.items():
        found = {k: line_of(tree.on_first_axis(), source.shape[k]) for k, tree in enumerate(factors) if tree.axes}
        lines = {axis: line for axis, line in found.items() if line and 1e-100 < line.largest < 1e100}
        ball = sum(value_at(part, ()) for part in parts[1:]) + value_at(parts[0], ())
        if len(lines) < len(found) or not magnitude(ball) < 1e100:
            return None
        product = Product(float(ball), lines)
        error += Product(magnitude(ball - float(ball)), lines).largest + product.doubt(rounded=False)
        products += [product] * bool(product.scale)
    expansion = Expansion(products, error)
    return expansion if len(products) <= MOST_PRODUCTS and expansion.largest < _LARGE else None


def _interpolated(source: Source) -> Expansion | None:
    found = interpolant(source)
    if found is None:
        return None
    tensor = found.coefficients
    size, least = float(abs(tensor).max()), max(_LEAST, source.accuracy)
    products: list[Product] = []
    rest = tensor.copy()
    for axis in found.series:  # the proof may have taken far more terms than the field has
        sizes = abs(tensor).max(axis=tuple({*range(tensor.ndim)} - {axis}))
        tensor = tensor.take(range(1 + np.flatnonzero(sizes >= min(least / 4 * size, sizes.max()))[-1]), axis)
    kept = tuple(map(slice, tensor.shape))
    for *vectors, last in outer_products(tensor, least * float(np.linalg.norm(tensor))):
        if not (scale := float(np.linalg.norm(last))):
            continue
        vectors.append(last / scale)
        if len(products) == MOST_PRODUCTS:
            return None
        rest[kept] -= scale * math.prod(np.ix_(*vectors))
        lines = {}
        for axis, vector in enumerate(vectors):
            length = source.shape[axis]
            if axis in found.series:
                lines[axis] = Line(np.array([0, length]), vector[None])
            elif len(vector) > 1:
                lines[axis] = Line(np.arange(length + 1), vector[:, None])
            else:
                scale *= float(vector[0])
        products.append(Product(scale, lines))
    error = found.error + float(abs(rest).sum(axis=tuple(found.series)).max()) + 8 * UNIT_ROUNDOFF * size
    return Expansion(products, error + sum(product.doubt(rounded=False) for product in products), found.proved)
