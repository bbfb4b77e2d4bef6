import sys

import numpy as np
import pytest
import qiskit
import qiskit.qasm3
from qiskit_aer import AerSimulator

import qlbm_tn as qt

LINE = qt.Problem([8], 1.3, 3, [0.2], {"kind": "gaussian", "center": [2.5], "sigma": 1.5})
PLANE = qt.Problem([8, 4], 0.8, 4, [0.2, -0.1], {"kind": "gaussian", "center": [2, 1], "sigma": 1.5})
CASES = {
    "1D": (LINE, "tight"),
    "2D": (PLANE, "tight"),
    "1D varying": (LINE.replace(velocity=["0.1*sin(2*pi*x/Nx)"], steps=2), "tight"),
    "2D shear": (PLANE.replace(shape=[4, 2], velocity=["0.2*y - 0.1", 0.1], steps=1), "tight"),
    "paper": (LINE.replace(shape=[4], steps=2), "paper"),
}


def aer_state(circuit):
    simulator = AerSimulator(method="statevector", max_parallel_threads=1)
    circuit.save_statevector()
    return np.asarray(
        simulator.run(qiskit.transpile(circuit, simulator, optimization_level=0)).result().get_statevector()
    )


@pytest.mark.parametrize("name", CASES)
def test_aer_on_the_exported_circuit_gives_the_whole_dilated_state(name):
    problem, encoding = CASES[name]
    state = aer_state(qt.circuit(problem, encoding).to_qiskit())
    result = qt.simulate(problem, 1e-10 if encoding == "tight" else 1e-9, "dilated", encoding=encoding)
    assert np.linalg.norm(state - result.statevector()) < 1e-9
    assert np.allclose(
        result.counter_distribution(), (np.abs(state.reshape(2 ** problem.steps.bit_length(), -1)) ** 2).sum(1)
    )


@pytest.mark.parametrize("epsilon", [1e-1, 1e-2, 1e-3])
@pytest.mark.parametrize("velocity", [[0.2], ["0.1*sin(2*pi*x/Nx)"]], ids=["uniform", "varying"])
def test_the_bound_on_the_whole_state_holds_where_truncation_bites(velocity, epsilon):
    problem = qt.Problem([32], 1.3, 6, velocity, {"kind": "gaussian", "center": [13], "sigma": 2})
    result = qt.simulate(problem, epsilon, "dilated")
    error = np.linalg.norm(aer_state(qt.circuit(problem).to_qiskit()) - result.statevector())
    assert epsilon / 1000 < error <= result.details["state_error_bound"] <= epsilon


def test_letter_case_changes_no_circuit():
    assert qt.circuit(LINE, "Paper").to_qasm() == qt.circuit(LINE, "paper").to_qasm()
    assert qt.Gate("RY", 0, 1.0) == qt.Gate("ry", 0, 1.0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_openqasm_is_read_back_and_has_the_documented_order():
    circuit = qt.circuit(PLANE)
    state = aer_state(qiskit.qasm3.loads(circuit.to_qasm())).reshape(circuit.shape)
    result = qt.simulate(PLANE, 1e-10, "dilated")
    assert list(circuit.registers) == ["counter", "ancilla", "block", "node_x", "node_y"]
    assert np.linalg.norm(state.ravel() - result.statevector()) < 1e-9
    assert np.allclose(state[0, 0, :5] * result.reference_norm, result.amplitudes().to_numpy())


def test_a_scheme_of_ones_own_is_dilated_and_exported():
    shift = qt.BlockEncoding.shift(3)
    scheme = qt.BlockEncoding.linear_combination(
        [0.5, 0.3, -0.2], [qt.BlockEncoding.identity(3), shift, shift.adjoint()]
    )
    circuit = scheme.circuit(steps=3)
    state = aer_state(circuit.to_qiskit()).reshape(circuit.shape)
    assert np.allclose(state[0, 0], np.linalg.matrix_power(scheme.to_matrix(), 3)[:, 0])


def test_a_huge_circuit_is_written_with_a_loop():
    problem = PLANE.replace(shape=[2**30] * 2, steps=10**9)
    assert "for int k in [1:1000000000]" in qt.circuit(problem, prepare=False).to_qasm()
    hill = {"kind": "gaussian", "center": [2**29, 2**28], "sigma": 2**25}
    assert 0 < len(qt.circuit(problem.replace(initial=hill), epsilon=1e-6).preparation) < 10_000


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit", None)
    with pytest.raises(qt.Error, match=r'pip install "\.\[qiskit\]"'):
        qt.circuit(LINE).to_qiskit()
