import json
import math

import numpy as np
import pytest
import qiskit.qasm2
import qiskit.qasm3
import scipy.stats
from click.testing import CliRunner
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Parameter, library
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Kraus, SparsePauliOp, Statevector, random_unitary
from qiskit.synthesis import synth_qft_full
from qiskit_aer import AerSimulator

import qlbm_tn as qt
from qlbm_tn.cli.main import command

STANDARD = [gate for gate in library.get_standard_gate_name_mapping().values() if isinstance(gate, Gate)]


def random_gate(random, room, scale):
    fitting = [gate for gate in STANDARD if gate.num_qubits <= room]
    model = fitting[random.integers(len(fitting))]
    gate = model.base_class(*(scale * random.normal(size=len(model.params))))
    if 0 < gate.num_qubits < room and random.random() < 0.3:
        count = int(random.integers(1, min(room - gate.num_qubits, 3) + 1))
        gate = gate.control(count, ctrl_state=int(random.integers(2**count)), annotated=True)
    return gate


def random_circuit(seed, qubits=7, gates=60):
    random = np.random.default_rng(seed)
    circuit = QuantumCircuit(qubits, global_phase=random.normal())
    circuit.h(range(0, qubits, 2))
    for _ in range(gates):
        gate = random_gate(random, qubits, 2.0)
        circuit.append(gate, random.permutation(qubits)[: gate.num_qubits].tolist())
    return circuit


