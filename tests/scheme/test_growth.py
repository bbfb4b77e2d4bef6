import numpy as np
import pytest

import qlbm_tn as qt
import reference
from qlbm_tn.growth import bounds


def flow(shape, velocity, tau=0.8, steps=0):
    return qt.Problem(shape, tau, steps, velocity)


@pytest.mark.parametrize("tau", [0.501, 0.8, 1.0, 1.3, 50.0])
@pytest.mark.parametrize("shape", [(16,), (8, 4)])
def test_the_step_norm_is_the_norm_of_the_dense_step(shape, tau):
    velocity = np.random.default_rng(0).uniform(-0.3, 0.3, (len(shape), *shape))
    found = bounds.step_growth(flow(shape, velocity, tau))
    dense = np.linalg.norm(reference.step_matrix(shape, velocity, tau), 2)
    assert dense <= np.exp(found.log_step_norm) <= dense * (1 + 1e-12)
    assert np.exp(found.log_rho) == pytest.approx(reference.rho(shape, velocity), rel=1e-12)


@pytest.mark.parametrize(
    ("length", "gamma", "norm", "tight"),
    [(64, 19284, 1.0003077, 1.218), (256, 19527, 1.0000193, 1.051), (1024, 19532, 1.0000012, 1.012)],
)
def test_the_vortex_grows_far_less_than_the_paper_allows(length, gamma, norm, tight):
    found = bounds.step_growth(flow((length, length), reference.VORTEX))
    assert np.exp(10 * length * found.log_rho) == pytest.approx(gamma, abs=0.5)
    assert np.exp(found.log_step_norm) == pytest.approx(norm, abs=5e-8)
    assert np.exp(10 * length * found.log_step_norm) == pytest.approx(tight, abs=5e-4)


@pytest.mark.parametrize("tau", [0.52, 0.8, 3.0])
@pytest.mark.parametrize(
    ("velocity", "slack"),
    [
        (reference.VORTEX, 2),
        (["0.1 + 0.2*sin(6*pi*x/Nx + 1)", "0.1*cos(2*pi*(x/Nx + 2*y/Ny))"], 4),
        (["0.05*exp(sin(2*pi*x/Nx))*cos(2*pi*y/Ny)", "0.2*exp(-(y - 100)^2/400)"], 8),
        (["0.1*x/Nx", "0.05*sign(y - 50.5)"], 8),
    ],
)
def test_bounds_for_huge_grids_lie_above_a_scan_and_near_it(monkeypatch, velocity, slack, tau):
    problem = flow((512, 512), velocity, tau)
    scanned = bounds.step_growth(problem)
    monkeypatch.setattr(bounds, "QUICK_SCAN", 0)
    monkeypatch.setattr(bounds, "SCAN_LIMIT", 0)
    bounded = bounds.step_growth(problem)
    assert bounded.proved
    assert scanned.log_step_norm < bounded.log_step_norm <= slack * scanned.log_step_norm
    assert scanned.log_rho - 1e-13 <= bounded.log_rho <= slack * scanned.log_rho


def test_growth_of_the_vortex_falls_with_the_square_of_a_huge_grid():
    found = bounds.step_growth(flow((2**40, 2**40), reference.VORTEX))
    assert 1.26 < found.log_step_norm * 4.0**40 < 2
    assert np.log(19532) <= found.log_rho * 10 * 2**40 <= 1.05 * np.log(19532)


def test_shear_does_not_grow_and_a_sampled_flow_is_only_an_estimate():
    assert bounds.step_growth(flow((2**30, 2**30), ["0.1*tanh(y - 1000)", 0])) == (0, 0, True)
    assert not bounds.step_growth(flow((2**30, 2**30), lambda x, y: reference.vortex(x, y, (2**30, 2**30)))).proved
