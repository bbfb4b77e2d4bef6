"""A circuit as a flat list of instructions. Qubits and classical bits have the numbers that Qiskit gives them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.support.floats import Array


def packed(matrix: Array) -> bytes:
    """As bytes, a matrix can be compared and looked up."""
    return np.ascontiguousarray(matrix, complex).tobytes()


def unpacked(matrix: bytes) -> Array:
    return np.frombuffer(matrix, complex).reshape(math.isqrt(len(matrix) // 16), -1)


class Unitary(NamedTuple):
    """``matrix`` acts on the ``targets``, the first of them its least significant bit, where the controls hold."""

    controls: tuple[tuple[int, int], ...]  # (qubit, value)
    targets: tuple[int, ...]
    matrix: bytes

    @property
    def qubits(self) -> list[int]:
        return [*self.targets, *dict(self.controls)]


class Measure(NamedTuple):
    """Without a ``bit`` it is a reset. ``misread`` holds the chances that a 0 and that a 1 are recorded wrongly."""

    qubit: int
    bit: int | None
    misread: tuple[float, float] = (0.0, 0.0)


class Kraus(NamedTuple):
    """One of the ``matrices`` acts, as likely as the squared norm that it leaves. They are packed as a unitary's."""

    targets: tuple[int, ...]
    matrices: tuple[bytes, ...]


class Channel(NamedTuple):
    """Noise: one of the ``cases`` happens, with its probability. Their instructions number the ``qubits`` from 0."""

    qubits: tuple[int, ...]
    probabilities: tuple[float, ...]
    cases: tuple[tuple[Unitary | Measure | Kraus, ...], ...]


class Skip(NamedTuple):
    """Leaves out the next ``length`` instructions ``unless`` the classical bits, as one number, meet a condition."""

    unless: Callable[[int], bool]
    length: int


Instruction: TypeAlias = Unitary | Measure | Skip | Channel

SWAP = packed(np.eye(4)[[0, 2, 1, 3]])


class Program(NamedTuple):
    """A swap only renames qubits, so the instructions act on wires. The qubit k ends on ``wires[k]``.

    Attributes:
        readout: the wire that each classical bit is read from at the end.
        registers: the classical bits of each register, by name.
        slack: how far the norms of all the matrices may together lie above 1.
        misread: for the bits of the readout that may be recorded wrongly, the chances of that for a 0 and for a 1.
    """

    instructions: list[Instruction]
    wires: list[int]
    bits: int
    readout: dict[int, int]
    registers: dict[str, list[int]]
    phase: float = 0.0
    slack: float = 0.0
    misread: tuple[tuple[int, tuple[float, float]], ...] = ()

    @property
    def noisy(self) -> bool:
        """Whether its state is one trajectory of many."""
        return any(type(one) is Channel for one in self.instructions)

    @property
    def dynamic(self) -> bool:
        """Whether anything is measured or reset before the end."""
        return any(type(one) is not Unitary for one in self.instructions)

    @property
    def deterministic(self) -> bool:
        """Whether it draws no outcome by chance. A reset of a qubit that nothing has touched draws none."""
        touched: set[int] = set()
        for one in self.instructions:
            if isinstance(one, Unitary):
                touched.update(one.qubits)
            elif isinstance(one, Skip | Channel) or one.bit is not None or one.qubit in touched:
                return False
        return True

    def bound_of(self, error: float) -> float:
        return error * math.exp(self.slack)

    def key(self, value: int) -> str:
        """A value of the classical bits as Qiskit writes it, with the last register first."""
        groups: Sequence[Sequence[int]] = list(self.registers.values())
        if [bit for group in groups for bit in group] != list(range(self.bits)):
            groups = [range(self.bits)]
        return " ".join("".join(str(value >> bit & 1) for bit in reversed(group)) for group in reversed(groups))

    def _held(self) -> None:
        """It holds no array of a device, so ``where_held`` need not search its instructions."""


def finished(instructions: list[Instruction], qubits: int, bits: int, registers: dict[str, list[int]]) -> Program:
    """With the swaps turned into names, and the measurements that nothing follows into a readout."""
    renamed: list[Instruction] = []
    wires, covered = list(range(qubits)), 0
    plain, guarded = True, set()
    for one in instructions:
        if type(one) is Unitary:
            if one.matrix == SWAP and not one.controls and not covered:
                first, second = one.targets
                wires[first], wires[second], plain = wires[second], wires[first], False
                continue
            if not plain:
                controls = tuple([(wires[qubit], value) for qubit, value in one.controls])
                one = Unitary(controls, tuple([wires[qubit] for qubit in one.targets]), one.matrix)
        elif isinstance(one, Measure):
            one = one._replace(qubit=wires[one.qubit])
        elif isinstance(one, Channel):
            one = one._replace(qubits=tuple(wires[qubit] for qubit in one.qubits))
        if covered:
            guarded.add(len(renamed))
        covered = max(covered - 1, one.length if isinstance(one, Skip) else 0)
        renamed.append(one)

    last: dict[int, Measure] = {}
    busy, written, kept, waiting = set[int](), set[int | None](), [], sum(isinstance(one, Measure) for one in renamed)
    while waiting and not isinstance(one := renamed[-1], Skip) and len(renamed) - 1 not in guarded:
        renamed.pop()
        if isinstance(one, Unitary | Channel):
            busy.update(one.qubits)
        else:
            waiting -= 1
            if one.bit is not None and one.qubit not in busy and one.bit not in written:
                last.setdefault(one.bit, one)
                continue
            busy.add(one.qubit)
            written.add(one.bit)
        kept.append(one)
    readout = {bit: one.qubit for bit, one in last.items()}
    misread = tuple((bit, one.misread) for bit, one in last.items() if any(one.misread))
    return Program(renamed + kept[::-1], wires, bits, readout, registers, misread=misread)


@functools.lru_cache(maxsize=4096)
def phase_of(matrix: bytes) -> complex | None:
    """That of diag(1, phase), whose qubit and controls can change places."""
    values = np.frombuffer(matrix, complex).tolist()
    return values[3] if values[:3] == [1, 0, 0] and len(values) == 4 else None
