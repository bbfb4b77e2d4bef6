"""The fluid nodes of a grid and the links between them, and the steady equation on them under TRT with magic 1/4.

With that collision, the two populations on a link depend only on each other and on phi at its ends. So they drop out,
and leave one equation a node. It is exact for that collision, and the coarse part of the solver for any other.

The weights come from a field of residence times. They are not trusted: any positive weights would give a proof.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from qlbm_tn.dense.cells import Cells, Links
from qlbm_tn.dense.terms import FlowTerms, node_rates
from qlbm_tn.growth.weighted import positive_definite
from qlbm_tn.methods.steady.common import undetermined
from qlbm_tn.problem.problem import Problem
from qlbm_tn.support.floats import Array

_NODES_AT_ONCE = 2**11
# A node of the bulk should lose 1 in these units. It is only tested for this much.
_MOST_LOSS = 0.8
# The weight of the equations that a node's own populations obey, and the rounding of a node's matrix for each unit.
_PENALTY, _ROUNDING = 100.0, 3e-14


def at(values: Any, nodes: Any) -> Any:
    """Of a field on the nodes, which may be one number."""
    return values[nodes] if np.ndim(values) else values


class LinkNetwork:
    """Arrays of populations are indexed [direction, node].

    Attributes:
        places: the cell of each node.
        upstream: [direction, node], where that population comes from. It is the node itself where it does not stream.
        owners, origins: the node that each link feeds, and the direction and the node that it draws from.
        gains: those of the links, with the ratio of the a_i at an open face.
        even, odd, keep, capacity: the rules of the medium at each node, or as one number.
        parts: for each node, the number of the connected part of the fluid that it lies in.
        sealed: for each part, whether it keeps its mass.
        grounds: one node in each such part, whose resting population is taken away at each step.
    """

    def __init__(self, problem: Problem, cells: Cells, links: Links, flow: FlowTerms) -> None:
        self._cells, self.lattice, self.links = cells, problem.lattice, links
        self.places = np.flatnonzero(cells.fluid)
        self.count, self.least_keep = len(self.places), float(np.exp(-problem.decay))
        lines = {term.line: self._listed(term.values) for term in flow.terms}
        self.velocity = [lines.pop(axis) for axis in range(self.lattice.dimensions)]
        self._read_rates(problem, (*lines.values(), 0.0)[:2])

        numbers = np.cumsum(cells.fluid, dtype=np.int32) - 1
        self.upstream = np.array([numbers[self.places - offset] for offset in cells.offsets])
        directions, origins = np.divmod(links.origins, cells.stride)
        self.owners, self.origins = numbers[links.owners], (directions, numbers[origins])
        self._wraps = (directions == links.directions) & ~links.crossed.any(axis=(0, 1))
        self.upstream[links.directions, self.owners] = np.where(self._wraps, self.origins[1], self.owners)
        a, each = self.equilibrium(self.owners), np.arange(len(origins))
        ratios = a[links.directions, each] / a[self.lattice.opposite[links.directions], each]
        self.gains = links.gains * np.where(links.balanced, ratios, 1.0)
        self.copies = (directions == links.directions) & ~self._wraps
        self._reflected = np.where(self.copies, ratios, self.gains)  # a copy is much like an open face
        self._find_parts()

    def _listed(self, values: Any) -> Any:
        """A field on the grid as one on the fluid nodes, or as one number."""
        fluid = self._cells.view(self._cells.fluid)
        return np.broadcast_to(values, fluid.shape)[fluid] if np.size(values) > 1 else np.asarray(values).item()

    def _read_rates(self, problem: Problem, mixing: tuple[Any, ...]) -> None:
        self.keep: Any = self.least_keep
        self.capacity: Any = 1.0
        self._scalar = not problem.medium or problem.medium.is_scalar
        if problem.medium and not self._scalar:
            rates = node_rates(problem.medium)
            self.even, kept, self.capacity = map(self._listed, (rates.even, rates.kept, rates.capacity))
            self.keep, self.odd = self.keep * kept, {pair: self._listed(values) for pair, values in rates.odd.items()}
        else:
            self.even, self.odd = mixing[0] + mixing[1], {(0, 0): mixing[0] - mixing[1]}
        self.odd |= {(k, k): self.odd.get((k, k), self.odd[0, 0]) for k in range(self.lattice.size // 2)}
        self.decayed = (1 - self.keep) * self.capacity

    def _find_parts(self) -> None:
        forward = self.upstream[1::2].T
        parts = np.ones(forward.size, bool), forward.ravel(), np.arange(self.count + 1) * forward.shape[1]
        count, self.parts = connected_components(sparse.csr_array(parts, shape=(self.count,) * 2), directed=False)

        def any_link(chosen: Array) -> Array:
            return np.bincount(self.parts[self.owners[chosen]], minlength=count) > 0

        passive = self.links.balanced | self.copies
        decays = np.bincount(self.parts, np.broadcast_to(self.decayed, self.count), count) > 0
        self.sealed = ~any_link((self.gains != 1) | self.copies) & ~decays
        anchored = any_link(~passive & (self.gains < 1)) | self.sealed | decays
        if (loose := ~anchored & (any_link(passive & (self._reflected > 1)) | ~any_link(self._reflected < 1))).any():
            raise undetermined(self.name_of(int(loose.argmax())))
        self.grounds = np.unique(self.parts, return_index=True)[1][self.sealed]

    def name_of(self, part: int) -> str:
        node = self._cells.nodes(self.places[np.argmax(self.parts == part)]).tolist()
        return f"the pore at node {node}" if len(self.sealed) > 1 else "the grid"

    def equilibrium(self, nodes: Any) -> Array:
        a = self.lattice.equilibrium([at(part, nodes) for part in self.velocity])
        return np.broadcast_to(a.reshape(len(a), -1), (len(a), len(self.places[nodes])))

    def by_part(self, values: Array) -> Array:
        return np.bincount(self.parts, values, len(self.sealed))

    @property
    def exact(self) -> bool:
        """Whether the equation on the nodes is that of the scheme itself."""
        quarter = all(np.max(np.abs(own + self.even * (a == b))) < 2e-12 for (a, b), own in self.odd.items())
        return quarter and not self.copies.any()

    @functools.cached_property
    def _swapped(self) -> list[Any]:
        """What a collision with magic 1/4 on each axis gives a population of its opposite. Rest goes with x."""
        known: dict[int, Any] = {}
        pairs = (self.odd[(max(i - 1, 0) // 2,) * 2] for i in range(self.lattice.size))
        return [known.setdefault(id(own), -self.keep * own) for own in pairs]

    def _emitted(self, direction: int) -> Any:
        """What a collision gives a population for a unit of phi. That at rest gets what the others leave."""
        if not direction:
            moving = sum(map(self._emitted, range(1, self.lattice.size)))
            return 1 - self.decayed - self._swapped[0] - moving
        pair = direction, self.lattice.opposite[direction]
        a, opposite = (self.lattice.coefficient(i, self.velocity) for i in pair)
        return self.keep * a - self._swapped[direction] * opposite

    def _counted(self, direction: int) -> Any:
        """How often a population counts in phi: once, and again by what it gives the one at rest beyond its share."""
        if self._swapped[direction] is self._swapped[0]:
            return 1.0
        found = 1 + (self._swapped[0] - self._swapped[direction]) / (1 - self._swapped[0]) + np.zeros(self.count)
        found[self.grounds] = 1.0
        return found

    def _turning(self, direction: int) -> tuple[Array, Array]:
        """The nodes at which a population comes from that node itself, and the gains."""
        if not direction:
            return self.grounds, np.zeros(len(self.grounds))
        chosen = (self.links.directions == direction) & ~self._wraps
        return self.owners[chosen], self._reflected[chosen]

    def _lifted(self, direction: int, phi: Array | None, loads: Array) -> Array:
        k, behind, back = self._swapped[direction], self.upstream[direction], self.lattice.opposite[direction]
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
        moving = (self._counted(i) * self._lifted(i, None, loads) for i in range(1, len(loads)))
        return sum(moving, self._lifted(0, None, loads))

    def lift(self, phi: Array, loads: Array) -> Array:
        """The populations that go with its solution."""
        found = np.empty_like(loads)
        for direction in range(len(loads)):
            found[direction] = self._lifted(direction, phi, loads)
        for direction in () if self._scalar else range(1, len(loads)):
            found[0] += (self._counted(direction) - 1) * found[direction]
        return found

    def matrix(self) -> Any:
        entries = np.zeros((self.count, self.lattice.size))
        diagonal = np.ones(self.count)
        for direction, behind in enumerate(self.upstream):
            returned = np.broadcast_to(self._emitted(self.lattice.opposite[direction]), self.count)
            (nodes, gains), k, counted = self._turning(direction), self._swapped[direction], self._counted(direction)
            share = 1 / (1 - k * at(k, behind))
            own = returned * at(k, behind) * share
            entries[:, direction] = -at(self._emitted(direction), behind) * share * counted
            entries[nodes, direction], own[nodes] = 0.0, gains * returned[nodes] / (1 - gains * at(k, nodes))
            diagonal -= own * counted
        entries[:, 0] += diagonal
        starts = np.arange(self.count + 1, dtype=np.int32) * self.lattice.size
        matrix = sparse.csr_array((entries.ravel(), self.upstream.T.ravel().copy(), starts), shape=(self.count,) * 2)
        matrix.sum_duplicates()
        return matrix


def inverse_norm(network: LinkNetwork, times: Array) -> float | None:
    """A bound on |(I - B)^-1| in the norm of g, or None if these weights give none. ``times`` is overwritten."""
    if not times.min() > 0:
        return None
    weights, links = np.reciprocal(times, out=times), network.links
    later = np.zeros_like(weights)
    for direction, behind in enumerate(network.upstream):
        streamed = weights[direction].copy()
        streamed[network.owners[links.directions == direction] if direction else network.grounds] = 0.0
        later[direction] = np.bincount(behind, streamed, network.count)
    np.add.at(later, network.origins, network.gains**2 * weights[links.directions, network.owners])

    loss, least, most = _MOST_LOSS, math.inf, 0.0
    for first in range(0, network.count, _NODES_AT_ONCE):
        nodes = slice(first, first + _NODES_AT_ONCE)
        a, roots = network.equilibrium(nodes), np.sqrt(weights[:, nodes])
        collisions, scales = _collisions(network, nodes, a) / roots, a * weights[:, nodes]
        step, same = np.sqrt(later[:, nodes])[:, None] * collisions, np.eye(len(a))[..., None]
        losses = same - np.einsum("oin,okn->ikn", step, step)
        slack = _ROUNDING * (1 + np.einsum("oin,oin->n", step, step))
        least, most = min(least, float(scales.min())), max(most, float(scales.max()))
        if (doubtful := np.flatnonzero(~positive_definite(losses - same * (loss * scales + slack)))).size:
            equations = _own_equations(network, first, collisions, roots)[..., doubtful]
            squares = _PENALTY * np.einsum("oin,okn->ikn", equations, equations)
            losses = losses[..., doubtful] + squares - same * (slack[doubtful] + _ROUNDING * np.trace(squares))
            while not positive_definite(losses - same * loss * scales[:, doubtful]).all():
                if (loss := loss / 2) < 1e-3:
                    return None
    return (2 / loss + math.sqrt(_PENALTY * most / loss)) / least


def _collisions(network: LinkNetwork, nodes: slice, a: Array) -> Array:
    """(out, in, node)."""
    same, turned = np.eye(len(a))[..., None], network.lattice.opposite
    excess = same - a[:, None]
    found = a[:, None] + at(network.even, nodes) * (excess + excess[turned]) / 2
    for (first, second), rate in network.odd.items():
        current = at(rate, nodes) * (excess[2 * second + 1] - excess[2 * second + 2]) / 2
        found[2 * first + 1] += current
        found[2 * first + 2] -= current
    found *= at(network.keep, nodes)
    found[0] += 1 - at(network.keep, nodes) - at(network.decayed, nodes)  # what decays of the capacity's store
    return found


def _own_equations(network: LinkNetwork, first: int, collisions: Array, roots: Array) -> Array:
    """(direction, in, node): for each population that comes from its own node, from an error to its residual."""
    (size, count), (directions, origins) = roots.shape, network.origins
    gains, sources = np.full((size, count), np.nan), np.zeros((size, count), int)
    gains[0] = ~np.isin(first + np.arange(count), network.grounds)
    chosen = np.arange(*np.searchsorted(network.owners, [first, first + count]))
    chosen = chosen[origins[chosen] == network.owners[chosen]]
    rows = network.links.directions[chosen], network.owners[chosen] - first
    gains[rows], sources[rows] = network.gains[chosen], directions[chosen]
    drawn = np.take_along_axis(collisions, sources[:, None], 0)
    return np.nan_to_num(np.eye(size)[..., None] - (gains * roots)[:, None] * drawn)
