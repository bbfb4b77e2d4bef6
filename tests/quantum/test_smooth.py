"""The smooth encoding, decay and faces at zero, against the plain LBM and against the gates themselves."""

import numpy as np
import pytest
import qiskit.qasm3
from qiskit import transpile
from qiskit_aer import AerSimulator

import gate_reference
import qlbm_tn as qt
import reference
from qlbm_tn.quantum import angles, step_encodings
from qlbm_tn.quantum.grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore:the velocity", "ignore:.*into")

ZERO = {"value": 0}
CELL = ["0.1*sin(pi*(x + 0.5)/Nx)*cos(pi*(y + 0.5)/Ny)", "-0.05*cos(pi*(x + 0.5)/Nx)*sin(pi*(y + 0.5)/Ny)"]
SHEAR = ["0.2*sin(2*pi*y/Ny)", 0]
SMALL = {
    "fine line": qt.Problem([128], 0.8, 2, ["0.05 + 0.1*sin(2*pi*x/Nx + 1)"]),
    "into a wall": qt.Problem([32], 0.6, 2, ["0.1 + 0.001*x"], boundary={"x": "wall"}),
    "cell": qt.Problem([8, 4], 1.3, 2, CELL, boundary={"x": "wall", "y": ["wall", ZERO]}),
    "D2Q9": qt.Problem([4, 4], 0.8, 2, CELL, lattice="D2Q9", boundary={"x": [ZERO, "wall"], "y": ZERO}, decay=0.1),
    "3D": qt.Problem([2, 4, 2], 0.7, 2, [*SHEAR, "0.05*z"], decay=0.02),
    "array": qt.Problem([16], 0.9, 2, [np.random.default_rng(0).uniform(-0.1, 0.1, 16)]),
}


def aer_state(circuit):
    circuit.save_statevector()
    simulator = AerSimulator(method="statevector", max_parallel_threads=1)
    return np.asarray(simulator.run(transpile(circuit, simulator, optimization_level=0)).result().get_statevector())


@pytest.mark.parametrize("name", SMALL)
def test_the_precision_holds_and_the_mpo_is_that_of_the_gates(name):
    encoding, exact = qt.encode(SMALL[name], "smooth", epsilon=1e-4), qt.encode(SMALL[name]).to_matrix()
    assert {type(gate) for gate in encoding.gates} == {qt.Gate, qt.Shift}
    assert (encoding.alpha, encoding.ancillas) == (1, 1)
    matrix = encoding.to_matrix()
    assert encoding.precision / 20 < np.linalg.norm(matrix - exact, 2) <= encoding.precision
    states = np.linalg.qr(np.random.default_rng(1).normal(size=(len(matrix), 2)))[0]
    by_gates = gate_reference.run(encoding.gates, [*encoding.system, *encoding.ancilla], np.kron(states, [[1], [0]]))
    assert np.linalg.norm(by_gates[::2] - matrix @ states, 2) < 1e-5


@pytest.mark.parametrize("name", ["cell", "D2Q9", "3D"])
def test_decay_and_faces_at_zero_have_exact_circuits(name):
    asked = {} if name == "3D" else {"out": {"flux": "y+"}}
    for problem in (own := SMALL[name].replace(initial="1 + x + y^2", steps=3), own.replace(velocity=None)):
        dense, ours = (qt.simulate(problem, 1e-8, method, quantities=asked) for method in ("dense", "dilated"))
        assert np.allclose(ours.phi.to_numpy(), dense.phi.to_numpy(), rtol=0, atol=1e-7 * dense.reference_norm)
        assert ours.counter_distribution().sum() == pytest.approx(1) and ours.certified
        assert ours.success_probability == pytest.approx(dense.success_probability)
        for key, found in ours.quantities.items():
            assert abs(found.value - dense.quantities[key].value) <= found.bound < 1e-4 * abs(found.value)
        assert ours.quantities.keys() == asked.keys()


