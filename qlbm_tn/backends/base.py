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


class OperatorArm(NamedTuple):
    """An MPO from one end of a chain to its centre, with the bond towards that end first in every core.

    ``norms[j]`` bounds the norm of the environment between the end and site ``j``.
    """

    cores: Sequence[Array]
    norms: Array


class TwoArms(NamedTuple):
    """An operator whose arms can be truncated apart. The last core of an arm stands in for all that lies beyond it."""

    left: OperatorArm
    centre: Array
    right: OperatorArm


Probe: TypeAlias = tuple[int, Array]  # the arguments of ``Backend.observe``


class Repeat(NamedTuple):
    """Up to ``steps`` of the same step in a row, with the budget kept by the device, which follows ``Budget``'s rule.

    Attributes:
        share: what the first step may spend, in the units of its state. What a step saves goes to the ``left`` others.
        overhead: what rounding is expected to cost a step, in the same units.
        left: the steps of the whole run from the first of these on.
        swing: the part of its share that the first step adds, that the second saves, and so on.
        fall: the factor by which those units shrink at each step.
        exponents: the power of two that is left out of the operators up to each one.
    """

    steps: int
    share: float
    overhead: float
    left: int
    swing: float
    fall: float
    exponents: Sequence[int] = ()


class Request(NamedTuple):
    """Operators to apply in turn. Each has a tolerance, in the units of the product up to it."""

    operators: Sequence[Any]
    state: Any
    tolerances: Sequence[float]
    max_bond: int | None
    probe: Probe | None
    repeat: Repeat | None = None


class Sweeps(NamedTuple):
    """As ``Sweep``, with (dropped, rounding) for each operator, and what the probe found.

    Where a step was repeated, those belong to the last one, and ``rows`` holds for each step its norm, its exponent,
    what it dropped and rounded in the units of the state before it, the probe's two numbers, and its bond.
    """

    state: Any
    exponent: int
    norm: float
    bond: int
    errors: Sequence[Sequence[float]]
    seen: tuple[float, float] | None
    rows: Array | None = None


# The numbers that may differ from node to node in a dense step: the velocity's components, the source, and what a
# collision keeps of a population's own excess over equilibrium and of its opposite's.
SOURCE_LINE, OWN_LINE, OPPOSITE_LINE, LINES = 3, 4, 5, 6


class DenseStep(NamedTuple):
    """One step of the classical scheme, on populations that lie in a flat buffer at ``direction * stride + cell``.

    First each link adds ``gains * buffer[origins] + amounts`` at its target, which is where a node at a face or an
    obstacle will pull from. Then every fluid cell pulls from ``cell - offsets[direction]``, and collides into the other
    buffer. All other cells get zeros. A line is its constant plus the ``fields`` of that line, each times a factor.
    The caller may change ``fields``, ``gains`` and ``amounts`` in place between steps. Those three are on the device.
    """

    stride: int
    offsets: Array
    fluid: Array  # for each cell. Their number is a multiple of 8.
    weights: Array
    slopes: Array  # a_i = weights[i] + slopes[i] . u
    least: Array  # no a_i is below this, which is the same for opposite directions
    keep: float  # what decay leaves
    constants: Array
    fields: Array  # (field, cell)
    lines: Array  # of each field
    owners: Array  # for each link, the cell that pulls its target. They do not fall.
    targets: Array
    origins: Array
    gains: Array
    amounts: Array
    transposed: bool = False  # then it takes the transpose of the collision, and adds the source to every direction

    @property
    def buffer_size(self) -> int:
        return len(self.weights) * self.stride + int(abs(self.offsets).max())

    @property
    def numbers(self) -> Array:
        """What decay leaves, the constants, and for each direction its weight, its least a_i inverted and 3 slopes."""
        slopes = np.pad(self.slopes, ((0, 0), (0, 3 - self.slopes.shape[1])))
        return np.r_[self.keep, self.constants, np.column_stack([self.weights, 1 / self.least, slopes]).ravel()]


