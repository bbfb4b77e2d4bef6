"""Trajectories under Aer's noise models, against Aer's density matrix, and ``overlap`` and ``strict``."""

import numpy as np
import pytest
import scipy.stats
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Statevector, random_quantum_channel, random_unitary
from qiskit_aer import AerSimulator, noise

import qlbm_tn as qt


def seeded_circuit(seed, qubits=4, layers=3):
    random, circuit = np.random.default_rng(seed), QuantumCircuit(qubits, qubits)
    for _ in range(layers):
        for qubit in range(qubits):
            circuit.ry(random.normal(), qubit)
        first, second, third, fourth = random.permutation(qubits)[:4].tolist()
        circuit.cx(first, second), circuit.swap(second, third), circuit.id(fourth), circuit.cx(fourth, first)
    return circuit


def noise_model(kind):
    model = noise.NoiseModel()
    add, relaxing = model.add_all_qubit_quantum_error, noise.thermal_relaxation_error
    if kind == "depolarising":
        add(noise.depolarizing_error(0.1, 2), "cx"), add(noise.depolarizing_error(0.3, 1), "id")
        add(noise.pauli_error([("XI", 0.3), ("II", 0.7)]), "swap")
    elif kind == "damping":
        add(noise.amplitude_damping_error(0.3), "id"), add(relaxing(1, 0.5, 0.1).tensor(relaxing(1, 1.5, 0.3)), "cx")
    elif kind == "any":
        add(noise.QuantumError(random_quantum_channel(4, rank=2, seed=1)), "swap")
        add(noise.coherent_unitary_error(random_unitary(4, seed=2).data), "cx")
    else:
        add(noise.pauli_error([("X", 0.1), ("I", 0.9)]), ["measure", "ry"])
        model.add_quantum_error(noise.reset_error(0.5, 0.1), "ry", [2], warnings=False)
        model.add_all_qubit_readout_error([[0.95, 0.05], [0.2, 0.8]])
        model.add_readout_error([[0.6, 0.4], [0, 1]], [1], warnings=False)
    return model


def agree(ours, theirs):
    keys = sorted(ours.keys() | theirs.keys())
    table = np.array([[counts.get(key, 0) for key in keys] for counts in (ours, theirs)])
    return scipy.stats.chi2_contingency(table).pvalue > 1e-3


def aer_counts(circuit, model, shots=30_000):
    simulator = AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
    return simulator.run(circuit, shots=shots, seed_simulator=0).result().get_counts()


@pytest.mark.parametrize(("seed", "kind"), [*enumerate(["depolarising", "damping", "any", "local"])])
def test_noisy_counts_agree_with_the_density_matrix(seed, kind):
    circuit, model = seeded_circuit(seed), noise_model(kind)
    circuit.measure(range(4), [2, 0, 3, 1])
    ours = qt.run_circuit(circuit, noise_model=model, seed=0).counts(2000, seed=1)
    assert agree(ours, aer_counts(circuit, model)) and not agree(ours, aer_counts(circuit, None))


def test_a_misread_bit_steers_a_condition_and_the_backend_takes_the_model_either_way():
    circuit, model = QuantumCircuit(2, 2), noise_model("local")
    circuit.ry(1.0, 1), circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.ry(2.0, 0)
    circuit.measure(0, 1)
    own, given = qt.QiskitBackend(noise_model=model), qt.QiskitBackend()
    ours = own.run(circuit, shots=20_000, seed_simulator=3).result().get_counts()
    assert ours == given.run(circuit, shots=20_000, seed_simulator=3, noise_model=model).result().get_counts()
    assert agree(ours, aer_counts(circuit, model))


def test_our_own_circuit_gets_the_noise_of_its_basis_gates_and_of_its_read_out():
    circuit, model = qt.circuit(qt.Problem([2], 0.8, 1, [0.1], "1 + x")), noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.004, 2), "cx")
    model.add_all_qubit_readout_error([[0.9, 0.1], [0, 1]])
    theirs = transpile(circuit.to_qiskit(), basis_gates=model.basis_gates, optimization_level=1, seed_transpiler=0)
    theirs.measure_all()
    run = qt.run_circuit(circuit, noise_model=model)
    assert agree(run.counts(500, seed=0), aer_counts(theirs, model))
    with pytest.warns(qt.AccuracyWarning, match="one trajectory"):
        run.expectation("Z" * circuit.qubits)


def test_a_model_that_cannot_act_is_not_passed_over():
    circuit, model = QuantumCircuit(2), noise.NoiseModel()
    circuit.h(0)
    assert qt.run_circuit(circuit, noise_model=model).counts(50, 0).keys() == {"00", "01"}
    with pytest.warns(qt.AccuracyWarning, match="no error for any gate"):
        qt.run_circuit(circuit, noise_model=noise_model("damping"))
    model.add_readout_error(np.eye(4)[::-1], [0, 1])
    with pytest.raises(qt.InputError, match="several qubits"):
        qt.run_circuit(circuit, noise_model=model)


def test_an_overlap_is_the_same_in_any_order_of_the_sites():
    circuits = [QuantumCircuit(8, global_phase=0.3 * k) for k in range(3)]
    for seed, (circuit, order) in enumerate(zip(circuits, [range(8), range(8), [3, 7, 0, 5, 1, 6, 2, 4]], strict=True)):
        for k in range(7):
            circuit.unitary(random_unitary(4, seed=10 * seed + k), [order[k], order[k + 1]])
    runs, states = [*map(qt.run_circuit, circuits)], [*map(Statevector, circuits)]
    assert runs[0].qubits == runs[1].qubits != runs[2].qubits
    for other in (1, 2):
        assert runs[0].overlap(runs[other]) == pytest.approx(np.vdot(states[0].data, states[other].data), abs=1e-9)
    with pytest.raises(qt.InputError, match="8 qubits"):
        runs[0].overlap(qt.run_circuit(QuantumCircuit(2)))


def test_a_backend_that_is_not_strict_only_warns():
    circuit = seeded_circuit(0)
    with pytest.raises(qt.BudgetError):
        qt.QiskitBackend(max_bond=1).run(circuit)
    with pytest.warns(qt.BudgetWarning, match="max_bond"):
        assert qt.QiskitBackend(max_bond=1, strict=False).run(circuit).result().results[0].metadata["error_bound"] > 0.1
