"""Inputs aimed at the weak steps of the bound. Each must be right, or be refused by cause."""

import math

import numpy as np
import pytest

import formulas
import qlbm_tn as qt
import reference
from cases import contract, random_cores


def within_bound(result, exact):
    error = np.linalg.norm((result.phi.to_numpy() - exact).astype(float))
    return result.certified and error <= result.error_bound * result.reference_norm


def test_a_frequency_just_short_of_a_whole_turn_is_that_turn():
    velocity = ["0.1*(3*sin(2*pi*y/48) - 4*sin(2*pi*y/48)^3)", 0]
    x, y = reference.grid((16, 16))
    problem = qt.Problem([16, 16], 0.8, 100, velocity, {"kind": "gaussian", "center": [5, 9], "sigma": 2})
    exact = reference.field(reference.hill([x, y], [5, 9], 2), [0.1 * np.sin(2 * np.pi * y / 16), 0], 0.8, 100)
    assert within_bound(qt.simulate(problem, method="leap"), exact)


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize("key", ["initial", "source", "obstacle"])
def test_every_route_puts_the_same_nodes_in_a_sphere(method, key):
    sphere = {"kind": "sphere", "center": [10.2], "radius": 0.8}
    held = np.isin(np.arange(16), [10, 11])
    case = {"initial": "1" if key == "obstacle" else None, key: sphere}
    found = qt.simulate(qt.Problem([16], 1.0, int(key == "source"), **case), method=method).phi.to_numpy()
    wanted = {"initial": held, "obstacle": ~held, "source": np.convolve(held, [1 / 6, 2 / 3, 1 / 6], "same")}
    assert found == pytest.approx(1.0 * wanted[key], abs=1e-6)


@pytest.mark.parametrize("method", ["march", "dense"])
def test_physical_units_hold_the_same_nodes(method):
    sphere = {"kind": "sphere", "center": [1.07], "radius": 0.08}
    problem = qt.Problem([16], steps=1, length=1.6, time=0.01, diffusivity=0.1, initial=sphere)
    assert qt.simulate(problem, method=method).mass == pytest.approx(2)


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize(
    ("shape", "text"),
    [((16, 16), "1 - cos(1e-9*x*y)"), ((64,), "1 - tanh(x/8 + 16)"), ((8, 8), "exp(90*(x + y - 14))")],
)
def test_evaluating_a_formula_is_charged(method, shape, text):
    exact = reference.field(formulas.evaluate(text, shape), [0.0] * len(shape), 0.8, 3, np.longdouble)
    assert within_bound(qt.simulate(qt.Problem(shape, 0.8, 3, initial=text), method=method), exact)


def test_a_product_survives_factors_that_underflow():
    result = qt.simulate(qt.Problem([32] * 3, 0.8, 0, initial="exp(13*(x + y + z - 93))"))
    assert result.phi.to_numpy()[31, 31, 31] == pytest.approx(1)


def test_a_pole_on_a_node_is_named():
    with pytest.raises(qt.InputError, match=r"node \[8\] \(tan has a pole"):
        qt.Problem([16], 0.8, 1, initial="tan(pi*x/16)")


@pytest.mark.parametrize("seed", range(4))
def test_rounding_is_charged_on_the_terms_of_a_state_that_cancels(seed):
    rng = np.random.default_rng(seed)
    u, v = (qt.MPS(random_cores(rng, 8, 3, 2)) for _ in range(2))
    state = (u + 1e-12 * v) - u
    marched = qt.march(qt.MPO.identity(u.sizes), state, 1, epsilon=0.9)
    exact = contract(state.cores, np.longdouble) * np.longdouble(2) ** state.exponent
    assert (
        np.linalg.norm((marched.state.to_numpy() - exact).astype(float)) <= marched.error_bound * marched.reference_norm
    )
    with pytest.raises((qt.BudgetError, qt.InputError), match="cancel"):
        qt.march(qt.MPO.identity(u.sizes), state, 1)


@pytest.mark.parametrize("seed", range(4))
def test_rounding_is_charged_on_the_terms_of_an_operator_that_cancels(seed):
    rng = np.random.default_rng(seed)
    a, b = (qt.MPO(random_cores(rng, 6, 2, 2, 2)) for _ in range(2))
    operator, state = ((a + 1e-9 * b) - a) * 1e9, qt.MPS(random_cores(rng, 6, 3, 2))
    matrix = contract(operator.cores, np.longdouble) * np.longdouble(2) ** operator.exponent
    marched = qt.march(operator, state, 1, epsilon=0.9, growth=2 * np.linalg.norm(matrix.astype(float), 2))
    error = marched.state.to_numpy() - matrix @ contract(state.cores, np.longdouble)
    assert np.linalg.norm(error.astype(float)) <= marched.error_bound * marched.reference_norm


@pytest.mark.parametrize("method", ["dense", "march", "leap"])
@pytest.mark.parametrize("uniform", [True, False])
def test_the_promise_covers_every_read_out(method, uniform):
    x, y = reference.grid((64, 64))
    given, flow = ([0.1, 0.05],) * 2 if uniform else (reference.VORTEX, reference.vortex(x, y, (64, 64)))
    problem = qt.Problem([64, 64], 1.3, 10, given, {"kind": "gaussian", "center": [20, 40], "sigma": 5})
    result = qt.simulate(problem, method=method, snapshots=[10])
    f = reference.populations(reference.hill([x, y], [20, 40], 5), flow, 1.3, 10, np.longdouble).astype(float)
    for found, exact in (
        (result.psi().to_numpy(), reference.scaled_state(f, flow, 1.3)),
        (result.amplitudes().to_numpy(), f / np.sqrt(reference.coefficients((64, 64), flow))),
        (result.population(1).to_numpy(), f[1]),
    ):
        assert np.linalg.norm(found - exact) <= result.error_bound * result.reference_norm
    assert result.snapshots[10].error_bound == result.error_bound


def test_units_reach_a_name_in_any_script():
    case = {"shape": [16], "steps": 1, "length": 2, "time": 0.01, "diffusivity": 0.1}
    plain, italic = (qt.simulate(qt.Problem(**case, initial=f"{x}^2")) for x in "x\N{MATHEMATICAL ITALIC SMALL X}")
    assert plain.distance(italic) < 1e-12


@pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")
@pytest.mark.parametrize("method", ["march", "dense"])
def test_the_probability_follows_a_field_that_has_underflowed(method):
    problem = qt.Problem([64], 0.8, 2000, initial={"kind": "gaussian", "center": [32], "sigma": 4}, decay=1)
    kept = qt.simulate(problem.replace(decay=0), method="dense").log10_success_probability
    found = qt.simulate(problem, method=method).log10_success_probability
    assert found == pytest.approx(kept - 4000 / math.log(10), abs=1e-4) == pytest.approx(-1737.8, abs=0.1)
