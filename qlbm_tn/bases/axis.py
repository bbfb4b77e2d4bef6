"""What every basis of an axis offers. Its functions are orthonormal over the nodes, and polynomials on its cells.

An operator on the axis becomes a matrix in the basis and a ``Leak``, which is all that the matrix leaves out.
"""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.linalg import triangle
from qlbm_tn.loading.expansion import Line
from qlbm_tn.support.floats import Array, allowance, to_host
from qlbm_tn.tensor.mosaic import Mosaic, Rule, rule


class Leak:
    """A map from coefficients to weighted values at Gauss points, which lie in these ``cells`` of ``count``."""

    def __init__(self, rows: Array, cells: Array, count: int) -> None:
        self._rows, self._cells, self._count = rows, cells, count
        self._factor: Array | None = None

    @staticmethod
    def joined(parts: Sequence[tuple["Leak", Array, int]], count: int) -> "Leak":
        """Of leaks on different cells, each with a matrix that gives its coefficients, and with its first cell."""
        rows = np.vstack([leak._rows @ matrix for leak, matrix, _ in parts])
        return Leak(rows, np.concatenate([leak._cells + first for leak, _, first in parts]), count)

    def factor(self, xp: Any) -> Array:
        """A small matrix on the host whose images have the same norms. The first call works it out with ``xp``."""
        if self._factor is None:
            self._factor = to_host(triangle(xp.asarray(self._rows)))
        return self._factor

    def gram(self, weights: Array, columns: slice) -> Array:
        """The matrix of the squared norm of the images under these ``columns``, with a weight for each cell."""
        rows = self._rows[:, columns] * np.sqrt(weights[self._cells])[:, None]
        return rows.T @ rows

    def squares(self, columns: Array) -> Array:
        """The squared norm of the images of ``columns`` on each cell."""
        return np.bincount(self._cells, ((self._rows @ columns) ** 2).sum(axis=1), self._count)


class Projected(NamedTuple):
    matrix: Array
    leak: Leak | None


class Differences(NamedTuple):
    """(g(x - 1) - 2 g(x) + g(x + 1)) / 2 and (g(x - 1) - g(x + 1)) / 2, side by side.

    Beyond a face, g repeats its last value. An axis with faces has two more columns, for an amount on its first node
    and on its last. The last columns act on the ``jumps`` of g at any interfaces, first for one difference and then for
    the other. ``rounding`` bounds the error of each column, and so for the others of that name.
    """

    matrix: Array
    rounding: Array
    leak: Leak | None = None
    mean: Array | None = None  # the row that gives the constant part of the leak
    flux: Leak | None = None  # the running sum of the rest
    flux_rounding: Array | None = None
    cell_rounding: Array | None = None  # (cell, column): where the rounding of the leak lies


class Basis:
    """``size`` functions, each a polynomial of ``terms`` terms between ``breaks``, to rounding.

    ``noise`` bounds the rounding of their values, relative to their norm.
    """

    breaks: Array
    terms: int
    size: int
    noise: float
    complete = False

    def __init__(self) -> None:
        self._products: weakref.WeakKeyDictionary[Line, Projected] = weakref.WeakKeyDictionary()

    def at(self, anchors: Array, offsets: Array) -> Array:
        """(point, function)."""
        raise NotImplementedError

    def weighted(self, points: Rule) -> Array:
        return self.at(points.anchors, points.offsets) * points.roots[:, None]

    def cells(self, anchors: Array) -> Array:
        return np.searchsorted(self.breaks, anchors, "right") - 1

    def leak(self, rows: Array, points: Rule) -> Leak:
        return Leak(rows, self.cells(points.anchors), len(self.breaks) - 1)

    def rule_with(self, breaks: Array, points: int) -> Rule:
        """On its own cells, divided further at ``breaks``."""
        return rule(np.union1d(self.breaks, np.clip(breaks, self.breaks[0], self.breaks[-1])), points)

    def projected(self, columns: Array, points: Rule, own: Array) -> Projected:
        """Functions given at ``points``, where the basis has the weighted values ``own``. Both may be on a device."""
        matrix = own.T @ columns
        return Projected(to_host(matrix), None if self.complete else self.leak(to_host(columns - own @ matrix), points))

    def times(self, line: Line) -> Projected:
        """Multiplication by a function."""
        if line not in self._products:
            self._products[line] = self._times(line)
        return self._products[line]

    def is_exact_for(self, line: Line) -> bool:
        """Whether multiplying by it only scales each function, so that the rounding of the functions plays no part."""
        return False

    def _times(self, line: Line) -> Projected:
        points, own = _sampled(self, tuple(line.breaks.tolist()), self.terms + line.terms - 1)
        return self.projected(line.at(points.anchors, points.offsets)[:, None] * own, points, own)


@functools.lru_cache(maxsize=2)
def _sampled(basis: Basis, breaks: tuple[int, ...], count: int) -> tuple[Rule, Array]:
    """A rule and the weighted values there, which the many lines of one interpolant share."""
    return (points := basis.rule_with(np.array(breaks), count)), basis.weighted(points)


