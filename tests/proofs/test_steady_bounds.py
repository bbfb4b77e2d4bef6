"""The constants of the two steady bounds, against the exact inverse of a plain matrix."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, splu, svds

import qlbm_tn as qt
import steady_cases
from qlbm_tn.bases.choice import BasisLimits, graded_axis
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.residual import Drain
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.steady import nodes
from qlbm_tn.methods.steady.bases import BasisSolve
from qlbm_tn.methods.steady.gains import Energy, by_diffusion, is_sealed, steady_gains
from qlbm_tn.methods.steady.network import inverse_norm

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning", "ignore::qlbm_tn.BudgetWarning")

ZERO, FAULT = {"value": 0}, 1e-6


def in_g(setup):
    roots = np.sqrt(setup.coefficients(0)).astype(float).ravel()
    return steady_cases.step_matrix(setup).toarray() * roots / roots[:, None], roots


CASES = {
    "one end": {"shape": [40], "boundary": {"x": [ZERO, "wall"]}},
    "both ends": {"shape": [40], "boundary": {"x": ZERO}},
    "transfer": {"shape": [10], "boundary": {"x": [{"transfer": 1e-3, "value": 0}, "wall"]}},
    "decay": {"shape": [10], "decay": 1e-3},
    "sealed": {"shape": [30, 4], "boundary": {"x": "wall"}},
    "swept": {"shape": [250], "velocity": ["0.15"], "boundary": {"x": [ZERO, "open"]}},
    "swept back": {"shape": [250], "velocity": ["-0.15"], "boundary": {"x": ["open", ZERO]}},
    "half swept": {"shape": [90, 2], "velocity": ["0.1*y", "0"], "boundary": {"x": [ZERO, "open"], "y": "wall"}},
}


@pytest.mark.parametrize("tau", [0.6, 1.0, 2.0])
@pytest.mark.parametrize("name", CASES)
def test_the_gains_on_bases_lie_above_those_of_the_exact_inverse(name, tau):
    problem, setup = steady_cases.built(CASES[name] | {"tau": tau, "collision": "bgk" if "swept" in name else "trt"})
    gains = steady_gains(Model.of(problem.until_settled(), True, 1.0), sealed := is_sealed(problem))
    (step, roots), nodes_of = in_g(setup), np.tile(np.eye(setup.phi.size), len(setup.moves))
    off = np.eye(len(step)) - (nodes_of * roots).T @ (nodes_of * roots)
    inverse = np.linalg.pinv(np.eye(len(step)) - step, 1e-12) if sealed else np.linalg.inv(np.eye(len(step)) - step)
    streamed = in_g(dataclasses.replace(setup, tau=1e300, magic=None, decay=0.0))[0]
    exact = np.array([np.linalg.norm(inverse @ entry, 2) for entry in (np.eye(len(step)), off, streamed @ off)])
    assert not gains.caveat and (exact <= np.array(gains[:3]) * (1 + 1e-9)).all()
    if tau == 1 and name not in ("transfer", "half swept"):
        assert gains.linear < 15 * exact[0]


def test_growth_is_charged_until_no_bound_is_left():
    """The inequalities, solved by trying every x."""
    x = np.linspace(0, 400, 400_001)
    for gain in (0.0, 2e-3, 4e-3):
        v = 11 * (0.3 * x + 1) + 10 * x
        assert by_diffusion(Energy(1.0, gain, 0.3), 10.0) == pytest.approx(
            v[x**2 <= gain * v**2 + 2 * v].max(), rel=1e-4
        )
    assert by_diffusion(Energy(1.0, 6e-3, 0.3), 10.0) == np.inf


@pytest.mark.parametrize("sides", [[0], [1], [0, 1]])
def test_a_drain_bounds_the_flux_that_takes_a_mass_out(sides):
    faces = [ZERO if side in sides else "wall" for side in (0, 1)]
    basis = graded_axis(3000, False, {0: 1.0, 3000: 1.0}, BasisLimits(1000))
    step = BasisStep(Model.of(qt.Problem([3000], 0.8, 1, boundary={"x": faces}), True, 1.0), [basis], np)
    values, drain = basis.at(np.arange(3000), np.zeros(3000)), Drain.of(step)
    out = [np.cumsum(values[::-1], axis=0)[::-1], np.cumsum(values, axis=0)]
    flux = out[sides[0]] if len(sides) == 1 else out[0] - out[0].mean(axis=0)
    worst = np.linalg.solve(drain._factor, np.linalg.svd(np.linalg.solve(drain._factor.T, flux.T))[0][:, 0])
    assert 0.6 < np.linalg.norm(flux @ worst) / drain.of_field(worst[None]) <= 1


def certificates(monkeypatch, problem, spoil=lambda times: times):
    found = []

    def recorded(network, times):
        found.append((network, inverse_norm(network, spoil(times))))
        return found[-1][1]

    monkeypatch.setattr(nodes, "inverse_norm", recorded)
    qt.simulate(problem, 0.1, "dense")
    return [(network, bound) for network, bound in found if bound]


def exact_inverse_norm(setup, network):
    roots, kept = np.sqrt(setup.coefficients(0)).astype(float).ravel(), np.ones(setup.phi.size * len(setup.moves))
    kept[np.flatnonzero(~np.ravel(setup.solid))[network.grounds]] = 0
    step = sparse.diags_array(kept / roots) @ steady_cases.step_matrix(setup) @ sparse.diags_array(roots)
    solve = splu((sparse.eye_array(len(kept)) - step).tocsc()).solve
    inverse = LinearOperator(step.shape, solve, lambda load: solve(load, "T"), dtype=float)
    return svds(inverse, 1, v0=np.ones(len(kept)), return_singular_vectors=False)[0]


@pytest.mark.parametrize("seed", [2, 3, 4, 5, 7, 13, 14, 30, 36, 39])
def test_the_certificate_on_nodes_lies_above_the_exact_inverse(monkeypatch, seed):
    problem, setup = steady_cases.random_case(seed)
    ((network, bound),) = certificates(monkeypatch, problem)
    assert exact_inverse_norm(setup, network) <= bound


@pytest.mark.parametrize("factor", [0.01, 0.1, 0.5])
def test_residence_times_that_are_too_short_prove_no_more_than_is_true(monkeypatch, factor):
    problem, setup = steady_cases.built({"shape": [400], "tau": 1.0, "boundary": {"x": [{"value": 1}, "wall"]}})
    ((network, bound),) = certificates(monkeypatch, problem, lambda times: times * factor)
    assert 1 <= bound / exact_inverse_norm(setup, network) < 5


def test_level_weights_prove_nothing(monkeypatch):
    problem = steady_cases.built({"shape": [60], "tau": 1.0, "boundary": {"x": [{"value": 1}, "wall"]}})[0]
    assert not certificates(monkeypatch, problem, lambda times: 0 * times + problem.lattice.weights[:, None])


@pytest.mark.parametrize("method", ["dense", "leap"])
@pytest.mark.parametrize("boundary", [{"x": [{"value": 1}, "wall"]}, {"x": "wall"}], ids=["held", "sealed"])
def test_a_solver_that_stops_short_is_found_out(monkeypatch, method, boundary):
    """It errs in the slowest mode, which leaves the least residual. In a sealed grid that is the mass."""
    if method == "dense":
        solve = nodes.NodeSolve._solve
        monkeypatch.setattr(
            nodes.NodeSolve, "_solve", lambda own, f, driven, *more: solve(own, f, driven, *more) * (1 + FAULT * driven)
        )
        start = nodes.NodeSolve._initial_masses
        monkeypatch.setattr(
            nodes.NodeSolve,
            "_initial_masses",
            lambda own: (start(own)[0] * (1 + FAULT), FAULT * np.sqrt(200) * own._network.sealed.any()),
        )
    else:
        solved = BasisSolve._solve_on_bases
        monkeypatch.setattr(BasisSolve, "_solve_on_bases", lambda *given: (solved(*given)[0] * (1 + FAULT), 0))
    result = qt.simulate(
        qt.Problem([200], 1.0, initial="1", boundary=boundary, steady=True), 1e-9, method, strict=False
    )
    assert FAULT / 2 < abs(result.phi.to_numpy() - 1).max() <= result.error_bound
