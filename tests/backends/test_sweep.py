import itertools
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import qlbm_tn as qt
from cases import contract, random_cores, vortex_case
from qlbm_tn.backends import cpu, get_backend, linalg, sweep_lapack
from qlbm_tn.backends.cpu import CpuBackend, native, pairing
from qlbm_tn.tensor.product import DeviceState, Multiplier
from sweeps import TIERS, exact_product, in_poisoned_space


def multiply(backend, operator, state, tolerance, max_bond=None):
    return Multiplier(qt.MPO(operator)).apply(DeviceState.load(backend, qt.MPS(state)), tolerance, max_bond)


@pytest.mark.parametrize("tier", TIERS)
@pytest.mark.parametrize("seed", range(40))
def test_dropped_norm_and_allowance_bound_the_error(tier, seed, monkeypatch):
    monkeypatch.setattr(cpu._Scratch, "run", in_poisoned_space)
    rng = np.random.default_rng(seed)
    size, out = rng.integers(1, 4, size=2)
    sites = int(rng.integers(1, 7 if max(size, out) == 3 else 10))
    operator = random_cores(rng, sites, rng.integers(1, 7), out, size, decay=rng.choice([0.2, 1]))
    if seed % 2:  # zero blocks, dead channels and deficient ranks
        operator = [core * (rng.random((len(core), 1, 1, core.shape[-1])) < 0.6) for core in operator]
    state = random_cores(rng, sites, rng.integers(1, 20), size, decay=rng.choice([0.1, 0.5]))
    exact = contract(operator, np.longdouble) @ contract(state, np.longdouble)
    for relative in (1e-2, 1e-6, 1e-11, 0.0):
        tolerance = relative * float(np.linalg.norm(exact))
        product = multiply(TIERS[tier], operator, state, tolerance)
        result = product.state.to_mps()
        assert np.linalg.norm(result.to_numpy() - exact) <= product.dropped + product.rounding
        assert product.dropped <= tolerance + product.rounding
        for core in result.cores[:-1]:
            columns = core.reshape(-1, core.shape[2])
            np.testing.assert_allclose(columns.T @ columns, np.eye(core.shape[2]), atol=1e-14)


@pytest.mark.parametrize("tier", TIERS)
def test_a_capped_bond_reports_what_it_really_dropped(tier):
    rng = np.random.default_rng(1)
    operator, state = random_cores(rng, 8, 3, 2, 2), random_cores(rng, 8, 8, 2, decay=0.7)
    product = multiply(TIERS[tier], operator, state, 0.0, max_bond=3)
    error = np.linalg.norm(product.state.to_mps().to_numpy() - contract(operator) @ contract(state))
    assert product.state.bond == 3
    assert product.dropped == pytest.approx(error, rel=1e-9)


@pytest.mark.parametrize("tier", TIERS)
def test_a_zero_state_stays_zero_at_bond_one(tier):
    operator = random_cores(np.random.default_rng(2), 6, 3, 2, 2)
    product = multiply(TIERS[tier], operator, [np.zeros((1, 2, 1))] * 6, 0.0)
    assert (product.state.norm, product.dropped, product.state.bond) == (0, 0, 1)


