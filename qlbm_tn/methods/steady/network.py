"""The fluid nodes of a grid and the links between them, and the steady equation on them under TRT with magic 1/4.

With that collision, the two populations on a link depend only on each other and on phi at its ends. So they drop out,
and leave one equation a node. It is exact for that collision, and the coarse part of the solver for any other.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from qlbm_tn.methods.steady.common import undetermined
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.dense.cells import Cells, Links
from qlbm_tn.scheme.dense.terms import FlowTerms
from qlbm_tn.support.floats import Array


def at(values: Any, nodes: Any) -> Any:
    """Of a field on the nodes, which may be one number."""
    return values[nodes] if np.ndim(values) else values


class Network:
    """Arrays of populations are indexed [direction, node].

    Attributes:
        places: the cell of each node.
        upstream: [direction, node], where that population comes from. It is the node itself where it does not stream.
        owners, origins: the node that each link feeds, and the direction and the node that it draws from.
        gains: those of the links, with the ratio of the a_i at an open face.
        parts: for each node, the number of the connected part of the fluid that it lies in.
        sealed: for each part, whether it keeps its mass.
        grounds: one node in each such part, whose resting population is taken away at each step.
    """

    def __init__(self, problem: Problem, cells: Cells, links: Links, flow: FlowTerms) -> None:
        self._cells, self.lattice, self.links = cells, problem.lattice, links
        self.places, fluid = np.flatnonzero(cells.fluid), cells.view(cells.fluid)
        self.count, self.keep = len(self.places), float(np.exp(-problem.decay))
        lines = {
            term.line: np.broadcast_to(term.values, fluid.shape)[fluid] if np.ndim(term.values) else term.values
            for term in flow.terms
        }
        self.velocity = [lines.pop(axis) for axis in range(self.lattice.dimensions)]
        self.own, self.opposite = (*lines.values(), 0.0)[:2]

        numbers = np.cumsum(cells.fluid, dtype=np.int32) - 1
        self.upstream = np.array([numbers[self.places - offset] for offset in cells.offsets])
        directions, origins = np.divmod(links.origins, cells.stride)
        self.owners, self.origins = numbers[links.owners], (directions, numbers[origins])
        self._wraps = (directions == links.directions) & ~links.crossed.any(axis=(0, 1))
        self.upstream[links.directions, self.owners] = np.where(self._wraps, self.origins[1], self.owners)
        a = self.equilibrium(self.owners)
        ratios = (
            a[links.directions, np.arange(len(origins))]
            / a[self.lattice.opposite[links.directions], np.arange(len(origins))]
        )
        self.gains = links.gains * np.where(links.balanced, ratios, 1.0)
        self.copies = (directions == links.directions) & ~self._wraps
        self._reflected = np.where(self.copies, ratios, self.gains)  # a copy is much like an open face
        self._find_parts()

    def _find_parts(self) -> None:
        forward = self.upstream[1::2].T
        graph = sparse.csr_array(
            (np.ones(forward.size, bool), forward.ravel(), np.arange(self.count + 1) * forward.shape[1])
        )
        count, self.parts = connected_components(sparse.csr_array(graph, shape=(self.count,) * 2), directed=False)

        def any_link(chosen: Array) -> Array:
            return np.bincount(self.parts[self.owners[chosen]], minlength=count) > 0

        passive = self.links.balanced | self.copies
        self.sealed = ~any_link((self.gains != 1) | self.copies) & (self.keep == 1)
        anchored = any_link(~passive & (self.gains < 1)) | self.sealed | (self.keep < 1)
        if (loose := ~anchored & (any_link(passive & (self._reflected > 1)) | ~any_link(self._reflected < 1))).any():
            raise undetermined(self.name_of(int(loose.argmax())))
        self.grounds = np.unique(self.parts, return_index=True)[1][self.sealed]

    def name_of(self, part: int) -> str:
        node = self._cells.nodes(self.places[np.argmax(self.parts == part)]).tolist()
        return f"the pore at node {node}" if len(self.sealed) > 1 else "the grid"

    def equilibrium(self, nodes: Any) -> Array:
        shape = (self.lattice.size, len(self.places[nodes]))
        return np.broadcast_to(
            self.lattice.equilibrium([at(part, nodes) for part in self.velocity]).reshape(shape[0], -1), shape
        )

    def by_part(self, values: Array) -> Array:
        return np.bincount(self.parts, values, len(self.sealed))

    @property
    def exact(self) -> bool:
        """Whether the equation on the nodes is that of the scheme itself."""
        return float(np.max(np.abs(self.own))) < 1e-12 and not self.copies.any()

    @functools.cached_property
    def _swapped(self) -> Any:
        """What the collision with magic 1/4 and this diffusivity gives a population of its opposite."""
        return self.keep * (self.opposite - self.own)

    def _emitted(self, direction: int) -> Any:
        """What a collision gives a population for a unit of phi."""
        a, opposite = (
            self.lattice.coefficient(i, self.velocity) for i in (direction, self.lattice.opposite[direction])
        )
        return self.keep * a - self._swapped * opposite

    def _turning(self, direction: int) -> tuple[Array, Array]:
        """The nodes at which a population comes from that node itself, and the gains."""
        if not direction:
            return self.grounds, np.zeros(len(self.grounds))
        chosen = (self.links.directions == direction) & ~self._wraps
        return self.owners[chosen], self._reflected[chosen]

    def _lifted(self, direction: int, phi: Array | None, loads: Array) -> Array:
        k, behind, back = self._swapped, self.upstream[direction], self.lattice.opposite[direction]
        forth, returning = loads[direction], loads[back][behind]
        nodes, gains = self._turning(direction)
        turned = forth[nodes]
        if phi is not None:
            emitted = self._emitted(back) * phi
            forth, returning = forth + (self._emitted(direction) * phi)[behind], returning + emitted
            turned = turned + gains * emitted[nodes]
        found = (forth + at(k, behind) * returning) / (1 - k * at(k, behind))
        found[nodes] = turned / (1 - gains * at(k, nodes))
        return found

    def load(self, loads: Array) -> Array:
        """The right side of the equation on the nodes, for these ``loads`` on the populations."""
        return sum(
            (self._lifted(direction, None, loads) for direction in range(1, len(loads))), self._lifted(0, None, loads)
        )

    def lift(self, phi: Array, loads: Array) -> Array:
        """The populations that go with its solution."""
        found = np.empty_like(loads)
        for direction in range(len(loads)):
            found[direction] = self._lifted(direction, phi, loads)
        return found

    def matrix(self) -> Any:
        k, entries = self._swapped, np.zeros((self.count, self.lattice.size))
        diagonal = np.ones(self.count)
        for direction, behind in enumerate(self.upstream):
            returned = np.broadcast_to(self._emitted(self.lattice.opposite[direction]), self.count)
            nodes, gains = self._turning(direction)
            share = 1 / (1 - k * at(k, behind))
            own = returned * at(k, behind) * share
            entries[:, direction] = -at(self._emitted(direction), behind) * share
            entries[nodes, direction], own[nodes] = 0.0, gains * returned[nodes] / (1 - gains * at(k, nodes))
            diagonal -= own
        entries[:, 0] += diagonal
        starts = np.arange(self.count + 1, dtype=np.int32) * self.lattice.size
        matrix = sparse.csr_array((entries.ravel(), self.upstream.T.ravel().copy(), starts), shape=(self.count,) * 2)
        matrix.sum_duplicates()
        return matrix
