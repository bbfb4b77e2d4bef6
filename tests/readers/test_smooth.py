"""Coarse files as formulas, on grids that no array could cover."""

import numpy as np
import pytest
import xarray as xr

import qlbm_tn as qt

HUGE, WALLS = [2**30, 2**29], {"x": "wall", "y": "wall"}
PLACES = np.meshgrid(np.linspace(0, 1, 9)[1:-1], np.linspace(0, 1, 7)[1:-1], indexing="ij")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(function, *counts, noise=0.0, **keys):
    values = np.array(function(*np.meshgrid(*((np.arange(n) + 0.5) / n for n in counts), indexing="ij")))
    np.save("a.npy", values + noise * np.random.default_rng(0).standard_normal(values.shape))
    return {"kind": "file", "path": "a.npy", "resample": "smooth", **keys}


def at(source, places=PLACES):
    """At these parts of the sides."""
    return source.at([np.minimum(place * n, n - 1).astype(int) for place, n in zip(places, source.shape, strict=True)])


def bump(x, y):
    return 2 + np.exp(-((x - 0.4) ** 2 + (x - 0.4) * y + y**2) / 0.3) + x


def vortex(x, y):
    return [0.1 * np.sin(np.pi * x) * np.cos(np.pi * y), -0.05 * np.cos(np.pi * x) * np.sin(np.pi * y)]


@pytest.mark.parametrize("key", ["initial", "source", pytest.param("diffusivity", marks=pytest.mark.slow)])
@pytest.mark.parametrize("units", [{"steps": 1}, {"length": [2, 1], "time": 1e-16}])
def test_a_field_is_fitted_between_its_samples(key, units):
    case = {"shape": HUGE, "diffusivity": 1, "boundary": WALLS, key: saved(bump, 40, 30, amplitude=0.5)}
    problem = qt.Problem.from_dict(case | units)
    dx, dt = problem.units or (1, 1)
    source = problem.varying_diffusivity.field if key == "diffusivity" else getattr(problem, key)[0]
    unit = {"initial": 1, "source": dt, "diffusivity": dt / dx**2}[key]
    assert at(source) / unit == pytest.approx(bump(*PLACES) / 2, abs=1e-5)
    assert 0 < max(problem.fits.values()) < 1e-5
    assert "smooth fits" in str(problem.replace(steps=2))


@pytest.mark.parametrize("axes", [1, 3])
def test_periodic_axes_and_other_dimensions(axes):
    def waves(*places):
        return np.exp(0.5 * np.sin(2 * np.pi * sum(places[:2]))) + np.cos(2 * np.pi * places[-1])

    problem = qt.Problem([2**30] * axes, 1, 1, initial=saved(waves, *[24] * axes))
    places = [np.linspace(0, 1, 7) ** (k + 1) for k in range(axes)]
    assert at(problem.initial[0], places) == pytest.approx(waves(*places), abs=1e-4)


def test_coordinates_that_span_the_box_are_obeyed():
    x, y = np.linspace(0, 1, 41) ** 1.3, np.linspace(1, 0, 31)
    xr.DataArray(bump(x, y[:, None]), {"y": y, "x": 2 * x}, name="phi").to_netcdf("a.nc")
    given = {"kind": "file", "path": "a.nc", "resample": "smooth"}
    problem = qt.Problem(HUGE, length=[2, 1], time=1e-16, diffusivity=1, initial=given, boundary=WALLS)
    assert at(problem.initial[0]) == pytest.approx(bump(*PLACES), abs=2e-5)


@pytest.mark.parametrize(
    ("faces", "mean"), [(WALLS, 0), ({"x": "open", "y": "wall"}, 0.03), ({"y": "wall"}, 0.03), ({}, 0.03)]
)
def test_a_projection_takes_a_gradient_away_and_keeps_the_rest(faces, mean):
    def kept(x, y):
        u, v = vortex(2 * x, 2 * y)
        return np.array([u + mean, v])

    def blown(x, y):  # with the gradient of sin(2 pi x)^2 sin(pi y)^2, on sides of 2 and 1
        gradient = [np.sin(4 * np.pi * x) * np.sin(np.pi * y) ** 2, np.sin(2 * np.pi * x) ** 2 * np.sin(2 * np.pi * y)]
        return kept(x, y) + 0.02 * np.array(gradient)

    with pytest.warns(qt.AccuracyWarning, match="smooth fit of velocity is .* has divergence"):
        problem = qt.Problem(HUGE, 1, 1, saved(blown, 64, 48), boundary=faces, project_velocity=True)
    assert np.array([at(part) for part in problem.velocity]) == pytest.approx(kept(*PLACES), abs=2e-4)