@pytest.mark.parametrize("tier", ["compiled", "tiled"])
@pytest.mark.parametrize("seed", range(24))
def test_the_compiled_sweeps_bound_their_error_at_large_bonds(tier, seed, monkeypatch):
    monkeypatch.setattr(cpu._Scratch, "run", in_poisoned_space)
    rng = np.random.default_rng(seed)
    size, sites = [(2, 14), (3, 9), (4, 7), (5, 6)][seed % 4]
    operator = random_cores(rng, sites, rng.integers(1, 6), size, size, decay=1)
    if seed % 3 == 1:  # as in a shift, each output comes from few channels
        operator = [core * (rng.random((len(core), size, 1, core.shape[-1])) < 0.4) for core in operator]
    bonds = [1, *(rng.integers(1, 70) if seed % 5 == 0 else rng.integers(40, 70) for _ in range(sites - 1)), 1]
    decay = rng.choice([0.6, 0.85, 1])
    state = [rng.normal(size=(a, size, b)) * decay ** np.arange(b) for a, b in itertools.pairwise(bonds)]
    if seed % 3 == 2:  # each column comes many times, nearly or exactly, so the largest make poor pivots
        state = [core[..., np.arange(core.shape[2]) // 12] + 1e-9 * (seed % 2) * core for core in state]
    exact = exact_product(operator, state)
    for relative in (1e-2, 1e-9, 0.0):
        tolerance = relative * float(np.linalg.norm(exact))
        product = multiply(TIERS[tier], operator, state, tolerance)
        result = product.state.to_mps()
        assert np.linalg.norm(result.to_numpy() - exact) <= product.dropped + product.rounding
        assert product.dropped <= tolerance + product.rounding
        for core in result.cores[:-1]:
            columns = core.reshape(-1, core.shape[2])
            np.testing.assert_allclose(columns.T @ columns, np.eye(core.shape[2]), atol=1e-14)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_first_sites_of_a_wide_product_are_multiplied_out_within_the_bound(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    operator, state = random_cores(rng, 10, 40, 2, 2, decay=0.8), random_cores(rng, 10, 30, 2, decay=0.7)
    if seed % 2:  # channels of very different sizes, where the head ends
        sizes = 10.0 ** rng.uniform(-6, 6, len(operator[5]))
        operator[4:6] = operator[4] * sizes, operator[5] / sizes[:, None, None, None]
    heads, head, exact = [], sweep_lapack._head, exact_product(operator, state)
    monkeypatch.setattr(sweep_lapack, "_head", lambda *arguments: heads.append(head(*arguments)) or heads[-1])
    for relative in (1e-1, 1e-3, 1e-7):
        tolerance = relative * float(np.linalg.norm(exact))
        product = multiply(TIERS["lapack"], operator, state, tolerance)
        assert np.linalg.norm(product.state.to_mps().to_numpy() - exact) <= product.dropped + product.rounding
        assert product.dropped + product.rounding <= 1.2 * tolerance
    assert [one.sites for one in heads] == [5] * 3


def test_the_tiled_sweep_keeps_no_more_than_the_others():
    rng = np.random.default_rng(6)
    operator, state = random_cores(rng, 16, 3, 2, 2), random_cores(rng, 16, 60, 2, decay=0.7)
    tolerance = 1e-7 * float(np.linalg.norm(exact_product(operator, state)))
    bonds = {name: multiply(backend, operator, state, tolerance).state.bond for name, backend in TIERS.items()}
    assert bonds["tiled"] <= max(bonds["compiled"], bonds["lapack"]) + 2 < 128


@pytest.mark.parametrize(
    ("channels", "bond", "space", "kernels"),
    [
        (3, 10, None, ["sweep"]),
        (3, 64, None, ["sweep_tiled"]),
        (12, 64, None, ["sweep_tiled"]),
        (30, 64, None, []),
        (70, 3, None, ["sweep"]),
        (12, 64, 1000, ["sweep_tiled"]),
    ],
)
def test_each_shape_goes_to_its_sweep_and_lapack_takes_over_when_space_is_short(
    channels, bond, space, kernels, monkeypatch
):
    rng = np.random.default_rng(3)
    operator, state = random_cores(rng, 10, channels, 2, 2, decay=0.5), random_cores(rng, 10, bond, 2, decay=0.9)
    expected = multiply(TIERS["lapack"], operator, state, 0.0)
    used, load, lapack = [], native.load, sweep_lapack.sweep
    monkeypatch.setattr(native, "load", lambda module, name, types: used.append(name) or load(module, name, types))
    monkeypatch.setattr(sweep_lapack, "sweep", lambda *arguments: used.append("lapack") or lapack(*arguments))
    monkeypatch.setattr(cpu, "_MOST_SPACE", space or cpu._MOST_SPACE)
    found = multiply(CpuBackend(), operator, state, 0.0)
    assert used == kernels + ["lapack"] * bool(space or not kernels)
    allowed = found.dropped + found.rounding + expected.dropped + expected.rounding
    assert (found.state.to_mps() - expected.state.to_mps()).norm() <= allowed < 1e-11 * expected.state.norm


@pytest.mark.slow
def test_the_compiled_sweeps_hold_with_the_registers_of_other_processors():
    files = [__file__, str(Path(__file__).with_name("test_two_arms.py"))]
    arguments = [*files, "-q", "-p", "no:cacheprovider", "-m", "not slow", "-k", "tiled or compiled or observe"]
    script = (
        f"import sys, pytest; from qlbm_tn.backends.cpu import native; native.lanes = lambda: {12 - native.lanes()}; "
        f"sys.exit(pytest.main({arguments!r}))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_observe_gives_the_sum_and_norm_of_a_contracted_site():
    backend, cores = get_backend(), random_cores(np.random.default_rng(4), 6, 11, 3, decay=0.8)
    state, weights = DeviceState.load(backend, qt.MPS(cores)), np.array([0.5, -1.0, 2.0])
    for site in range(6):
        expected = np.tensordot(weights, contract(cores).reshape([3] * 6), (0, site)) / 2.0**state.exponent
        assert backend.observe(state.handle, site, weights) == pytest.approx((expected.sum(), np.linalg.norm(expected)))


def test_svd_survives_a_failure_to_converge(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", fail)
    matrix = np.random.default_rng(5).normal(size=(7, 4))
    u, s, vh = linalg.svd(matrix)
    np.testing.assert_allclose(u * s @ vh, matrix, atol=1e-14)


def test_a_tail_far_below_the_root_of_roundoff_is_seen():
    assert linalg.choose_rank(np.array([1.0, 3e-12, 4e-13]), 1e-12, None) == (2, pytest.approx(4e-13, abs=0))


def test_runs_on_several_threads_do_not_share_scratch_space():
    problems = [vortex_case(steps=steps).problem for steps in (30, 31, 32, 33)]
    with ThreadPoolExecutor(4) as pool:
        for problem, result in zip(problems, pool.map(qt.simulate, problems), strict=True):
            assert result.distance(qt.simulate(problem)) < 1e-12


@pytest.mark.slow
def test_machine_code_is_cached_and_a_damaged_file_is_rebuilt(tmp_path):
    """With the other width of register, which also covers the small sweep of other processors."""
    script = (
        f"import sys, qlbm_tn as qt; from qlbm_tn.backends.cpu import native; "
        f"native.lanes = lambda: {12 - native.lanes()}; "
        "print(qt.simulate(qt.example('hill-2d'), 1e-10).phi.to_numpy().max(), 'numba' in sys.modules)"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        peak, compiled = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split()
        assert float(peak) == pytest.approx(0.1933880693, abs=1e-9)
        return compiled == "True"

    assert run()
    assert not run()
    (damaged,) = tmp_path.glob("qlbm-tn/observe-*")
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert run()
    assert not run()


def swept(backend, operator, state, tolerance):
    loaded = DeviceState.load(backend, qt.MPS(state))
    product = Multiplier(qt.MPO(operator)).apply(loaded, tolerance * loaded.norm)
    return [*product.state.to_mps().cores, product.dropped, product.rounding]


@pytest.mark.parametrize("seed", range(8))
def test_two_threads_give_the_bits_of_one(seed, monkeypatch):
    monkeypatch.setattr(pairing, "allowed_threads", lambda: 2)
    rng = np.random.default_rng(seed)
    state = random_cores(rng, 7, [1, 3, 9, 30, 47, 64, 70, 90][seed], 5, decay=0.9)
    operator = random_cores(rng, 7, 1 + seed % 4, 5, 5)
    for core in operator[1:-1]:  # channels that never meet let the threads pass each other
        core *= (np.eye(*core.shape[::3]) + (rng.random(core.shape[::3]) < 0.2))[:, None, None]
    alone, paired = (swept(CpuBackend(10**9, 0, least), operator, state, 1e-3) for least in (np.inf, 0))
    assert all(np.array_equal(one, other) for one, other in zip(alone, paired, strict=True))


def test_the_second_thread_ends_when_the_first_is_interrupted(monkeypatch):
    monkeypatch.setattr(pairing, "allowed_threads", lambda: 2)
    rng, call, before = np.random.default_rng(0), pairing.Pairing.call, threading.active_count()

    def interrupted(self, kernel, worth_two):
        def second_only(member, seat):
            if member == 0:
                raise KeyboardInterrupt
            return kernel(member, seat)

        return call(self, second_only, worth_two)

    backend, cores = CpuBackend(10**9, 0, 0), (random_cores(rng, 4, 2, 3, 3), random_cores(rng, 4, 5, 3))
    first = swept(backend, *cores, 1e-3)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pairing.Pairing, "call", interrupted)
        swept(backend, *cores, 1e-3)
    assert threading.active_count() == before and swept(backend, *cores, 1e-3)[-2:] == first[-2:]


def test_every_kernel_runs_from_its_cache_without_numba():
    script = (
        "import sys, numpy as np, qlbm_tn as qt; "
        "rough = qt.Problem([64, 64], 0.8, 1, [0.1, 0], np.random.default_rng(0).random((64, 64))); "
        "[qt.simulate(rough, method=method) for method in ('march', 'dense')]; qt.simulate(qt.example('hill-2d')); "
        "qt.run_circuit(qt.circuit(qt.Problem([4], 0.8, 1, [0.1], '1 + x'))); print('numba' in sys.modules)"
    )
    assert [subprocess.check_output([sys.executable, "-c", script], text=True) for _ in range(2)][1] == "False\n"
