import importlib
import inspect
import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import qlbm_tn as qt
import reference
from cases import random_cores, vortex_case
from qlbm_tn.backends import get_backend, linalg
from qlbm_tn.backends.base import MOST_RUNS
from qlbm_tn.backends.placement import Crossover
from qlbm_tn.cli.main import command
from qlbm_tn.studies import doctor
from qlbm_tn.tensor.product import DeviceState, Multiplier, Task, apply_in_turn, can_repeat

CASE = vortex_case(steps=8)


@pytest.fixture
def device(double):
    import cupy_double

    return cupy_double.state


@pytest.fixture
def library(device, monkeypatch):
    """No bond is small enough for the fused kernel."""
    monkeypatch.setattr("qlbm_tn.backends.cuda.fused.MOST_WIDTH", 0)
    return device


def error_of(result, case=CASE):
    return np.linalg.norm(result.phi.to_numpy() - case.populations(result.step).sum(0)) / result.reference_norm


def per_step(device, bits, *names):
    """How often each name is counted in each step of the vortex."""
    hill, seen = {"kind": "gaussian", "center": [2**bits / 2] * 2, "sigma": 2**bits / 20}, []
    problem = qt.Problem([2**bits] * 2, 0.8, 8, reference.VORTEX, hill)
    qt.simulate(problem, 1e-6, "march", "cuda", callback=lambda _: seen.append([device.counts[name] for name in names]))
    return np.diff(seen, axis=0).T.tolist()


def test_the_double_is_strict(double):
    array = double.ones(3)
    for misuse in (np.asarray, np.sum, np.ones(3).__iadd__, lambda a: np.ones(3) @ a, lambda a: a[np.arange(2)]):
        with pytest.raises(TypeError):
            misuse(array)
    with pytest.raises(TypeError):
        double.linalg.svd(array, hermitian=True)  # NumPy has that keyword, and CuPy has not


@pytest.mark.parametrize("bits", [8, 30])
def test_a_fused_step_is_one_launch_and_one_read_whatever_the_sites(device, bits):
    kernels, reads, launches = per_step(device, bits, "kernels", "reads", "launches")
    assert kernels == reads == [1] * 8
    assert launches[1:] == [2] * 7  # the other one clears the report


@pytest.mark.parametrize("bits", [6, 16])
def test_a_library_step_reads_twice_at_most_and_takes_no_svd(library, bits):
    reads, *others = per_step(library, bits, "reads", "linalg.svd", "sweep")
    assert set(reads) <= {1, 2}
    assert others == [[0] * 8] * 2


@pytest.mark.parametrize("bond", [64, 128])
def test_a_step_at_a_large_bond_takes_at_most_25_launches_a_site(device, bond):
    step, before = doctor.stepping(get_backend("cuda"), bond), None
    for _ in range(2):  # the first uploads the operator
        before = device.counts.copy()
        step()
    counts = device.counts - before
    assert (counts["reads"], counts["settle_site"], counts["sweep"]) == (1, 32, 0)
    assert counts["launches"] + counts["uploads"] <= 25 * 33


def hills(steps, **changes):
    hill = {"kind": "gaussian", "center": [30, 14], "sigma": 6, "periodic": True}
    return [qt.Problem([64, 32], tau, steps, [0.2, -0.1], hill).replace(**changes) for tau in (0.6, 1.3)]


def test_a_batch_takes_one_launch_and_one_read_for_at_least_32_steps(device):
    counts = []
    for steps in (31, 31 + 320):
        before = device.counts.copy()
        qt.simulate_batch(hills(steps), 1e-6, "cuda")
        counts.append(device.counts - before)
    more = counts[1] - counts[0]
    assert 1 <= more["sweep"] == more["reads"] <= more["launches"] <= 320 / 32


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"decay": 0.3},
        {"decay": 3.0},
        {"velocity": reference.VORTEX},
        {"velocity": ["0.002*sin(2*pi*x/Nx)", 0]},
        {"velocity": [0.1, 0], "boundary": {"y": "wall"}},
        {"source": "0.001*sin(2*pi*y/Ny)"},
    ],
    ids=["uniform", "decay", "fast decay", "vortex", "compressive", "walls", "a source"],
)
def test_the_history_that_the_device_keeps_holds_at_every_step(device, changes):
    problems = hills(140, **changes)[:1]
    (ours,), host = qt.simulate_batch(problems, 1e-3, "cuda"), qt.simulate(problems[0], 1e-3, "march", "cuda")
    exact, history = qt.simulate(problems[0], 1e-9, "dense", "cpu"), ours.history
    assert history.step.tolist() == list(range(141))
    assert ours.distance(exact) <= ours.error_bound * ours.reference_norm
    assert (abs(history.norm - exact.history.norm) <= history.error_bound * ours.reference_norm).all()
    assert (abs(history.mass - exact.history.mass) <= history.error_bound * ours.reference_norm * 2048**0.5).all()
    # It spends its budget as the host does in single steps, but for growth within a launch.
    ratios = (history.error_bound / host.history.error_bound)[20:]
    assert 0.9 / host.tight_gamma**2 < ratios.min() <= ratios.max() < 1.1
    assert ours.error_bound <= 1e-3 and ours.max_bond <= host.max_bond + 2
    assert "decay" in changes or history.dropped_norm.sum() <= ours.error_bound
    assert "boundary" not in changes or abs(ours.flux("y", 0)) <= ours.flux_bound("y", 0)