def weakly_entangled(seed, qubits=12, layers=6):
    random, circuit = np.random.default_rng(seed), QuantumCircuit(qubits)
    for _ in range(layers):
        for qubit in range(qubits):
            circuit.u(*random.normal(size=3), qubit)
        for _ in range(qubits // 2):
            first, second, third = random.permutation(qubits)[:3].tolist()
            circuit.rxx(0.02 * random.normal(), first, second)
            circuit.append(library.PhaseGate(0.02 * random.normal()).control(2, ctrl_state=1), [first, second, third])
    return circuit


def fits(counts, probabilities):
    """A chi-square test, with the rare values pooled."""
    shots = sum(counts.values())
    assert all(probabilities.get(key, 0) > 1e-12 for key in counts)
    common = [key for key, value in probabilities.items() if value * shots >= 5]
    seen, expected = [counts.get(key, 0) for key in common], [probabilities[key] * shots for key in common]
    if shots - sum(expected) > 1e-3:
        seen, expected = [*seen, shots - sum(seen)], [*expected, shots - sum(expected)]
    return scipy.stats.chisquare(seen, expected, sum_check=False).pvalue > 1e-4


@pytest.mark.devices
@pytest.mark.parametrize("seed", range(25))
def test_random_circuits_agree_with_the_statevector(seed):
    circuit = random_circuit(seed, 2 + seed % 8)
    run, exact = qt.run_circuit(circuit, 1e-8), Statevector(circuit)
    assert np.linalg.norm(run.statevector() - exact.data) <= run.error_bound <= 1e-8
    index = seed % len(exact.data)
    assert abs(run.amplitude(f"{index:0{circuit.num_qubits}b}") - exact.data[index]) <= run.error_bound
    labels = ["".join(row) for row in np.random.default_rng(seed).choice(list("IXYZ"), (4, circuit.num_qubits))]
    observable = SparsePauliOp(labels, [1.0, -2.0, 0.5, 3.0])
    assert abs(run.expectation(observable) - exact.expectation_value(observable)) <= run.expectation_bound(observable)


@pytest.mark.parametrize("gate", STANDARD, ids=lambda gate: gate.name)
def test_every_standard_gate_with_open_controls(gate):
    own, circuit = gate.base_class(*[0.7, -1.1, 0.4, 1.9][: len(gate.params)]), random_circuit(1, 6, 12)
    circuit.append(own, [4, 0, 5, 2][: own.num_qubits])
    circuit.append(own, [0, 3, 1, 2][: own.num_qubits])
    if own.num_qubits:
        circuit.append(own.control(2, ctrl_state=1, annotated=False), [3, 1, 4, 0, 5, 2][: own.num_qubits + 2])
    run = qt.run_circuit(circuit, 1e-9)
    assert np.linalg.norm(run.statevector() - Statevector(circuit).data) <= run.error_bound <= 1e-9


@pytest.mark.parametrize("name", ["cx", "cp", "mcx", "mcphase"])
def test_a_gate_is_not_taken_for_one_with_other_control_values(name):
    circuit = random_circuit(2, 5, 10)
    base, count = library.XGate() if name.endswith("x") else library.PhaseGate(0.8), 4 if name[0] == "m" else 1
    for state in (2**count - 1, 0, 1, 2**count - 1):
        circuit.append(base.control(count, ctrl_state=state, annotated=False), range(count + 1))
        circuit.ry(0.3, range(5))
    assert np.linalg.norm(qt.run_circuit(circuit, 1e-9).statevector() - Statevector(circuit).data) <= 1e-9


@pytest.mark.devices
@pytest.mark.parametrize("epsilon", [1e-1, 1e-2, 1e-4])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_holds_where_truncation_bites(seed, epsilon):
    circuit = weakly_entangled(seed)
    run = qt.run_circuit(circuit, epsilon)
    assert epsilon / 300 < np.linalg.norm(run.statevector() - Statevector(circuit).data) <= run.error_bound <= epsilon
    assert run.max_bond < 64


def test_a_cap_on_the_bond_gives_a_true_bound():
    circuit = weakly_entangled(0)
    with pytest.raises(qt.BudgetError, match="max_bond = 3") as caught:
        qt.run_circuit(circuit, 1e-6, max_bond=3)
    run = caught.value.result
    assert run.max_bond == 3
    assert 1e-6 < np.linalg.norm(run.statevector() - Statevector(circuit).data) <= run.error_bound


@pytest.mark.parametrize("seed", range(3))
def test_long_runs_of_gates_and_library_circuits(seed):
    circuit = random_circuit(seed, 9, 15)
    order = np.random.default_rng(seed).permutation(9).tolist()
    circuit.append(library.QFTGate(6), order[:6])
    circuit.p(0.3 * np.pi, order[0])
    circuit.append(library.QFTGate(6).inverse(), order[:6])
    circuit.append(library.ModularAdderGate(3), order[2:8])
    circuit.unitary(random_unitary(16, seed), order[3:7])
    circuit.append(library.PauliEvolutionGate(SparsePauliOp(["XXI", "IZZ"]), 0.4), order[:3])
    run = qt.run_circuit(circuit, 1e-9)
    assert np.linalg.norm(run.statevector() - Statevector(circuit).data) <= run.error_bound <= 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_counts_follow_the_probabilities_through_permuted_bits(seed):
    body, random = random_circuit(seed, 6, 30), np.random.default_rng(seed)
    qubits, bits = random.permutation(6)[:5].tolist(), random.permutation(5).tolist()
    circuit = QuantumCircuit(QuantumRegister(6), ClassicalRegister(2, "low"), ClassicalRegister(3, "high")).compose(
        body
    )
    circuit.measure(qubits, bits)
    exact = Statevector(body).probabilities_dict([qubits[bits.index(bit)] for bit in range(5)])
    run = qt.run_circuit(circuit)
    counts = run.counts(20_000, seed)
    assert fits(counts, {f"{key[:3]} {key[3:]}": value for key, value in exact.items()})
    assert counts == run.counts(20_000, seed) != run.counts(20_000, seed + 1)


def dynamic_circuit():
    circuit = QuantumCircuit(QuantumRegister(4), first := ClassicalRegister(2), ClassicalRegister(3))
    circuit.compose(random_circuit(3, 4, 12).decompose(reps=3), inplace=True)
    circuit.ry(1.0, range(4))
    circuit.measure([2, 0], [0, 1])
    circuit.reset(0)
    with circuit.if_test((first, 2)) as otherwise:
        circuit.h(0)
        circuit.swap(0, 3)
    with otherwise:
        circuit.cry(0.9, 1, 0)
    with circuit.if_test(expr.logic_or(first[0], expr.logic_not(first[1]))):
        circuit.x(1)
    with circuit.for_loop(range(2)):
        circuit.crx(0.6, 3, 2)
    circuit.measure([3, 1, 0, 2], [2, 4, 3, 0])
    return circuit


@pytest.mark.devices
def test_measurements_resets_and_conditions_agree_with_aer():
    circuit, simulator = dynamic_circuit(), AerSimulator(max_parallel_threads=1, seed_simulator=1)
    theirs = (
        simulator.run(qiskit.transpile(circuit, simulator, optimization_level=0), shots=20_000).result().get_counts()
    )
    ours = qt.run_circuit(circuit, seed=0).counts(20_000, 1)
    keys = [key for key in {*ours, *theirs} if ours.get(key, 0) + theirs.get(key, 0) >= 10]
    assert len(keys) > 10
    assert scipy.stats.chi2_contingency([[one.get(key, 0) for key in keys] for one in (ours, theirs)]).pvalue > 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_the_state_after_an_outcome_is_within_its_bound(seed):
    before, after = weakly_entangled(seed, 8, 3), weakly_entangled(seed + 10, 8, 2)
    circuit = QuantumCircuit(8, 3).compose(before)
    circuit.measure([1, 4, 6], range(3))
    run = qt.run_circuit(circuit.compose(after), 1e-2, seed=seed)
    exact = Statevector(before).data
    for qubit, value in zip([1, 4, 6], run.outcomes, strict=True):
        exact = exact * (np.arange(256) >> qubit & 1 == value)
    exact = Statevector(exact / np.linalg.norm(exact)).evolve(after).data
    assert 1e-6 < np.linalg.norm(run.statevector() - exact) <= run.error_bound <= 1e-2


def test_a_thousand_qubits_need_no_vector():
    circuit = QuantumCircuit(1000)
    circuit.h(0)
    circuit.cx(range(999), range(1, 1000))
    circuit.mcx(list(range(1, 1000)), 0)
    run = qt.run_circuit(circuit)
    assert abs(run.amplitude("1" * 999 + "0") - math.sqrt(0.5)) <= run.error_bound
    assert set(run.counts(50, 0)) == {"0" * 1000, "1" * 999 + "0"}
    assert abs(run.expectation("Z" + "I" * 997 + "ZI") - 1) <= 2 * run.error_bound
    with pytest.raises(qt.InputError, match="amplitude, counts or expectation"):
        run.statevector()


@pytest.mark.slow
def test_a_shallow_circuit_that_is_too_wide_is_contracted():
    """A graph state on a random graph of degree 3 has a large bond in any order, and known amplitudes."""
    count, random = 80, np.random.default_rng(0)
    edges = [(k, (k + 1) % count) for k in range(count)] + random.permutation(count).reshape(-1, 2).tolist()
    circuit = QuantumCircuit(count)
    circuit.ry(1.0, range(count))
    for edge in edges:
        circuit.cz(*edge)
    run, bits = qt.run_circuit(circuit), random.integers(2, size=count)
    assert (run.method, run.certified) == ("contraction", False)
    exact = np.prod(np.where(bits, np.sin(0.5), np.cos(0.5))) * (-1) ** sum(bits[a] * bits[b] for a, b in edges)
    assert run.amplitude("".join(map(str, bits[::-1]))) == pytest.approx(exact, rel=1e-10, abs=0)
    assert run.expectation("I" * (count - 1) + "X") == pytest.approx(np.sin(1.0) * np.cos(1.0) ** 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("version", [qiskit.qasm2, qiskit.qasm3])
def test_openqasm_of_both_versions(version, tmp_path):
    circuit = QuantumCircuit(3)
    circuit.ry(0.8, 0)
    circuit.cp(0.4, 0, 2)
    circuit.cx(0, 1)
    assert np.allclose(qt.run_circuit(version.dumps(circuit)).statevector(), Statevector(circuit).data)
    (path := tmp_path / "a.qasm").write_text(version.dumps(circuit), "utf-16", newline="\r\n")
    said = CliRunner().invoke(command, ["run-circuit", str(path), "--shots", "4000", "--seed", "1", "--json"])
    summary = json.loads(said.stdout)
    assert fits(summary["counts"], Statevector(circuit).probabilities_dict())
    assert summary["error_bound"] <= summary["epsilon"] == 1e-6
    assert "011  " in CliRunner().invoke(command, ["run-circuit", str(path)]).stdout


def with_one(instruction):
    circuit = QuantumCircuit(2, 1)
    circuit.append(instruction, range(instruction.num_qubits))
    return circuit


def with_a_loop():
    circuit = QuantumCircuit(1, 1)
    with circuit.while_loop((0, 0)):
        circuit.h(0)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "cause"),
    [
        (with_one(Gate("mystery", 2, [])), '"mystery"'),
        (with_one(Kraus([np.eye(2) * 0.6, np.diag([0.8, -0.8])]).to_instruction()), 'noise channel "kraus"'),
        (with_one(library.RXGate(Parameter("theta"))), "unbound parameter.* theta"),
        (with_one(library.RXGate(math.nan)), "NaN"),
        (with_one(library.UnitaryGate(2 * np.eye(2), check_input=False)), "not unitary"),
        (with_a_loop(), '"while_loop"'),
        (QuantumCircuit(), "0 qubits"),
        ("circuit.qasm", "pass its text"),
        ('OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; h q[4];', "OpenQASM 2.*out-of-range"),
        ('OPENQASM 2.0; include "other.inc"; qreg q[1];', "other.inc"),
        ("OPENQASM 3.0; qubit[2] q; h q[0] q[1];", "OpenQASM 3"),
        ("OPENQASM 3.0; qubit[99999999999] q;", "huge register"),
        (np.eye(2), "expected a Qiskit circuit"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name(circuit, cause):
    with pytest.raises(qt.InputError, match=cause):
        qt.run_circuit(circuit)


def test_bad_questions_are_refused():
    run = qt.run_circuit(QuantumCircuit(2))
    for ask, cause in [
        (lambda: run.amplitude("012"), "2 zeros and ones"),
        (lambda: run.expectation("ZZZ"), "2 letters"),
        (lambda: run.expectation({"ZZ": "much"}), "finite number"),
        (lambda: run.counts(-1), "shots"),
    ]:
        with pytest.raises(qt.InputError, match=cause):
            ask()


def test_many_gates_on_the_same_forty_qubits_are_not_multiplied_out():
    circuit = QuantumCircuit(40)
    circuit.x(range(39))
    for _ in range(25):
        circuit.mcx(list(range(39)), 39)
    assert qt.run_circuit(circuit).amplitude("1" * 40) == pytest.approx(1)


@pytest.mark.parametrize("epsilon", [1e-6, 2e-10])
def test_wide_adders_are_fused_where_the_budget_allows_it(epsilon):
    adder, transform = QuantumCircuit(18), synth_qft_full(8, do_swaps=False)
    for first in (0, 9):
        adder.compose(transform, range(first, first + 8), inplace=True)
        for bit in range(8):
            adder.cp(2 * math.pi * 37 / 2 ** (bit + 1), first + 8, first + bit)
        adder.compose(transform.inverse(), range(first, first + 8), inplace=True)
    circuit = QuantumCircuit(18)
    for qubit in range(18):
        circuit.u(0.3 + qubit, qubit**2, 1, qubit)
    for _ in range(5):
        circuit.compose(adder, inplace=True)
    run = qt.run_circuit(circuit, epsilon, strict=False)
    circuit.save_statevector()
    exact = np.asarray(AerSimulator(method="statevector").run(circuit).result().get_statevector())
    assert np.linalg.norm(run.statevector() - exact) <= run.error_bound <= epsilon
    # Inside a Fourier transform the bond is larger.
    assert (run.max_bond <= 4) == (epsilon == 1e-6)
