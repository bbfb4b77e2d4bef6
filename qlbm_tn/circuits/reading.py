"""Any of the forms in which a circuit is given, as a program."""

import contextlib
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

from qlbm_tn.circuits.program import Instruction, Program, Unitary, finished, packed
from qlbm_tn.errors import InputError, MissingExtraError, require_extra
from qlbm_tn.quantum.circuit import Circuit
from qlbm_tn.quantum.gates import Operation
from qlbm_tn.support.memory import require_memory
from qlbm_tn.support.values import refusal

MOST_QUBITS = 10_000
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.S)
_DEFINED = re.compile(r"\bgate\s+(\w+)")
_REGISTER = re.compile(r"\b(?:[qc]reg\s+\w+|qubit|bit)\s*\[\s*(\d+)")


def _from_text(text: str) -> Any:
    text = text.removeprefix("\N{ZERO WIDTH NO-BREAK SPACE}")
    bare = _COMMENT.sub("", text).strip()
    if ";" not in bare:
        expected = "expected OpenQASM, whose statements end in semicolons. For a file, pass its text."
        raise refusal("circuit", text, expected)
    if any(len(size) > 9 or int(size) > 100 * MOST_QUBITS for size in _REGISTER.findall(bare)):
        raise InputError(f"the circuit declares a huge register, and up to {MOST_QUBITS:,} qubits are simulated.")
    second = re.match(r"OPENQASM\s+2", bare) or (not bare.startswith("OPENQASM") and "qelib1.inc" in bare)
    try:
        if second:
            qasm2 = require_extra("qiskit.qasm2", "qiskit", "reading OpenQASM")
            own = set(_DEFINED.findall(bare))
            known = [one for one in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if one.name not in own]
            return qasm2.loads(text, include_path=(), custom_instructions=known)
        importer = require_extra("qiskit_qasm3_import", "qiskit", "reading OpenQASM 3")
        with contextlib.redirect_stderr(said := io.StringIO()):  # its parser prints what it finds wrong
            return importer.parse(text)
    except MissingExtraError:
        raise
    except Exception as error:  # the parsers fail in many ways
        token = getattr(next(iter(getattr(error.__cause__, "args", ())), None), "offendingToken", None)
        cause = str(error) or (f'line {token.line}: "{token.text}" is not expected there' if token else said.getvalue())
        version = 2 if second else 3
        raise InputError(f"the circuit is not OpenQASM {version} that can be read: {cause.strip()[:300]}") from None


def _from_own(circuit: Circuit) -> Program:
    """Its qubits get the numbers that they have in its exports."""
    order = [qubit for register in circuit.registers.values() for qubit in register]
    number = {qubit: k for k, qubit in enumerate(reversed(order))}

    def numbered(operations: Sequence[Operation]) -> Iterator[Instruction]:
        for gate in (gate for operation in operations for gate in operation.elementary()):
            controls = tuple((number[qubit], value) for qubit, value in gate.controls)
            yield Unitary(controls, (number[gate.target],), packed(gate.matrix))

    preparation, step = [*numbered(circuit.preparation)], [*numbered(circuit.step)]
    require_memory(100 * len(step) * circuit.steps, f"a circuit of {circuit.steps:,} steps", 'Use method "march".')
    return finished(preparation + step * circuit.steps, circuit.qubits, 0, {})


def read_circuit(circuit: Any, noise_model: Any = None) -> Program:
    """Under noise, one of our own circuits is first transpiled to the gates that the model knows."""
    if isinstance(circuit, Circuit) and noise_model is None:
        program = _from_own(circuit)
    else:
        circuit = _from_text(circuit) if isinstance(circuit, str) else circuit
        if not (isinstance(circuit, Circuit) or (hasattr(circuit, "num_qubits") and hasattr(circuit, "find_bit"))):
            raise refusal("circuit", circuit, "expected a Qiskit circuit, OpenQASM text, or a Circuit.")
        qiskit = require_extra("qiskit", "qiskit", "a noise model")
        from qlbm_tn.circuits.from_qiskit import Noise, from_qiskit

        noise = None if noise_model is None else Noise(noise_model)
        if isinstance(circuit, Circuit) and noise is not None:
            gates = {"basis_gates": noise.basis_gates, "optimization_level": 1, "seed_transpiler": 0}
            circuit = qiskit.transpile(circuit.to_qiskit(), **gates)
        program = from_qiskit(circuit, noise)
    if not 0 < len(program.wires) <= MOST_QUBITS:
        raise InputError(f"the circuit has {len(program.wires):,} qubits: expected 1 to {MOST_QUBITS:,}.")
    return program