@pytest.mark.parametrize("speed", [0.0, 0.002], ids=["uniform", "compressive"])
@pytest.mark.parametrize("tau", [0.6, 1.3])
def test_steps_in_a_row_that_truncate_hard_stay_within_their_bound_of_the_reference(device, tau, speed):
    x, y = reference.grid((64, 32))
    phi, velocity = reference.hill((x, y), (30, 14), 3), [0.2 + speed * np.sin(2 * np.pi * x / 64), -0.1]
    problem = qt.Problem([64, 32], tau, 60, [f"0.2 + {speed}*sin(2*pi*x/Nx)" if speed else 0.2, -0.1], phi)
    (result,) = qt.simulate_batch([problem], 3e-2, "cuda")
    error = np.linalg.norm(result.phi.to_numpy() - reference.field(phi, velocity, tau, 60)) / result.reference_norm
    assert device.counts["sweep"] < 20
    assert 1e-5 < error <= result.error_bound <= 3e-2


@pytest.mark.parametrize("path", ["device", "library"])
def test_a_long_chain_of_factors_is_charged_rounding_in_proportion_to_its_length(request, path):
    """Each reflection has norm 1, but is scaled by a bound on its norm that is larger."""
    request.getfixturevalue(path)
    backend, rng = get_backend("cuda"), np.random.default_rng(0)
    mirror = np.array([[0.6, 0.8], [0.8, -0.6]])[None, :, :, None]
    factor = Multiplier(qt.MPO([mirror, *[np.eye(2)[None, :, :, None]] * 4, mirror]))
    start = qt.MPS(random_cores(rng, 6, 3, 2))
    state = DeviceState.load(backend, start)
    few, many = (apply_in_turn([factor] * count, state, 0.0, None) for count in (20, 200))
    assert factor.exponent > 0
    assert (many.state.to_mps().to_host() - start).norm() <= many.dropped + many.rounding
    assert many.rounding < 20 * few.rounding < 1e-9 * start.norm()
    assert not can_repeat(Task([factor] * 200, many.state._replace(seen=(1.0, 1.0)), 0.0, None))
    assert can_repeat(Task([factor] * 2, many.state._replace(seen=(1.0, 1.0)), 0.0, None))


def test_a_run_whose_bonds_outgrow_a_launch_goes_on_from_its_last_whole_step(device, monkeypatch):
    monkeypatch.setattr("qlbm_tn.backends.cuda.fused._LEAST_CAP", 0)
    spot = qt.Problem([64, 64], 0.6, 60, [0.2, 0.1], {"kind": "point", "center": [31, 31]})
    (result,) = qt.simulate_batch([spot], 1e-9, "cuda")
    assert device.counts["sweep"] > 3 and result.history.step.tolist() == list(range(61))
    assert result.distance(qt.simulate(spot, 1e-9, "dense", "cpu")) <= result.error_bound * result.reference_norm


