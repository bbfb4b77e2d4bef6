"""What a device must provide. Methods reach a device through these calls alone.

Operators and states are opaque handles, so they stay on the device between steps and only a few scalars
come back. A state handle never changes once it is made.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from qlbm_tn.floats import Array

StateT = TypeVar("StateT", bound=Any)


class Sweep(NamedTuple):
    """One compressed product: ``|operator @ input - state * 2**exponent| <= dropped + rounding``."""

    state: Any
    exponent: int
    norm: float  # of ``state``: zero, or in [1/2, 1)
    dropped: float
    rounding: float
    bond: int


Probe: TypeAlias = tuple[int, Array]  # the arguments of ``Backend.observe``


class Request(NamedTuple):
    """Operators to apply in turn. Each has a tolerance, in the units of the product up to it."""

    operators: Sequence[Any]
    state: Any
    tolerances: Sequence[float]
    max_bond: int | None
    probe: Probe | None


class Sweeps(NamedTuple):
    """As ``Sweep``, with (dropped, rounding) for each operator, and what the probe found."""

    state: Any
    exponent: int
    norm: float
    bond: int
    errors: Sequence[Sequence[float]]
    seen: tuple[float, float] | None


PERIODIC, WALL, OUTFLOW, VALUE = range(4)
_RULES = {"periodic": PERIODIC, "wall": WALL, "outflow": OUTFLOW, "value": VALUE}


class Scheme(NamedTuple):
    """The classical scheme, apart from its state and its velocity."""

    shape: tuple[int, ...]
    moves: Array  # (direction, axis)
    weights: Array
    slopes: Array  # a_i = weights[i] + slopes[i] . u
    omegas: tuple[float, float]  # for the odd and for the even part of a population
    keep: float  # what decay leaves
    faces: tuple[tuple[tuple[str, float], ...], ...]  # (rule, value), low and high, for each axis
    solid: Array | None
    source: Array | None

    @property
    def mixing(self) -> tuple[float, float]:
        """What a collision keeps of a population's own excess over equilibrium, and of its opposite's."""
        odd, even = self.omegas
        return (even + odd) / 2, (even - odd) / 2

    @property
    def plain(self) -> bool:
        """Whether it is the paper's own, on D1Q3 or D2Q5."""
        periodic = all(rule == "periodic" for pair in self.faces for rule, _ in pair)
        bare = self.solid is None and self.source is None and self.keep == 1 and not self.mixing[1]
        return periodic and bare and len(self.weights) <= 5

    def tables(self) -> tuple[Array, Array, Array, Array]:
        """The shape, the moves, and the faces' rules and values, for three axes. A missing axis has the rule -1."""
        extra = 3 - len(self.shape)
        rules = np.array([[_RULES[rule] for rule, _ in pair] for pair in self.faces] + [[-1, -1]] * extra, np.int64)
        values = np.array([[value for _, value in pair] for pair in self.faces] + [[0.0, 0.0]] * extra)
        moves = np.pad(self.moves, ((0, 0), (0, extra))).astype(np.int64)
        return np.array([*self.shape, *[1] * extra], np.int64), moves, rules, values


class DenseLattice(Protocol):
    """Populations on a plain array, advanced by the classical scheme."""

    def step(self, next_velocity: Sequence[Array] | None = None) -> tuple[float, float]:
        """Advance one step, and take the velocity of the new time. Returns the sum of phi and of its squares."""

    def populations(self) -> Array:
        """A copy of f, indexed ``[direction, x, y, z]``."""

    def close(self) -> None:
        """Release threads and buffers."""


class Backend(Protocol):
    """One that is ``fused`` has ``sweep_all(requests) -> list[Sweeps]``. Any other has ``sweep``, as the CPU's does."""

    name: str
    fused: bool
    memory: int | None  # the bytes of a device
    xp: Any  # NumPy or CuPy: where the dense method keeps its arrays

    def place(self, state: StateT) -> StateT:
        """The chain with its cores where this back end computes."""

    def load_operator(self, cores: Sequence[Array], left_norms: Array) -> Any:
        """Take MPO cores. ``left_norms[j]`` bounds the norm of the environment left of site ``j``."""

    def load_state(self, cores: Sequence[Array]) -> Any:
        """Take MPS cores, all but the last of them left-orthonormal."""

    def cores(self, state: Any) -> list[Array]:
        """The cores of a state handle, in the same form."""

    def guarded(self) -> AbstractContextManager[None]:
        """A block in which running out of device memory raises ``DeviceMemoryError``."""

    def observe(self, state: Any, site: int, weights: Array) -> tuple[float, float]:
        """Contract ``site`` with ``weights``. Returns the sum and the 2-norm of what is left."""

    def dense_lattice(self, scheme: Scheme, populations: Array, velocity: Sequence[Array]) -> DenseLattice:
        """Each component of ``velocity`` broadcasts to the grid."""
