"""Flux faces, faces and sources that vary, held obstacles, layered media, and what the probes read of them."""

import math

import numpy as np
import pytest
from scipy import special

import driven_cases
import qlbm_tn as qt
import smooth_cases
import transport

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")


def check(case, setup, epsilon, method):
    nodes = [[0] * len(case["shape"]), [n // 2 for n in case["shape"]], [n - 1 for n in case["shape"]]]
    result = qt.simulate(qt.Problem.from_dict(case), epsilon, method, probes=nodes)
    probes, rows = result.probes, {step: row for row, step in enumerate(result.probes.step.tolist())}
    assert method == "leap" or list(rows) == list(range(case["steps"] + 1))
    for step, (phi, fluxes) in enumerate(driven_cases.history(setup, case["steps"])):
        if (row := rows.get(step)) is not None:
            assert np.abs(probes.phi[row] - phi[tuple(np.transpose(nodes))]).max() <= probes.error_bound[row]
            assert np.all(abs(probes.fluxes[row] - fluxes) <= probes.flux_bounds[row])
    assert np.linalg.norm(result.phi.to_numpy() - phi) <= result.error_bound * result.reference_norm
    assert result.error_bound <= epsilon
    assert row == len(rows) - 1
    return result


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize("seed", range(30))
@pytest.mark.devices
def test_the_bounds_hold_with_everything_mixed(seed, method):
    case, setup = transport.random_setup(seed, 12, 10, ["outflow", "open"][seed % 2])
    driven_cases.drive(seed, case, setup)
    check(case, setup, 10.0 ** -(2 + seed % 5), method)


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 16))])
def test_the_bounds_of_a_leap_hold_with_faces_and_sources_that_vary_and_jump(seed):
    case, setup = smooth_cases.random_case(100 + seed, 1 + seed % 2)
    case["tau"] = setup.tau = max(setup.tau, 0.8)
    driven_cases.drive(seed, case, setup, smooth=True)
    assert check(case, setup, 10.0 ** -(1 + seed % 3), "leap").method == "leap"


@pytest.mark.parametrize(("method", "lattice"), [("dense", "D2Q9"), ("march", "D2Q9"), ("leap", "D2Q5")])
def test_what_is_stored_is_what_entered_less_what_left_and_decayed(method, lattice):
    faces = {"x": [{"flux": "0.01*(1 + sin(t/9))*y/Ny"}, "open"], "y": [{"transfer": 0.05, "value": 2}, {"value": 0}]}
    source = {"kind": "point", "center": [5.3, 4.5], "amplitude": 0.2, "start": 10, "stop": 30}
    problem = qt.Problem([24, 10], 0.8, 60, [0.05, 0], "1", boundary=faces, source=source, decay=0.01, lattice=lattice)
    result = qt.simulate(problem, 1e-8, method, probes=[[1, 1]])
    probes, mass = result.probes, 240.0
    for step in range(60):
        mass = mass * math.exp(-0.01) + 0.2 * (10 <= step < 30) - probes.fluxes[step + 1].sum()
    assert abs(result.mass - mass) <= probes.flux_bounds.sum() + math.sqrt(240) * probes.error_bound[-1] < 0.01
    assert result.flux("y", 1) == probes.flux("y", 1)[-1] > 0
    if lattice == "D2Q5":
        assert probes.flux("x", 0)[1:] == pytest.approx(-0.045 * (1 + np.sin(np.arange(60) / 9)), abs=1e-7)


def flux_inlet(x, t, speed, rate):
    """Lindstrom's solution for a column that is fed at unit concentration from time 0 on."""
    width, ahead = 2 * np.sqrt(rate * t), x + speed * t
    hill = np.exp(-(((x - speed * t) / width) ** 2))
    tail = (1 + speed * ahead / rate) * hill * special.erfcx(ahead / width)
    return special.erfc((x - speed * t) / width) / 2 + np.sqrt(speed**2 * t / np.pi / rate) * hill - tail / 2


