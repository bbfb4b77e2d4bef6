"""What leaves through each face in a step of a march: the populations that cross it, less those that come in."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from qlbm_tn.loading.fields import LoadedField
from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.scheme.local_norms import contraction
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.compress import add, compress
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.readout import line_of_plane
from qlbm_tn.tensor.simplify import merge_repeats

# Those of a step, each with its factor.
Sources = Sequence[tuple[float, LoadedField]]


def flux_gains(problem: Problem) -> Array:
    """For each closed face, how far an error of norm 1 in g, before a collision or after one, can move its flux."""
    collision = math.sqrt(max(1 - contraction(problem), 1.0))
    return np.array(
        [collision * math.sqrt(math.prod(problem.shape) / problem.shape[axis]) for axis, _ in closed_faces(problem)]
    )


def _leaving(problem: Problem, layout: Layout, axis: int, side: int) -> MPS:
    """1 for each population that is about to cross this face, and 1/2 for one that crosses another face too."""
    lattice, terms = problem.lattice, []
    for direction in np.flatnonzero(lattice.directions[:, axis] == 2 * side - 1):
        nodes, column = [*map(range, problem.shape)], np.eye(lattice.size)[:, direction, None]
        others = [
            other
            for other, own in closed_faces(problem)
            if other != axis and lattice.directions[direction, other] == 2 * own - 1
        ]
        for count, along in enumerate(itertools.chain([axis], others)):
            nodes[along] = problem.scheme.upstream(along, -lattice.directions[direction, along]).edge
            terms.append(indicator.box(layout, nodes).map_site(layout.centre, column * (-0.5) ** count))
    return merge_repeats(sum(terms[1:], terms[0]))


class FaceFluxes:
    def __init__(self, problem: Problem, fluid: MPS | None) -> None:
        self._problem, self._layout = problem, Layout(problem.shape)
        faces = [_leaving(problem, self._layout, *face) for face in closed_faces(problem)]
        self._faces = faces if fluid is None else [indicator.masked(face, fluid, self._layout) for face in faces]
        self._known: tuple[Flow, list[MPS]] | None = None

    @functools.cached_property
    def _of_sources(self) -> list[MPS]:
        return [face.map_site(self._layout.centre, self._problem.lattice.weights[None]) for face in self._faces]

    def _terms(self, flow: Flow, before: MPS, after: MPS, sources: Sources) -> Iterator[list[tuple[MPS, MPS]]]:
        """For each face, pairs of a functional and a state, whose products add up to what leaves."""
        centre, weights = self._layout.centre, np.diag(flow.weights)
        if not self._known or self._known[0] is not flow:
            transposed = flow.collision(self._problem).adjoint()
            self._known = flow, [transposed @ face.map_site(centre, weights) for face in self._faces]
        turned = after.map_site(centre, -weights[self._problem.lattice.opposite])
        for out, face, share in zip(self._known[1], self._faces, self._of_sources, strict=True):
            yield [(out, before), (face, turned), *((share * factor, field.state) for factor, field in sources)]

    def measured(self, flow: Flow, before: MPS, after: MPS, sources: Sources) -> Array:
        """From h ``before`` and ``after`` a step that collides with ``flow``."""
        return np.array([sum(a.dot(b) for a, b in pairs) for pairs in self._terms(flow, before, after, sources)])

    def profiles(self, flow: Flow, before: MPS, after: MPS, sources: Sources, tolerance: float) -> tuple[MPS, ...]:
        """The same at each node of the faces of a plane. The states are cut down by ``tolerance`` on each face."""
        found = []
        for (axis, side), pairs in zip(
            closed_faces(self._problem), self._terms(flow, before, after, sources), strict=True
        ):
            node, parts = side * (self._problem.shape[axis] - 1), []
            for index, pair in enumerate(pairs):
                functional, state = (line_of_plane(chain.to_host(), self._layout, axis, node) for chain in pair)
                product = MPO.diagonal(compress(functional, 0.0).state) @ compress(state, tolerance * (index < 2)).state
                parts.append(compress(product.map_site(len(product) - 1, np.ones((1, product.sizes[-1]))), 0.0))
            found.append(add(parts, 0.0).state)
        return tuple(found)
