"""An operation is what its class or its definition says, whatever it is called."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, library
from qiskit.quantum_info import Statevector

import qlbm_tn as qt

NAMES = "reset measure delay id barrier box if_else for_loop global_phase kraus unitary clifford annotated u mcx x"


def assert_state(circuit, exact):
    run = qt.run_circuit(circuit)
    assert np.linalg.norm(run.statevector() - Statevector(exact).data) <= run.error_bound + 1e-14


def body(width, angle=0.7, name="body"):
    circuit = QuantumCircuit(width, name=name)
    circuit.rx(angle, 0)
    circuit.cry(0.4, 0, range(1, width)) if width > 1 else circuit.t(0)
    return circuit


def spread(width):
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.u(1 + qubit, 0.3, qubit, qubit)
    return circuit


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("name", [*NAMES.split(), "PauliEvolution"])
def test_a_sub_circuit_is_its_definition_under_any_name(name, width):
    circuit = spread(5)
    circuit.mcx([0, 1, 2], 3)
    circuit.x(0)
    exact = circuit.compose(body(width), range(width)).compose(body(width), range(width))
    circuit.append(body(width, name=name).to_gate(), range(width))
    circuit.append(body(width, name=name).to_instruction(), range(width))
    assert_state(circuit, exact)


@pytest.mark.parametrize("name", ["p", "swap", "u0", "sx"])
def test_a_gate_that_a_program_defines_for_itself_is_its_own(name):
    exact = QuantumCircuit(1)
    exact.rx(0.7, 0)
    assert_state(
        f'OPENQASM 2.0; include "qelib1.inc"; gate {name}(l) a {{ rx(l) a; }} qreg q[1]; {name}(0.7) q[0];', exact
    )


@pytest.mark.parametrize("annotated", [False, True])
@pytest.mark.parametrize("state", [0, 1])
def test_a_controlled_sub_circuit_takes_a_parameter_that_is_bound_later(state, annotated):
    angle, circuit, exact = Parameter("angle"), spread(3), spread(3)
    circuit.append(body(2, angle).to_gate().control(1, ctrl_state=state, annotated=annotated), range(3))
    exact.append(body(2).to_gate().control(1, ctrl_state=state, annotated=False), range(3))
    assert_state(circuit.assign_parameters([0.7]), exact)


@pytest.mark.parametrize("pattern", [[2, 0, 3, 1], [1, 2, 0], [*range(1, 12), 0]])
def test_a_permutation_of_any_width_runs(pattern):
    circuit = spread(len(pattern))
    exact = Statevector(circuit).data.reshape([2] * len(pattern)).T.transpose(pattern).T.ravel()
    circuit.append(library.PermutationGate(pattern), range(len(pattern)))
    assert len(pattern) > 4 or np.allclose(Statevector(circuit).data, exact)
    assert_state(circuit, exact)


@pytest.mark.parametrize("turns", [[10**9], [10**4, 10**4], [2**62]])
def test_a_huge_loop_is_refused_before_it_is_written_out(monkeypatch, turns):
    circuit = body(1)
    for count in turns:
        inner, circuit = circuit, QuantumCircuit(1)
        circuit.for_loop(range(count), None, inner, [0], [])
    monkeypatch.setattr("qlbm_tn.circuits.from_qiskit.packed", None)
    with pytest.raises(qt.InputError, match="loops are written out"):
        qt.run_circuit(circuit)
