"""A grid as one flat row of cells, and the links that stand for its faces and obstacles.

Each axis has one more cell than nodes. A node that would pull from such a cell, or from a solid one, has a link, which
puts there what the node should get.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.problem.entries import solid_array
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Scheme
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array


class Cells:
    """``fluid`` says which cells are nodes outside the obstacles."""

    def __init__(self, problem: Problem) -> None:
        scheme = problem.scheme
        self.shape, self._padded = scheme.shape, tuple(length + 1 for length in scheme.shape)
        self._strides = np.cumprod([1, *self._padded[:0:-1]])[::-1]
        self.offsets = scheme.lattice.directions @ self._strides
        self._margin = int(abs(self.offsets).max())
        self.count = -(-(self._margin + math.prod(self._padded)) // 8) * 8
        self.stride = self.count + (72 - self.count) % 512  # so that the directions fall on different cache sets
        self.fluid = np.zeros(self.count, bool)
        self.view(self.fluid)[...] = ~solid_array(problem.obstacle, problem.shape) if problem.obstacle else True

    def view(self, flat: Array, start: int = 0) -> Array:
        """The nodes of a row of cells that begins at ``start``, as an array of the grid's shape."""
        start += self._margin
        return flat[start : start + math.prod(self._padded)].reshape(self._padded)[tuple(map(slice, self.shape))]

    def pulled(self, buffer: Array, direction: int) -> Array:
        """What the nodes pull from a buffer."""
        return self.view(buffer, direction * self.stride - int(self.offsets[direction]))

    def of(self, nodes: Sequence[Array] | Array) -> Array:
        return self._margin + self._strides @ np.asarray(nodes)

    def nodes(self, cells: Array) -> Array:
        """(axis, cell)."""
        return np.array(np.unravel_index(cells - self._margin, self._padded))


class Links(NamedTuple):
    """Each brings ``gains`` times the population at ``origins`` to the population ``directions`` of the cell
    ``owners``.

    Attributes:
        balanced: whether the gain is still to be multiplied by the ratio of the a_i.
        crossed: (axis, side, link): whether it passes through that face, where that is not periodic.
        injected: (axis, side, link): what it gains for a unit of that face's value.
        held: what it gains from an obstacle that is held at a value.
    """

    directions: Array
    owners: Array
    origins: Array
    gains: Array
    balanced: Array
    crossed: Array
    injected: Array
    held: Array

    def targets(self, cells: Cells) -> Array:
        return self.directions * cells.stride + self.owners - cells.offsets[self.directions]


def find_links(scheme: Scheme, cells: Cells, values: Array | None = None) -> Links:
    """In the order of their owners. ``values`` is what each solid node is held at, and NaN where it is not."""
    parts = [_links_of(direction, scheme, cells, values) for direction in range(1, scheme.lattice.size)]
    joined = [np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)]
    order = np.argsort(joined[1], kind="stable")
    return Links(*(np.ascontiguousarray(column[..., order]) for column in joined))


def _links_of(direction: int, scheme: Scheme, cells: Cells, values: Array | None) -> Links:
    lattice = scheme.lattice
    owners = np.flatnonzero(cells.fluid & ~np.roll(cells.fluid, cells.offsets[direction]))
    nodes, weight = cells.nodes(owners), lattice.weights[direction]
    upstream, gains = nodes.copy(), np.ones(len(owners))
    crossed, injected = (np.zeros((len(nodes), 2, len(owners)), kind) for kind in (bool, float))
    for axis, move in enumerate(lattice.directions[direction].tolist()):
        if move:
            face, edge, _ = scheme.upstream(axis, move)
            stays = crossed[axis, int(move < 0)] = (nodes[axis] == edge.start) & (not face.law.wraps)
            upstream[axis] = np.where(stays, nodes[axis], (nodes[axis] - move) % scheme.shape[axis])
            gains[stays] *= max((law.copied for law in face.laws), key=abs)
    origins, held = cells.of(upstream), np.zeros(len(owners))
    turned = ~cells.fluid[origins] & ~crossed.any(axis=(0, 1))
    gains *= cells.fluid[origins] | turned  # the cell of a solid node holds the targets of other links
    if values is not None:
        surface = values[tuple(upstream)]
        holds = turned & ~np.isnan(surface)
        gains[holds], held[holds] = -1.0, 2 * weight * surface[holds]
    balanced = np.zeros(len(owners), bool)
    for crossing in scheme.crossings():
        if crossing.direction == direction:
            inside = [(part.start <= c) & (c < part.stop) for c, part in zip(nodes, crossing.nodes, strict=True)]
            here = np.all(inside, axis=0)
            turned[here], gains[here], balanced[here] = True, crossing.reflected, crossing.balanced
            for place, share in crossing.injected.items():
                injected[place][here] = weight * share
                face = scheme.boundary[place[0]][place[1]]
                if face.absorbed and any(part.transfer for part in face.parts) and here.any():
                    own = nodes[:, here] % np.c_[face.absorbed.shape,]
                    gains[here] = 1 - face.absorbed.measured([*own], 8 * UNIT_ROUNDOFF).values
    origins = np.where(turned, lattice.opposite[direction] * cells.stride + owners, direction * cells.stride + origins)
    return Links(np.full(len(owners), direction), owners, origins, gains, balanced, crossed, injected, held)
