"""A coefficient, such as a velocity component, as a short sum of products of functions of one coordinate."""

import functools
import math
import operator
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.backends.linalg import svd
from qlbm_tn.expression.enclosure import exact, magnitude, value_at
from qlbm_tn.expression.tree import Node, as_node, separate
from qlbm_tn.loading.interpolation import interpolant
from qlbm_tn.loading.piecewise import NotFiniteError, taylor_blocks
from qlbm_tn.problem.sources import Formula, Source
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

_MOST_CELLS, _JUMP = 2**13, 1e-2
MOST_PRODUCTS = 160
# The products of a formula that add up to more than this cancel, and their rounding would show.
_LARGE = 100.0
# The products of an interpolant that are below this part of it are left out.
_LEAST = 1e-14


@functools.lru_cache(maxsize=4)
def _vandermonde(points: bytes, terms: int) -> Array:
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
            return _vandermonde(xi.tobytes(), self.terms) @ self.coefficients[0]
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
    powers = np.array(
        [np.pad(block.piece.coefficients, (0, terms - len(block.piece.coefficients))) for block in blocks]
    )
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
        _KNOWN[source] = (
            _separated(source) or _factored(source) if isinstance(source, Formula) else None
        ) or _interpolated(source)
    return _KNOWN[source]


def _factors(tree: Node) -> list[Node]:
    if tree.op == "neg":
        return [as_node(-1), *_factors(tree.args[0])]
    return [factor for arg in tree.args for factor in _factors(arg)] if tree.op == "mul" else [tree]


def _factored(source: Formula) -> Expansion | None:
    """A product of formulas that share no coordinate, each of which has far fewer nodes than the whole."""
    groups: list[Node] = []
    for factor in _factors(source.tree):
        joined = [group for group in groups if group.axes & factor.axes or not (group.axes and factor.axes)][
            : None if factor.axes else 1
        ]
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
        found = {
            axis: line_of(tree.on_first_axis(), source.shape[axis]) for axis, tree in enumerate(factors) if tree.axes
        }
        lines = {axis: line for axis, line in found.items() if line and 1e-100 < line.largest < 1e100}
        ball = sum(value_at(part, ()) for part in parts[1:]) + value_at(parts[0], ())
        if len(lines) < len(found) or not magnitude(ball) < 1e100:
            return None
        error += Product(magnitude(ball - float(ball)), lines).largest + Product(float(ball), lines).doubt(
            rounded=False
        )
        products += [Product(float(ball), lines)] * bool(float(ball))
    expansion = Expansion(products, error)
    return expansion if len(products) <= MOST_PRODUCTS and expansion.largest < _LARGE else None


def _interpolated(source: Source) -> Expansion | None:
    found = interpolant(source)
    if found is None:
        return None
    tensor = found.coefficients
    size = float(abs(tensor).max())
    products: list[Product] = []
    rest = tensor.copy()
    for axis in found.series:  # the proof may have taken far more terms than the field has
        sizes = abs(tensor).max(axis=tuple({*range(tensor.ndim)} - {axis}))
        tensor = tensor.take(range(1 + np.flatnonzero(sizes >= min(_LEAST / 4 * size, sizes.max()))[-1]), axis)
    kept = tuple(map(slice, tensor.shape))
    for scale, vectors in _outer_products(tensor, _LEAST * float(np.linalg.norm(tensor))):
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


def _outer_products(tensor: Array, least: float) -> Iterator[tuple[float, list[Array]]]:
    """Terms that add up to ``tensor``, by one SVD inside another, leaving out those of a norm below ``least``."""
    if tensor.ndim == 1:
        if (size := float(np.linalg.norm(tensor))) > least:
            yield size, [tensor / size]
        return
    left, values, right = svd(tensor.reshape(len(tensor), -1))
    for rank in np.flatnonzero(values > least):
        for scale, others in _outer_products(values[rank] * right[rank].reshape(tensor.shape[1:]), least):
            yield scale, [left[:, rank], *others]
