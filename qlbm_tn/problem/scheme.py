"""The discrete scheme of a problem: its collision, its faces, and the features that it has beyond the paper's."""

import enum
import functools
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.expression.evaluation import maximum
from qlbm_tn.expression.parser import parse
from qlbm_tn.expression.tree import ONE
from qlbm_tn.problem.boundary import Boundary, Face, across
from qlbm_tn.problem.outside import Setting
from qlbm_tn.problem.sources import SCAN_LIMIT, Formula, Function, Samples, Source, probes, tiles
from qlbm_tn.support.floats import Array, is_array, namespace
from qlbm_tn.support.values import is_number

_DIAGONALS = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
_KEY = "diffusivity"


@dataclass(frozen=True)
class Lattice:
    """A set of directions in which populations move, with their weights.

    Attributes:
        name: such as "D2Q5".
        dimensions: the number of axes.
        rest_weight: the weight of the population at rest.
        moving_weight: that of a direction along an axis.
        sound_speed_squared: c_s^2.
        diagonal_weight: that of a diagonal direction, or 0 if there are none.
    """

    name: str
    dimensions: int
    rest_weight: float
    moving_weight: float
    sound_speed_squared: float
    diagonal_weight: float = 0.0

    @property
    def size(self) -> int:
        """The number of directions, q."""
        return 2 * self.dimensions + 1 + len(_DIAGONALS) * bool(self.diagonal_weight)

    @property
    def weights(self) -> Array:
        """The weight w_i of each direction."""
        along = [self.rest_weight] + [self.moving_weight] * (2 * self.dimensions)
        return np.array(along + [self.diagonal_weight] * (self.size - len(along)))

    @property
    def directions(self) -> Array:
        """e_i, as a (q, d) array of integers."""
        steps = np.kron(np.eye(self.dimensions, dtype=int), [[1], [-1]])
        return np.vstack([np.zeros(self.dimensions, dtype=int), steps, *[_DIAGONALS] * bool(self.diagonal_weight)])

    @property
    def opposite(self) -> Array:
        """For each direction, the number of the opposite one."""
        return np.array([0, *(i + 1 if i % 2 else i - 1 for i in range(1, self.size))])

    @property
    def drift(self) -> float:
        """The change of a_i, for a direction along an axis, for a unit of velocity along it."""
        return self.moving_weight / self.sound_speed_squared

    @property
    def slopes(self) -> Array:
        """(direction, axis): the change of a_i for a unit of each component."""
        return self.weights[:, None] / self.sound_speed_squared * self.directions

    @property
    def speed_limit(self) -> float:
        """Every a_i is positive, by more than rounding, while each e_i . u is below this in size."""
        return self.sound_speed_squared - 1e-9

    def coefficient(self, direction: int, velocity: Sequence[Array | float]) -> Array:
        """Work out a_i = w_i (1 + e_i . u / c_s^2).

        Args:
            direction: the number i.
            velocity: a number or an array for each axis.

        Returns:
            An array of the shape of the components that it depends on.
        """
        terms = (float(slope) * part for slope, part in zip(self.slopes[direction], velocity, strict=True) if slope)
        return namespace(*velocity).asarray(sum(terms, float(self.weights[direction])))

    def equilibrium(self, velocity: Sequence[Array | float]) -> Array:
        """Work out every a_i.

        Args:
            velocity: a number or an array for each axis.

        Returns:
            An array with the direction as a new first axis.
        """
        xp, shape = namespace(*velocity), np.broadcast_shapes(*(getattr(part, "shape", ()) for part in velocity))
        return xp.stack([xp.broadcast_to(self.coefficient(i, velocity), shape) for i in range(self.size)])


D1Q3 = Lattice("D1Q3", 1, 2 / 3, 1 / 6, 1 / 3)
D2Q5 = Lattice("D2Q5", 2, 1 / 3, 1 / 6, 1 / 3)
D2Q9 = Lattice("D2Q9", 2, 4 / 9, 1 / 9, 1 / 3, 1 / 36)
D3Q7 = Lattice("D3Q7", 3, 1 / 4, 1 / 8, 1 / 4)
# The lattice that a number of axes gives, unless the case names another.
LATTICES = {lattice.dimensions: lattice for lattice in (D1Q3, D2Q5, D3Q7)}
BY_NAME = {lattice.name: lattice for lattice in (D1Q3, D2Q5, D2Q9, D3Q7)}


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
            others = '"dense"' if method == other or self.has(Feature.PARTIAL_OUTFLOW) else f'"{other}" or "dense"'
            raise NotApplicableError(method, f"it does not support {' or '.join(lacking)}", f"Use {others}.")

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


