"""What leaves through each patch in a step of a march: the populations that cross it, less those that come in."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from qlbm_tn.growth.local_norms import contraction
from qlbm_tn.loading.fields import LoadedField
from qlbm_tn.loading.geometry import fluid_mask
from qlbm_tn.problem.probing import Patch, closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.scheme.streaming import streaming
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import add, compress, merge_repeats
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.readout import line_of_plane

# Those of a step, each with its factor.
Sources = Sequence[tuple[float, LoadedField]]


def flux_gain(problem: Problem) -> float:
    """How far an error of norm 1 in g, before a collision or after one, can move what leaves nodes, in the 2-norm."""
    return math.sqrt(max(1 - contraction(problem), 1.0))


def _leaving(problem: Problem, layout: Layout, patch: Patch) -> MPS:
    """Its node's share for each population that is about to cross the face, and half that if it crosses another too."""
    assert patch.face is not None
    (axis, side), lattice, terms = patch.face, problem.lattice, []
    crossing = np.flatnonzero(lattice.directions[:, axis] == 2 * side - 1)
    for direction, (block, share) in itertools.product(crossing, patch.region.blocks()):
        nodes, column = list(block), share * np.eye(lattice.size)[:, direction, None]
        moves = lattice.directions[direction]
        others = [other for other, own in closed_faces(problem) if other != axis and moves[other] == 2 * own - 1]
        for count, along in enumerate(itertools.chain([axis], others)):
            edge = problem.scheme.upstream(along, -lattice.directions[direction, along]).edge
            nodes[along] = edge if edge.start in nodes[along] else range(0)
            terms.append(indicator.box(layout, nodes).map_site(layout.centre, column * (-0.5) ** count))
    return merge_repeats(sum(terms[1:], terms[0]))


def _into_obstacles(problem: Problem, layout: Layout, patch: Patch) -> MPS:
    """1 for each population that is about to meet a solid node of the patch that is held at a value."""
    held = indicator.box(layout, [range(0)] * len(layout.shape))
    if (others := fluid_mask([entry for entry in problem.obstacle if entry.extras], layout)) is not None:
        region = indicator.box(layout, [range(int(low), int(high)) for low, high in patch.region.edges])
        held = merge_repeats(region - indicator.masked(region, others, layout))
    arriving = held.map_site(layout.centre, np.ones((problem.lattice.size, 1)))
    return merge_repeats(streaming(problem.scheme, faces=False).adjoint() @ arriving)


class FaceFluxes:
    """The closed faces come first among the ``patches``."""

    def __init__(self, problem: Problem, patches: Sequence[Patch], fluid: MPS | None) -> None:
        self._problem, self._layout = problem, Layout(problem.shape)
        faces = [(_leaving if patch.face else _into_obstacles)(problem, self._layout, patch) for patch in patches]
        self._faces = faces if fluid is None else [indicator.masked(face, fluid, self._layout) for face in faces]
        self._known: tuple[Flow, list[MPS]] | None = None
        sizes = [own.region.norm if own.face else face.norm() for own, face in zip(patches, self._faces, strict=True)]
        self.norms = np.array(sizes)  # of the weights of each patch's nodes

    @functools.cached_property
    def _of_sources(self) -> list[MPS]:
        return [face.map_site(self._layout.centre, self._problem.lattice.weights[None]) for face in self._faces]

    def _terms(self, flow: Flow, before: MPS, after: MPS, sources: Sources) -> Iterator[list[tuple[MPS, MPS]]]:
        """For each patch, pairs of a functional and a state, whose products add up to what leaves."""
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
        terms = self._terms(flow, before, after, sources)
        for (axis, side), pairs in zip(closed_faces(self._problem), terms, strict=False):
            node, parts = side * (self._problem.shape[axis] - 1), []
            for index, pair in enumerate(pairs):
                functional, state = (line_of_plane(chain.to_host(), self._layout, axis, node) for chain in pair)
                product = MPO.diagonal(compress(functional, 0.0).state) @ compress(state, tolerance * (index < 2)).state
                parts.append(compress(product.map_site(len(product) - 1, np.ones((1, product.sizes[-1]))), 0.0))
            found.append(add(parts, 0.0).state)
        return tuple(found)