class DenseKernel(Protocol):
    """It takes a ``DenseStep`` from one of its two ``buffers`` into the other, and never waits for the device."""

    buffers: tuple[Array, Array]

    def run(self, old: int, factors: Sequence[float], linked: bool) -> None:
        """From the buffer with the number ``old``. Unless ``linked``, the links are left out."""

    def sums(self) -> Array:
        """For each run since the last call, of what was pulled: the sums of phi, of phi^2 and of f_i^2 / least[i]."""

    def close(self) -> None:
        """Release its threads."""


# A kernel's sums must be read at least once in so many runs.
MOST_RUNS = 256


class SpanOperator(NamedTuple):
    """A complex MPO on the qubits from the site ``first`` on, within ``error`` of a unitary.

    No channel leaves an operator of norm above 2 on its left. ``values`` holds the cores end to end.
    """

    first: int
    cores: Sequence[Array]
    error: float
    values: Array
    channels: Array

    @staticmethod
    def of(first: int, cores: Sequence[Array], error: float) -> "SpanOperator":
        values = np.concatenate([core.ravel() for core in cores], dtype=complex)
        return SpanOperator(first, cores, error, values, np.array([*map(len, cores), 1], np.int64))


class QubitChain(Protocol):
    """A complex MPS of qubits whose cores are orthonormal towards one site, the ``centre``. It changes in place."""

    centre: int
    bond: int  # the largest that it has had

    def apply(self, operator: SpanOperator, tolerance: float, max_bond: int | None) -> tuple[float, float]:
        """Multiply and compress, touching no site beyond the span and the centre. Returns (dropped, rounding)."""

    def cores(self) -> list[Array]:
        """They do not change afterwards."""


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
        """Take MPS cores that are orthonormal towards one site. Only ``sweep_arms`` takes another than the last."""

    def cores(self, state: Any) -> list[Array]:
        """The cores of a state handle, in the same form."""

    def guarded(self) -> AbstractContextManager[None]:
        """A block in which this device is the current one, and running out of its memory is a ``DeviceMemoryError``."""

    def observe(self, state: Any, site: int, weights: Array) -> tuple[float, float]:
        """Contract ``site`` with ``weights``. Returns the sum and the 2-norm of what is left.

        The cores on its left must be left-orthonormal.
        """

    def qubit_chain(self, cores: Sequence[Array], centre: int) -> QubitChain:
        """From cores, on any device, that are orthonormal towards ``centre``."""

    def dense_kernel(self, step: DenseStep) -> DenseKernel:
        """Its buffers start as zeros."""


class HostBackend(_Device, Protocol):
    """A back end that takes one product at a time, because a call costs it nothing."""

    fused: Literal[False]

    def sweep(self, operator: Any, state: Any, tolerance: float, max_bond: int | None) -> Sweep:
        """Multiply and compress, dropping at most ``tolerance`` in 2-norm unless ``max_bond`` binds."""

    def load_arms(self, operator: TwoArms) -> Any:
        """Take an operator for ``sweep_arms``."""

    def sweep_arms(self, operator: Any, state: Any, tolerance: float, max_bond: int | None) -> Sweep | None:
        """As ``sweep``, with both states orthonormal towards the operator's centre. None if only ``sweep`` can."""


class FusedBackend(_Device, Protocol):
    """A back end that takes many products in one call, because every call has to wait for the device."""

    fused: Literal[True]

    def sweep_all(self, requests: Sequence[Request]) -> list[Sweeps]:
        """Carry out independent requests."""

    def values_at(self, cores: Sequence[Array], bits: Sequence[tuple[int, int] | None], nodes: Array) -> Array:
        """A real scalar field at (m, d) nodes. ``bits`` gives the axis and the bit of each site."""


Backend: TypeAlias = HostBackend | FusedBackend
