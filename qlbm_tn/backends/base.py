"""What a device must provide. Methods reach a device through these calls alone.

Operators and states are opaque handles, so they stay on the device between steps and only a few scalars
come back. A state handle never changes once it is made.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from qlbm_tn.support.floats import Array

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


class DenseStep(NamedTuple):
    """One step of the classical scheme as plain numbers, apart from its state and its velocity."""

    shape: tuple[int, ...]
    moves: Array  # (direction, axis)
    weights: Array
    slopes: Array  # a_i = weights[i] + slopes[i] . u
    mixing: tuple[float, float]  # what a collision keeps of a population's own excess, and of its opposite's
    keep: float  # what decay leaves
    face_ranks: Array  # (axis, side): 0 wraps, 1 copies, 2 reflects in the ratio of the a_i, and more just reflects
    face_terms: Array  # (axis, side, 2): the part that is copied or reflected, and the amount injected over w_j
    solid: Array | None
    source: Array | None
    bare: bool  # whether it only relaxes at one rate and streams, on a periodic D1Q3 or D2Q5 grid

    def tables(self) -> tuple[Array, Array, Array, Array]:
        """The shape, the moves, and the faces' ranks and terms, for three axes. A missing axis has the rank -1."""
        extra = 3 - len(self.shape)
        ranks = np.pad(self.face_ranks, ((0, extra), (0, 0)), constant_values=-1).astype(np.int64)
        terms = np.pad(self.face_terms, ((0, extra), (0, 0), (0, 0)))
        moves = np.pad(self.moves, ((0, 0), (0, extra))).astype(np.int64)
        return np.array([*self.shape, *[1] * extra], np.int64), moves, ranks, terms


class DenseLattice(Protocol):
    """Populations on a plain array, advanced by the classical scheme."""

    def step(self, next_velocity: Sequence[Array] | None = None) -> tuple[float, float]:
        """Advance one step, and take the velocity of the new time. Returns the sum of phi and of its squares."""

    def populations(self) -> Array:
        """A copy of f, indexed ``[direction, x, y, z]``."""

    def close(self) -> None:
        """Release threads and buffers."""


class _Device(Protocol):
    name: str
    model: str  # the name of a GPU's card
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

    def dense_lattice(self, scheme: DenseStep, populations: Array, velocity: Sequence[Array]) -> DenseLattice:
        """Each component of ``velocity`` broadcasts to the grid."""


class HostBackend(_Device, Protocol):
    """A back end that takes one product at a time, because a call costs it nothing."""

    fused: Literal[False]

    def sweep(self, operator: Any, state: Any, tolerance: float, max_bond: int | None) -> Sweep:
        """Multiply and compress, dropping at most ``tolerance`` in 2-norm unless ``max_bond`` binds."""


class FusedBackend(_Device, Protocol):
    """A back end that takes many products in one call, because every call has to wait for the device."""

    fused: Literal[True]

    def sweep_all(self, requests: Sequence[Request]) -> list[Sweeps]:
        """Carry out independent requests."""

    def values_at(self, cores: Sequence[Array], bits: Sequence[tuple[int, int] | None], nodes: Array) -> Array:
        """A real scalar field at (m, d) nodes. ``bits`` gives the axis and the bit of each site."""


Backend: TypeAlias = HostBackend | FusedBackend
