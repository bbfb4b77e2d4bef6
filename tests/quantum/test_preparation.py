import numpy as np
import pytest
import quimb.tensor as qtn

import gate_reference
import qlbm_tn as qt
from qlbm_tn.quantum.preparation import _staircase
from qlbm_tn.tensor.compress import from_vector
from qlbm_tn.tensor.layout import Layout


def hill(bits, steps=7):
    side = 2**bits
    entry = {"kind": "gaussian", "center": [0.4 * side, 0.55 * side], "sigma": side / 12}
    return qt.Problem([side, side], 0.8, steps, [0.2, -0.1], entry)


@pytest.mark.parametrize("seed", range(12))
def test_the_staircase_loads_any_real_state_with_its_sign(seed):
    random, count = np.random.default_rng(seed), 1 + seed % 6
    vector = random.normal(size=2**count) * (random.random(2**count) < (1.0 if seed < 6 else 0.4))
    vector[-1] = -1.0
    vector /= np.linalg.norm(vector)
    gates = _staircase(from_vector(vector, [2] * count, 1e-14)[0], tuple(range(count)))
    assert np.allclose(gate_reference.run(gates, list(range(count)), np.eye(2**count)[:, :1])[:, 0], vector, atol=1e-12)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("velocity", [[0.2, -0.1], ["0.1*sin(2*pi*y/Ny)", 0.05]], ids=["uniform", "shear"])
def test_the_prepared_state_is_within_its_stated_error(velocity, epsilon):
    problem = hill(6, 0).replace(shape=[128, 32], velocity=velocity)
    circuit = qt.circuit(problem, epsilon=epsilon)
    run = qt.run_circuit(circuit, 1e-10)
    state = run.statevector().reshape(circuit.shape)[0, 0, :5]
    exact = qt.simulate(problem, 1e-12, "dense").amplitudes().to_numpy()
    assert circuit.preparation_error <= epsilon
    assert np.linalg.norm(state - exact / np.linalg.norm(exact)) <= circuit.preparation_error + run.error_bound


def test_the_gates_grow_with_the_sites_and_resources_counts_them():
    counts = [len(qt.circuit(hill(bits), epsilon=1e-6).preparation) for bits in (10, 20, 40)]
    assert counts[1] < 2 * counts[0] and counts[2] < 2 * counts[1]
    rows = {name: figure.value for name, figure in qt.resources(hill(20), 1e-6, simulate=True).columns["tight"].items()}
    assert rows["preparation_gates"] == counts[1]
    assert 10 ** rows["log10_gates_per_run"] == pytest.approx(counts[1] + 7 * rows["gates_per_step"])
    assert rows["log10_total_gates"] >= rows["log10_gates_per_run"]


def flagged_distance(run, circuit, result):
    """Between the branch of the run with counter and ancilla at 0, and the amplitudes of a result, as networks."""
    names = [(name, bit) for name, register in reversed(circuit.registers.items()) for bit in range(len(register))]
    ours = run.state.to_quimb().reindex({f"k{site}": str(names[qubit]) for site, qubit in enumerate(run.qubits)})
    ours = qtn.TensorNetwork(ours).isel({str(name): 0 for name in names if name[0] in ("counter", "ancilla")})
    layout = Layout(result.problem.shape)
    state = result.amplitudes().state.map_site(layout.centre, np.eye(8, 5)) * (1 / result.reference_norm)
    legs = {f"k{k}": str((f"node_{'xy'[site[0]]}", site[1])) for k, site in enumerate(layout.sites) if site}
    theirs = qtn.TensorNetwork(state.to_quimb().reindex(legs))
    theirs |= qtn.Tensor(np.eye(8).reshape(8, 2, 2, 2), [f"k{layout.centre}", *(str(("block", k)) for k in (2, 1, 0))])
    products = [(one.conj() | other).contract(all) for one, other in [(ours, ours), (ours, theirs), (theirs, theirs)]]
    return np.sqrt(abs(np.dot([1, -2, 1], np.real(products))))


@pytest.mark.slow
def test_a_huge_circuit_goes_through_qiskit_and_back():
    problem = hill(20)
    circuit = qt.circuit(problem, epsilon=1e-6)
    run, march = qt.run_circuit(circuit.to_qiskit(), 1e-6), qt.simulate(problem, 1e-8, "march")
    distance = flagged_distance(run, circuit, march)
    assert distance <= run.error_bound + circuit.preparation_error + march.error_bound <= 2.1e-6
    assert flagged_distance(run, circuit, qt.simulate(problem.replace(steps=0), 1e-8, "march")) > 1e-5