@pytest.mark.parametrize("method", ["march", "dense", "leap"])
def test_plans_for_two_cards_each_run_on_their_own_and_leave_the_current_one(device, method):
    plans = [qt.plan(CASE.problem, method=method, device=f"cuda:{index}") for index in (1, 0)]
    results = [plan.run() for plan in plans]
    assert [result.device for result in results] == ["cuda:1", "cuda:0"] and device.current == 0
    for device.current in (0, 1):
        for index, result in zip((1, 0), results, strict=True):
            assert error_of(result) <= result.error_bound
            assert method == "leap" or result.phi.to_cupy().device.id == index
            assert result.amplitudes().norm() > 0 and len(result.sample(3)[0]) == 3 and result.phi.max() > 0
        assert results[0].distance(results[1]) <= 2e-6 * results[0].reference_norm


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize("wanted", ["auto", "cuda:0"])
def test_arrays_on_another_card_are_read_where_they_are(device, double, method, wanted):
    device.current = 1
    velocity, phi = double.asarray(np.array(CASE.velocity)), double.asarray(CASE.phi)
    device.current = 0
    result = qt.simulate(CASE.problem.replace(velocity=velocity, initial=phi), 1e-6, method, wanted)
    assert (result.device, device.current) == ("cuda:1" if wanted == "auto" else wanted, 0)
    assert error_of(result) <= result.error_bound


def test_a_batch_may_span_two_cards(device):
    results = qt.simulate_batch([CASE.problem.replace(solver={"device": f"cuda:{index}"}) for index in (1, 0)])
    assert [(result.device, error_of(result) <= 1e-6) for result in results] == [("cuda:1", True), ("cuda:0", True)]


@pytest.mark.parametrize("blocks", [True, False], ids=["in blocks", "on the host"])
def test_a_matrix_too_tall_for_cusolver_is_still_factorised(device, double, monkeypatch, blocks):
    device.most_rows = 64
    monkeypatch.setattr(linalg, "MOST_ROWS", 64 if blocks else 2**20)
    matrix = np.random.default_rng(0).random((1003, 3)) @ np.random.default_rng(1).random((3, 5))
    held, largest, get = double.asarray(matrix), [], double.ndarray.get
    monkeypatch.setattr(double.ndarray, "get", lambda self: largest.append(self.size) or get(self))
    (q, r), upper, (u, s, vh) = linalg.qr(held), linalg.triangle(held), linalg.svd(held.T)
    assert (max(largest) == 1) == blocks
    assert np.allclose((q @ r).get(), matrix) and np.allclose((q.T @ q).get(), np.eye(5))
    assert np.allclose((upper.T @ upper).get(), matrix.T @ matrix) and np.allclose(((u * s) @ vh).get(), matrix.T)


def test_a_dense_run_reads_only_for_its_records(device):
    reads = []
    for steps in (10, 10 + 4 * MOST_RUNS):
        before = device.counts["reads"]
        qt.simulate(CASE.problem.replace(steps=steps), method="dense", device="cuda")
        reads.append(device.counts["reads"] - before)
    assert reads[1] - reads[0] <= 4 and device.counts["stream_and_collide"] >= 4 * MOST_RUNS


def test_what_the_double_adds_by_hand_is_in_cupy(double):
    import cupy_double

    for space in ("runtime", "memory"):
        assert all(hasattr(getattr(cupy_double.real.cuda, space), name) for name in vars(getattr(double.cuda, space)))
    assert {"code", "options"} <= set(re.findall(r"\w+", cupy_double.real.RawModule.__doc__.splitlines()[0]))
    inspect.signature(cupy_double.real.asarray).bind([], None, None)
    inspect.signature(cupy_double.real.array).bind([], None, copy=True, order="C")


def test_no_extra_brings_a_cupy_beside_the_one_that_a_user_has_chosen():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    assert {name for name, needs in extras.items() if re.search("cupy|cuda|nvrtc", str(needs))} == {
        "cuda12",
        "cuda13",
        "nvrtc",
    }


def test_the_library_sweep_is_certified_at_about_the_cpus_bonds(library):
    ours, theirs = (qt.simulate(CASE.problem, 1e-6, "march", device) for device in ("cuda", "cpu"))
    assert error_of(ours) <= ours.error_bound <= 1e-6
    assert ours.max_bond <= theirs.max_bond + 2
    assert np.allclose(ours.history.norm, theirs.history.norm)


@pytest.mark.parametrize("where", ["cpu", "cuda"])
def test_a_batch_gives_each_run_its_own_answer(device, where):
    cases = [vortex_case((32, 16), 1.3, 9), vortex_case((8, 64), 0.6, 4), vortex_case((16, 16), 0.8, 9)]
    results = qt.simulate_batch([case.problem for case in cases], 1e-7, where, snapshots=[2])
    # The loading, the steps up to the snapshot, and the others.
    assert device.counts["3 blocks"] == 3 * (where == "cuda")
    for case, result in zip(cases, results, strict=True):
        assert error_of(result, case) <= result.error_bound <= 1e-7
        assert error_of(result.snapshots[2], case) <= result.snapshots[2].error_bound
    with pytest.raises(qt.BudgetError, match=r"1 of 2 runs.*problems\[1\]") as caught:
        qt.simulate_batch([CASE.problem, CASE.problem.replace(solver={"max_bond": 2})], device=where)
    assert [result.error_bound <= 1e-6 for result in caught.value.result] == [True, False]


