"""A Qiskit circuit and Aer's ``NoiseModel`` as a program. Whatever cannot be run is refused here, by name.

An operation is known by its class, as a user may give a sub-circuit any name.
"""

import cmath
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import circuit as operations
from qiskit.circuit import AnnotatedOperation, Delay, ForLoopOp, library
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, Pauli
from qiskit.synthesis import synth_permutation_basic

from qlbm_tn.circuits.program import Channel, Instruction, Kraus, Measure, Program, Skip, Unitary, finished, packed
from qlbm_tn.errors import AccuracyWarning, InputError, warn
from qlbm_tn.support.values import refusal

# A name or a label, and its qubits. With None for those, the error holds wherever no other does.
_Place = tuple[str, tuple[int, ...] | None]
Controls = tuple[tuple[int, int], ...]

_IDLE = operations.Barrier, Delay, library.IGate
# The definition of an evolution only approximates it, and that of a matrix is far longer.
_WITHOUT_ARRAY = library.PauliEvolutionGate, AnnotatedOperation
_AS_MATRIX = library.UnitaryGate, library.HamiltonianGate, *_WITHOUT_ARRAY
_MANY_CONTROLS = library.MCXGate, library.MCPhaseGate
_NOISE = ("kraus", "superop", "quantum_channel", "qerror_loc", "roerror", "quantum_error", "pauli_lindblad_error")
# A gate on more qubits than the first is taken by its definition, if it has one. None may have more than the second.
_SMALL, _MOST_QUBITS = 3, 10
_MOST_INSTRUCTIONS = 2**24
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {"EQUAL": operator.eq, "NOT_EQUAL": operator.ne}
_OPERATORS |= {"LESS": operator.lt, "LESS_EQUAL": operator.le, "GREATER": operator.gt, "GREATER_EQUAL": operator.ge}
_OPERATORS |= {"BIT_AND": operator.and_, "BIT_OR": operator.or_, "BIT_XOR": operator.xor}
_OPERATORS |= {"LOGIC_AND": lambda a, b: bool(a and b), "LOGIC_OR": lambda a, b: bool(a or b)}


def _case(instructions: Sequence[Mapping[str, Any]]) -> tuple[Unitary | Measure | Kraus, ...]:
    found: list[Unitary | Measure | Kraus] = []
    standard = library.get_standard_gate_name_mapping()
    for one in instructions:
        name, qubits, params = one["name"], tuple(one["qubits"]), one.get("params", [])
        if name == "reset":
            found.append(Measure(qubits[0], None))
        elif name == "kraus":
            found.append(Kraus(qubits, tuple(map(packed, params))))
        elif name == "pauli":
            letters = zip(qubits, reversed(params[0]), strict=True)
            found += [Unitary((), (k,), packed(Pauli(letter).to_matrix())) for k, letter in letters if letter != "I"]
        elif name == "unitary":
            found.append(Unitary((), qubits, packed(params[0])))
        elif not hasattr(standard.get(name), "__array__"):
            raise InputError(f'noise_model has an error with the instruction "{name}", which is not supported.')
        elif name != "id":
            found.append(Unitary((), qubits, packed(np.asarray(standard[name].base_class(*params)))))
    return tuple(found)


class Noise:
    """``used`` says whether any error has been asked for and found."""

    def __init__(self, model: Any) -> None:
        if not all(hasattr(model, name) for name in ("to_dict", "noise_instructions", "basis_gates")):
            raise refusal("noise_model", model, "expected a NoiseModel of qiskit_aer.noise.")
        self._channels: dict[_Place, Channel] = {}
        self._misread: dict[_Place, tuple[float, float]] = {}
        self.basis_gates, self.used = list(model.basis_gates), False
        self.of_delays = bool(getattr(model, "_custom_noise_passes", None))  # Aer gives those no public name
        for error in model.to_dict()["errors"]:
            groups = [qubits and tuple(qubits) for qubits in error.get("gate_qubits", [None])]
            places = itertools.product(error["operations"], groups)
            chances = error["probabilities"]
            if error["type"] == "qerror":
                shares, cases = (np.array(chances) / sum(chances)).tolist(), map(_case, error["instructions"])
                self._channels |= dict.fromkeys(places, Channel((), tuple(shares), tuple(cases)))
            elif len(chances) == 2:
                self._misread |= dict.fromkeys(places, (float(chances[0][1]), float(chances[1][0])))
            else:
                raise InputError("noise_model has a read-out error on several qubits, and each is measured on its own.")

    def __bool__(self) -> bool:
        return bool(self._channels or self._misread)

    def channel(self, name: str, qubits: Sequence[int]) -> Channel | None:
        found = self._channels.get((name, tuple(qubits))) or self._channels.get((name, None))
        self.used |= bool(found)
        return found and found._replace(qubits=tuple(qubits))

    def measurement(self, qubit: int, bit: int, name: str = "measure") -> list[Channel | Measure]:
        """As in Aer, its own noise comes before it."""
        misread = self._misread.get(("measure", (qubit,))) or self._misread.get(("measure", None), (0.0, 0.0))
        self.used |= any(misread)
        channel = self.channel(name, [qubit])
        return [*([channel] if channel else []), Measure(qubit, bit, misread)]


