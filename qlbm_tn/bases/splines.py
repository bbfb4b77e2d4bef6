"""Splines of degree 9 with whole numbers as knots, as the basis of an axis.

Differences come from the Taylor coefficients of the pieces, so nothing cancels however long a cell is. The B-splines
are made orthonormal from the widest to the narrowest. A wide function then has no part on a fine scale, whose rounding
would swamp it.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import block_diag

from qlbm_tn.bases.axis import Axis, Differences, Leak, Projected
from qlbm_tn.loading.expansion import Line
from qlbm_tn.support.floats import Array, allowance
from qlbm_tn.tensor.mosaic import Rule, rule, running_sum

DEGREE = 9
# With knots on these nodes next to a face, there would be more splines than nodes to tell them apart.
_NOT_KNOTS = DEGREE // 2
_POWERS = np.arange(DEGREE + 1)
_BINOMIALS = np.array([[math.comb(power, order) for power in _POWERS] for order in _POWERS], float)


def _pieces(knots: Array) -> Array:
    """(cell, power, spline): the recurrence of Cox and de Boor on polynomials in a variable from -1 to 1.

    ``knots`` goes on for ``DEGREE`` knots past each end.
    """
    windows = np.lib.stride_tricks.sliding_window_view(knots, 2 * DEGREE + 2)
    left, right = windows[:, [DEGREE]], windows[:, [DEGREE + 1]]
    places = (2 * (windows - left) - (right - left)) / (right - left)
    splines = np.broadcast_to(np.eye(DEGREE + 1, 1), (len(windows), DEGREE + 1, 1))
    for degree in range(1, DEGREE + 1):
        starts, stops = places[:, None, DEGREE + 1 - degree : DEGREE + 1], places[:, None, DEGREE + 1 :][..., :degree]
        shares = splines / (stops - starts)
        raised = np.roll(shares, 1, axis=1)
        splines = np.zeros((len(windows), DEGREE + 1, degree + 1))
        splines[..., 1:] += raised - starts * shares
        splines[..., :-1] += stops * shares - raised
    return splines


class Splines(Axis):
    """``breaks`` runs from 0 to the length. The last node of an axis with faces is the end of its last piece."""

    terms = DEGREE + 1

    def __init__(self, breaks: Array, wraps: bool) -> None:
        length = int(breaks[-1])
        super().__init__(length, wraps)
        self.breaks = breaks
        if wraps:
            laps, places = np.divmod(np.arange(-DEGREE, len(breaks) + DEGREE), len(breaks) - 1)
            self._knots, extended, self.size = breaks, breaks[places] + laps * length, len(breaks) - 1
        else:
            self._knots = np.r_[0, breaks[(breaks > _NOT_KNOTS) & (breaks < length - 1 - _NOT_KNOTS)], length - 1]
            extended, self.size = np.pad(self._knots, DEGREE, "edge"), len(self._knots) - 1 + DEGREE
        self._pieces, self._extended = _pieces(extended), extended

        points = rule(breaks, self.terms)
        values = self._splines(*self._powers(points.anchors, points.offsets), points.roots)
        widest_first = np.argsort(extended[: self.size] - extended[DEGREE + 1 :][: self.size], kind="stable")
        self._mixing = np.eye(self.size)[:, widest_first]  # (B-spline, function)
        for _ in range(2):  # Cholesky's factor squares the condition number, which a second pass makes up for
            sampled = values @ self._mixing
            factor = np.linalg.cholesky(sampled.T @ sampled)
            self._mixing = np.ascontiguousarray(scipy.linalg.solve_triangular(factor, self._mixing.T, lower=True).T)
        self._term_norms = np.linalg.norm(abs(values) @ abs(self._mixing), axis=0)
        self.noise = allowance(self.size) + allowance(4 * self.terms) * float(self._term_norms.max())

    @property
    def description(self) -> Array:
        return self.breaks

    @functools.cached_property
    def points(self) -> Array:
        """Between faces they are like Lobatto's, at which the five-point equation is near the true one.

        Those are the ends, and the eigenvalues of the coordinate among the functions that vanish there.
        """
        if self.wraps:  # Greville's points are the means of the inner knots of each B-spline
            means = np.lib.stride_tricks.sliding_window_view(self._extended[1:], DEGREE)[: self.size].mean(axis=1)
            return np.sort(means % self.length)
        gauss = rule(self.breaks, self.terms + 1)
        inner = self.weighted(gauss) @ scipy.linalg.null_space(self.ends / np.linalg.norm(self.ends, axis=1)[:, None])
        return np.r_[0, np.linalg.eigvalsh(inner.T * (gauss.anchors + gauss.offsets) @ inner), self.length - 1]

    def _place(self, anchors: Array, offsets: Array, side: Any = "right") -> tuple[Array, Array, Array]:
        """The piece of each point, its variable there, and the change of that over one node."""
        pieces = np.clip(np.searchsorted(self._knots, anchors, side) - 1, 0, len(self._knots) - 2)
        spacing = 2 / np.diff(self._knots)[pieces]
        return pieces, (anchors - self._knots[pieces] + offsets) * spacing - 1, spacing

    def _powers(self, anchors: Array, offsets: Array) -> tuple[Array, Array]:
        pieces, xi, _ = self._place(anchors, offsets)
        return pieces, np.vander(xi, self.terms, increasing=True)

    def _splines(self, pieces: Array, powers: Array, scales: Array | float = 1.0) -> Any:
        """A sparse (point, B-spline), for weights ``powers`` on the coefficients of each point's piece."""
        entries = np.einsum("np,nps->ns", powers * np.reshape(scales, (-1, 1)), self._pieces[pieces])
        columns = (pieces[:, None] + _POWERS) % self.size
        parts = entries.ravel(), columns.ravel(), np.arange(len(pieces) + 1) * self.terms
        return scipy.sparse.csr_array(parts, shape=(len(pieces), self.size))

    def at(self, anchors: Array, offsets: Array) -> Array:
        return self._splines(*self._powers(anchors, offsets)) @ self._mixing

    def roughness(self, columns: Array) -> Array:
        pieces, widths = np.arange(len(self._knots) - 1), np.diff(self._knots).astype(float)
        last_power = np.broadcast_to(np.eye(self.terms)[DEGREE], (len(pieces), self.terms))
        derivative = self._splines(pieces, last_power, math.factorial(DEGREE) * (2 / widths) ** DEGREE)
        highest = derivative @ (self._mixing @ columns)
        following = np.linalg.norm(highest - np.roll(highest, 1, axis=0), axis=1) / ((widths + np.roll(widths, 1)) / 2)
        following[0] *= self.wraps
        own, sizes = self._place(self.breaks[:-1], np.zeros(1))[0], np.diff(self.breaks).astype(float)
        steepest = np.maximum(following, np.roll(following, -1))[own]
        return 2 * sizes * (steepest * (sizes / (2 * np.pi)) ** self.terms) ** 2

    @functools.cached_property
    def end_rounding(self) -> Array:
        return 2 * allowance(self.size) * abs(self._mixing[[0, -1]])

    def _one_sided(self, points: Rule, move: int) -> tuple[Any, Any]:
        """g(x + move) - g(x) as two terms: that of the slope, and the rest. Both are 0 at a face."""
        anchors = np.where((points.anchors == 0) & (move < 0 and self.wraps), self.length, points.anchors)
        pieces, xi, spacing = self._place(anchors, points.offsets, "right" if move > 0 else "left")
        inside = self.wraps | (anchors != (self.length - 1 if move > 0 else 0))
        taylor = _BINOMIALS * np.vander(xi, self.terms, increasing=True)[:, np.maximum(_POWERS - _POWERS[:, None], 0)]
        taylor *= np.vander(move * spacing, self.terms, increasing=True)[:, :, None]
        roots = points.roots * inside
        return self._splines(pieces, taylor[:, 1], roots), self._splines(pieces, taylor[:, 2:].sum(1), roots)

    @functools.cached_property
    def differences(self) -> Differences:
        # A knot is a cell of its own, since its two neighbours lie on different pieces.
        edges = np.unique(np.clip(np.concatenate([self.breaks, self.breaks + 1, [self.length - 1]]), 0, self.length))
        points = rule(edges, self.terms + 1)
        (back, behind), (forth, ahead) = self._one_sided(points, -1), self._one_sided(points, 1)
        at_ends = np.array([points.anchors == node for node in (0, self.length - 1)][: 2 * (not self.wraps)])
        at_ends = at_ends.reshape(-1, len(points.roots)).T * 1.0
        slopes = scipy.sparse.diags_array(at_ends.sum(axis=1)) @ (back + forth)  # elsewhere they cancel
        second, first = (behind + ahead + slopes) / 2, (behind - ahead + back - forth) / 2
        columns = np.hstack([second @ self._mixing, first @ self._mixing, at_ends])
        terms = np.hstack([abs(second) @ abs(self._mixing), abs(first) @ abs(self._mixing), at_ends])

        own = self.weighted(points)
        matrix = own.T @ columns
        left = columns - own @ matrix
        sizes = np.linalg.norm(terms, axis=0) + np.linalg.norm(self._term_norms[:, None] * matrix, axis=0)
        splines = self._splines(*self._powers(points.anchors, points.offsets), points.roots)
        terms += abs(splines) @ np.sqrt(self._mixing**2 @ matrix**2)
        in_cells = np.sqrt(np.add.reduceat(terms**2, np.searchsorted(points.anchors, self.breaks[:-1])))
        constant = points.roots / math.sqrt(self.length)
        mean = constant @ left
        balanced = left - np.outer(constant, mean)
        return Differences(
            matrix,
            allowance(4 * self.terms) * sizes + allowance(self.size) * np.linalg.norm(columns, axis=0),
            self.leak(left, points),
            mean[None],
            self.leak(self._running_sums(balanced, points, edges), points),
            allowance(len(left)) * math.sqrt(self.length) * (points.roots @ abs(balanced)),
            (allowance(4 * self.terms) + allowance(self.size)) * in_cells,
        )

    def _running_sums(self, columns: Array, points: Rule, edges: Array) -> Array:
        """Of weighted columns that add up to 0. On a periodic axis any constant may be added, so their mean goes."""
        roots = points.roots[:, None]
        values, sums = columns / roots, np.empty_like(columns)
        firsts = np.searchsorted(points.anchors, edges)
        totals = np.add.reduceat(columns * roots, firsts[:-1])
        cells = zip(firsts[:-1], firsts[1:], np.diff(edges).tolist(), np.cumsum(totals, axis=0) - totals, strict=True)
        for first, last, count, before in cells:
            sums[first:last] = running_sum(count, self.terms + 1) @ values[first:last] + before
        return roots * (sums - points.roots**2 @ sums / self.length if self.wraps else sums)