def omegas(tau: Any, magic: float | None, one: Any = 1.0) -> tuple[Any, Any]:
    """What a collision keeps of the difference of two opposite populations, and of their mean.

    ``tau`` may be a tree.
    """
    odd = one - one / tau
    return odd, odd if magic is None else one - one / (one * magic / (tau - 0.5) + 0.5)


def read_field(given: Any, setting: Setting, key: str = _KEY) -> Source | None:
    """None if ``given`` is meant as one number."""
    if isinstance(given, str) and not is_number(given):
        return Formula(key, setting.shape, given, parse(key, given, setting.shape))
    if is_array(given) and given.ndim:
        return Samples(key, setting.shape, given)
    return Function(key, setting.shape, given) if callable(given) else None


def value_range(field: Source, strictly: bool = True) -> tuple[float, float]:
    """Bounds on it, which are from samples for a function on a large grid.

    Raises ``InputError`` unless it is positive or, if it need not be so ``strictly``, nowhere negative.
    """
    lengths = field.varying if isinstance(field, Formula) else field.shape
    whole = field.scannable or math.prod(lengths) <= SCAN_LIMIT
    low, high, rule = math.inf, 0.0, "above 0" if strictly else "0 or more"
    for mesh in tiles(lengths) if whole else [probes(field.shape)]:
        values, errors = field.measured(mesh)
        least = float((values - errors).min())
        if least <= 0 if strictly else (values + errors).min() < 0:
            places = np.unravel_index(values.argmin(), values.shape)
            node = [int(axis.ravel()[k]) for axis, k in zip(mesh, places, strict=True)]
            remedy = " Make what does not conduct an obstacle." * (_KEY in field.key)
            found = f"{field.key} = {values.min():.6g} at node {node}"
            raise InputError(f"{found}: it must be {rule} at every node.{remedy}")
        low, high = min(low, least), max(high, float((values + errors).max()))
    if not whole and isinstance(field, Formula):
        origin, slack = [0] * len(field.shape), (low if strictly else high) / 50
        below, high = (maximum(field.tree * sign, field.shape, origin, slack).bound for sign in (-1, 1))
        low = -below
        if low < 0 and not strictly:  # it may touch zero
            low = -maximum(-field.tree, field.shape, origin, 1e-14 * high).bound
        if not (0 if strictly else -1e-13 * high - 1e-300) < low <= high < math.inf:
            wanted = f"finite and {rule} at every node"
            raise InputError(f"{field.key} cannot be shown to be {wanted}. Write it more simply.")
    return max(low, 0.0), high


@dataclass(frozen=True, eq=False)
class VaryingDiffusivity:
    field: Source
    low: float
    high: float
    sound_speed_squared: float
    magic: float | None

    @property
    def taus(self) -> tuple[float, float]:
        return 0.5 + self.low / self.sound_speed_squared, 0.5 + self.high / self.sound_speed_squared

    @functools.cached_property
    def mixing(self) -> list[Source]:
        """What a collision keeps of a population's own excess and, under TRT, of its opposite's.

        The values of those that are no formula are rounded, by no more than a collision is allowed.
        """
        field, inverse = self.field, round(1 / self.sound_speed_squared)

        def mixed(rate: Any, one: Any) -> list[Any]:
            odd, even = omegas(rate * inverse + 0.5, self.magic, one)
            return [odd] if self.magic is None else [(even + odd) / 2, (even - odd) / 2]

        def part(index: int, *nodes: Array) -> Array:
            return mixed(field.at([axis.astype(np.int64) for axis in nodes]), 1.0)[index]

        if isinstance(field, Formula):
            return [Formula(_KEY, field.shape, None, tree, beside=1.0) for tree in mixed(field.tree, ONE)]
        if isinstance(field, Samples):
            return [Samples(_KEY, field.shape, values) for values in mixed(field.given, 1.0)]
        return [Function(_KEY, field.shape, functools.partial(part, k)) for k in range(1 + bool(self.magic))]
