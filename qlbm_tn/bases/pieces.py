"""An axis that is cut at interfaces. Each piece has a basis of its own, so a field may jump or kink between two."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from qlbm_tn.bases.axis import Axis, Differences, Leak, Projected
from qlbm_tn.bases.splines import Splines
from qlbm_tn.loading.lines import Line
from qlbm_tn.support.floats import Array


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
        return np.concatenate(
            [piece.roughness(columns[own]) for piece, own in zip(self.pieces, self.functions, strict=True)]
        )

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
        parts = [
            (piece.differences, self._route(k), cells)
            for k, (piece, cells) in enumerate(zip(self.pieces, self.own_cells, strict=True))
        ]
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
            np.sum(
                [np.dot(own.flux_rounding, abs(route)) for own, route, _ in leaking if own.flux_rounding is not None],
                axis=0,
            ),
            by_cell,
        )
