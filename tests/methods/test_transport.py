import warnings

import numpy as np
import pytest
import scipy.special

import qlbm_tn as qt
import reference
import transport
from qlbm_tn.growth.bounds import step_bounds, step_growth

HILL = {"kind": "gaussian", "center": [9, 5], "sigma": 3}


@pytest.mark.parametrize("seed", range(100))
@pytest.mark.devices
def test_the_bound_holds_with_every_feature_mixed(seed):
    case, setup = transport.random_setup(seed, leaving=["outflow", "outflow", "open"][seed % 3])
    problem, f, epsilon = qt.Problem.from_dict(case), setup.populations(case["steps"]), 10.0 ** -(2 + seed % 7)
    g = f / np.sqrt(setup.coefficients(case["steps"]).astype(float))
    for method in ("march", "dense"):
        result = qt.simulate(problem, epsilon, method)
        phi, amplitudes = result.phi.to_numpy(), result.amplitudes()
        assert np.linalg.norm(phi - f.sum(axis=0)) <= result.error_bound * result.reference_norm
        assert np.linalg.norm(amplitudes.to_numpy() - g) <= amplitudes.error_bound * result.reference_norm
        assert result.error_bound <= epsilon
        assert not phi[setup.solid].any()
        assert result.mass == pytest.approx(phi.sum(), abs=100 * epsilon * result.reference_norm)


@pytest.mark.parametrize("seed", range(40))
def test_the_growth_factor_bounds_the_norm_of_the_step_and_is_exact_for_bgk(seed):
    case, setup = transport.random_setup(seed, most_nodes=6, most_steps=4, leaving=["outflow", "open"][seed % 2])
    log_norms, growth = step_bounds(qt.Problem.from_dict(case))
    first = np.exp(np.ravel(log_norms)[0])
    bound, norm = max(1, first), max(1, setup.step_norm())
    assert setup.step_norm() <= first + 1e-13
    assert growth.proved
    assert norm <= bound + 1e-13
    if "magic" not in case and (any(np.any(u) for u in setup.velocity(0)) or "obstacle" not in case):
        assert bound == pytest.approx(norm, abs=1e-9)


@pytest.mark.parametrize("lattice", ["D2Q5", "D2Q9"])
def test_growth_from_fourier_modes_bounds_that_from_the_nodes(lattice, monkeypatch):
    velocity = ["0.1*sin(2*pi*y/Ny)*cos(t/5)", "0.02 + 0.05*sin(2*pi*x/Nx - t/9)*cos(2*pi*y/Ny)"]
    for problem in (qt.Problem([24, 20], 0.8, 30, u, lattice=lattice) for u in (velocity, reference.VORTEX)):
        scanned = step_growth(problem)
        with monkeypatch.context() as patch:
            patch.setattr("qlbm_tn.growth.bounds.SCAN_LIMIT", 0)
            patch.setattr("qlbm_tn.growth.bounds.QUICK_SCAN", 0)
            bounded = step_growth(problem)
        assert bounded.proved
        assert scanned.log_step_norm < bounded.log_step_norm < 8 * scanned.log_step_norm
        assert scanned.log_rho <= bounded.log_rho + 1e-12


@pytest.mark.parametrize("method", ["march", "dense"])
def test_walls_and_obstacles_conserve_mass_and_an_unproved_growth_is_an_estimate(method):
    obstacle = [{"kind": "sphere", "center": [16, 6], "radius": 2.5}, {"kind": "box", "lo": [2, 0], "hi": [4, 3]}]
    problem = qt.Problem([24, 12], 0.8, 300, [0.1, 0.05], HILL, boundary={"x": "wall", "y": "wall"}, obstacle=obstacle)
    result, (x, y) = qt.simulate(problem, 1e-8, method), reference.grid([24, 12])
    assert np.allclose(result.history.mass, result.history.mass[0], rtol=1e-8)
    if method == "march":  # its own rounding leaves no room for the weighted bound of a flow that runs into the walls
        assert not result.certified
        assert "errors are taken to grow" in result.estimates[0]
    else:
        assert result.certified and "weighted_growth" in result.details
    solid = ((x - 16) ** 2 + (y - 6) ** 2 <= 6.25) | ((x >= 2) & (x < 4) & (y < 3))
    setup = transport.Setup(
        "D2Q5", reference.hill([x, y], [9, 5], 3), 0.8, lambda t: [0.1, 0.05], [("wall",) * 2] * 2, solid
    )
    assert (
        np.linalg.norm(result.phi.to_numpy() - setup.populations(300).sum(0))
        <= result.error_bound * result.reference_norm
    )
    assert result.history.norm[-1] > 2 * result.history.norm[0]  # the flow has piled the mass into a corner