def _value(node: Any, bits: dict[Any, int]) -> Callable[[int], Any]:
    """A bit, a register or an expression, as a function of all the classical bits."""
    if isinstance(node, expr.Value):
        return lambda _: node.value
    if isinstance(node, expr.Var) and not node.standalone:
        return _value(node.var, bits)
    if not isinstance(node, expr.Expr):
        places = [bits[bit] for bit in ([node] if isinstance(node, operations.Clbit) else node)]
        return lambda record: sum((record >> place & 1) << k for k, place in enumerate(places))
    if isinstance(node, expr.Binary) and node.op.name in _OPERATORS:
        left, right = _value(node.left, bits), _value(node.right, bits)
        return lambda record: _OPERATORS[node.op.name](left(record), right(record))
    if isinstance(node, expr.Index):
        whole, index = _value(node.target, bits), _value(node.index, bits)
        return lambda record: whole(record) >> index(record) & 1
    if isinstance(node, expr.Cast) or (isinstance(node, expr.Unary) and node.op.name in ("BIT_NOT", "LOGIC_NOT")):
        inner = _value(node.operand, bits)
        width = getattr(node.type, "width", None)
        flips = isinstance(node, expr.Unary)
        if width is None:
            return lambda record: bool(inner(record)) != flips
        return lambda record: (int(inner(record)) ^ -flips) % 2**width
    name = getattr(node, "op", type(node).__name__)
    raise InputError(f"the circuit has a condition with {name}, which is not supported.")


def is_from_aer(operation: Any, name: str) -> bool:
    """Aer is optional, so its classes cannot be imported to compare with."""
    return bool(operation.name == name and type(operation).__module__.startswith("qiskit_aer."))


def _too_long() -> InputError:
    return InputError(f"the circuit has more than {_MOST_INSTRUCTIONS:,} gates once its loops are written out.")


def _written_out(circuit: Any) -> int:
    """The number of its instructions with every loop unrolled. An empty turn of a loop counts as one."""
    count = 0
    for item in circuit.data:
        if item.is_control_flow():
            turns = item.operation.params[0] if isinstance(item.operation, ForLoopOp) else range(1)
            count += len(turns[: _MOST_INSTRUCTIONS + 1]) * max(sum(map(_written_out, item.operation.blocks)), 1)
        else:
            count += 1
    return count


