"""A function of one coordinate as a Chebyshev series on each of some cells, which Gauss rules sum exactly."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.expression.tree import Node
from qlbm_tn.loading.piecewise import NotFiniteError, taylor_blocks
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

_MOST_CELLS, _JUMP = 2**13, 1e-2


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
