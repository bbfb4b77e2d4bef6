import json
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import qlbm_tn as qt
import reference
from cases import vortex_case
from qlbm_tn.backends.placement import Crossover
from qlbm_tn.cli.main import command
from qlbm_tn.studies import doctor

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
    assert launches[1:] == [4] * 7  # three of them only allocate


@pytest.mark.parametrize("bits", [6, 16])
def test_a_library_step_reads_twice_at_most_and_takes_no_svd(library, bits):
    reads, *others = per_step(library, bits, "reads", "linalg.svd", "kernels")
    assert set(reads) <= {1, 2}
    assert others == [[0] * 8] * 2


def test_the_library_sweep_is_certified_at_about_the_cpus_bonds(library):
    ours, theirs = (qt.simulate(CASE.problem, 1e-6, "march", device) for device in ("cuda", "cpu"))
    assert error_of(ours) <= ours.error_bound <= 1e-6
    assert ours.max_bond <= theirs.max_bond + 2
    assert np.allclose(ours.history.norm, theirs.history.norm)


@pytest.mark.parametrize("where", ["cpu", "cuda"])
def test_a_batch_gives_each_run_its_own_answer(device, where):
    cases = [vortex_case((32, 16), 1.3, 9), vortex_case((8, 64), 0.6, 4), vortex_case((16, 16), 0.8, 9)]
    results = qt.simulate_batch([case.problem for case in cases], 1e-7, where, snapshots=[2])
    assert device.counts["3 blocks"] == device.counts["2 blocks"] == 5 * (where == "cuda")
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


FAULTS = {
    "NaN": lambda out: tuple(part * np.nan for part in out) if isinstance(out, tuple) else out * np.nan,
    "zeros": lambda out: tuple(part * 0 for part in out) if isinstance(out, tuple) else out * 0,
    "a wrong triangle": lambda out: out if isinstance(out, tuple) else out * np.linspace(1, 0.99, out.shape[1]),
    "a skew basis": lambda out: (out[0] * 1.001, out[1]) if isinstance(out, tuple) else out,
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


def test_the_doctor_checks_the_kernels_and_saves_the_crossover(device, monkeypatch):
    assert doctor.speedup("cuda", 4, 2) > 0
    monkeypatch.setattr(doctor, "speedup", lambda device, bond, runs=1: bond * runs / 100)
    done = CliRunner().invoke(command, ["doctor"])
    assert (done.exit_code, done.output.count("agrees with the CPU")) == (0, 7), done.output
    assert Crossover.read() == (128, 16, "double")
    device.edit = lambda code: code.replace("values[point] = row[0]", "values[point] = 2 * row[0]")
    done = CliRunner().invoke(command, ["doctor", "--no-measure"])
    assert (done.exit_code, done.output.count("FAILED")) == (1, 1)


@pytest.mark.gpu
def test_the_doctor_passes_on_a_real_gpu():
    assert [check for check in doctor.checks("cuda") if check.failure] == []
