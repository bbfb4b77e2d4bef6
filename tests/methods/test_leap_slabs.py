"""The leap with faces, sources, decay and unsteady flow."""

import json
import math
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qlbm_tn as qt
import smooth_cases
import transport

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")

CHANNEL = {
    "shape": [300, 70],
    "tau": 0.8,
    "steps": 700,
    "velocity": ["0.2*(y + 0.5)/Ny*(1 - (y + 0.5)/Ny)", 0],
    "boundary": {"x": [{"value": 0.0}, "open"], "y": "wall"},
    "source": {"kind": "gaussian", "center": [70, 30], "sigma": 9},
    "decay": 1e-3,
}


def check(result, setup, epsilon):
    for snapshot in [*result.snapshots.values(), result]:
        f, allowed = setup.populations(snapshot.step), snapshot.error_bound * snapshot.reference_norm
        assert np.linalg.norm(snapshot.phi.to_numpy() - f.sum(axis=0)) <= allowed
        g = f / np.sqrt(setup.coefficients(snapshot.step).astype(float))
        assert np.linalg.norm(snapshot.amplitudes().to_numpy() - g) <= allowed
        assert snapshot.error_bound <= epsilon
    assert result.method == "leap"


@pytest.mark.parametrize(
    ("count", "seed"),
    [
        pytest.param(count, seed, marks=[pytest.mark.slow] * (seed % 2 and count < 3))
        for count, seeds in ((1, range(11)), (2, range(14, 22)), (3, [23]))
        for seed in seeds
    ],
)
def test_the_bound_holds_where_the_bases_are_far_from_complete(count, seed):
    case, setup = smooth_cases.random_case(seed, count)
    sharp = "box" in str(case)  # a tight budget would make the bases round a box complete
    epsilon = 10.0 ** -(2 + seed % [2 if sharp else 6, 3, 1][count - 1])
    result = qt.simulate(qt.Problem.from_dict(case), epsilon, "leap", snapshots=[case["steps"] // 7])
    check(result, setup, epsilon)
    if result.details["route"] == "slabs" and count == 1 and not sharp:
        assert result.details["modes"] < case["shape"][0] / 2
        assert result.details["slabs"]


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.devices
def test_the_bound_holds_on_small_grids_with_every_feature_mixed(seed):
    case, setup = transport.random_setup(seed, most_nodes=12, most_steps=200, leaving="open")
    if case["lattice"] == "D2Q9":
        case["lattice"] = setup.lattice = "D2Q5"
    case.pop("obstacle", None)
    setup.solid = False
    setup.__post_init__()
    epsilon = 10.0 ** -(2 + seed % 5)
    check(qt.simulate(qt.Problem.from_dict(case), epsilon, "leap"), setup, epsilon)


@pytest.mark.parametrize("tau", [0.51, 3.0])
@pytest.mark.parametrize("faces", [(1.0, "wall"), (1.0, -1.0), ("wall", "wall")], ids=str)
@pytest.mark.slow
def test_a_loose_budget_still_bounds_the_error_of_a_jump_at_a_face(tau, faces):
    """Most of this error is booked as a flux, and summed in squares."""
    rules = [rule if rule == "wall" else {"value": rule} for rule in faces]
    problem = qt.Problem([600], tau, 20_000, initial={"kind": "box", "lo": [0], "hi": [200]}, boundary={"x": rules})
    setup = transport.Setup("D1Q3", 1.0 * (np.arange(600) < 200), tau, lambda t: [0.0], [faces], steady=True)
    setup.weights = setup.weights.astype(float)
    result = qt.simulate(problem, 0.03, "leap", snapshots=[40, 900])
    check(result, setup, 0.03)
    assert result.certified


def test_a_steady_state_is_reached_at_once_however_many_steps_are_left():
    length = 2**20
    problem = qt.Problem([length], 0.8, 10**18, boundary={"x": [{"value": 1}, {"value": 3}]})
    result, nodes = qt.simulate(problem, 1e-3, relative_to="result"), np.arange(length)
    exact = 1 + 2 * (nodes + 0.5) / length
    assert np.linalg.norm(result.phi.to_numpy() - exact) / np.linalg.norm(exact) <= result.relative_error_bound <= 1e-3
    assert result.certified
    assert (result.history.step > 10**14).sum() < 6  # the slowest mode has gone by then


@pytest.mark.slow
def test_taylor_aris_dispersion_in_a_channel_of_2_to_the_14_nodes():
    width, rate, peclet = 2**14, 0.1, 30
    mean, steps = peclet * rate / width, int(1.5 * width**2 / rate)
    profile = f"{6 * mean!r}*(y + 0.5)/Ny*(1 - (y + 0.5)/Ny)"
    slug = f"exp(-((x - {16 * width})/{2 * width})^2)"
    problem = qt.Problem([128 * width, width], 0.8, steps, [profile, 0], slug, boundary={"y": "wall"})
    result = qt.simulate(problem, 1e-6, snapshots=[steps // 2])
    early, late = (state.phi.variance()[0] for state in (result.snapshots[steps // 2], result))
    assert (late - early) / (2 * (steps - steps // 2)) == pytest.approx(rate * (1 + peclet**2 / 210), rel=1e-3)
    assert (result.method, result.certified) == ("leap", True)


def test_a_leap_is_stopped_saved_and_resumed(tmp_path):
    def press(progress):
        if progress.step > 200:
            signal.raise_signal(signal.SIGINT)

    problem = qt.Problem.from_dict(CHANNEL)
    with pytest.raises(qt.Interrupted):
        qt.simulate(problem, 1e-4, "leap", callback=press, checkpoint=tmp_path / "run.h5", snapshots=[100])
    stopped, steps = qt.load(tmp_path / "run.h5"), []
    result = qt.resume(tmp_path / "run.h5", callback=lambda progress: steps.append(progress.step))
    assert 200 < stopped.step < min(steps)
    assert (result.step, list(result.snapshots), result.certified) == (700, [100], True)
    assert np.all(np.diff(result.history.step) > 0)
    assert result.distance(qt.simulate(problem, method="dense")) / result.reference_norm <= result.error_bound <= 1e-4


def test_the_history_moves_and_its_mass_follows_the_source_and_the_decay():
    result = qt.simulate(qt.Problem.from_dict(CHANNEL | {"boundary": {"y": "wall"}}), 1e-5, "leap")
    source = qt.simulate(qt.Problem(CHANNEL["shape"], 0.8, 0, initial=CHANNEL["source"])).mass
    assert len(result.history.step) > 5
    expected = source * np.expm1(-1e-3 * result.history.step) / math.expm1(-1e-3)
    assert result.history.mass == pytest.approx(expected, rel=1e-4)


def test_the_centre_of_a_leap_is_multiplied_on_the_device(double):
    import cupy_double

    problem = qt.Problem.from_dict(CHANNEL)
    result = qt.simulate(problem, 1e-3, "leap", "cuda")
    assert cupy_double.state.counts["__matmul__"] > 3 * result.details["iterations"] > 0
    assert result.distance(qt.simulate(problem, method="dense", device="cpu")) <= 1e-3 * result.reference_norm


def test_a_leap_that_stays_on_the_host_says_so(double):
    result = qt.simulate(qt.example("narrow"), method="leap", device="cuda:1")
    assert (result.device, result.details["device_moves"][0]["to"]) == ("cpu", "cpu")
    assert all(isinstance(core, np.ndarray) for core in result.state.cores)


@pytest.mark.slow
def test_nine_tenths_of_the_arithmetic_of_a_huge_cavity_is_on_the_device(double, tmp_path):
    case = {
        "shape": [2**20] * 2,
        "length": [1, 1],
        "tau": 0.8,
        "time": 1,
        "diffusivity": 1e-3,
        "velocity": ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"],
        "boundary": {"x": "wall", "y": "wall"},
        "initial": {"kind": "gaussian", "center": [0.5, 0.3], "sigma": 0.05},
        "solver": {"epsilon": 1e-5, "relative_to": "result"},
    }
    (tmp_path / "case.json").write_text(json.dumps(case))
    script = Path(__file__).parents[1] / "flop_counter.py"
    counts = json.loads(subprocess.check_output([sys.executable, script, tmp_path / "case.json"]))
    assert counts["ran_on"] == "cuda:1"
    assert counts["device"] >= 9 * counts["host"] > 0, counts


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"obstacle": {"kind": "box", "lo": [5, 5], "hi": [9, 9]}}, "it does not support an obstacle"),
        ({"lattice": "D2Q9"}, "it does not support a non-uniform flow on D2Q9"),
        ({"lattice": "D2Q9", "velocity": [0.1, 0]}, "on D2Q9 it does not support a boundary"),
        ({"shape": [2**20] * 2, "velocity": ["0.1*sign(x - 1.3*y)", 0]}, r"velocity\[0\] is too rough"),
    ],
)
def test_what_a_leap_cannot_do_is_refused_by_name(change, reason):
    with pytest.raises(qt.InputError, match=reason):
        qt.plan(qt.Problem.from_dict(CHANNEL | change), method="leap")


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("faces", [{}, {"x": [{"value": 0}, "open"], "y": "wall"}], ids=["waves", "through faces"])
def test_the_solver_reaches_its_aim_in_either_precision_and_on_two_threads(monkeypatch, faces, single):
    monkeypatch.setattr("qlbm_tn.methods.slabs.solver._SINGLE_FROM", 0 if single else 10**9)
    monkeypatch.setattr("qlbm_tn.tensor.kronecker._SHARED_FROM", 0)
    monkeypatch.setattr("qlbm_tn.tensor.kronecker.allowed_threads", lambda: 2)
    hill = {"kind": "gaussian", "center": [100, 40], "sigma": 9, "periodic": not faces}
    problem = qt.Problem([256, 96], 0.8, 1500, ["0.06 + 0.03*sin(2*pi*y/Ny)", 0], hill, boundary=faces)
    result, exact = (qt.simulate(problem, 1e-6, method) for method in ("leap", "dense"))
    assert result.distance(exact) <= result.error_bound * result.reference_norm
    assert result.details["plain_steps"] < 200 and result.details["iterations"] < 60 * result.details["slabs"]
