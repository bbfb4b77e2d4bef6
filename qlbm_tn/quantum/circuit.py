"""A whole circuit: its registers, its export, and what it costs in plain gates under docs/circuit-costs.md's model."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError, require_extra
from qlbm_tn.quantum import gates as plain_gates
from qlbm_tn.quantum.gates import ROTATIONS, TABLE_LIMIT, Gate, Operation, Oracle, Register, Shift, holding

# More steps than this are written as a loop, which some simulators cannot run.
_UNROLLED = 10_000
# Stands for the work qubits, which all gates share.
_WORK = -1


class Counts(NamedTuple):
    """The size of a list of operations. What an oracle holds is not counted here, and ``resources`` counts it.

    Attributes:
        gates: the gates on one qubit, with any controls.
        toffolis: the Toffoli gates that those controls take.
        oracle_calls: the uses of oracles.
    """

    gates: int
    toffolis: int
    oracle_calls: int


def toffolis(name: str, controls: int) -> int:
    """With clean work qubits, k controls take 2k - 2 Toffolis, or one fewer on an X, a Z or an H."""
    return max(0, 2 * controls - 2 - (name not in ROTATIONS))


def count(operations: Iterable[Operation]) -> Counts:
    gates = threefold = calls = 0
    for operation in operations:
        if isinstance(operation, Oracle):
            calls += 1
            continue
        for gate in operation.elementary():
            gates += 1
            threefold += toffolis(gate.name, len(gate.controls))
    return Counts(gates, threefold, calls)


def relocation(counter: Register, ancilla: Register) -> list[Operation]:
    """Add 1 to the counter unless every ancilla is |0>."""
    if not ancilla:
        return []
    if len(ancilla) == 1:
        return [Shift(counter, controls=holding(ancilla, 1))]
    return [Shift(counter), Shift(counter, up=False, controls=holding(ancilla, 0))]


@dataclass(frozen=True, eq=False, repr=False)
class Circuit:
    """A preparation and then one step many times, as gates that can be counted, exported and run.

    In both exports, qubit 0 of a register is its least significant bit, and the last register comes first. So a Qiskit
    statevector, reshaped to ``shape``, is indexed by the values of the registers.

    Attributes:
        registers: the qubits of each register by its name, with the most significant first.
        preparation: the gates that load the initial state.
        step: the operations of one step.
        steps: how often that is repeated.
        preparation_error: a bound on the 2-norm of the error of the prepared state.
        step_error: the ``precision`` of the block encoding of a step.
    """

    registers: Mapping[str, Register]
    preparation: tuple[Operation, ...]
    step: tuple[Operation, ...]
    steps: int
    preparation_error: float = 0.0
    step_error: float = 0.0

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}[{len(register)}]" for name, register in self.registers.items())
        return f"Circuit({sizes}, steps={self.steps})"

    @property
    def qubits(self) -> int:
        """The number of qubits in all registers."""
        return sum(map(len, self.registers.values()))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each register."""
        return tuple(2 ** len(register) for register in self.registers.values())

    @property
    def counts(self) -> Counts:
        """Of one step."""
        return count(self.step)

    def _exported(self) -> dict[str, Register]:
        return {name: register[::-1] for name, register in reversed(list(self.registers.items())) if register}

    def to_qasm(self) -> str:
        """OpenQASM 3, with oracles written out as gates."""
        registers = self._exported()
        names = {qubit: f"{name}[{k}]" for name, register in registers.items() for k, qubit in enumerate(register)}
        formal = {qubit: f"q{k:03}" for k, qubit in enumerate(names)}
        call = f"march_step {', '.join(names.values())};"
        lines = [
            "OPENQASM 3.0;",
            'include "stdgates.inc";',
            f"gate march_step {', '.join(formal.values())} {{",
            *(f"  {line}" for line in _statements(self.step, formal)),
            "}",
            *(f"qubit[{len(register)}] {name};" for name, register in registers.items()),
            *_statements(self.preparation, names),
            *([call] * self.steps if self.steps <= _UNROLLED else [f"for int k in [1:{self.steps}] {{ {call} }}"]),
        ]
        return "\n".join(lines) + "\n"

    def to_qiskit(self) -> Any:
        """A ``qiskit.QuantumCircuit``. Needs the extra ``qiskit``."""
        qiskit = require_extra("qiskit", "qiskit", "export to Qiskit")
        library = require_extra("qiskit.circuit.library", "qiskit", "export to Qiskit")
        kinds = {"x": "XGate", "z": "ZGate", "h": "HGate", "ry": "RYGate", "rz": "RZGate", "p": "PhaseGate"}
        if self.steps > _UNROLLED:
            raise InputError(f"steps = {self.steps}: a Qiskit circuit holds up to {_UNROLLED:,}. Use to_qasm().")
        registers = self._exported()
        index = {qubit: k for k, qubit in enumerate(qubit for register in registers.values() for qubit in register)}

        def built(operations: Iterable[Operation]) -> Any:
            circuit = qiskit.QuantumCircuit(*(qiskit.QuantumRegister(len(r), name) for name, r in registers.items()))
            for gate in _elementary(operations):
                theirs = getattr(library, kinds[gate.name])(*[gate.angle] * (gate.name in ROTATIONS))
                if gate.controls:
                    state = sum(value << k for k, (_, value) in enumerate(gate.controls))
                    theirs = theirs.control(len(gate.controls), ctrl_state=state, annotated=False)
                circuit.append(theirs, [index[qubit] for qubit in (*dict(gate.controls), gate.target)])
            return circuit

        whole, step = built(self.preparation), built(self.step)
        for _ in range(self.steps):
            whole.compose(step, inplace=True)
        return whole