@pytest.mark.parametrize("method", ["march", "dense"])
def test_cupy_arrays_go_in_and_come_out_without_a_copy_to_the_host(device, double, method, monkeypatch):
    case, largest = vortex_case((128, 64), 0.8, 2), []
    get = double.ndarray.get
    monkeypatch.setattr(double.ndarray, "get", lambda self: largest.append(self.size) or get(self))
    problem = qt.Problem([128, 64], 0.8, 2, double.asarray(np.array(case.velocity)), double.asarray(case.phi))
    result = qt.simulate(problem, 1e-5, method)
    whole, values = result.phi.to_cupy(), result.phi.at(double.asarray([[38, 37]]))
    assert max(largest) < 128 * 64 / 16
    assert result.device == "cuda:0"
    assert method == "dense" or all(isinstance(core, double.ndarray) for core in result.state.cores)
    assert np.linalg.norm(whole.get() - case.populations().sum(0)) <= result.error_bound * result.reference_norm
    assert values.get() == pytest.approx(whole.get()[38, 37])


def test_a_result_on_the_device_is_saved_drawn_and_resumed(device, tmp_path):
    result = qt.simulate(CASE.problem.replace(steps=4), device="cuda")
    result.save(tmp_path / "run.h5")
    result.export(tmp_path / "run.vti", coarsen=2)
    assert result.plot()
    assert json.dumps(result.summary())
    assert len(result.sample(5)[0]) == 5
    assert np.allclose(result.phi.centroid(), qt.load(tmp_path / "run.h5").phi.centroid())
    resumed = qt.resume(tmp_path / "run.h5", 8, epsilon=1e-5)
    assert error_of(resumed) <= resumed.error_bound


@pytest.mark.parametrize("path", ["device", "library"])
def test_float32_is_charged_its_rounding_and_refuses_a_small_epsilon(request, path):
    request.getfixturevalue(path)
    single = qt.simulate(CASE.problem, 2e-2, device="cuda", dtype=np.float32)
    assert error_of(single) <= single.error_bound <= 2e-2
    assert single.history.error_bound[0] - single.history.dropped_norm[0] > 1e-5
    with pytest.raises(qt.InputError, match="below what float32 can certify"):
        qt.simulate(CASE.problem, 1e-6, device="cuda", dtype="float32")
    with pytest.raises(qt.InputError, match='"march" and "dilated"'):
        qt.simulate(CASE.problem, 1e-2, "leap", dtype="float32")


def raising(_):
    raise np.linalg.LinAlgError("geqrf")


def is_raw(out):
    return len(out) == 2 and out[1].ndim == 1