def test_the_profile_between_two_fixed_values_is_linear():
    result = qt.simulate(qt.Problem([20], 1.5, 1800, boundary={"x": [{"value": 1}, {"value": 3}]}), 1e-8)
    assert result.certified
    assert np.abs(result.phi.to_numpy() - (1 + 2 * (np.arange(20) + 0.5) / 20)).max() < 1e-5
    assert result.reference_norm == pytest.approx(np.sqrt(1800 * (1 + 9)))


def test_a_front_from_an_inlet_follows_erfc():
    speed, rate, steps = 0.05, 0.1, 2000
    problem = qt.Problem([10**9], 0.8, steps, [speed], boundary={"x": [{"value": 1}, "outflow"]})
    result, x = qt.simulate(problem, 1e-5), np.arange(300) + 0.5
    width = 2 * np.sqrt(rate * steps)
    ahead, behind = (x - speed * steps) / width, (x + speed * steps) / width
    front = (scipy.special.erfc(ahead) + np.exp(-(ahead**2)) * scipy.special.erfcx(behind)) / 2  # Ogata and Banks
    assert result.certified
    assert np.abs(result.phi[:300] - front).max() < 3e-3


def test_taylor_aris_dispersion_in_a_channel():
    width, mean, tau = 16, 0.04, 0.8
    rate, profile = (tau - 0.5) / 3, f"6*{mean}*(y + 0.5)/Ny*(1 - (y + 0.5)/Ny)"
    problem = qt.Problem([2**20, width], tau, 2000, [profile, 0], "exp(-((x - 500)/10)^2)", boundary={"y": "wall"})
    result = qt.simulate(problem, 1e-6, snapshots=[1000])
    x = np.arange(1200)
    early, late = (
        np.cov(x, aweights=np.abs(s.phi[:1200].sum(axis=1)), ddof=0) for s in (result.snapshots[1000], result)
    )
    assert result.certified
    assert (late - early) / 2000 == pytest.approx(rate * (1 + (mean * width / rate) ** 2 / 210), rel=0.02)
    assert (late - early) / 2000 > 1.15 * rate


@pytest.mark.devices
def test_decay_is_exponential_and_a_source_adds_its_amount():
    decayed = qt.simulate(qt.Problem([20, 12], 0.8, 50, [0.1, 0], HILL, decay=0.01), 1e-9)
    assert np.allclose(decayed.history.mass / decayed.history.mass[0], np.exp(-0.01 * np.arange(51)))
    far = {"kind": "box", "lo": [2**29, 7], "hi": [2**29 + 2, 10], "amplitude": 1e-30}
    fed = qt.simulate(qt.Problem([10**9] * 2, 0.8, 20, [0.1, 0], source=far), 1e-8)
    assert fed.phi[2**29 - 30 : 2**29 + 30, :40].sum() == pytest.approx(20 * 6e-30, rel=0.01, abs=0)


@pytest.mark.filterwarnings("ignore")
def test_pylbm_agrees_on_a_channel_with_an_inlet_and_a_block():
    import pylbm
    import sympy

    (nx, ny), tau, velocity, steps = (24, 10), 0.8, (0.1, 0.03), 40
    phi, x, y = sympy.symbols("phi X Y")
    scheme = {
        "velocities": list(range(5)),
        "conserved_moments": phi,
        "polynomials": [1, x, y, x**2 + y**2, x**2 - y**2],
        "equilibrium": [phi, velocity[0] * phi, velocity[1] * phi, sympy.Rational(2, 3) * phi, 0],
        "relaxation_parameters": [0] + [1 / tau] * 4,
    }

    def inlet(f, m, x, y):
        m[phi] = 0.7

    theirs = pylbm.Simulation(
        {
            "box": {"x": [0, nx], "y": [0, ny], "label": [0, 1, 2, 2]},
            "elements": [pylbm.Parallelogram([14, 3], [3, 0], [0, 4], label=2)],
            "space_step": 1,
            "scheme_velocity": 1,
            "schemes": [scheme],
            "init": {phi: lambda x, y: reference.hill([x - 0.5, y - 0.5], [9, 5], 3)},
            "boundary_conditions": {
                0: {"method": {0: pylbm.bc.AntiBounceBack}, "value": inlet},
                1: {"method": {0: pylbm.bc.AntiBounceBack}},
                2: {"method": {0: pylbm.bc.BounceBack}},
            },
            "generator": "numpy",
        }
    )
    for _ in range(steps):
        theirs.one_time_step()
    boundary, block = {"x": [{"value": 0.7}, {"value": 0}], "y": "wall"}, {"kind": "box", "lo": [14, 3], "hi": [17, 7]}
    ours = qt.simulate(qt.Problem([nx, ny], tau, steps, velocity, HILL, boundary=boundary, obstacle=block), 1e-8)
    expected = np.array(theirs.m[phi])
    expected[14:17, 3:7] = 0
    assert np.abs(ours.phi.to_numpy() - expected).max() < 1e-8