class _Reader:
    def __init__(self, noise: Noise | None) -> None:
        self._noise = noise
        self.instructions: list[Instruction] = []
        self.phase = self.slack = 0.0
        # For a standard gate and its parameters: the values of its controls, and the matrix of its targets.
        self._known: dict[tuple[Any, ...], tuple[tuple[int, ...], bytes]] = {}

    def circuit(
        self, circuit: Any, qubits: Sequence[int], clbits: Sequence[int], controls: Controls = (), sure: bool = True
    ) -> None:
        """Unless it is ``sure`` to run, its phase has to be an instruction too."""
        wires, bits = dict(zip(circuit.qubits, qubits, strict=True)), dict(zip(circuit.clbits, clbits, strict=True))
        self._turn(float(circuit.global_phase), qubits, controls, sure)
        for item in circuit.data:
            own = [wires[qubit] for qubit in item.qubits]
            if self._noise and not controls and self._noisy(item, own, [bits[bit] for bit in item.clbits], bits, sure):
                continue
            standard = item.is_standard_gate()
            repeats = standard or (item.name in ("mcphase", "mcx") and isinstance(item.operation, _MANY_CONTROLS))
            key = (item.name, len(own), *item.params) if repeats else None
            if key and (known := self._known.get(key)):
                values, matrix = known
                self._gate((*controls, *zip(own, values, strict=False)), own[len(values) :], matrix)
            elif not isinstance(operation := item.operation, _IDLE):
                before = len(self.instructions)
                self._operation(operation, own, [bits[bit] for bit in item.clbits], controls, bits, sure)
                if key and len(self.instructions) == before + 1 and isinstance(new := self.instructions[-1], Unitary):
                    inner = new.controls[len(controls) :]
                    if [*(qubit for qubit, _ in inner), *new.targets] == own:
                        self._known[key] = tuple(value for _, value in inner), new.matrix
        if len(self.instructions) > _MOST_INSTRUCTIONS:
            raise _too_long()

    def _noisy(self, item: Any, qubits: list[int], clbits: list[int], bits: dict[Any, int], sure: bool) -> bool:
        """Read an instruction that has an error. The gates inside it then have none of their own."""
        noise, operation, name = self._noise, item.operation, item.label or item.name
        assert noise is not None
        if isinstance(operation, Delay) and noise.of_delays:
            raise InputError("noise_model relaxes the qubits during a delay, which is not supported. Remove delays.")
        if isinstance(operation, library.Measure):
            self.instructions += noise.measurement(qubits[0], clbits[0], name)
            return True
        if (channel := noise.channel(name, qubits)) is None:
            return False
        if not isinstance(operation, _IDLE):
            self._noise = None
            self._operation(operation, qubits, clbits, (), bits, sure)
            self._noise = noise
        self.instructions.append(channel)
        return True

    def _gate(self, controls: Controls, targets: Sequence[int], matrix: bytes) -> None:
        self.instructions.append(Unitary(controls, tuple(targets), matrix))

    def _turn(self, angle: float, qubits: Sequence[int], controls: Controls, sure: bool) -> None:
        if angle and controls:
            (qubit, value), phases = controls[-1], [1, cmath.exp(1j * angle)]
            self._gate(controls[:-1], [qubit], packed(np.diag(phases if value else phases[::-1])))
        elif angle and not sure:
            self._gate((), qubits[:1] or [0], packed(cmath.exp(1j * angle) * np.eye(2)))
        else:
            self.phase += angle

    def _operation(
        self, operation: Any, qubits: list[int], clbits: list[int], controls: Controls, bits: dict[Any, int], sure: bool
    ) -> None:
        if type(operation) is library.UnitaryGate:  # each test against one of Qiskit's abstract classes is slow
            self._plain(operation, qubits, clbits, controls, sure)
        elif isinstance(operation, library.Measure | library.Reset) and not controls:
            self.instructions.append(Measure(qubits[0], clbits[0] if clbits else None))
        elif isinstance(operation, operations.IfElseOp):
            self._branches(operation, qubits, clbits, bits)
        elif isinstance(operation, ForLoopOp):
            indices, parameter, body = operation.params
            if len(indices[: _MOST_INSTRUCTIONS + 1]) * max(_written_out(body), 1) > _MOST_INSTRUCTIONS:
                raise _too_long()
            for index in indices:
                turn = body.assign_parameters({parameter: index}) if parameter in body.parameters else body
                self.circuit(turn, qubits, clbits, sure=sure)
        elif isinstance(operation, operations.BoxOp):
            self.circuit(operation.blocks[0], qubits, clbits, sure=sure)
        elif (name := operation.name) in _NOISE and (is_from_aer(operation, name) or operation.definition is None):
            raise InputError(f'the circuit has the noise channel "{name}" among its gates. Put it in a noise_model.')
        elif isinstance(operation, library.PermutationGate):
            self.circuit(synth_permutation_basic(operation.pattern), qubits, clbits, controls, sure)
        elif isinstance(operation, library.GlobalPhaseGate):
            self._turn(float(operation.params[0]), qubits, controls, sure)
        elif split := _without_controls(operation):
            base, count, state = split
            added = tuple((qubit, state >> k & 1) for k, qubit in enumerate(qubits[:count]))
            self._operation(base, qubits[count:], clbits, controls + added, bits, sure)
        else:
            self._plain(operation, qubits, clbits, controls, sure)

    def _plain(self, operation: Any, qubits: list[int], clbits: list[int], controls: Controls, sure: bool) -> None:
        name, count = operation.name, len(qubits)
        as_matrix = count <= _SMALL or isinstance(operation, _AS_MATRIX) or _definition(operation) is None
        has_matrix = hasattr(operation, "__array__") or isinstance(operation, _WITHOUT_ARRAY)
        if as_matrix and has_matrix and count <= _MOST_QUBITS:
            matrix = np.asarray(operation, complex) if hasattr(operation, "__array__") else Operator(operation).data
            skew = np.dot(matrix.conj().T, matrix).ravel()
            skew[:: len(matrix) + 1] -= 1
            defect = abs(np.vdot(skew, skew).item()) ** 0.5
            if not defect < 1e-6:
                raise InputError(f'the gate "{name}" on the qubits {qubits} is not unitary, or holds NaN or infinity.')
            self.slack += defect * (defect > 1e-15)
            self._gate(controls, qubits, packed(matrix))
            return
        one_term = isinstance(operation, library.PauliEvolutionGate) and len(operation.operator) == 1
        definition = _definition(operation) if one_term or not isinstance(operation, _AS_MATRIX) else None
        if definition is None:
            raise InputError(
                f'the circuit has the instruction "{name}" on {count} qubit(s), which is not supported. Use gates '
                f"with a definition or a matrix on up to {_MOST_QUBITS} qubits, measure, reset, if_test and for_loop."
            )
        self.circuit(definition, qubits, clbits, controls, sure)

    def _branches(self, operation: Any, qubits: list[int], clbits: list[int], bits: dict[Any, int]) -> None:
        given, (taken, other) = operation.condition, operation.params
        node, wanted = given if isinstance(given, tuple) else (given, True)
        subject, start = _value(node, bits), len(self.instructions)
        self.circuit(taken, qubits, clbits, sure=False)
        if other is not None:
            middle = len(self.instructions)
            self.circuit(other, qubits, clbits, sure=False)
            self.instructions.insert(middle, Skip(lambda _: False, len(self.instructions) - middle))
        length = len(self.instructions) - start if other is None else middle + 1 - start
        self.instructions.insert(start, Skip(lambda record: subject(record) == wanted, length))


