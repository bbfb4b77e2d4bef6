import os
import threading

import numpy as np
import pytest

import qlbm_tn as qt
import reference
from cases import random_case, vortex_case

pytestmark = pytest.mark.devices


@pytest.mark.parametrize("seed", range(25))
def test_dense_matches_the_reference_within_its_allowance(seed):
    case = random_case(500 + seed)
    result, f = qt.simulate(case.problem, method="dense"), case.populations()
    found = [result.population(i).to_numpy() for i in range(len(f))]
    assert np.linalg.norm(found - f) / result.reference_norm <= result.error_bound < 1e-11


@pytest.mark.parametrize("shape", [(2**18,), (512, 512)])
def test_slabs_on_several_threads_join_up(shape):
    rng = np.random.default_rng(0)
    phi, velocity = rng.normal(size=shape), rng.uniform(-0.1, 0.1, (len(shape), *shape))
    result = qt.simulate(qt.Problem(shape, 0.7, 4, velocity, phi), method="dense")
    np.testing.assert_allclose(result.phi.to_numpy(), reference.field(phi, velocity, 0.7, 4), atol=1e-14)


@pytest.mark.parametrize(
    ("name", "value", "helpers"),
    [
        ("OMP_NUM_THREADS", "1", 0),
        ("OMP_NUM_THREADS", "1,4", 0),
        ("NUMBA_NUM_THREADS", "1", 0),
        ("OMP_NUM_THREADS", "", 1),
    ],
)
def test_dense_keeps_to_the_threads_that_it_is_allowed(name, value, helpers, monkeypatch):
    problem, counts = qt.Problem([2**17], 0.7, 1, [0.1], "1"), []
    qt.simulate(problem, method="dense", device="cpu")  # Numba reads its variables once, on import
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    for other in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(other, raising=False)
    monkeypatch.setenv(name, value)
    before = threading.active_count()
    qt.simulate(problem, method="dense", device="cpu", callback=lambda _: counts.append(threading.active_count()))
    assert counts[1] - before == helpers


def test_dense_hands_over_an_mps_on_request():
    marched, dense = (qt.simulate(vortex_case().problem, 1e-9, method) for method in ("march", "dense"))
    assert (marched.state - dense.state).norm() < 1e-8 * marched.reference_norm
    assert (marched.psi().state - dense.psi().state).norm() < 2e-9 * marched.reference_norm


def test_dense_refuses_a_grid_that_cannot_fit():
    with pytest.raises(qt.InputError, match='Use method "march"'):
        qt.simulate(qt.example("huge"), method="dense")


def test_a_stale_snapshot_is_refused():
    seen = []
    qt.simulate(vortex_case().problem, method="dense", callback=seen.append)
    with pytest.raises(qt.Error, match="inside the callback"):
        seen[3].snapshot()


def test_the_analytic_hill_is_the_papers_formula():
    problem = vortex_case().problem.replace(velocity=[0.2, -0.1])
    variance = 9 + 2 * (0.8 / 3) * 12
    expected = 9 / variance * reference.hill(reference.grid((32, 16)), [9.6 + 2.4, 9.6 - 1.2], np.sqrt(variance))
    np.testing.assert_allclose(qt.gauss_hill(problem).to_numpy(), expected, atol=1e-14)
    for change, message in (({"velocity": reference.VORTEX}, "uniform"), ({"initial": "x"}, "gaussian")):
        with pytest.raises(qt.InputError, match=message):
            qt.gauss_hill(problem.replace(**change))