def test_a_loose_fit_is_in_the_precision(monkeypatch):
    problem = qt.Problem([2, 16], 0.51, 1, ["0.3*sin(2*pi*y/Ny)", 0])  # streaming is exact in a shear
    monkeypatch.setattr(step_encodings, "_FOR_FORMULAS", 1e-9)
    encoding = qt.encode(problem, "smooth", epsilon=0.9)
    error = np.linalg.norm(encoding.to_matrix() - qt.encode(problem).to_matrix(), 2)
    assert 1e-3 < error <= encoding.precision
    fit = angles.Angles.of(problem, 0.09)
    true = abs(fit.on_mesh([np.arange(2), np.arange(16)])[0] + np.arcsin(0.9 * np.sin(np.arange(16) * np.pi / 8))).max()
    assert true <= fit.misfit(problem) < 1.01 * true
    monkeypatch.setattr(angles.Angles, "largest_change", lambda self, problem: -2 * self.misfit(problem))
    assert error <= qt.encode(problem, "smooth", epsilon=0.9).precision


def test_loose_formulas_are_in_the_bound_of_the_whole_state(monkeypatch):
    problem = qt.Problem([2, 8], 0.51, 1, SHEAR, "1")
    monkeypatch.setattr(step_encodings, "_FOR_FORMULAS", 1e5)
    result = qt.simulate(problem, 1e-6, "dilated", encoding="smooth", strict=False)
    error = np.linalg.norm(aer_state(qt.circuit(problem, "smooth").to_qiskit()) - result.statevector())
    assert 1e-3 < error <= result.details["state_error_bound"]


@pytest.mark.parametrize("order", [1, 2, 4, 6])
def test_a_product_formula_has_its_order(order):
    errors = [step_encodings.formula_error(step_encodings._formula(order), np.array([height])) for height in (0.8, 0.4)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.3)


@pytest.mark.parametrize("boundary", [{}, {"y": "wall"}])
def test_the_misfit_holds_at_the_nodes_of_a_huge_grid(boundary):
    problem = qt.Problem([2**30], 0.8, 1, ["0.2*exp(-sin(pi*x/Nx)^2)"], boundary={"x": boundary.get("y", "periodic")})
    fit, nodes = angles.Angles.of(problem, 1e-4), np.linspace(0, 2**30 - 1, 5000).round()
    true = abs(fit.on_mesh([nodes])[0] + np.arcsin(0.6 * np.exp(-(np.sin(np.pi * nodes / 2**30) ** 2)))).max()
    assert true <= fit.misfit(problem) < 10 * true < 1e-3


