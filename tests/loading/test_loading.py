"""Fields against values that mpmath or NumPy work out from the same text."""

import tracemalloc

import mpmath
import numpy as np
import pytest

import qlbm_tn as qt
import reference
from qlbm_tn.loading.fields import load_coefficient, load_field
from qlbm_tn.results.field import MpsField

N = 2**40
MIDDLE = N // 2

NAMES = {name: getattr(mpmath, name) for name in dir(mpmath)} | {"abs": abs, "min": min, "max": max}


def precise(text, nodes, shape):
    with mpmath.workdps(50):
        sizes = {"Nx": mpmath.mpf(shape[0]), "Ny": mpmath.mpf(shape[-1])}
        points = [dict(zip("xy", map(mpmath.mpf, map(int, node)), strict=False)) for node in nodes]
        return np.array([float(eval(text.replace("^", "**"), NAMES | sizes | point)) for point in points])


def loaded(shape, initial, tolerance=1e-12):
    problem, layout = qt.Problem(shape, 1.0, 0, initial=initial), qt.Layout(tuple(shape))
    field = load_field(problem.initial, layout, tolerance)
    return MpsField(field.state, layout), field


@pytest.mark.parametrize(
    "text",
    [
        "3",
        "(x/Nx - 0.3)^5 * y + 2*x",
        "sin(0.7*x - 1.3*y + 0.2) + cos(pi*x)*x/Nx",
        "exp(-((x - 20.5)^2 + (y - 3)^2)/18)",
        "exp(x/9 - y) / (1 + y^2)",
        "tanh(x - 40) * sqrt(y) + abs(x - 17)^1.5/50",
        "sign(x - 31) * floor(y/3) - min(x, 9) * max(y, 4)/10",
        "erf((x - 9)/4) + erfc(y/5) + atan(x - 30) + asin(y/Ny) + acos(x/Nx) + log(1 + x) + tan(y/Ny)",
        "sinh(x/30 - y/9) + cosh((x + y)/40) + cos(x^2/100 + y) + 1/cosh(x - 30)^2 + 2^(-y)",
        "(sin(x/5) + exp(-y))^3",
        "sqrt((x - 20)^2 + (y - 7)^2)",
    ],
)
def test_every_route_stays_within_its_error_on_a_small_grid(text):
    shape = (64, 16)
    field, report = loaded(shape, text)
    exact = precise(text, np.ndindex(shape), shape).reshape(shape)
    assert np.linalg.norm(field.to_numpy() - exact) <= report.error <= 3e-12 * np.linalg.norm(exact)
    assert not report.estimated


@pytest.mark.parametrize(
    "text",
    [
        "exp(-((x - Nx/2)^2 + (y - Ny/2 - 3.25)^2)/50)",
        "sin(0.3*x) * exp(-(x - Nx/2)^2/200) / cosh((y - Ny/2)/4)^2",
        "(x - Nx/2) * exp(-abs(x - Nx/2)/3) * (1 - tanh((y - Ny/2)/2)^2)",
    ],
)
def test_a_narrow_feature_is_found_on_the_largest_grid(text):
    field, report = loaded((N, N), text)
    side = np.arange(MIDDLE - 40, MIDDLE + 40, 3)
    nodes = [(x, y) for x in side for y in side]
    assert np.linalg.norm(field.at(nodes) - precise(text, nodes, (N, N))) <= report.error < 1e-11 * field.norm()
    assert field.norm() > 1
    assert not report.estimated


@pytest.mark.parametrize(
    "text",
    [
        "0.1*sin(2*pi*x/Nx)*cos(2*pi*y/Ny)",
        "0.1*sin(0.3*x + 0.001*y) + 0.2*(y/Ny)^3",
        "0.2*tanh((y - Ny/2)/(Ny/50))*exp(-x/Nx)",
        "0.1/cosh((y - Ny/2)/5)^2 + 0.05*sin(x)*exp(-(x/Nx)^2)",
    ],
)
@pytest.mark.slow
def test_a_coefficient_is_bounded_at_every_node_of_the_largest_grid(text):
    train = load_coefficient(qt.Problem((N, N), 1.0, 0, [text, 0]).velocity[0], 1e-13)
    rng = np.random.default_rng(0)
    nodes = np.vstack(
        [rng.integers(N, size=(100, 2)), MIDDLE + rng.integers(-9, 9, size=(50, 2)), [[0, 0], [N - 1] * 2]]
    )
    error = np.abs(MpsField(train.state, train.layout).at(nodes) - precise(text, nodes, (N, N))).max()
    assert error <= train.error.largest <= 1e-13
    assert train.proved


def test_a_box_is_exact_but_for_rounding_on_the_largest_grid():
    lo, hi = [123456789012, -5], [N - 7.5, 3]
    field, report = loaded((N, N), {"kind": "box", "lo": lo, "hi": hi})
    corners = [[lo[0] - 1, 0], [lo[0], 0], [N - 8, 2], [N - 7, 2], [N - 8, 3]]
    assert np.linalg.norm(field.at(corners) - [0, 1, 1, 0, 0]) <= report.error < 1e-12 * field.norm()
    assert field.sum() == pytest.approx((N - 7 - lo[0]) * 3, rel=1e-12)


@pytest.mark.parametrize("sigma", [0.4, 5, 15.9, 16, 200])
def test_a_periodic_hill_is_the_sum_of_its_images(sigma):
    field, report = loaded([32], {"kind": "gaussian", "center": -97.3, "sigma": sigma, "periodic": True})
    x = np.arange(32, dtype=np.longdouble)
    exact = sum(reference.hill([x], [np.longdouble(-97.3) + 32 * k], np.longdouble(sigma)) for k in range(-200, 200))
    assert np.linalg.norm(field.to_numpy() - exact) <= report.error < 1e-12 * field.norm()


def test_a_function_is_compressed_tile_by_tile_without_an_array_of_the_grid():
    shape = (2048, 1024)

    def function(x, y):
        return np.exp(-(((x - 700) / 90) ** 2) - ((y - 300 - x / 9) / 70) ** 2) + (x == 1500) * (y == 9)

    tracemalloc.start()
    field, report = loaded(shape, function, 1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(shape) / 2
    assert np.linalg.norm(field.to_numpy() - function(*reference.grid(shape))) <= report.error < 2e-9 * field.norm()
    assert not report.estimated


def test_a_function_beyond_a_scan_is_interpolated_and_not_certified():
    def function(x, y):
        return 1 / (1 + 20 * ((x / 2**30 - 0.4) ** 2 + (y / 2**26 - 0.7) ** 2))

    result = qt.simulate(qt.Problem([2**30, 2**26], 0.8, 0, initial=function))
    nodes = np.random.default_rng(7).integers([2**30, 2**26], size=(500, 2))
    assert np.abs(result.phi.at(nodes) - function(*nodes.T)).max() < 1e-6
    assert not result.certified
    assert "initial[0]" in result.estimates[0]


def test_a_single_singular_node_is_named():
    with pytest.raises(qt.InputError, match=r"infinite at node \[123456789, "):
        qt.simulate(qt.Problem([N, 4], 1.0, 0, initial="1/(x - 123456789)"))
