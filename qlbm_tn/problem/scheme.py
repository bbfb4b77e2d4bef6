"""The discrete scheme of a problem: its collision, its faces, and the features that it has beyond the paper's."""

import enum
import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import NotApplicableError
from qlbm_tn.problem.boundary import Boundary, Face, across
from qlbm_tn.problem.lattice import Lattice
from qlbm_tn.support.floats import Array


class Feature(enum.Enum):
    """What a scheme may have beyond the paper's, which has none of these. The value names it in a refusal."""

    BOUNDARY = "a boundary"
    OTHER_FACE = "a face that is not a wall"
    OBSTACLE = "an obstacle"
    SOURCE = "a source"
    DECAY = "decay"
    TRT = "the TRT collision"
    UNSTEADY = "a velocity that depends on time"
    VARYING_DIFFUSIVITY = "a diffusivity that varies"
    ANY_LENGTH = "an axis that is not a power of two"
    D2Q9 = "the lattice D2Q9"
    D3Q7 = "the lattice D3Q7"
    VARYING_D2Q9 = "a non-uniform flow on D2Q9"
    STEADY_STATE = "a steady state"
    TENSOR = "a diffusivity that depends on direction, or cells that are not square"
    CAPACITY = "a capacity that varies"
    VARYING_DECAY = "decay that varies"
    PATCHES = "a face with several rules"
    VARYING_TRANSFER = "a transfer that varies"
    PARTIAL_OUTFLOW = "outflow through a part of a face"


EVERY_FEATURE = frozenset(Feature)
# Beyond a tau of each node's own and patches, these are what real materials bring.
MATERIALS = frozenset({Feature.TENSOR, Feature.CAPACITY, Feature.VARYING_DECAY, Feature.VARYING_TRANSFER})
EVERY_LATTICE = frozenset({Feature.D2Q9, Feature.D3Q7, Feature.VARYING_D2Q9})


class Crossing(NamedTuple):
    """The nodes at which one direction is pulled across the same reflecting faces, and what those do to it."""

    direction: int
    nodes: list[range]
    reflected: float
    injected: dict[tuple[int, int], float]  # by axis and side: what that face injects, over w_j and its value
    balanced: bool


class Upstream(NamedTuple):
    """The face that a population comes from along one axis, the nodes at that face, and all the others."""

    face: Face
    edge: range
    inner: range


@dataclass(frozen=True)
class Scheme:
    """The collision and the faces of a problem, and what it has beyond the paper's scheme.

    Attributes:
        shape: the nodes on each axis.
        lattice: its directions.
        omega: the part of an excess over equilibrium that survives a collision. Under TRT it holds for the difference
            of two opposite populations.
        even_omega: the same for their mean.
        decay: the rate of decay for a step.
        boundary: the low and the high face of each axis.
        features: what it has beyond the paper's scheme.
    """

    shape: tuple[int, ...]
    lattice: Lattice
    omega: float
    even_omega: float
    decay: float
    boundary: Boundary
    features: frozenset[Feature]

    def has(self, *features: Feature) -> bool:
        """Look for features.

        Args:
            *features: which.

        Returns:
            Whether it has any of them.
        """
        return not self.features.isdisjoint(features)

    def beyond(self, supported: Collection[Feature]) -> list[str]:
        """Compare it with what a method supports.

        Args:
            supported: the features of that method.

        Returns:
            The names of its features that are not among them.
        """
        lacking = self.features - set(supported)
        lacking -= {Feature.OTHER_FACE} if Feature.BOUNDARY in lacking else set()  # that says it already
        return [feature.value for feature in Feature if feature in lacking]

    def require_within(self, supported: Collection[Feature], method: str) -> None:
        """Refuse, by name, what a method cannot do.

        Args:
            supported: the features of that method.
            method: its name.

        Raises:
            InputError: if the scheme has any other.
        """
        if lacking := self.beyond(supported):
            other = "leap" if self.has(Feature.STEADY_STATE, *MATERIALS) else "march"
            remedy = (
                'Use "dense".' if method == other or self.has(Feature.PARTIAL_OUTFLOW) else f'Use "{other}" or "dense".'
            )
            raise NotApplicableError(method, f"it does not support {' or '.join(lacking)}", remedy)

    @property
    def mixing(self) -> tuple[float, float]:
        """What a collision keeps of a population's own excess over equilibrium, and of its opposite's."""
        return (self.even_omega + self.omega) / 2, (self.even_omega - self.omega) / 2

    @property
    def relaxation(self) -> Array:
        """The matrix of what a collision keeps of f - a phi."""
        (own, opposite), same = self.mixing, np.eye(self.lattice.size)
        return own * same + opposite * same[self.lattice.opposite]

    @property
    def copying_axes(self) -> int:
        """The number of axes with a face that copies a population, which then exists twice."""
        return sum(any(law.copied for face in pair for law in face.laws) for pair in self.boundary)

    def upstream(self, axis: int, move: int) -> Upstream:
        """Find the face that a population comes from.

        Args:
            axis: 0, 1 or 2.
            move: its step along that axis, 1 or -1.

        Returns:
            That face, the nodes at it, and all the others.
        """
        length = self.shape[axis]
        if move > 0:
            return Upstream(self.boundary[axis][0], range(1), range(1, length))
        return Upstream(self.boundary[axis][1], range(length - 1, length), range(length - 1))

    def crossings(self) -> Iterator[Crossing]:
        """Yield each group of nodes at which a direction is pulled across the same reflecting faces.

        Where a transfer varies, ``reflected`` is the most that its nodes reflect.
        """
        for direction, moves in enumerate(self.lattice.directions):
            upstream = {axis: self.upstream(axis, move) for axis, move in enumerate(moves) if move}
            axes = [axis for axis, side in upstream.items() if side.face.reflects]
            for crossed in (some for size in range(len(axes)) for some in itertools.combinations(axes, size + 1)):
                nodes = [*map(range, self.shape)]
                for axis in axes:
                    nodes[axis] = upstream[axis].edge if axis in crossed else upstream[axis].inner
                reflected, shares, balanced = across([upstream[axis].face for axis in crossed])
                faces = [(axis, int(moves[axis] < 0)) for axis in crossed]
                injected = dict(zip(faces, shares, strict=True))
                if not (parts := upstream[crossed[0]].face.parts):
                    yield Crossing(direction, nodes, reflected, injected, balanced)
                for law, box in [(part.face.law, box) for part in parts if part.face.reflects for box in part.boxes]:
                    own = [nodes[axis] if axis in crossed else box[axis] for axis in range(len(nodes))]
                    yield Crossing(direction, own, law.reflected, injected, law.balanced)
