"""Runs that could keep their promise and still be useless. Each must be accurate, or say that it is not."""

import math
import warnings

import numpy as np
import pytest

import qlbm_tn as qt
import reference
import transport


def hill(center, sigma):
    return {"kind": "gaussian", "center": center, "sigma": sigma}


def relative_error(result, exact):
    return np.linalg.norm(result.phi.to_numpy() - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("method", ["march", "dense"])
def test_the_budget_follows_decay(method):
    problem = qt.Problem([32, 32], 0.8, 400, [0.1, 0], hill([10, 20], 2), decay=0.05)
    start = reference.hill(reference.grid((32, 32)), [10, 20], 2)
    result = qt.simulate(problem, method=method)
    exact = reference.field(start, [0.1, 0], 0.8, 400) * math.exp(-20)
    assert relative_error(result, exact) <= result.relative_error_bound < 1e-4


def test_a_field_that_spreads_below_epsilon_warns_and_can_be_asked_for_in_full():
    problem = qt.Problem([2**20] * 2, 0.8, 10**9, [0.1, 0.05], hill([3000, 7000], 5))
    with pytest.warns(qt.AccuracyWarning, match='relative_to = "result"'):
        assert qt.simulate(problem, 1e-2).summary()["relative_error_bound"] is None
    result = qt.simulate(problem, 1e-2, relative_to="result")
    assert result.relative_error_bound <= 1e-2
    assert result.mass == pytest.approx(50 * math.pi, rel=0.02)


@pytest.mark.parametrize("bits", [15, 20])
def test_a_formula_that_does_not_separate_is_located(bits):
    text = "exp(-((x-3001)^2 + (x-3001)*(y-7003) + (y-7003)^2)/50)"
    result = qt.simulate(qt.Problem([2**bits] * 2, 0.8, 1, initial=text))
    assert result.certified
    assert result.mass == pytest.approx(100 * math.pi / math.sqrt(3), rel=1e-6)


def test_a_field_that_was_only_sampled_says_so():
    problem = qt.Problem([2**14] * 2, 0.8, 1, initial=lambda x, y: np.cos(x / 5000) + 0 * y)
    with pytest.warns(qt.AccuracyWarning, match="not certified.*only sampled"):
        assert not qt.simulate(problem).certified


@pytest.mark.parametrize("method", ["march", "dense", "auto"])
def test_an_unstable_scheme_is_refused_before_the_run(method):
    problem = qt.Problem([64], 0.51, 600, [0.3], hill([20], 4), collision="trt", magic=0.01)
    with pytest.raises(qt.InputError, match="the scheme is unstable"):
        qt.simulate(problem, method=method, callback=lambda progress: pytest.fail("a step was taken"))


def test_a_shape_between_the_nodes_points_to_a_point():
    case = {"shape": [20, 40], "length": [1, 2], "time": 0.1, "diffusivity": 0.01}
    with pytest.warns(qt.AccuracyWarning, match='kind = "point"'):
        qt.Problem(**case, source={"kind": "sphere", "center": [0.5, 1], "radius": 0.02})
    result = qt.simulate(qt.Problem(**case, source={"kind": "point", "center": [0.5, 1], "amplitude": 3}))
    assert result.mass * 0.05**2 == pytest.approx(0.3)


def test_moments_can_follow_the_wrap():
    phi = qt.simulate(qt.Problem([256], 0.8, 280, [0.2], hill([200], 4))).phi
    with pytest.warns(qt.AccuracyWarning, match="wrap"):
        phi.centroid()
    assert (phi.centroid(wrap=True)[0] + 128) % 256 == pytest.approx(128, abs=0.1)
    assert phi.variance(wrap=True)[0] == pytest.approx(65, abs=0.5)


@pytest.mark.parametrize("seed", range(16))
def test_epsilon_can_be_relative_to_the_result(seed):
    case, setup = transport.random_setup(1000 + seed, 12, 60)
    case["decay"] = setup.decay = [0.0, 0.05, 0.3][seed % 3]
    epsilon, exact = [1e-2, 1e-4, 1e-7][seed // 3 % 3], setup.populations(case["steps"]).sum(axis=0)
    for method in ("march", "dense"):
        with warnings.catch_warnings(action="ignore", category=qt.AccuracyWarning):
            result = qt.simulate(qt.Problem(**case), epsilon, method, relative_to="result")
        assert (relative_error(result, exact) if exact.any() else 0) <= result.relative_error_bound <= epsilon


@pytest.mark.parametrize("method", ["march", "leap", "dilated", "linear-system", "dense"])
def test_every_method_can_work_relative_to_a_result_that_has_spread(method):
    wave = np.cos(2 * np.pi * 5 * np.arange(32) / 32) + 0.01
    result = qt.simulate(qt.Problem([32], 1.3, 16, [0.1], wave), 1e-3, method, relative_to="result")
    assert result.phi.norm() < 0.05 * result.reference_norm
    assert relative_error(result, reference.field(wave, [0.1], 1.3, 16)) <= result.relative_error_bound <= 1e-3