@pytest.mark.parametrize("method", ["dense", "leap"])
def test_a_pulse_through_a_flux_inlet_converges_at_second_order(method):
    errors = []
    for count in (100, 200, 400):
        faces = {"x": [{"flux": "(1 - sign(t - 0.09999999))/2"}, "open"]}
        problem = qt.Problem([count], 0.8, velocity=[1], diffusivity=0.01, length=1, time=0.3, boundary=faces)
        x, result = (np.arange(count) + 0.5) / count, qt.simulate(problem, 1e-5, method)
        errors.append(np.abs(result.phi.to_numpy() - flux_inlet(x, 0.3, 1, 0.01) + flux_inlet(x, 0.2, 1, 0.01)).max())
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize(("method", "collision"), [("dense", "bgk"), ("dense", "trt"), ("march", "bgk")])
def test_steady_conduction_through_two_layers_to_a_transfer_face_is_exact(method, collision):
    faces, layers = {"x": [{"value": 20}, {"transfer": 5, "value": -4}]}, "1.25 + 0.75*sign(0.4 - x)"
    problem = qt.Problem([5], 2.0, diffusivity=layers, length=1, time=8, boundary=faces, collision=collision)
    result, x, flux = qt.simulate(problem, 1e-8, method), (np.arange(5) + 0.5) / 5, 24 / (0.4 / 2 + 0.6 / 0.5 + 1 / 5)
    assert result.phi.to_numpy() == pytest.approx(
        20 - flux * (np.minimum(x, 0.4) / 2 + np.maximum(x - 0.4, 0) / 0.5), abs=1e-6
    )
    assert result.flux("x", 1) * problem.units.dx / problem.units.dt == pytest.approx(flux, rel=1e-6)
    assert result.certified


def smith_hutton(count):
    """The outlet's values. The inlet shares its face, so it is a row of held nodes below the left half of the grid."""
    dx, cold = 1 / count, 1 - math.tanh(10)
    x, y = "(x - 1)", f"(y - {dx!r})"
    inlet = [
        {
            "kind": "box",
            "lo": [k * dx, 0],
            "hi": [(k + 1) * dx, dx],
            "value": 1 + math.tanh(10 * ((2 * k + 1) * dx - 1)),
        }
        for k in range(count)
    ]
    problem = qt.Problem(
        [2 * count, count + 1],
        2.0,
        collision="trt",
        velocity=[f"2*{y}*(1 - {x}^2)", f"-2*{x}*(1 - {y}^2)"],
        diffusivity=0.1,
        length=2,
        time=4,
        obstacle=inlet,
        boundary={"x": {"value": cold}, "y": ["open", {"value": cold}]},
    )
    phi = qt.simulate(problem, 1e-4).phi.to_numpy()
    return np.interp(np.arange(1, 10) / 10, (np.arange(count) + 0.5) * dx, phi[count:, :2].mean(axis=1))


@pytest.mark.slow
def test_the_smith_hutton_problem_at_a_peclet_number_of_ten():
    """The field has a square root where the inlet meets the outlet, which makes the error there of first order."""
    published = [1.402, 1.146, 0.946, 0.775, 0.621, 0.480, 0.349, 0.227, 0.111]
    coarse, fine = smith_hutton(160), smith_hutton(320)
    assert fine == pytest.approx(published, abs=0.01)
    assert 2 * fine - coarse == pytest.approx(published, abs=0.003)


def test_a_heated_cylinder_holds_its_surface_at_its_value():
    cylinder = {"kind": "sphere", "center": [0.5, 0.5], "radius": 0.2, "value": 3}
    problem = qt.Problem(
        [24, 24], diffusivity=1, length=1, time=2, obstacle=cylinder, boundary={"x": "wall", "y": "wall"}
    )
    result = qt.simulate(problem)
    phi = result.phi.to_numpy()
    assert phi[phi != 0] == pytest.approx(3, abs=1e-4)
    assert (result.phi.min(), result.certified) == (0, True)


@pytest.mark.parametrize("method", ["march", "dense", "leap"])
def test_a_python_velocity_may_take_the_time(method, tmp_path):
    def velocity(x, y, t):
        return np.sin(2 * np.pi * y) * np.cos(3 * t), 0 * x

    case = {"shape": [16, 16], "length": 1, "time": 0.1, "steps": 20, "diffusivity": 0.05, "initial": "sin(2*pi*x)"}
    written = qt.simulate(qt.Problem.from_dict(case | {"velocity": ["sin(2*pi*y)*cos(3*t)", 0]}), method="dense")
    result = qt.simulate(qt.Problem.from_dict(case | {"velocity": velocity}), method=method)
    assert result.distance(written) <= (result.error_bound + 1e-12) * result.reference_norm
    result.save(tmp_path / "run.h5")
    assert not qt.load(tmp_path / "run.h5").problem.steady
    assert result.certified


@pytest.mark.parametrize("first", ["march", "dense"])
@pytest.mark.parametrize("second", ["march", "dense", "leap"])
def test_a_result_is_the_initial_field_of_another_case(first, second, tmp_path):
    problem = qt.Problem([30, 20], 1.0, 6, [0.1, 0], "exp(-(x - 9)^2/9 - (y - 9)^2/20)")
    half = qt.simulate(problem, 1e-10, first)
    half.save(tmp_path / "half.h5")
    whole = qt.simulate(problem.replace(steps=12), method="dense")  # at tau = 1 the field is the whole state
    for entry in (half, half.phi, {"kind": "result", "path": tmp_path / "half.h5"}):
        result = qt.simulate(problem.replace(initial=entry), 1e-8, second)
        assert result.distance(whole) < 2e-8 * whole.reference_norm
    result.save(tmp_path / "second.h5")
    assert qt.simulate(qt.load(tmp_path / "second.h5").problem, method="dense").distance(whole) < 1e-8


