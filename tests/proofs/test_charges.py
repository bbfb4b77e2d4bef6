"""The charges for loading, injection, growth and circuits.

Each test makes one part err by far more than all the others, and declare that. The bound must then follow the error.
"""

import dataclasses
import warnings
from fractions import Fraction

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import qlbm_tn as qt
import transport
from pulsed_cases import stopped
from qlbm_tn.circuits import evolution, fusion
from qlbm_tn.dense import terms
from qlbm_tn.growth import magnification
from qlbm_tn.loading.bounded import Norms
from qlbm_tn.methods import dense as dense_run
from qlbm_tn.methods.slabs.refinement import CarriedState
from qlbm_tn.methods.slabs.solver import SlabSolver
from qlbm_tn.problem import drives
from qlbm_tn.run import inputs
from qlbm_tn.scheme import dynamics, flow

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning", "ignore::qlbm_tn.BudgetWarning")

EPSILONS = 1e-7, 0.1
FAULT, X = 1e-4, np.arange(16.0)
WAVE = 0.05 * np.sin(2 * np.pi * X / 16)


def spoil(monkeypatch, module, name, change):
    exact = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **more: change(exact(*given, **more)))


def too_large(field):
    return field._replace(state=field.state * (1 + FAULT), error=field.error + FAULT * field.state.norm())


def array_too_large(found):
    return found[0] * (1 + FAULT), found[1] + FAULT * np.linalg.norm(found[0])


def assert_covered(result, setup, slack=3.0):
    error = np.linalg.norm(result.phi.to_numpy() - setup.populations(result.step).sum(axis=0)) / result.reference_norm
    assert result.certified and result.population_bound / slack < error <= result.population_bound * (1 + 1e-9)


def run(method, steps=20, **keys):
    """A dense run drops nothing, whatever its budget."""
    return qt.simulate(qt.Problem([16], 0.8, steps, **keys), EPSILONS[method == "dense"], method, strict=False)


def plain(phi=0.0, velocity=0.0, faces=(), **more):
    return transport.Setup("D1Q3", phi + 0 * X, 0.8, lambda t: [velocity], list(faces), **more)


@pytest.mark.parametrize("method", ["march", "dense", "leap", "slabs"])
def test_loading_the_initial_field(monkeypatch, method):
    spoil(monkeypatch, inputs, "load_field", too_large)
    spoil(monkeypatch, dense_run, "summed", array_too_large)
    walls = {"x": "wall"} if method == "slabs" else None
    assert_covered(run(method.replace("slabs", "leap"), initial="1", boundary=walls), plain(1.0))


@pytest.mark.parametrize("method", ["march", "dense", "leap"])
def test_loading_a_source(monkeypatch, method):
    spoil(monkeypatch, dynamics, "load_field", too_large)
    spoil(monkeypatch, terms, "summed", array_too_large)
    assert_covered(run(method, source="1"), plain(source=1.0))


@pytest.mark.parametrize("method", ["march", "dense"])
def test_loading_a_face(monkeypatch, method):
    spoil(monkeypatch, dynamics, "load_field", too_large)
    spoil(monkeypatch, terms, "summed", array_too_large)
    faces = {"x": [{"value": "1 + 0*x"}, "wall"]}
    assert_covered(run(method, 1, boundary=faces), plain(faces=[(1.0, "wall")]), 10)


@pytest.mark.parametrize("method", ["march", "dense"])
def test_a_factor_in_time(monkeypatch, method):
    spoil(monkeypatch, drives, "evaluate", lambda found: (found.values + FAULT, found.errors + FAULT))
    assert_covered(run(method, source="cos(t/90)"), plain(source=lambda t: np.cos(t / 90)))


@pytest.mark.parametrize(("method", "steps"), [("march", 0), ("march", 30), ("dense", 30)])
def test_loading_the_velocity(monkeypatch, method, steps):
    def too_fast(field):
        error = field.error.plus(Norms(0.05 * FAULT, 0.2 * FAULT))
        return dataclasses.replace(field, state=field.state * (1 + FAULT), error=error)

    spoil(monkeypatch, flow, "load_coefficient", too_fast)
    spoil(monkeypatch, terms, "velocity_at", lambda found: ([found[0][0] * (1 + FAULT)], [0.05 * FAULT]))
    result, setup = run(method, steps, initial="1", velocity=["0.05*sin(2*pi*x/16)"]), plain(1.0, WAVE)
    f = np.array([result.population(direction).to_numpy() for direction in range(3)])
    error = np.linalg.norm(((f - setup.populations(steps)) / np.sqrt(setup.coefficients(0))).astype(float))
    # Each step is charged for it, as the error of the start alone is far less.
    assert (1 + steps / 2) * FAULT * 0.03 < result.population_bound >= error / result.reference_norm


@pytest.mark.parametrize("method", ["march", "dense"])
def test_loading_the_rates(monkeypatch, method):
    def more_kept(rates):
        return rates._replace(kept=rates.kept * (1 + FAULT), error=rates.error + FAULT)

    spoil(monkeypatch, flow, "load_rates", more_kept)
    spoil(
        monkeypatch,
        terms,
        "mixing_terms",
        lambda found: ([found[0][0]._replace(values=found[0][0].values * (1 + FAULT))], FAULT),
    )
    problem = qt.Problem([16], steps=5, diffusivity="0.5 + x/50", initial="sin(x)")
    setup = dataclasses.replace(plain(np.sin(X)), tau=2 + 3 * X / 50)
    assert_covered(qt.simulate(problem, EPSILONS[method == "dense"], method, strict=False), setup, 300)