def _elementary(operations: Iterable[Operation]) -> Iterator[Gate]:
    return (gate for operation in operations for gate in operation.elementary())


def _statements(operations: Iterable[Operation], names: Mapping[int, str]) -> Iterator[str]:
    for gate in _elementary(operations):
        groups = {word: [k for k, v in gate.controls if v == value] for value, word in enumerate(("negctrl", "ctrl"))}
        modifiers = "".join(f"{word}({len(qubits)}) @ " for word, qubits in groups.items() if qubits)
        angle = f"({gate.angle!r})" if gate.name in ROTATIONS else ""
        operands = ", ".join(names[qubit] for qubit in (*groups["negctrl"], *groups["ctrl"], gate.target))
        yield f"{modifiers}{gate.name}{angle} {operands};"


class Cost(NamedTuple):
    """``t_gates`` leaves out those of the ``rotations``. A cost that is not ``exact`` is an upper bound."""

    gates: int = 0
    toffolis: int = 0
    oracle_calls: int = 0
    cx: int = 0
    depth: int = 0
    t_gates: int = 0
    rotations: int = 0
    work_qubits: int = 0
    exact: bool = True

    def all_t_gates(self, bits: float) -> int:
        """With each rotation right to so many ``bits``, which takes three T gates a bit (Ross and Selinger, 2016)."""
        return self.t_gates + self.rotations * math.ceil(3 * max(bits, 1.0))


def in_turn(parts: Iterable[tuple[int, Cost]]) -> Cost:
    """Of each part, so many times, one after another."""
    own = [(times, part) for times, part in parts if times]
    gates, toffolis, calls, cx, depth, t_gates, rotations = (sum(n * part[k] for n, part in own) for k in range(7))
    work, exact = max((part.work_qubits for _, part in own), default=0), all(part.exact for _, part in own)
    return Cost(gates, toffolis, calls, cx, depth, t_gates, rotations, work, exact)


def _flip(controls: int) -> tuple[int, int]:
    """The CX and the T gates of an X with these controls, from Toffolis with a relative phase (Maslov, 2016)."""
    return (controls, 0) if controls < 2 else (6 * controls - 6, 8 * controls - 9)


@functools.lru_cache(maxsize=2**12)
def _gate_cost(name: str, controls: int, angle: float | None = None) -> Cost:
    """An ``angle`` of None is any that is no multiple of pi / 4."""
    rotations, flipped = 0, controls
    if name not in ROTATIONS:
        cx, t_gates = _flip(controls)
        t_gates += 2 * (name == "h" and controls > 0)
    else:
        # Two half turns under one control, between two flips under the others (Barenco and others, 1995).
        flipped, rotations = controls + (name == "p" and controls > 0) - 1, 2 ** min(controls, 2)
        cx, t_gates = (2 * part for part in _flip(flipped)) if flipped > 0 else (0, 0)
        cx += rotations * (controls > 0)
        if angle is not None and (eighths := angle / rotations / (math.pi / 4)).is_integer():
            t_gates, rotations = t_gates + rotations * (int(eighths) % 2), 0
    depth = 1 if (name, controls) == ("x", 1) else 2 * cx + 1
    return Cost(1, toffolis(name, controls), 0, cx, depth, t_gates, rotations, max(flipped - 2, 0))


@functools.lru_cache(maxsize=64)
def _table_size(oracle: Oracle) -> tuple[int, int]:
    """Its rotations and its CNOTs. For a table that is too long to list, none of either is taken to vanish."""
    if (nodes := math.prod(oracle.shape)) > TABLE_LIMIT:
        return (math.comb(2 ** len(oracle.targets), 2) * nodes,) * 2
    masks = [plain_gates.walsh_terms(angles)[0] for angles, _, _ in plain_gates.givens_rotations(oracle)]
    flips = np.concatenate([np.r_[0, own] ^ np.r_[own, 0] for own in masks]).astype(np.uint32)
    return sum(map(len, masks)), int(np.unpackbits(flips.view(np.uint8)).sum())


def _oracle_cost(oracle: Oracle) -> Cost:
    rotations, flips = _table_size(oracle)
    each = _gate_cost("ry", len(oracle.controls) + len(oracle.targets) - 1)
    found = in_turn([(rotations, each), (flips, _gate_cost("x", 1))])
    return found._replace(oracle_calls=1, exact=math.prod(oracle.shape) <= TABLE_LIMIT)


def _parts(operations: Iterable[Operation]) -> Iterator[tuple[Sequence[int], Cost]]:
    for operation in operations:
        if isinstance(operation, Oracle):
            yield operation.touched, _oracle_cost(operation)
        else:
            yield from ((gate.touched, _cost_of(gate)) for gate in operation.elementary())


def _cost_of(gate: Gate) -> Cost:
    return _gate_cost(gate.name, len(gate.controls), gate.angle if (16 * gate.angle / math.pi).is_integer() else None)


def cost(operations: Iterable[Operation]) -> Cost:
    """A gate starts as soon as all its qubits are free, and holds them to its end."""
    parts, free_at = [], {_WORK: 0}
    for touched, part in _parts(operations):
        qubits = [*touched, *[_WORK] * bool(part.work_qubits)]
        free_at |= dict.fromkeys(qubits, max(free_at.get(qubit, 0) for qubit in qubits) + part.depth)
        parts.append((1, part))
    return in_turn(parts)._replace(depth=max(free_at.values()))