@functools.lru_cache(maxsize=1024)
def _steps_of(line: Line) -> set[int]:
    """The nodes at which a function that is level on each of its cells takes a new value."""
    levels = line.at(line.breaks[:-1], np.zeros(len(line.breaks) - 1))
    return {*line.breaks[1:-1][np.diff(levels) != 0].tolist()}


class Pieces(Axis):
    """The ``pieces`` lie end to end, and none of them wraps. A periodic axis is also cut at its own ends."""

    terms = Splines.terms

    def __init__(self, pieces: Sequence[Axis], wraps: bool) -> None:
        self.pieces, self.edges = list(pieces), np.cumsum([0, *(piece.length for piece in pieces)])
        super().__init__(int(self.edges[-1]), wraps)
        self.breaks = np.unique(self.description)
        self.size, self.noise = sum(piece.size for piece in pieces), max(piece.noise for piece in pieces)
        firsts = np.cumsum([(0, 0), *((piece.size, len(piece.breaks) - 1) for piece in pieces)], axis=0).T.tolist()
        # The functions of each piece, and its cells.
        self.functions, self.own_cells = ([*map(slice, ends, ends[1:])] for ends in firsts)

    @property
    def description(self) -> Array:
        """Each interface comes twice."""
        return np.concatenate([piece.breaks + start for piece, start in zip(self.pieces, self.edges, strict=False)])

    @property
    def points(self) -> Array:
        return np.concatenate([piece.points + start for piece, start in zip(self.pieces, self.edges, strict=False)])

    def at(self, anchors: Array, offsets: Array) -> Array:
        values, owners = np.zeros((len(anchors), self.size)), np.searchsorted(self.edges[1:-1], anchors, "right")
        offsets = np.broadcast_to(offsets, anchors.shape)
        for number, (piece, functions) in enumerate(zip(self.pieces, self.functions, strict=True)):
            if (own := owners == number).any():
                values[own, functions] = piece.at(anchors[own] - self.edges[number], offsets[own])
        return values

    def roughness(self, columns: Array) -> Array:
        pieces = zip(self.pieces, self.functions, strict=True)
        return np.concatenate([piece.roughness(columns[own]) for piece, own in pieces])

    def is_exact_for(self, line: Line) -> bool:
        """Whether that function is level on each piece."""
        return line.terms == 1 and {*self.edges.tolist()} >= _steps_of(line)

    def _times(self, line: Line) -> Projected:
        if not self.is_exact_for(line):
            return super()._times(line)
        levels = line.at(self.edges[:-1], np.zeros(len(self.pieces)))
        return Projected(np.diag(np.repeat(levels, [piece.size for piece in self.pieces])), None)

    def _on_ends(self, rows: Sequence[Array]) -> Array:
        """(piece, side, function), from (side, function) of each piece."""
        return np.asarray(block_diag(*rows)).reshape(len(self.pieces), 2, self.size)

    @functools.cached_property
    def end_rounding(self) -> Array:
        return self._on_ends([piece.end_rounding for piece in self.pieces])[[0, -1], [0, 1]]

    @functools.cached_property
    def jumps(self) -> tuple[Array, Array]:
        ends = self._on_ends([piece.ends for piece in self.pieces])
        doubts = self._on_ends([piece.end_rounding for piece in self.pieces])
        count = len(self.pieces) - (not self.wraps)
        return (np.roll(ends[:, 0], -1, 0) - ends[:, 1])[:count], (np.roll(doubts[:, 0], -1, 0) + doubts[:, 1])[:count]

    def _route(self, number: int) -> Array:
        """From the columns of the whole axis to those of a piece, for which an interface is an amount on an end."""
        piece, own, links = self.pieces[number], self.functions[number], len(self.jumps[0])
        first = 2 * self.size + 2 * (not self.wraps)
        route = np.zeros((2 * piece.size + 2, first + 2 * links))
        for half in (0, 1):
            route[half * piece.size + np.arange(piece.size), half * self.size + np.arange(own.start, own.stop)] = 1.0
        for side, link in enumerate(((number - 1) % len(self.pieces), number)):
            if link < links:
                route[side - 2, [first + link, first + links + link]] = side - 0.5, -0.5
            else:
                route[side - 2, 2 * self.size + side] = 1.0
        return route

    @functools.cached_property
    def differences(self) -> Differences:
        parts = [(piece.differences, self._route(k), self.own_cells[k]) for k, piece in enumerate(self.pieces)]
        leaking, count = [part for part in parts if part[0].leak], len(self.breaks) - 1
        by_cell = np.zeros((count, parts[0][1].shape[1]))
        for own, route, cells in parts:
            by_cell[cells] = (own.rounding if own.cell_rounding is None else own.cell_rounding) @ abs(route)
        return Differences(
            np.vstack([own.matrix @ route for own, route, _ in parts]),
            np.sum([own.rounding @ abs(route) for own, route, _ in parts], axis=0),
            Leak.joined([(own.leak, route, cells.start) for own, route, cells in leaking if own.leak], count),
            np.vstack([own.mean @ route for own, route, _ in leaking if own.mean is not None]),
            Leak.joined([(own.flux, route, cells.start) for own, route, cells in leaking if own.flux], count),
            np.sum([own.flux_rounding @ abs(to) for own, to, _ in leaking if own.flux_rounding is not None], axis=0),
            by_cell,
        )