@pytest.mark.parametrize("method", ["march", "dense", "leap"])
@pytest.mark.parametrize("norm", ["plain", "weighted"])
def test_growth(monkeypatch, method, norm):
    """The flow piles the field up, and its error with it."""
    spoil(monkeypatch, inputs, "load_field", too_large)
    spoil(monkeypatch, dense_run, "summed", array_too_large)
    weighted = magnification.weighted_growth
    monkeypatch.setattr(magnification, "weighted_growth", lambda problem, enough, *more: weighted(problem, 1.0, *more))
    if norm == "plain":
        result, setup = run(method, 40, initial="1", velocity=["0.05*sin(2*pi*x/16)"]), plain(1.0, WAVE)
    else:
        result = run(method, 1500, initial="1", velocity=[0.05], boundary={"x": "wall"})
        setup = plain(1.0, 0.05, [("wall", "wall")], steady=True)
    assert ("weighted_growth" in result.details) == (norm == "weighted")
    assert_covered(result, setup, 100)


@pytest.mark.parametrize("method", ["march", "dense", "leap"])
def test_what_a_resumed_run_inherits(monkeypatch, method):
    with monkeypatch.context() as faulty:
        spoil(faulty, inputs, "load_field", too_large)
        spoil(faulty, dense_run, "summed", array_too_large)
        earlier = stopped(
            qt.Problem([16], 0.8, 300, initial="1", boundary={"x": "wall"}), 40, method=method, epsilon=1e-2
        )
    assert_covered(qt.resume(earlier, 400), plain(1.0))


def test_what_a_march_drops():
    phi = np.random.default_rng(0).random(16)
    with warnings.catch_warnings(action="ignore"):
        result = qt.simulate(qt.Problem([16], 0.8, 1, initial=phi), 1e-9, "march", max_bond=2, strict=False)
    assert_covered(result, plain(phi), 10)


def entangling():
    circuit = QuantumCircuit(4)
    circuit.ry(1.0, [0, 1, 2, 3])
    circuit.rzz(0.3, 0, 1)
    circuit.rzz(0.3, 0, 1)
    circuit.rxx(0.2, 2, 3)
    return circuit


def assert_circuit_covered(run, exact, slack=3.0):
    assert run.error_bound / slack < np.linalg.norm(run.statevector() - exact) <= run.error_bound


def test_what_a_circuit_drops():
    assert_circuit_covered(qt.run_circuit(entangling(), max_bond=1, strict=False), Statevector(entangling()).data)


def test_a_product_of_gates(monkeypatch):
    def turned(found):
        (site, core), *_ = found[0].items()
        return found[0] | {site: core * np.exp(1j * FAULT)}, found[1] + FAULT

    spoil(monkeypatch, fusion, "split_matrix", turned)
    assert_circuit_covered(qt.run_circuit(entangling(), 1e-2), Statevector(entangling()).data)


def test_an_unlikely_outcome(monkeypatch):
    """The error lies in the part that the outcome keeps."""
    start, circuit = evolution.Branch.__init__, QuantumCircuit(9, 1)

    def tilted(branch, sites, placement):
        start(branch, sites, placement)
        cores = [np.array([1.0, 0.0])[None, :, None] for _ in sites]
        cores[sites[1]] = np.array([np.cos(FAULT), np.sin(FAULT)])[None, :, None]
        branch._chain, branch.spent, branch.bound = branch.backend.qubit_chain(cores, 0), FAULT, FAULT

    monkeypatch.setattr(evolution.Branch, "__init__", tilted)
    circuit.ry(0.6, 0)
    circuit.cry(np.pi - 0.6, 1, 0)
    circuit.measure(0, 0)
    circuit.x(0)
    runs = (qt.run_circuit(circuit, 1e-9, seed=seed, strict=False) for seed in range(200))
    assert_circuit_covered(next(run for run in runs if run.outcomes == (1,)), np.eye(2**9)[0], 1.1)


def level_leap():
    return qt.simulate(qt.Problem([4000], 0.8, 3000, initial="1", boundary={"x": "wall"}), 0.1, "leap", strict=False)


def test_the_jump_at_the_start_of_a_slab(monkeypatch):
    solve = SlabSolver.solve
    monkeypatch.setattr(
        SlabSolver,
        "solve",
        lambda own, slab, start, *more: (solved := solve(own, slab, start * (1 + FAULT), *more))._replace(
            jump=solved.jump + FAULT * start
        ),
    )
    result = level_leap()
    assert FAULT / 2 < abs(result.phi.to_numpy() - 1).max() <= result.population_bound


def test_a_change_of_bases(monkeypatch):
    spoil(
        monkeypatch,
        CarriedState,
        "moved",
        lambda found: (found[0] * (1 + FAULT), found[1] + FAULT * np.linalg.norm(found[0])),
    )
    result = qt.simulate(
        qt.Problem([2**14], 0.8, 10**9, initial="exp(-((x - 9000)/300)^2)", boundary={"x": "wall"}),
        1e-6,
        "leap",
        strict=False,
    )
    lost = abs(result.mass / (300 * np.sqrt(np.pi)) - 1) * result.phi.norm() / result.reference_norm
    assert FAULT / 10 < lost <= result.population_bound


def test_reading_g_from_arrays_where_a_coefficient_all_but_vanishes_in_a_dense_run():
    """In one step the arithmetic is allowed less than the root of that coefficient is off by."""
    velocity = 1 / 3 - 3e-9
    result = qt.simulate(qt.Problem([1], 1.0, 1, [velocity], source="1"), 0.1, "dense")
    exact = [
        w / np.sqrt(float(w * (1 + 3 * e * Fraction(velocity))))
        for w, e in ((Fraction(2, 3), 0), (Fraction(1, 6), 1), (Fraction(1, 6), -1))
    ]
    found = result.amplitudes()
    assert 1e-6 < np.linalg.norm(found.to_numpy().ravel() - exact) <= found.error_bound
