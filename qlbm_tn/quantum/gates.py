"""The operations of a circuit. A register is a tuple of qubits, most significant first."""

import cmath
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.sources import mesh
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import Finite, read, read_choice

Register: TypeAlias = tuple[int, ...]
Controls: TypeAlias = tuple[tuple[int, int], ...]  # (qubit, the value on which the operation acts)

FIXED = {"x": [[0.0, 1.0], [1.0, 0.0]], "z": [[1.0, 0.0], [0.0, -1.0]], "h": [[0.5**0.5] * 2, [0.5**0.5, -(0.5**0.5)]]}
ROTATIONS = ("ry", "rz", "p")

# An oracle of up to this many nodes is listed node by node.
TABLE_LIMIT = 2**16


def holding(register: Sequence[int], value: int) -> Controls:
    """The controls under which ``register`` holds ``value``."""
    return tuple((qubit, value >> place & 1) for place, qubit in enumerate(reversed(register)))


@dataclass(frozen=True)
class Operation:
    """The base of ``Gate``, ``Shift`` and ``Oracle``.

    Attributes:
        controls: pairs of a qubit and the value, 0 or 1, that it must have for the operation to act.
    """

    controls: Controls = field(default=(), kw_only=True)

    @property
    def qubits(self) -> Register:
        """Those that it reads or changes, apart from the controls."""
        raise NotImplementedError

    def inverse(self) -> Self:
        """Return the operation that undoes this one."""
        raise NotImplementedError

    def elementary(self) -> Iterable["Gate"]:
        """The same unitary as one-qubit gates with controls."""
        raise NotImplementedError

    def _moved(self, places: Mapping[int, int]) -> Self:
        raise NotImplementedError

    @property
    def touched(self) -> Register:
        """Its qubits and its controls."""
        return (*self.qubits, *(qubit for qubit, _ in self.controls))

    def moved(self, places: Mapping[int, int]) -> Self:
        """Rename the qubits.

        Args:
            places: the new number of each qubit.

        Returns:
            The same operation on those.
        """
        return dataclasses.replace(self._moved(places), controls=tuple((places[k], v) for k, v in self.controls))

    def controlled(self, controls: Controls) -> Self:
        """Add controls.

        Args:
            controls: pairs of a qubit and a value.

        Returns:
            The operation with these and its own.
        """
        return dataclasses.replace(self, controls=(*self.controls, *controls))


@dataclass(frozen=True)
class Gate(Operation):
    """A gate on one qubit, with any controls.

    Attributes:
        name: "x", "z", "h", "ry", "rz" or "p", as OpenQASM 3 defines them.
        target: the qubit.
        angle: of a rotation or a phase.
    """

    name: str
    target: int
    angle: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", read_choice("name", self.name, (*FIXED, *ROTATIONS)))
        object.__setattr__(self, "angle", read("angle", self.angle, Finite, "a finite number"))

    @property
    def qubits(self) -> Register:
        """Its target alone."""
        return (self.target,)

    @property
    def matrix(self) -> Array:
        """What it does to the target where the controls hold."""
        half = self.angle / 2
        match self.name:
            case "ry":
                return np.array([[math.cos(half), -math.sin(half)], [math.sin(half), math.cos(half)]])
            case "rz":
                return np.diag([cmath.exp(-1j * half), cmath.exp(1j * half)])
            case "p":
                return np.diag([1, cmath.exp(1j * self.angle)])
        return np.array(FIXED[self.name])

    def inverse(self) -> Self:
        """Return the gate with the opposite angle."""
        return dataclasses.replace(self, angle=-self.angle) if self.angle else self

    def elementary(self) -> Iterable["Gate"]:
        """Return the gate itself, as a sequence of one."""
        return (self,)

    def _moved(self, places: Mapping[int, int]) -> Self:
        return dataclasses.replace(self, target=places[self.target])


@dataclass(frozen=True)
class Shift(Operation):
    """Adds 1 to a register or takes 1 from it, modulo its size.

    Attributes:
        register: its qubits, with the most significant first.
        up: whether it adds.
    """

    register: Register
    up: bool = True

    @property
    def qubits(self) -> Register:
        """Those of its register."""
        return self.register

    def inverse(self) -> Self:
        """Return the shift the other way."""
        return dataclasses.replace(self, up=not self.up)

    def elementary(self) -> Iterator[Gate]:
        """Yield it as controlled X gates. A bit flips where every finer bit carries, or borrows."""
        for place, qubit in enumerate(self.register):
            finer = tuple((other, int(self.up)) for other in self.register[place + 1 :])
            yield Gate("x", qubit, controls=(*self.controls, *finer))

    def _moved(self, places: Mapping[int, int]) -> Self:
        return dataclasses.replace(self, register=tuple(places[k] for k in self.register))