class Axis(Basis):
    """A basis on the nodes of one axis of the grid. It holds the constant function."""

    def __init__(self, length: int, wraps: bool) -> None:
        super().__init__()
        self.length, self.wraps = length, wraps

    @property
    def differences(self) -> Differences:
        raise NotImplementedError

    @property
    def description(self) -> Array:
        """Whole numbers from which ``choice.axis_from_description`` makes it again."""
        raise NotImplementedError

    @property
    def points(self) -> Array:
        """One place for each function, at which their values tell them apart."""
        return np.arange(self.size) * (self.length / self.size)

    @functools.cached_property
    def ends(self) -> Array:
        """(side, function): the values on the first node and on the last."""
        return self.at(np.array([0, self.length - 1]), np.zeros(2))

    @property
    def end_rounding(self) -> Array:
        return allowance(self.size) * abs(self.ends)

    @property
    def jumps(self) -> tuple[Array, Array]:
        """(interface, function): the value after each interface less that before it, and the rounding of that."""
        return np.zeros((0, self.size)), np.zeros((0, self.size))

    @functools.cached_property
    def one(self) -> Array:
        """The coefficients of the constant 1."""
        points = rule(self.breaks, self.terms)
        return points.roots @ self.weighted(points)

    @functools.cached_property
    def product_rounding(self) -> Array:
        """For each column of ``differences``, the rounding of a product with it, summed in size over the nodes."""
        points = rule(self.breaks, self.terms)
        cells = np.add.reduceat(self.weighted(points) ** 2, np.searchsorted(points.anchors, self.breaks[:-1]))
        sums = np.sqrt(np.diff(self.breaks)) @ np.sqrt(cells)
        return allowance(self.size) * np.linalg.norm(sums[:, None] * self.differences.matrix, axis=0)

    @functools.cached_property
    def mosaic(self) -> Mosaic:
        return Mosaic(self.breaks, self.terms)

    def taking(self, other: "Axis", xp: Any = np) -> Projected:
        """The functions of another basis on the same axis, worked out with ``xp``."""
        points = self.rule_with(other.breaks, max(self.terms, other.terms))
        return self.projected(xp.asarray(other.weighted(points)), points, xp.asarray(self.weighted(points)))

    def roughness(self, columns: Array) -> Array:
        """For these coefficients, an estimate of the squared error on each cell, from their highest derivative alone.

        Cells of one node show no error, so this is what tells how far they may grow.
        """
        return np.zeros(len(self.breaks) - 1)


class Nodes(Axis):
    """One function for each node, which leaves nothing out."""

    terms, noise, complete = 1, 0.0, True

    def __init__(self, length: int, wraps: bool) -> None:
        super().__init__(length, wraps)
        self.size, self.breaks = length, np.arange(length + 1)

    def at(self, anchors: Array, offsets: Array) -> Array:
        return 1.0 * (np.rint(anchors + offsets)[:, None] == np.arange(self.size))

    def _times(self, line: Line) -> Projected:
        return Projected(np.diag(line.at(self.breaks[:-1], np.zeros(self.size))), None)

    @property
    def description(self) -> Array:
        return np.array([-1])

    @functools.cached_property
    def differences(self) -> Differences:
        same = np.eye(self.size)
        behind, ahead = (same.take(self.breaks[:-1] + k, 0, mode="wrap" if self.wraps else "clip") for k in (-1, 1))
        matrix = np.hstack([(behind + ahead) / 2 - same, (behind - ahead) / 2, *[self.ends.T] * (not self.wraps)])
        return Differences(matrix, np.full(matrix.shape[1], 2 * allowance(4)))


class Waves(Axis):
    """The constant, then the cosine and the sine of each frequency up to ``reach``, on a periodic axis."""

    # On a cell that spans 8 radians of the fastest wave, polynomials of these many terms are within rounding of it.
    terms = 24

    def __init__(self, length: int, reach: int) -> None:
        super().__init__(length, wraps=True)
        self.reach, self.size, self.noise = reach, 2 * reach + 1, 2 * allowance(2 * reach + 400)
        cell = 1 << max(int(8 * length / (2 * np.pi * reach)).bit_length() - 1, 0)
        self.breaks = np.append(np.arange(0, length, cell), length)

    def at(self, anchors: Array, offsets: Array) -> Array:
        frequencies = np.arange(1, self.reach + 1)
        turns = (np.outer(anchors, frequencies) % self.length + np.outer(offsets, frequencies)) / self.length
        waves = np.exp(2j * np.pi * turns).view(float) * math.sqrt(2 / self.length)
        return np.hstack([np.full((len(anchors), 1), self.length**-0.5), waves])

    @functools.cached_property
    def one(self) -> Array:
        return np.eye(1, self.size)[0] * math.sqrt(self.length)

    @property
    def description(self) -> Array:
        return np.array([self.reach])

    @functools.cached_property
    def differences(self) -> Differences:
        angles = 2 * np.pi * np.arange(1, self.reach + 1) / self.length
        second = np.diag(np.repeat(-2 * np.sin(angles / 2) ** 2, 2))
        first = np.kron(np.diag(np.sin(angles)), [[0, -1], [1, 0]])
        matrix = np.hstack([np.pad(part, (1, 0)) for part in (second, first)])
        return Differences(matrix, 2 * allowance(4) * np.linalg.norm(matrix, axis=0))
