"""The proof in a weighted norm, against the powers of the step as a plain matrix."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

import flow_cases
import qlbm_tn as qt
import transport
from qlbm_tn.growth.weighted import WeightedNorm, _largest_burst, weighted_growth

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")


def projected_case(seed, most_nodes, steps, taus=(0.7, 0.8, 1.0, 1.5)):
    rng = np.random.default_rng(seed)
    lattice = str(rng.choice(["D2Q5", "D2Q5", "D2Q9", "D3Q7"]))
    count = int(lattice[1])
    shape = [int(rng.integers(most_nodes // 2, most_nodes)) // (count - 1) + 2 for _ in range(count)]
    solid = ndimage.gaussian_filter(rng.standard_normal(shape), 1.2) > 0.25 - 0.03 * count
    ends = [("periodic", "periodic"), (1.0, "outflow"), (1.0, "open"), (1.0, 0.0)][rng.integers(4)]
    faces = [
        ends,
        *([("periodic", "periodic"), ("wall", "wall"), ("wall", 0.5)][k] for k in rng.integers(3, size=count - 1)),
    ]
    rules = [[rule if isinstance(rule, str) else {"value": rule} for rule in pair] for pair in faces]
    tau, phi, magic = float(rng.choice(taus)), rng.random(shape), 0.25 if rng.random() < 0.3 else None
    problem = qt.Problem(
        shape,
        tau,
        steps,
        [float(rng.uniform(0.005, 0.04)), *[0] * (count - 1)],
        phi,
        boundary=dict(zip("xyz", rules, strict=False)),
        obstacle=1.0 * solid,
        lattice=lattice,
        collision=magic and "trt",
        project_velocity=True,
    )
    velocity = [source.given for source in problem.velocity]
    return problem, transport.Setup(lattice, phi, tau, lambda t: velocity, faces, solid, magic=magic, steady=True)


def step_matrix(setup):
    roots = np.sqrt(setup.coefficients(0))
    units = np.eye(roots.size).reshape(-1, *roots.shape) * ~setup.solid
    return np.array([(setup.step(unit * roots, 0, False) / roots).ravel() for unit in units], float).T


@pytest.mark.parametrize("seed", range(12))
def test_no_power_of_the_step_passes_the_bound(seed):
    problem, setup = projected_case(seed, 6, 512, (0.55, 0.7, 1.0, 2.0))
    found, power = weighted_growth(problem, 1.0), step_matrix(setup)
    for steps in 2 ** np.arange(10):
        assert np.log(np.linalg.norm(power, 2)) <= np.log(found.factor) + steps * found.log_growth
        power = power @ power


@pytest.mark.parametrize("seed", range(8))
def test_the_norm_is_exact_for_any_weights_and_any_guess(seed):
    """A poor guess leaves it to the test of definiteness to find the worst node."""
    (problem, setup), rng = projected_case(seed, 6, 10), np.random.default_rng(seed)
    weights, norm = rng.uniform(0.3, 3, setup.coefficients(0).shape) * ~setup.solid, WeightedNorm(problem)
    scales = np.sqrt(weights * setup.coefficients(0)).astype(float).ravel()
    exact = np.linalg.norm(scales[:, None] * step_matrix(setup) / np.where(scales, scales, 1), 2)
    found = norm.growth(norm.on_cells(weights), norm.on_cells(np.ones_like(weights)))
    assert exact <= np.exp(found.log_growth) < 2 * exact


@pytest.mark.slow
def test_nearly_all_cases_with_a_projected_velocity_are_certified():
    certified = weighted = 0
    for seed in range(60):
        problem, setup = projected_case(seed, 28, 1000)
        result, setup.weights = qt.simulate(problem), setup.weights.astype(float)
        error = np.linalg.norm(result.phi.to_numpy() - setup.populations(1000).sum(axis=0))
        assert error <= result.error_bound * result.reference_norm
        certified, weighted = certified + result.certified, weighted + ("weighted_growth" in result.details)
    assert certified >= 57
    assert weighted >= 20


def test_a_march_and_its_resumption_keep_a_weighted_bound():
    problem = qt.Problem([40], 0.8, 3000, [0.002], "sin(x/5)", boundary={"x": [{"value": 1}, "outflow"]})
    first = qt.simulate(problem, 1e-6, "march")
    for result in (first, qt.resume(first, 3500, epsilon=1e-4)):
        exact = qt.simulate(problem.with_steps(result.step), method="dense")
        assert result.distance(exact) <= (result.error_bound + exact.error_bound) * result.reference_norm
        assert result.certified
        assert result.details["weighted_growth"] < 10


@pytest.mark.parametrize("outlet", [0.0, "outflow"])
@pytest.mark.parametrize(("shape", "speed"), [((12,), 0.04), ((30,), 0.1), ((6, 4), 0.08)])
def test_no_power_of_the_step_passes_a_bound_that_follows_bursts(shape, speed, outlet):
    velocity, faces = [speed, 0.0][: len(shape)], [(1.0, outlet), ("wall", "wall")][: len(shape)]
    rules = [[rule if isinstance(rule, str) else {"value": rule} for rule in pair] for pair in faces]
    problem = qt.Problem(shape, 0.53, 600, velocity, boundary=dict(zip("xy", rules, strict=False)))
    step = step_matrix(transport.Setup(problem.lattice.name, np.zeros(shape), 0.53, lambda t: velocity, faces))
    norm = WeightedNorm(problem)
    found = norm.growth_with_bursts(norm.cells.fluid / np.where(norm.cells.fluid, norm.equilibrium, 1.0), 60.0)
    powers = itertools.accumulate([step] * 600, np.matmul)
    logs = np.log([np.linalg.norm(power, 2) for power in powers]) - found.log_growth * np.arange(1, 601)
    assert 0 < logs.max() <= np.log(found.factor) < logs.max() + 4


@pytest.mark.parametrize("seed", range(6))
def test_weights_from_a_sparse_solve_do_as_well_as_those_from_steps(monkeypatch, seed):
    problem, totals = projected_case(seed, 12, 600)[0], []
    for seconds in (0.0, np.inf):
        monkeypatch.setattr("qlbm_tn.growth.weighted._solving_seconds", lambda _, s=seconds: s)
        totals.append(weighted_growth(problem, 1.0).log_total(600))
    assert totals[0] < totals[1] + 1


@pytest.mark.parametrize("method", ["auto", "leap", "dense"])
def test_a_flow_between_fixed_values_is_certified(method):
    problem = qt.Problem([50], 0.8, 30_000, [0.01], boundary={"x": [{"value": 1}, {"value": 0}]})
    setup = transport.Setup("D1Q3", np.zeros(50), 0.8, lambda t: [0.01], [(1.0, 0.0)], steady=True)
    gained, step = setup.step(np.zeros((3, 50)), 0) / np.sqrt(setup.coefficients(0)), step_matrix(setup)
    g = np.linalg.solve(
        np.eye(150) - step, (np.eye(150) - np.linalg.matrix_power(step, 30_000)) @ gained.ravel().astype(float)
    )
    result = qt.simulate(problem, method=method)
    assert result.certified
    assert np.linalg.norm(result.amplitudes().to_numpy().ravel() - g) <= result.error_bound * result.reference_norm


@pytest.mark.slow
def test_nearly_all_flows_past_obstacles_or_between_fixed_values_are_certified():
    certified = 0
    for problem, setup in map(flow_cases.random_case, range(100)):
        result, setup.weights = qt.simulate(problem), setup.weights.astype(float)
        certified += result.certified
        if problem.steps <= 500:
            error = np.linalg.norm(result.phi.to_numpy() - setup.populations(problem.steps).sum(axis=0))
            assert error <= result.error_bound * result.reference_norm
    assert certified >= 95


def test_bursts_that_fall_on_each_other_are_summed():
    """A vector moves down a line, and gains a little at each of 40 nodes."""
    step = np.diag(np.full(40, 1.1), -1)
    gaining = np.sqrt(np.maximum(step.T @ step - np.eye(41), 0))
    assert 1.1**40 <= _largest_burst(step.T, gaining, 100, 100, 1.0) < 10 * 1.1**40