@pytest.mark.parametrize("method", ["leap", "dilated", "linear-system"])
@pytest.mark.parametrize(("shape", "lattice"), [([8, 4, 16], "D3Q7"), ([16, 8], "D2Q9")])
@pytest.mark.devices
def test_the_other_methods_run_on_every_lattice(method, shape, lattice):
    center, velocity = [3, 1, 9][: len(shape)], [0.1, -0.05, 0.02][: len(shape)]
    problem = qt.Problem(shape, 0.8, 3, velocity, {"kind": "gaussian", "center": center, "sigma": 2}, lattice=lattice)
    setup = transport.Setup(lattice, reference.hill(reference.grid(shape), center, 2), 0.8, lambda t: velocity)
    result = qt.simulate(problem, 1e-6, method)
    assert (
        np.linalg.norm(result.phi.to_numpy() - setup.populations(3).sum(0))
        <= result.error_bound * result.reference_norm
    )


def test_a_leap_of_a_narrow_hill_in_3d_matches_its_light_cone():
    center, velocity, steps = [2**11, 1000, 3000], [0.1, -0.05, 0.2], 12
    problem = qt.Problem(
        [2**12] * 3, 1.0, steps, velocity, {"kind": "box", "lo": center, "hi": [c + 2 for c in center]}
    )
    result, phi = qt.simulate(problem, 1e-5, "leap"), np.zeros((32,) * 3)
    phi[15:17, 15:17, 15:17] = 1
    exact = transport.Setup("D3Q7", phi, 1.0, lambda t: velocity).populations(steps).sum(0)
    window = tuple(slice(c - 15, c + 17) for c in center)
    assert result.details["route"] == "window"
    assert np.linalg.norm(result.phi[window] - exact) <= result.error_bound * result.reference_norm


@pytest.mark.parametrize("method", ["dilated", "linear-system"])
@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"boundary": {"y": "open"}}, "(a boundary|a face that is not a wall)"),
        ({"obstacle": "x - 9"}, "an obstacle"),
        ({"source": "1"}, "a source"),
        ({"decay": "0.1*x/Nx"}, "decay"),
        ({"collision": "trt"}, "the TRT collision"),
        ({"velocity": ["0.1*sin(t)", 0]}, "a velocity that depends on time"),
        ({"shape": [10, 8]}, "an axis that is not a power of two"),
    ],
)
def test_the_other_methods_refuse_by_name(method, change, name):
    with pytest.raises(qt.InputError, match=f'"{method}": it does not support {name}'):
        qt.simulate(qt.Problem([16, 8], 0.8, 3, initial=HILL).replace(**change), method=method)


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize("shape", [(13, 6), (5, 7, 11)], ids=str)
@pytest.mark.devices
def test_a_field_of_any_shape_is_read_like_its_array(method, shape):
    values = np.random.default_rng(0).random(shape) + 0.1
    phi = qt.simulate(qt.Problem(shape, 0.8, 0, initial=values), 1e-10, method).phi
    cut = (slice(None, None, -2), 3, slice(2, 9))[: len(shape)]
    assert np.allclose(phi[cut], values[cut])
    assert (phi.sum(), phi.norm()) == pytest.approx((values.sum(), np.linalg.norm(values)))
    assert phi.centroid() == pytest.approx([np.average(c, weights=values) for c in reference.grid(shape)])
    coarse = phi.coarsen(4).to_numpy()
    for index in np.ndindex(coarse.shape):
        assert coarse[index] == pytest.approx(values[tuple(slice(4 * k, 4 * k + 4) for k in index)].mean())
    assert phi.support() == tuple(slice(0, n) for n in shape)
    assert (phi.sample(300, 0).max(axis=0) == np.array(shape) - 1).all()


def test_a_function_on_a_large_grid_of_any_shape_is_loaded_tile_by_tile():
    problem = qt.Problem([700, 300], 0.8, 0, initial=lambda x, y: np.sqrt(700 - x + y / 3))
    result, (x, y) = qt.simulate(problem), reference.grid([700, 300])
    assert (
        np.linalg.norm(result.phi.to_numpy() - np.sqrt(700 - x + y / 3)) <= result.error_bound * result.reference_norm
    )


def test_rough_data_is_warned_of_at_the_first_step_and_smooth_data_is_not():
    rough = qt.Problem([128, 128], 0.8, 1000, [0.1, 0], np.random.default_rng(0).random((128, 128)))
    with warnings.catch_warnings(action="error"):
        qt.simulate(rough.replace(initial=HILL), 1e-4, "march")
        with pytest.raises(qt.PerformanceWarning, match=r'at step 0 of 1000.*"dense"'):
            qt.simulate(rough, method="march")
