"""Inputs that are narrow in time, which no set of samples would meet."""

import math
from fractions import Fraction

import numpy as np
import pytest

import pulsed_cases
import qlbm_tn as qt

PULSE = 3 * math.sqrt(math.pi)  # the sum of exp(-(t/3)^2) over all steps


def assert_mass(result, mass):
    assert result.certified
    assert abs(result.mass - mass) <= result.error_bound * result.reference_norm * math.sqrt(result.problem.shape[0])
    assert result.mass == pytest.approx(mass, rel=1e-4)


@pytest.mark.parametrize("method", ["dense", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_moving_source_that_flashes_once_is_found(method):
    source = "exp(-((x - 0.02*t)/5)^2 - ((t - 77000)/3)^2)"
    problem = qt.Problem([4096], 0.8, 100_000, [0.01], source=source)
    assert_mass(qt.simulate(problem, method=method), PULSE * 5 * math.sqrt(math.pi))
    with pytest.raises(qt.InputError, match="too rough"):
        qt.plan(problem, method="leap")


@pytest.mark.slow
def test_a_flux_of_nine_pulses_delivers_them_all():
    flux = " + ".join(f"exp(-((t - {centre})/3)^2)" for centre in range(101_234, 10**6, 100_000))
    problem = qt.Problem([64], 0.8, 10**6, boundary={"x": [{"flux": flux}, "wall"]})
    assert_mass(qt.simulate(problem, method="leap"), 9 * PULSE)


def test_a_pulse_at_a_face_leaps_wherever_its_centre_lies():
    centre, width, steps = 2.1e10, 3e7, 10**11
    problem = qt.Problem([2**20], 0.8, steps, boundary={"x": [{"value": f"exp(-((t - {centre})/{width})^2)"}, "wall"]})
    result = qt.simulate(problem, 1e-3, relative_to="result")
    # What a half line keeps of a short pulse in the value at its end.
    kept = width * math.sqrt(problem.diffusivity / (steps - centre))
    assert (result.method, result.certified, result.mass) == ("leap", True, pytest.approx(kept, rel=1e-3))


@pytest.mark.parametrize("method", ["march", "dense"])
def test_a_moving_source_that_is_only_seen_inside_an_obstacle_is_not_taken_for_zero(method):
    source = "exp(-(x - t/200 - 8)^2*900 - (t - 200)^2*900) + 0.5*exp(-(x - t/10)^2*900 - (t - 310)^2*900)"
    problem = qt.Problem([64], 0.8, 400, source=source, obstacle={"kind": "box", "lo": [0], "hi": [20]})
    with pytest.raises(qt.InputError, match="inside obstacles"):
        qt.simulate(problem, method=method)


def test_a_function_that_is_only_sampled_never_certifies():
    def diffusivity(x):
        return 0.1 + 0.0 * x

    with pytest.warns(qt.AccuracyWarning):
        result = qt.simulate(qt.Problem([2**26], steps=2, diffusivity=diffusivity, initial="1"))
    assert not result.certified


@pytest.mark.parametrize("method", ["march", "leap", "dense"])
@pytest.mark.parametrize("velocity", [1 / 3 - 1e-8, -1 / 3 + 3e-9])
def test_rounding_is_charged_where_a_coefficient_all_but_vanishes(method, velocity):
    a = np.array([[Fraction(2, 3)], [(1 + 3 * Fraction(velocity)) / 6], [(1 - 3 * Fraction(velocity)) / 6]])
    weights, f = np.array([[Fraction(share, 6)] for share in (4, 1, 1)]), np.zeros((3, 2), object)
    for _ in range(20):
        f = f - (f - a * f.sum(axis=0)) / Fraction(0.8) + weights * [Fraction(0.1), Fraction(0.1) + 1]
        f[1:] = f[1:, ::-1].copy()
    with pytest.warns(qt.BudgetWarning):
        result = qt.simulate(qt.Problem([2], 0.8, 20, [velocity], source="0.1 + x"), 1e-6, method, strict=False)
    found = result.amplitudes()
    error = np.linalg.norm(found.to_numpy() - f.astype(float) / np.sqrt(a.astype(float)))
    assert 1e-7 < error <= found.error_bound * result.reference_norm


@pytest.mark.parametrize("seed", [*range(1, 9), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(9, 30))])
def test_runs_with_pulses_stops_and_resumes_stay_within_their_bounds(seed):
    assert pulsed_cases.outcome(seed) == "certified"


def test_a_leap_refuses_a_source_whose_pulse_lies_far_outside_its_window():
    source = {"kind": "expression", "expression": "exp(-((x - 0.1*t)/3)^2 - ((t - 69)/2)^2)", "start": 115}
    with pytest.raises(qt.InputError, match="far larger outside"):
        qt.simulate(qt.Problem([156], 0.8, 162, source=source), method="leap")
