"""A whole circuit: its registers, its counts, and its export to OpenQASM 3 and Qiskit."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from qlbm_tn.errors import InputError
from qlbm_tn.quantum.gates import ROTATIONS, Gate, Operation, Oracle, Register, Shift, holding
from qlbm_tn.support.extras import require_extra

# More steps than this are written as a loop, which some simulators cannot run.
_UNROLLED = 10_000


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