def test_a_huge_result_goes_on_as_an_mps():
    first = qt.simulate(qt.example("narrow"))
    second = qt.simulate(first.problem.replace(initial=first, steps=5))
    assert second.mass == pytest.approx(first.mass, rel=1e-5)
    assert second.certified


@pytest.mark.parametrize("method", ["march", "dense"])
def test_drives_and_probes_survive_saving_and_resuming(method, tmp_path):
    case, setup = transport.random_setup(9, 12, 10)
    case["steps"] = 12
    driven_cases.drive(3, case, setup)
    problem, places = qt.Problem.from_dict(case), [[0.25] * len(case["shape"])]
    qt.simulate(problem.with_steps(5), 1e-8, method, probes=places).save(tmp_path / "run.h5")
    resumed, whole = (
        qt.resume(tmp_path / "run.h5", 12, epsilon=1e-6),
        qt.simulate(problem, method="dense", probes=places),
    )
    assert resumed.distance(whole) <= 2e-6 * whole.reference_norm
    assert np.all(resumed.probes.error_bound + whole.probes.error_bound >= abs(resumed.probes.phi - whole.probes.phi).T)
    assert np.all(
        abs(resumed.probes.fluxes - whole.probes.fluxes) <= resumed.probes.flux_bounds + whole.probes.flux_bounds
    )


BASE = {"shape": [16, 8], "tau": 0.8, "steps": 4, "initial": "1"}
VARYING = {key: value for key, value in BASE.items() if key != "tau"}


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (BASE | {"boundary": {"x": {"transfer": 0.1}}}, 'boundary.x has a "transfer" and no "value"'),
        (
            BASE | {"boundary": {"x": {"transfer": -1, "value": 0}}},
            "boundary.x.transfer = -1: expected a number, 0 or more",
        ),
        (BASE | {"boundary": {"x": {"flux": 1, "value": 0}}}, "expected .*flux = 1.0"),
        (BASE | {"boundary": {"x": ["wall", {"flux": "z"}]}}, r'boundary.x\[1\].flux = .*unknown name "z"'),
        (BASE | {"boundary": {"x": {"value": "1/(t - 2)"}}}, "boundary.x.value is NaN or infinite"),
        (BASE | {"boundary": {"x": {"flux": "0,5"}}}, "a comma may mark decimals"),
        (
            BASE | {"source": {"kind": "point", "center": [1, 1], "start": 3, "stop": 2}},
            "stop = 2: it lies before start",
        ),
        (BASE | {"source": {"kind": "point", "center": [1, 1], "start": -1}}, r"source\[0\].start = -1"),
        (BASE | {"initial": {"kind": "point", "center": [1, 1], "start": 1}}, "unknown key 'start' in initial"),
        (BASE | {"initial": "t"}, 'unknown name "t"'),
        (BASE | {"obstacle": {"kind": "box", "lo": [1, 1], "hi": [3, 3], "value": "x"}}, r"obstacle\[0\].value = 'x'"),
        (VARYING | {"diffusivity": "0.1*(x - 3)^2"}, r"diffusivity = 0 at node \[3, 0\]"),
        (VARYING | {"diffusivity": "0.1 + t"}, 'unknown name "t"'),
        (VARYING | {"diffusivity": np.ones((8, 16))}, r"diffusivity is an array of shape \(8, 16\)"),
        (BASE | {"diffusivity": "0.1 + x"}, 'both of "tau" and "diffusivity"'),
        (
            VARYING | {"diffusivity": "0.1 + x/99", "solver": {"method": "dilated"}},
            "does not support a diffusivity that varies",
        ),
        (BASE | {"solver": {"probes": [[16, 1]]}}, r"probes\[0\] = .*outside the grid"),
        (BASE | {"solver": {"probes": [3, 4]}}, r"probes\[0\] = .*expected 2 number"),
        (BASE | {"solver": {"probes": "middle"}}, "expected a list of up to 1000 places"),
        (BASE | {"velocity": ["0.1*sin(t)", 0], "project_velocity": True}, "does not depend on time"),
        (BASE | {"project_velocity": "please"}, "project_velocity = 'please': expected true or false"),
    ],
)
def test_bad_input_is_refused_by_its_key(case, message):
    with pytest.raises(qt.InputError, match=message):
        qt.plan(qt.Problem.from_dict(case))
