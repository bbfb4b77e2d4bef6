"""The bound on a state after many measurements in mid-circuit."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import qlbm_tn as qt
from qlbm_tn.circuits.evolution import Draw, conditional_error
from qlbm_tn.circuits.reading import read_circuit


def rounds(count, angle=0.0, reset=False):
    circuit = QuantumCircuit(2, 1)
    circuit.ry(0.9, 1)
    for _ in range(count):
        circuit.h(0)
        circuit.cx(0, 1)
        circuit.cry(angle, 1, 0)
        circuit.reset(0) if reset else circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.t(1)
    circuit.h([0, 1])
    return circuit


def follow(circuit, outcomes, error=None):
    """The state, and the draws. ``error`` is added at the start."""
    state, record, draws, outcomes = np.eye(4, dtype=complex)[0], 0, [], iter(outcomes)
    state = state if error is None else (state + error) / np.linalg.norm(state + error)
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name in ("measure", "reset"):
            value, kept = next(outcomes), np.zeros(4, complex)
            kept[value * (item.name == "measure") :: 2] = state[value::2]
            draws.append(Draw(value, np.linalg.norm(kept), 0.0 if error is None else np.linalg.norm(error)))
            state, record = kept / draws[-1].norm, value if item.name == "measure" else record
        elif item.name != "if_else" or record:
            state = Statevector(state).evolve(item.params[0] if item.name == "if_else" else item.operation, qubits).data
    return state, draws


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("count", [60, 400])
def test_many_fair_measurements_leave_a_certified_state(count, reset):
    run = qt.run_circuit(rounds(count, reset=reset), seed=1)
    exact = follow(rounds(count, reset=reset), run.outcomes)[0]
    assert run.certified and np.linalg.norm(run.statevector() - exact) <= run.error_bound < 1e-9


@pytest.mark.parametrize("reset", [False, True])
def test_outcomes_that_do_magnify_an_error_are_charged_for_it(reset):
    circuit = QuantumCircuit(2, 1)
    for _ in range(6):  # each outcome 1 is likelier where the second qubit is 1, as it is in the error alone
        circuit.ry(0.5, 0)
        circuit.cry(1.5, 1, 0)
        circuit.reset(0) if reset else (circuit.measure(0, 0), circuit.x(0))
    circuit.h([0, 1])
    found, draws = follow(circuit, [1] * 6, 1e-9 * np.eye(4)[2])
    error = np.linalg.norm(found - follow(circuit, [1] * 6)[0])
    assert 1e-6 < error <= conditional_error(read_circuit(circuit), draws, 1e-9) < 1.5 * error


def test_what_is_spent_after_the_last_outcome_counts_as_it_is():
    draws = follow(rounds(3), [0, 1, 0])[1]
    assert conditional_error(read_circuit(rounds(3)), draws, 1e-9) == pytest.approx(1e-9, rel=1e-6, abs=0)
