"""The .cu files, compiled by NVRTC and run on CPU threads by the product's own launch code."""

import re

import numpy as np
import pytest

import emulator
import qlbm_tn as qt
import reference
import transport
from cases import contract, random_cores
from qlbm_tn.backends import get_backend
from qlbm_tn.backends.cuda import loader
from qlbm_tn.tensor.product import DeviceState, Multiplier, Task, apply_all

SOURCES = [(name, dtype) for name in ("sweep", "wide") for dtype in ("float64", "float32")]
SOURCES += [("points", "float64"), ("dense", "float64")]
# For each target: the threads and the KiB of shared memory of a multiprocessor. Each has 65,536 registers.
TARGETS = {75: (1024, 64), 80: (2048, 164), 90: (2048, 228), 120: (1536, 100)}


@pytest.fixture
def threads(double):
    import cupy_double

    cupy_double.state.runner = emulator.sanitized_threads
    return cupy_double.state


def test_every_source_is_listed():
    assert {path.stem for path in loader.folder().glob("*.cu")} == {name for name, _ in SOURCES}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(("name", "dtype"), SOURCES)
def test_nvrtc_compiles_without_spills_and_fills_half_a_multiprocessor(name, dtype, target):
    nvrtc = pytest.importorskip("cupy").cuda.nvrtc
    program = nvrtc.createProgram(loader.source(name), f"{name}.cu", (), ())
    # CuPy adds -ftz=true to every compilation. A cached compilation would print no report.
    extra = ("-ftz=true", f"-arch=sm_{target}", "--ptxas-options=-v", "--no-cache")
    try:
        nvrtc.compileProgram(program, (*loader.options(dtype), *extra))
    finally:
        log = nvrtc.getProgramLog(program)
        print(log)
    assert nvrtc.getCUBIN(program)
    assert "warning" not in log
    assert log.count("Compiling entry function") == loader.source(name).count("__global__")
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}
    threads, kibibytes = TARGETS[target]
    blocks = threads // 2 // loader.THREADS
    # The system takes 1 KiB for each block, and registers are given out in eights.
    assert all(blocks * (int(size) + 1024) <= 1024 * kibibytes for size in re.findall(r"(\d+) bytes smem", log))
    registers = [-(-int(count) // 8) * 8 for count in re.findall(r"Used (\d+) registers", log)]
    assert blocks * loader.THREADS * max(registers) <= 2**16


def awkward_products():
    """(factors, state): odd sizes, deficient ranks, zeros, one site, and more columns than threads."""
    rng = np.random.default_rng(0)
    yield [random_cores(rng, 4, 3, 3, 2)], random_cores(rng, 4, 5, 2)
    twice = [np.concatenate([c, c], axis=0) if len(c) > 1 else c for c in random_cores(rng, 4, 2, 3)]
    yield [random_cores(rng, 4, 2, 3, 3)], [np.concatenate([c, c], axis=2) if c.shape[2] > 1 else c for c in twice]
    yield [random_cores(rng, 3, 2, 2, 2)], [np.zeros((1, 2, 1))] * 3
    yield [[0 * core for core in random_cores(rng, 3, 2, 2, 2)]], random_cores(rng, 3, 2, 2)
    yield [random_cores(rng, 1, 1, 5, 7)], random_cores(rng, 1, 1, 7)
    turn = [np.linalg.qr(rng.normal(size=(3, 3)))[0][None, ..., None] for _ in range(3)]
    yield [random_cores(rng, 3, 2, 3, 2), turn, turn], random_cores(rng, 3, 2, 2)
    yield [random_cores(rng, 2, 27, 7, 5, decay=0.9)], random_cores(rng, 2, 3, 5)


def check_products(dtype, products):
    backend, tasks, truths = get_backend("cuda", dtype), [], []
    for factors, state in products:
        exact = contract(state)
        for factor in factors:
            exact = contract(factor) @ exact
        weights = np.arange(1.0, factors[-1][0].shape[1] + 1)
        loaded = DeviceState.load(backend, qt.MPS(state))
        tasks.append(
            Task([Multiplier(qt.MPO(f)) for f in factors], loaded, 0.02 * np.linalg.norm(exact), None, (0, weights))
        )
        truths.append(exact)
    slack = 1e-12 if dtype == "float64" else 1e-4
    for task, exact, (state, dropped, rounding) in zip(tasks, truths, apply_all(tasks), strict=True):
        found, size = state.to_mps().to_host(), np.linalg.norm(exact)
        error = np.linalg.norm(found.to_numpy() - exact)
        assert error <= dropped + rounding
        assert dropped <= min(task.tolerance, len(task.factors) * error) + slack * size
        probed = task.probe[1] @ found.to_numpy().reshape(len(task.probe[1]), -1)
        assert state.observe(task.probe) == pytest.approx((probed.sum(), np.linalg.norm(probed)), abs=10 * slack * size)
        for core in found.cores[:-1]:
            columns = core.reshape(-1, core.shape[2])
            assert np.abs(columns.T @ columns - np.eye(core.shape[2])).max() < slack


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.slow
def test_the_sweep_matches_numpy_on_awkward_matrices(threads, dtype):
    check_products(dtype, awkward_products())
    assert (threads.counts["kernels"], threads.counts["tensordot"] < 40) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_library_sweep_matches_numpy_on_the_same_matrices(threads, monkeypatch, dtype):
    monkeypatch.setattr("qlbm_tn.backends.cuda.fused.MOST_WIDTH", 0)
    check_products(dtype, awkward_products())


@pytest.mark.slow
def test_the_library_sweep_takes_complex_cores_and_tall_sites(threads):
    rng = np.random.default_rng(1)
    state, factor = (
        [core * np.exp(1j * rng.random(core.shape)) for core in random_cores(rng, 3, *sizes)]
        for sizes in [(3, 9), (2, 9, 9)]
    )
    exact = contract(factor) @ contract(state)
    task = Task([Multiplier(qt.MPO(factor))], DeviceState.load(get_backend("cuda"), qt.MPS(state)), 0.0, 2)
    ((found, dropped, rounding),) = apply_all([task])
    assert np.linalg.norm(found.to_mps().to_numpy() - exact) == pytest.approx(dropped, abs=rounding + 1e-13)
    assert 0 < dropped < np.linalg.norm(exact) and threads.counts["settle_site"] == 2


def test_a_matrix_too_large_for_the_tile_gives_the_same(threads):
    threads.edit = lambda code: code.replace("22000", "64")
    check_products("float64", [next(awkward_products())])


def test_repeated_steps_match_the_reference(threads):
    phi = np.random.default_rng(0).random((4, 2))
    (result,) = qt.simulate_batch([qt.Problem([4, 2], 0.8, 5, [0.2, -0.1], phi)], 1e-9, "cuda")
    assert np.allclose(result.phi.to_numpy(), reference.field(phi, [0.2, -0.1], 0.8, 5), atol=1e-9)
    assert threads.counts["sweep"] == 2


def test_values_at_points_match_numpy(threads, double):
    values = np.random.default_rng(0).random((5, 7, 9))
    phi, nodes = qt.simulate(qt.Problem(values.shape, 1, 0, initial=values), 1e-10).phi, np.argwhere(values > 0.1)
    assert np.allclose(phi.at(double.asarray(nodes)).get(), values[values > 0.1])
    assert threads.counts["kernels"] == 1


@pytest.mark.parametrize("seed", [0, 10, 30, 40])
def test_the_dense_kernels_match_the_reference(threads, seed):
    case, setup = transport.random_setup(seed)
    result = qt.simulate(qt.Problem.from_dict(case | {"steps": 2}), method="dense", device="cuda")
    assert np.abs(result.phi.to_numpy() - setup.populations(2).sum(axis=0)).max() < 1e-13
    assert result.history.mass[-1] == pytest.approx(result.mass)


@pytest.mark.parametrize("function", ["block_sum", "absorb", "multiply", "reduce"])
@pytest.mark.slow
def test_removing_a_barrier_is_caught(threads, function):
    def without_barrier(code):
        before, after = code.split(f" {function}(", 1)
        return f"{before} {function}(" + after.replace("__syncthreads();", "", 1)

    threads.edit = without_barrier
    with pytest.raises(emulator.KernelFaultError, match="data race"):
        check_products("float64", [next(awkward_products())])


def test_an_argument_of_the_wrong_type_is_caught(double):
    with pytest.raises(emulator.KernelFaultError, match="does not take"):
        loader.Kernels(double).launch("points", "values_at", 1, *[double.zeros(1)] * 9)