FAULTS = {
    "NaN": lambda out: tuple(part * np.nan for part in out) if isinstance(out, tuple) else out * np.nan,
    "zeros": lambda out: tuple(part * 0 for part in out) if isinstance(out, tuple) else out * 0,
    "a wrong triangle": lambda out: (
        (out[0] * np.linspace(1, 0.99, len(out[0]))[:, None], out[1]) if is_raw(out) else out
    ),
    "a skew basis": lambda out: (out[0] * 1.001, out[1]) if isinstance(out, tuple) and not is_raw(out) else out,
    "an exception": raising,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_cusolver_failure_is_never_passed_on_as_data(library, fault):
    def spoil(progress):
        library.faults |= {"linalg.qr": FAULTS[fault], "linalg.svd": FAULTS[fault]}

    with pytest.warns(UserWarning, match="LAPACK repeated the step"):
        result = qt.simulate(CASE.problem, 1e-6, "march", "cuda", callback=spoil)
    assert error_of(result) <= result.error_bound <= 1e-6
    assert result.phi.norm() == pytest.approx(np.linalg.norm(result.phi.to_numpy()))


def save_crossover(**values):
    Crossover.path().write_text(json.dumps({"bond": 0, "runs": 0, "gpu": "double"} | values))


def test_auto_moves_the_state_when_its_bonds_cross_over_and_says_so(device):
    assert qt.simulate(CASE.problem).device == "cpu"
    assert not device.counts
    save_crossover(bond=11)
    result = qt.simulate(CASE.problem)
    (move,) = result.details["device_moves"]
    assert (result.device, move["to"]) == ("cpu+cuda:0", "cuda:0")
    assert result.history.bond[move["step"] - 1] >= 11 > result.history.bond[: move["step"] - 1].max()
    assert error_of(result) <= result.error_bound

    rough = qt.Problem([16, 16], 1.0, 150, None, np.random.default_rng(0).random((16, 16)))
    assert [move["to"] for move in qt.simulate(rough, 1e-3, "march").details["device_moves"]] == ["cuda:0", "cpu"]
    save_crossover(bond=11, gpu="another card")
    assert qt.simulate(CASE.problem).device == "cpu"
    save_crossover(runs=3)
    assert [qt.simulate_batch([CASE.problem] * runs)[0].device for runs in (2, 3)] == ["cpu", "cpu+cuda:0"]


@pytest.mark.parametrize("method", ["march", "dilated"])
def test_a_full_device_keeps_the_last_good_state(device, method):
    case = vortex_case((8, 4), steps=5)

    def fill(progress):
        device.most_values = 20 if progress.step >= 3 else np.inf

    with pytest.raises(qt.DeviceError, match="cuda:0 is out of memory") as caught:
        qt.simulate(case.problem, 1e-6, method, "cuda", callback=fill)
    kept = caught.value.result
    assert kept.step == 3
    assert error_of(kept, case) <= kept.error_bound
    device.most_values = np.inf
    save_crossover(bond=1)
    if method == "march":
        finished = qt.simulate(case.problem, 1e-6, method, callback=fill)
        assert (finished.step, finished.details["device_moves"][-1]["reason"]) == (5, "the device is out of memory")


@pytest.mark.parametrize(
    ("lack", "message"),
    [("cupy", r"\.\[cuda13\]"), ("driver", "NVIDIA driver"), ("libraries", r"CUDA libraries.*\[cuda13\]")],
)
def test_without_a_working_gpu_cuda_names_the_fix_and_auto_uses_the_cpu(device, double, monkeypatch, lack, message):
    def missing(error):
        def call(*_):
            raise error

        return call

    if lack == "cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif lack == "driver":
        double.cuda.runtime.getDeviceCount = missing(RuntimeError("cudaErrorInsufficientDriver"))
    else:
        double.linalg.qr = missing(ImportError("libcusolver.so.12: cannot open shared object file"))
    save_crossover(bond=1)
    with pytest.raises(qt.DeviceError, match=message):
        qt.simulate(CASE.problem, device="cuda")
    assert qt.simulate(CASE.problem).device == "cpu"
    done = CliRunner().invoke(command, ["doctor"])
    assert (done.exit_code, '"auto" runs on the CPU' in done.output, "BLAS" in done.output) == (0, True, True)


def test_the_installed_cupy_refuses_a_device_that_is_not_there():
    with pytest.raises(qt.DeviceError, match="cuda:99"):
        qt.simulate(CASE.problem, device="cuda:99")
    with pytest.raises(qt.InputError, match="gpu"):
        qt.simulate(CASE.problem, device="gpu")


@pytest.mark.slow
def test_the_doctor_checks_the_kernels_and_saves_the_crossover(device, monkeypatch):
    assert doctor.speedup("cuda", 4, 2) > 0
    monkeypatch.setattr(doctor, "speedup", lambda device, bond, runs=1: bond * runs / 100)
    done = CliRunner().invoke(command, ["doctor"])
    assert (done.exit_code, done.output.count("agrees with the CPU")) == (0, 12), done.output
    assert Crossover.read() == (128, 16, "double")
    device.edit = lambda code: code.replace("values[point] = row[0]", "values[point] = 2 * row[0]")
    done = CliRunner().invoke(command, ["doctor", "--no-measure"])
    assert (done.exit_code, done.output.count("FAILED")) == (1, 1)


@pytest.mark.gpu
def test_the_doctor_passes_on_a_real_gpu():
    assert [(name, failure) for name, failure in doctor.checks("cuda") if failure] == []


@pytest.mark.slow
def test_the_gpu_benchmark_writes_its_report(device, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "bench")
    importlib.import_module("gpu").main(["--quick", "--device", "cuda:1", "--out", str(tmp_path / "report.json")])
    report = json.loads((tmp_path / "report.json").read_text())
    assert len(report["gpus"]) == 2
    assert [row.get("failure") for row in report["timings"]] == [None] * 7
