import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qlbm_tn as qt
from cases import contract, random_cores, vortex_case
from qlbm_tn.backends import get_backend, linalg, native
from qlbm_tn.backends.cpu import CpuBackend
from qlbm_tn.tensor.product import Multiplier, Resident

TIERS = {"compiled": CpuBackend(lapack_from=10**9), "lapack": CpuBackend(lapack_from=0)}


def multiply(backend, operator, state, tolerance, max_bond=None):
    return Multiplier(qt.MPO(operator)).apply(Resident.load(backend, qt.MPS(state)), tolerance, max_bond)


@pytest.mark.parametrize("tier", TIERS)
@pytest.mark.parametrize("seed", range(40))
def test_dropped_norm_and_allowance_bound_the_error(tier, seed):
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


def test_large_bonds_go_to_lapack_and_agree(monkeypatch):
    rng = np.random.default_rng(3)
    operator, state = random_cores(rng, 12, 12, 2, 2, decay=0.5), random_cores(rng, 12, 64, 2, decay=0.9)
    compiled = multiply(TIERS["compiled"], operator, state, 0.0)
    monkeypatch.setattr(native, "load", None)
    handed = multiply(get_backend(), operator, state, 0.0)
    allowed = compiled.dropped + compiled.rounding + handed.dropped + handed.rounding
    assert (compiled.state.to_mps() - handed.state.to_mps()).norm() <= allowed < 1e-11 * handed.state.norm


def test_observe_gives_the_sum_and_norm_of_a_contracted_site():
    backend, cores = get_backend(), random_cores(np.random.default_rng(4), 6, 11, 3, decay=0.8)
    state, weights = Resident.load(backend, qt.MPS(cores)), np.array([0.5, -1.0, 2.0])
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
    """With four lanes, which also covers the kernels of processors without AVX-512."""
    script = (
        "import sys, qlbm_tn as qt; from qlbm_tn.backends import native; native.lanes = lambda: 4; "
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
