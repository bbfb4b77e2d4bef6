"""What a device must provide. Methods reach a device through these calls alone.

Operators and states are opaque handles, so they stay on the device between steps and only a few scalars
come back. A state handle never changes once it is made.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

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


class DenseLattice(Protocol):
    """Populations on a plain array, advanced by the classical scheme."""

    def step(self) -> tuple[float, float]:
        """Advance one step. Returns the sum of phi and the sum of its squares."""

    def populations(self) -> Array:
        """A copy of f, indexed ``[direction, x, y]``."""

    def close(self) -> None:
        """Release threads and buffers."""


class Backend(Protocol):
    name: str

    def place(self, state: StateT) -> StateT:
        """The chain with its cores where this back end computes."""

    def load_operator(self, cores: Sequence[Array], left_norms: Array) -> Any:
        """Take MPO cores. ``left_norms[j]`` bounds the norm of the environment left of site ``j``."""

    def load_state(self, cores: Sequence[Array]) -> Any:
        """Take MPS cores, all but the last of them left-orthonormal."""

    def cores(self, state: Any) -> list[Array]:
        """The cores of a state handle, in the same form."""

    def sweep(self, operator: Any, state: Any, tolerance: float, max_bond: int | None) -> Sweep:
        """Multiply and compress, dropping at most ``tolerance`` in 2-norm unless ``max_bond`` binds."""

    def observe(self, state: Any, site: int, weights: Array) -> tuple[float, float]:
        """Contract ``site`` with ``weights``. Returns the sum and the 2-norm of what is left."""

    def dense_lattice(self, phi: Array, weights: Array, drift: Sequence[Array], omega: float) -> DenseLattice:
        """Start at equilibrium. ``drift[axis]``, broadcast to the grid, is a_i - w_i along ``+axis``."""