@pytest.mark.parametrize("tolerance", [1e-1, 1e-4, 1e-9])
def test_the_series_of_a_collision_holds_its_bound(tolerance, monkeypatch):
    exponential = step_encodings._exponential
    monkeypatch.setattr(step_encodings, "_exponential", lambda series, _: exponential(series, 1e-12))
    step = step_encodings.SmoothStep(Grid(qt.Problem([64], 0.51, 1, ["0.25*cos(2*pi*x/Nx + 1)"])), 1e-6)
    series, bound = step._waves(tolerance)
    waves = np.exp(2j * np.pi * np.outer(np.arange(series.shape[-1]) - series.shape[-1] // 2, np.arange(64)) / 64)
    gaps = np.moveaxis(series @ waves, -1, 0) - step._matrices([np.arange(64)])
    assert tolerance / 1e3 < np.linalg.norm(gaps, 2, axis=(1, 2)).max() <= bound <= tolerance


@pytest.mark.parametrize("tolerance", [1e-1, 1e-6])
def test_the_exponential_of_a_series_holds_its_bound(tolerance):
    series, bound = step_encodings._exponential(np.array([[0.7j, 0, 0.7j]]), tolerance)
    places, turns = np.linspace(0, 2 * np.pi, 99), np.arange(series.shape[1]) - series.shape[1] // 2
    error = abs(series @ np.exp(1j * np.outer(turns, places)) - np.exp(1.4j * np.cos(places))).max()
    assert tolerance / 1e3 < error <= bound <= tolerance


def test_the_distance_is_charged_and_aer_agrees_with_the_lbm_within_the_bound():
    side = 16
    hill = {"kind": "gaussian", "center": [0.4 * side, 0.3 * side], "sigma": side / 6}
    problem, epsilon = qt.Problem([side] * 2, 0.8, 3, reference.VORTEX, hill), 0.6 / side
    result, circuit = (
        qt.simulate(problem, epsilon, "dilated", encoding="smooth"),
        qt.circuit(problem, "smooth", epsilon=epsilon),
    )
    state = aer_state(circuit.to_qiskit())
    assert (
        np.linalg.norm(state - result.statevector()) <= result.details["state_error_bound"] + circuit.preparation_error
    )
    nodes = reference.grid(problem.shape)
    velocity, phi = reference.vortex(*nodes, problem.shape), qt.simulate(problem.replace(steps=0)).phi.to_numpy()
    g = reference.populations(phi, velocity, 0.8, 3) / np.sqrt(reference.coefficients(problem.shape, velocity))
    ours = result.amplitudes().to_numpy()
    assert result.error_bound / 2 < np.linalg.norm(ours - g) / np.linalg.norm(phi) <= result.error_bound
    error = np.linalg.norm(state.reshape(circuit.shape)[0, 0, :5] - g / np.linalg.norm(phi))
    assert error <= min(result.error_bound, 3 * circuit.step_error) and result.certified


def test_a_huge_vortex_is_certified_as_a_whole_and_exports():
    side = 2**20
    velocity = [part.replace("0.1", "1e-3") for part in reference.VORTEX]
    problem = qt.Problem([side] * 2, 0.8, 7, velocity, "2 + sin(2*pi*x/Nx)")
    result, marched = qt.simulate(problem, 1e-6, "dilated", encoding="smooth"), qt.simulate(problem, 1e-10, "march")
    assert result.certified and result.details["state_certified"] and result.details["state_error_bound"] < 1e-6
    # The velocity only shows in the amplitudes, so an operator with a wrong wave would be far off here.
    assert (result.amplitudes().state - marched.amplitudes().state).norm() < 1e-7 * result.reference_norm
    circuit = qt.circuit(problem.replace(steps=1), "smooth", prepare=False)
    assert circuit.to_qiskit().num_qubits == qiskit.qasm3.loads(circuit.to_qasm()).num_qubits == 45


def test_twice_the_bits_take_at_most_twice_the_gates():
    def gates(bits):
        step = step_encodings.SmoothStep(Grid(qt.Problem([2**bits] * 2, 0.8, 255, reference.VORTEX)), 1e-6)
        return sum(isinstance(gate, qt.Gate) for gate in step.gates)

    assert gates(40) <= 2 * gates(20) <= 4 * gates(10)


def test_a_coarse_grid_is_refused_with_the_encoding_that_works():
    problem = qt.Problem([8, 8], 0.8, 50, reference.VORTEX, "1 + x")
    with pytest.raises(qt.InputError, match=r'too coarse.*Use encoding "tight"'):
        qt.simulate(problem, 1e-6, "dilated", encoding="smooth")
    with pytest.warns(qt.BudgetWarning, match="too coarse"):
        assert (
            qt.simulate(problem.replace(steps=2), 1e-3, "dilated", encoding="smooth", strict=False).error_bound > 1e-3
        )


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"source": "1"}, "a source"),
        ({"boundary": {"x": {"value": 1}}}, "not held at zero"),
        ({"boundary": {"x": "open"}}, "a face"),
    ],
)
def test_what_has_no_circuit_is_refused_in_the_terms_of_the_call(keys, named):
    problem = qt.Problem([8], 0.8, 2, initial="1", **keys, solver={"quantities": {"at": {"at": [2]}}})
    calls = {
        "circuit": lambda: qt.circuit(problem, "smooth"),
        "encode": lambda: qt.encode(problem),
        "resources": lambda: qt.resources(problem),
        "measure": lambda: qt.simulate(problem).measure("at", 10),
        'method = "dilated"': lambda: qt.simulate(problem, method="dilated"),
        'encoding = "smooth"': lambda: qt.simulate(problem, encoding="smooth"),
    }
    for name, call in calls.items():
        with pytest.raises(qt.InputError, match=f"^{name}.*{named}"):
            call()