def _definition(operation: Any) -> Any:
    return operation.to_circuit() if isinstance(operation, Clifford) else getattr(operation, "definition", None)


def _without_controls(operation: Any) -> tuple[Any, int, int] | None:
    """What it controls, the number of its controls, and their values."""
    if isinstance(operation, operations.ControlledGate):
        base, count = operation.base_gate, operation.num_ctrl_qubits
        if isinstance(base, library.UGate) and len(operation.params) == 4:
            # The fourth angle of "cu" is a phase that its base gate does not have.
            *angles, phase = map(float, operation.params)
            base = library.UnitaryGate(cmath.exp(1j * phase) * library.UGate(*angles).to_matrix(), check_input=False)
        elif len(operation.params) != len(base.params):
            return None
        elif base.params and not hasattr(base, "__array__") and getattr(base.definition, "parameters", None):
            return None  # Qiskit binds the definition of a controlled sub-circuit, but not that of its base
        return (base, count, operation.ctrl_state) if operation.num_qubits == count + base.num_qubits else None
    if isinstance(operation, AnnotatedOperation) and operation.modifiers:
        *inner, last = operation.modifiers
        base = AnnotatedOperation(operation.base_op, inner) if inner else operation.base_op
        if isinstance(last, operations.ControlModifier):
            return base, last.num_ctrl_qubits, last.ctrl_state
        if isinstance(last, operations.InverseModifier) and not inner:
            return base.inverse(), 0, 0
    return None


def from_qiskit(circuit: Any, noise: Noise | None = None) -> Program:
    if unbound := [parameter.name for parameter in circuit.parameters]:
        raise InputError(f"the circuit has the unbound parameter(s) {', '.join(unbound[:5])}. Use assign_parameters.")
    reader = _Reader(noise)
    try:
        reader.circuit(circuit, range(circuit.num_qubits), range(circuit.num_clbits))
    except QiskitError as error:
        raise InputError(f"Qiskit cannot give a gate of the circuit: {error.message}") from None
    registers = {register.name: [circuit.find_bit(bit).index for bit in register] for register in circuit.cregs}
    bits = circuit.num_clbits
    if noise and not any(isinstance(one, Measure) and one.bit is not None for one in reader.instructions):
        bits, registers = circuit.num_qubits, {}
        reader.instructions += [one for qubit in range(bits) for one in noise.measurement(qubit, qubit)]
    if noise and not noise.used:
        remedy = "Transpile it to the model's basis_gates."
        warn(f"noise_model has no error for any gate of the circuit. {remedy}", AccuracyWarning)
    program = finished(reader.instructions, circuit.num_qubits, bits, registers)
    return program._replace(phase=reader.phase, slack=reader.slack)