@dataclass(frozen=True)
class Oracle(Operation):
    """A rotation of some qubits that depends on the node.

    Attributes:
        name: what exports call it.
        axes: the register of each coordinate.
        targets: the qubits that it rotates.
        matrices: takes one integer array for each axis, and returns real orthogonal matrices of determinant 1.
        transposed: whether it applies their transposes.
    """

    name: str
    axes: tuple[Register, ...]
    targets: Register
    matrices: Callable[[Sequence[Array]], Array]
    transposed: bool = False

    @property
    def qubits(self) -> Register:
        """Those of its axes and its targets."""
        return (*(qubit for axis in self.axes for qubit in axis), *self.targets)

    @property
    def shape(self) -> tuple[int, ...]:
        """The nodes on each axis."""
        return tuple(2 ** len(axis) for axis in self.axes)

    def at(self, nodes: Sequence[Array]) -> Array:
        """Evaluate it.

        Args:
            nodes: an integer array for each axis.

        Returns:
            The matrix of each node, on the last two axes.
        """
        side = 2 ** len(self.targets)
        values = np.broadcast_to(self.matrices(nodes), (*np.broadcast_shapes(*(c.shape for c in nodes)), side, side))
        return values.swapaxes(-1, -2) if self.transposed else values

    def table(self) -> Array:
        """Return the matrix of every node, indexed ``[x, y, out, in]``.

        Raises:
            InputError: on a grid too large to list.
        """
        if math.prod(self.shape) > TABLE_LIMIT:
            raise InputError(
                f"the oracle {self.name} reads {math.prod(self.shape):,} nodes, and only up to {TABLE_LIMIT:,} can "
                'be listed one by one. Use encoding "smooth", or a smaller grid.'
            )
        return self.at(mesh([0] * len(self.axes), self.shape))

    def inverse(self) -> Self:
        """Return the oracle of the transposed matrices."""
        return dataclasses.replace(self, transposed=not self.transposed)

    def elementary(self) -> Iterator[Gate]:
        """Yield it as gates, by Givens rotations between neighbours in Gray code, which differ in one qubit."""
        for turns, target, others in givens_rotations(self):
            yield from multiplexed("ry", turns, self.qubits[: -len(self.targets)], target, (*self.controls, *others))

    def _moved(self, places: Mapping[int, int]) -> Self:
        axes = tuple(tuple(places[k] for k in axis) for axis in self.axes)
        return dataclasses.replace(self, axes=axes, targets=tuple(places[k] for k in self.targets))


def between_neighbours(first: int, second: int, register: Register) -> tuple[int, int, Controls]:
    """The sign, the target and the controls of a rotation between two values that differ in one qubit."""
    target = register[-(first ^ second).bit_length()]
    return 1 if first < second else -1, target, tuple(pair for pair in holding(register, first) if pair[0] != target)


def givens_rotations(oracle: Oracle) -> list[tuple[Array, int, Controls]]:
    """In their order: the angle of Ry at each node, its target, and the controls on the oracle's other targets."""
    side, targets = 2 ** len(oracle.targets), oracle.targets
    gray = [k ^ (k >> 1) for k in range(side)]
    rest = oracle.table().reshape(-1, side, side)[:, gray][:, :, gray]
    rotations = []
    for column in range(side - 1):
        for row in range(side - 1, column, -1):
            upper, lower = rest[:, row - 1].copy(), rest[:, row].copy()
            angles = np.arctan2(lower[:, column] + 0.0, upper[:, column] + 0.0)
            cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
            rest[:, row - 1], rest[:, row] = cos * upper + sin * lower, cos * lower - sin * upper
            sign, target, others = between_neighbours(gray[row - 1], gray[row], targets)
            rotations.append((2 * angles * sign, target, others))
    return rotations[::-1]


def inverse(operations: Sequence[Operation]) -> list[Operation]:
    return [operation.inverse() for operation in reversed(operations)]


def walsh_terms(angles: Array) -> tuple[Array, Array]:
    """The Walsh coefficients that are not zero, in Gray code: their masks, and their values."""
    walsh = np.array(angles, dtype=float).reshape([2] * (len(angles).bit_length() - 1))
    for axis in range(walsh.ndim):
        low, high = np.moveaxis(walsh, axis, 0)
        walsh = np.stack([low + high, low - high], axis) / 2
    masks = np.arange(walsh.size) ^ np.arange(walsh.size) >> 1
    masks = masks[walsh.ravel()[masks] != 0]
    return masks, walsh.ravel()[masks]


def multiplexed(name: str, angles: Array, selector: Register, target: int, controls: Controls = ()) -> Iterator[Gate]:
    """Ry or Rz by angles[k] where ``selector`` holds k: a rotation for each Walsh term, with CNOTs between them."""
    parity = 0

    def flips(mask: int) -> Iterator[Gate]:
        return (Gate("x", target, controls=((qubit, 1),)) for qubit, bit in holding(selector, mask) if bit)

    for mask, angle in zip(*(part.tolist() for part in walsh_terms(angles)), strict=True):
        yield from flips(parity ^ mask)
        yield Gate(name, target, angle, controls=controls)
        parity = mask
    yield from flips(parity)


def prepare(amplitudes: Array, register: Register) -> list[Gate]:
    """Gates that take |0> to the real ``amplitudes``, normalised and padded with zeros."""
    level = np.pad(np.asarray(amplitudes, dtype=float), (0, 2 ** len(register) - len(amplitudes)))
    gates: list[Gate] = []
    for place in reversed(range(len(register))):
        low, high = level.reshape(-1, 2).T
        gates[:0] = multiplexed("ry", 2 * np.arctan2(high, low), register[:place], register[place])
        level = np.hypot(low, high)
    return gates
