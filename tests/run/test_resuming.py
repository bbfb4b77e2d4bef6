"""A resumed run under every setting that can change in between."""

import numpy as np
import pytest

import qlbm_tn as qt
from pulsed_cases import stopped

HILL = {"kind": "gaussian", "center": [100], "sigma": 12}
LATE = {"kind": "gaussian", "center": [200], "sigma": 20, "amplitude": 1e-3, "start": 2500}
CASE = {"shape": [300], "tau": 0.8, "steps": 2000, "velocity": [0.01], "initial": HILL, "source": LATE, "decay": 1e-3}
CASE["boundary"] = {"x": [{"value": 0}, "open"]}


def assert_as_if_uninterrupted(resumed, problem):
    whole = qt.simulate(problem, method="dense")
    assert resumed.reference_norm == pytest.approx(whole.reference_norm)
    assert resumed.distance(whole) <= (resumed.error_bound + whole.error_bound) * whole.reference_norm


@pytest.mark.parametrize("decay", [3e-4, 1e-3, 3e-3])
@pytest.mark.parametrize(("first", "then"), [(2000, 3000), (3000, 2000), (2000, 2400)])
def test_a_leap_goes_on_where_the_new_steps_gain_or_lose_a_source(first, then, decay):
    problem = qt.Problem.from_dict(CASE | {"steps": first, "decay": decay})
    earlier = stopped(problem, 500, method="leap")
    assert earlier.tensors
    assert_as_if_uninterrupted(qt.resume(earlier, then, strict=False), problem.with_steps(then))


@pytest.mark.parametrize("entries", [4, 5], ids=["result file 2", "today"])
def test_errors_that_were_summed_in_squares_count_in_a_run_that_cannot_sum_them(monkeypatch, entries):
    from qlbm_tn.methods.slabs import route

    earlier = stopped(qt.Problem.from_dict(CASE | {"decay": 0}), 500, method="leap")
    account = np.array([0.0, 3e-7, 0.0, 32, 5e-7])[:entries]
    earlier.checkpoint["account"] = account
    proved = route.proved_stability
    monkeypatch.setattr(route, "proved_stability", lambda *given: proved(*given)._replace(gains=None))
    resumed = qt.resume(earlier, earlier.step + 1)
    assert resumed.population_bound >= (5e-7 if entries == 5 else earlier.population_bound)


def with_function(x):
    return np.exp(-((x - 100) ** 2) / 200)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("velocity", [-0.01]),
        ("velocity", ["0.01 + 1e-9*exp(-(t - 7)^2)"]),
        ("velocity", lambda x: 0.02 + 0 * x),
        ("initial", HILL | {"center": [101]}),
        ("source", LATE | {"start": 3}),
        ("decay", 0),
        ("tau", 0.9),
        ("boundary", {"x": [{"value": 1}, "open"]}),
        ("boundary", {"x": [{"value": "0*t + x"}, "open"]}),
        ("obstacle", {"kind": "box", "lo": [3], "hi": [5]}),
    ],
)
def test_another_problem_is_refused_by_the_key_that_differs(tmp_path, saved, key, value):
    earlier = qt.simulate(qt.Problem.from_dict(CASE | {"steps": 20}), method="dense")
    earlier.save(tmp_path / "run.h5")
    with pytest.raises(qt.InputError, match=f"its {key} differs"):
        qt.resume(tmp_path / "run.h5" if saved else earlier, problem=qt.Problem.from_dict(CASE | {key: value}))


def test_the_same_problem_is_taken_with_its_functions_and_with_a_future_of_its_own(tmp_path):
    case = CASE | {"steps": 20, "initial": with_function, "velocity": lambda x: 0.01 + 0 * x}
    qt.simulate(qt.Problem.from_dict(case), method="dense").save(tmp_path / "run.h5")
    later = qt.Problem.from_dict(case | {"steps": 50, "source": LATE | {"start": 20}})
    assert_as_if_uninterrupted(qt.resume(tmp_path / "run.h5", problem=later), later)
    with pytest.raises(qt.InputError, match="its velocity differs"):
        qt.resume(tmp_path / "run.h5", problem=later.replace(velocity=lambda x: -0.01 + 0 * x))
