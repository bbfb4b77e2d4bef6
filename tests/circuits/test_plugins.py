import numpy as np
import pytest
import qiskit
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector

import qlbm_tn as qt
from qlbm_tn.circuits.evolution import Branch

ANGLE = Parameter("angle")


def turned(angle, measured=True):
    """The qubits 0 to 3 all hold a 1 with the probability sin(angle / 2)^2."""
    circuit = QuantumCircuit(QuantumRegister(5), ClassicalRegister(1, "a"), ClassicalRegister(2, "b"))
    circuit.ry(angle, 0)
    circuit.cx(0, [1, 2])
    circuit.mcx([0, 1, 2], 3)
    if measured:
        circuit.measure([3, 4, 0], [0, 1, 2])
    return circuit


@pytest.mark.parametrize("kind", ["QiskitBackend", "QlbmBackend"])
def test_a_backend_runs_circuits_as_they_are(kind):
    backend = getattr(qt, kind)(epsilon=1e-7)
    circuit = qiskit.transpile(turned(1.0), backend, optimization_level=0)
    assert isinstance(backend, BackendV2) and circuit.count_ops()["mcx"] == 1
    result = backend.run([circuit, turned(np.pi)], shots=4000, seed_simulator=3, memory=True).result()
    assert set(result.get_counts(0)) == {"00 0", "10 1"}
    assert result.get_counts(0)["10 1"] / 4000 == pytest.approx(np.sin(0.5) ** 2, abs=0.03)
    assert result.get_counts(1) == {"10 1": 4000} and result.get_memory(1) == ["10 1"] * 4000
    assert result.get_counts(0) == backend.run(circuit, shots=4000, seed_simulator=3).result().get_counts()
    assert all(0 < one.metadata["error_bound"] <= 1e-7 for one in result.results)
    with pytest.raises(qt.InputError, match="noise_model"):
        backend.run(circuit, noise_model="depolarising")
    with pytest.raises(qt.InputError, match='unknown option "shot"'):
        backend.run(circuit, shot=3)


def test_the_sampler_binds_parameters_and_splits_registers():
    (result,) = qt.QiskitSampler(seed=0).run([(turned(ANGLE), [[0.0], [np.pi], [np.pi / 2]])], shots=2000).result()
    assert result.data.a.shape == (3,) and result.metadata["error_bound"] <= 1e-6
    assert result.data.b.get_counts(0) == {"00": 2000} and result.data.b.get_counts(1) == {"10": 2000}
    assert np.array_equal(result.data.a.array[2] * 2, result.data.b.array[2])
    assert result.data.a.array[2].mean() == pytest.approx(0.5, abs=0.05)


def test_the_estimator_broadcasts_as_that_of_qiskit():
    observables = [[SparsePauliOp(["IXXXX", "ZIIIZ"], [2, -1])], [SparsePauliOp("IZIII")]]
    pub = turned(ANGLE, measured=False), observables, [[0.3], [1.0], [2.5]]
    (ours,), (theirs,) = (estimator.run([pub]).result() for estimator in (qt.QiskitEstimator(), StatevectorEstimator()))
    assert ours.data.evs.shape == (2, 3)
    assert np.all(np.abs(ours.data.evs - theirs.data.evs) <= ours.metadata["expectation_bound"])


def test_a_circuit_that_begins_with_the_last_one_costs_only_its_new_gates(monkeypatch):
    lengths, advance = [], Branch.advance
    monkeypatch.setattr(
        Branch, "advance", lambda own, ops, limits: lengths.append(len(ops.items)) or advance(own, ops, limits)
    )
    backend, body = qt.QlbmBackend(seed=0), QuantumCircuit(4)
    for step in range(1, 9):
        for k in (3, 2, 1):
            body.mcx(list(range(k)), k)
        body.x(0)
        assert backend.run(body.measure_all(inplace=False), shots=5).result().get_counts() == {f"{step:04b}": 5}
    assert len(set(lengths)) == 1 and max(backend.error_bounds) <= 1e-6
    body.data[0] = body.data[-1]
    other = body.measure_all(inplace=False)
    assert backend.run(other, shots=5).result().get_counts() == qt.run_circuit(other).counts(5) != {"1000": 5}


def test_the_primitives_take_the_defaults_of_qiskits_own():
    sampler, estimator = qt.QiskitSampler(default_shots=9, seed=4), qt.QiskitEstimator(default_precision=0.1, seed=5)
    assert (sampler.default_shots, sampler.seed, estimator.default_precision, estimator.seed) == (9, 4, 0.1, 5)
    assert sampler.run([turned(1.0)]).result()[0].data.a.num_shots == 9
    assert estimator.run([(turned(1.0, False), "ZIIII")]).result()[0].metadata["target_precision"] == 0.1
    with pytest.raises(ValueError, match="shots"):
        sampler.run([turned(1.0)], shots=0)


@pytest.mark.parametrize("values", [np.zeros((0, 1)), [[0.0], [np.pi]]], ids=["empty", "two"])
def test_an_empty_sweep_and_a_register_without_bits_come_out_as_in_qiskit(values):
    circuit = turned(ANGLE)
    circuit.add_register(ClassicalRegister(0, "none"))
    ours, theirs = (
        one.run([(circuit, values)], shots=3).result()[0] for one in (qt.QiskitSampler(), StatevectorSampler())
    )
    assert dict(ours.data) == dict(theirs.data)
    (estimated,) = qt.QiskitEstimator().run([(turned(ANGLE, False), "IIIIZ", values)]).result()
    assert estimated.data.evs == pytest.approx(np.cos(np.ravel(values)))


def test_the_estimator_takes_a_circuit_that_starts_with_initialize():
    circuit = QuantumCircuit(3)
    circuit.h(2)
    circuit.initialize([0.6, 0, 0, 0.8], [0, 1])
    assert qt.QiskitEstimator().run([(circuit, "XZI")]).result()[0].data.evs == pytest.approx(-0.28)
    circuit.reset(0)
    with pytest.raises(qt.InputError, match="mid-circuit"):
        qt.QiskitEstimator().run([(circuit, "XZI")]).result()


@pytest.mark.parametrize("kind", ["QiskitBackend", "QlbmBackend"])
def test_a_backend_keeps_its_options_its_boxes_and_the_states_that_aer_would_save(kind):
    backend, circuit = getattr(qt, kind)(), turned(1.0, measured=False)
    backend.set_options(shots=7)
    first = Statevector(circuit)
    circuit.save_statevector("first")
    with circuit.box():
        circuit.x(4)
    circuit.save_statevector()
    circuit.measure(4, 0)
    result = backend.run(qiskit.transpile(circuit, backend, optimization_level=0)).result()
    assert result.get_counts() == {"00 1": 7}
    assert np.allclose(result.data()["first"], first) and np.allclose(result.get_statevector(), np.roll(first, 16))
    circuit.save_statevector("late")
    with pytest.raises(qt.InputError, match="before any measurement"):
        backend.run(circuit)