def test_a_projection_keeps_the_profile_of_a_channel():
    flow = saved(lambda x, y: [0.1 * np.sin(np.pi * y), 0 * x], 16, 32)
    problem = qt.Problem(HUGE, 1, 1, flow, boundary={"x": "open", "y": "wall"}, project_velocity=True)
    assert at(problem.velocity[0]) == pytest.approx(0.1 * np.sin(np.pi * PLACES[1]), abs=1e-5)


def test_a_projection_in_a_duct():
    def kept(x, y, z):
        turning = [0 * x, *vortex(y, z)] * np.array([1, 1, 2])[:, *[None] * x.ndim] * np.cos(2 * np.pi * x)
        return turning + np.array([0.05 * np.sin(np.pi * y) * np.sin(np.pi * z), 0 * x, 0 * x])

    def blown(x, y, z):  # with the gradient of sin(2 pi x) z
        return kept(x, y, z) + 0.002 * np.array([2 * np.pi * np.cos(2 * np.pi * x) * z, 0 * x, np.sin(2 * np.pi * x)])

    with pytest.warns(qt.AccuracyWarning, match="smooth fit"):
        faces, flow = {"y": "wall", "z": "wall"}, saved(blown, 12, 32, 32, amplitude=1e-5)
        problem = qt.Problem([2**20] * 3, 1, 1, flow, boundary=faces, project_velocity=True)
    places = [np.linspace(0, 1, 9)[:-1] ** power for power in (1, 2, 0.5)]
    assert 1e5 * np.array([at(part, places) for part in problem.velocity]) == pytest.approx(kept(*places), abs=2e-4)


@pytest.mark.parametrize(("samples", "noise", "gap"), [(64, 0, 1e-3), (256, 1e-3, 2e-2)])
@pytest.mark.parametrize("project", [False, True])
def test_a_vortex_from_a_file_leaps_and_is_certified(samples, noise, gap, project):
    def run(velocity, **keys):
        case = {"length": [2, 1], "time": 1, "diffusivity": 0.03, "initial": "cos(pi*x/2)", "boundary": WALLS}
        return qt.simulate(qt.Problem([2**20, 2**19], velocity=velocity, **case, **keys), 1e-4)

    exact = run(["0.2*sin(pi*x/2)*cos(pi*y)", "-0.1*cos(pi*x/2)*sin(pi*y)"])
    result = run(saved(vortex, samples, samples, noise=noise, amplitude=2), project_velocity=project)
    assert result.method == "leap" and result.certified
    assert result.distance(exact) < gap * exact.phi.norm()
    assert result.problem.fits["velocity"] == pytest.approx(noise / 0.0395, rel=0.02, abs=1e-9)
    result.save("run.h5")
    assert qt.load("run.h5").problem.velocity[0].given == result.problem.velocity[0].given


def test_a_flow_that_really_meets_a_wall_is_not_turned_aside():
    problem = qt.Problem(HUGE, 1, 1, saved(lambda x, y: [0 * x, -0.01 + 0 * y], 16, 16), boundary=WALLS)
    assert at(problem.velocity[1], [np.zeros(1)] * 2) == pytest.approx(-0.01)


def test_what_is_not_smooth_is_named():
    with pytest.warns(qt.AccuracyWarning, match="jumps across a periodic face"):
        qt.Problem(HUGE, 1, 1, initial=saved(lambda x, y: x - 0.5, 128, 8))
    with pytest.raises(qt.InputError, match="a mask has edges"):
        qt.Problem(HUGE, 1, 1, obstacle=saved(bump, 8, 8))
    with pytest.raises(qt.InputError, match="not finite"):
        qt.Problem(HUGE, 1, 1, initial=saved(lambda x, y: np.where(x < 0.2, np.nan, y), 8, 8))
    with pytest.raises(qt.InputError, match='Set resample = "smooth"'):
        qt.Problem(HUGE, 1, 1, initial=saved(bump, 8, 8, resample=True))
