import re
import warnings

import numpy as np
import pytest

import qlbm_tn as qt

WIND = {
    "shape": [128, 64],
    "tau": 0.56,
    "steps": 1500,
    "velocity": [0.05, 0],
    "initial": "1",
    "boundary": {"x": [{"value": 1}, "open"], "y": "wall"},
    "obstacle": {"kind": "sphere", "center": [40, 31.5], "radius": 8},
}


def fluid_values(case):
    phi = qt.simulate(qt.Problem.from_dict(case), method="dense").phi.to_numpy()
    return phi[phi != 0]


@pytest.mark.filterwarnings("ignore:the result is not certified")
def test_a_wind_on_a_cylinder_is_warned_of_and_a_projection_keeps_a_level_field_level():
    with pytest.warns(qt.AccuracyWarning, match="runs into an obstacle.*project_velocity"):
        assert fluid_values(WIND).max() > 10
    with warnings.catch_warnings(record=True) as caught:
        assert fluid_values(WIND | {"project_velocity": True, "tau": 1.0}) == pytest.approx(1, abs=0.01)
    assert not caught


@pytest.mark.parametrize("tau", [0.56, 0.8, 2.0])
@pytest.mark.slow
def test_a_projected_wind_is_level_and_certified_at_any_tau(tau):
    with warnings.catch_warnings(action="error"):
        result = qt.simulate(qt.Problem.from_dict(WIND | {"project_velocity": True, "tau": tau}))
    phi = result.phi.to_numpy()
    assert result.certified and phi[phi != 0] == pytest.approx(1, abs=3e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"lattice": "D2Q9"},
        {"collision": "trt", "magic": 1 / 12},
        {"tau": None, "diffusivity": "0.03 + 0.2*y/Ny"},
        {"boundary": {"x": [{"transfer": 0.2, "value": 1}, "outflow"], "y": ["wall", {"value": 1}]}},
        {"boundary": None},
        {"obstacle": {"kind": "sphere", "center": [9, 8], "radius": 3, "value": 1}},
    ],
    ids=str,
)
def test_a_level_field_is_the_steady_state_of_a_projected_flow_in_every_scheme(changes):
    small = {
        "shape": [24, 16],
        "tau": 0.7,
        "steps": 4000,
        "obstacle": {"kind": "sphere", "center": [9, 8], "radius": 3},
    }
    assert fluid_values(WIND | small | changes | {"project_velocity": True}) == pytest.approx(1, abs=2e-5)


@pytest.mark.parametrize("shape", [(12, 9), (6, 5, 7)])
def test_a_projection_leaves_no_divergence_and_is_redone_for_a_new_obstacle(shape):
    rng = np.random.default_rng(0)
    given = 0.03 * rng.standard_normal((len(shape), *shape))
    problem = qt.Problem(shape, 1.0, 1, given, "1", boundary={"x": "wall"}, project_velocity=True)
    for case in (problem, problem.replace(obstacle=1.0 * (rng.random(shape) < 0.2))):
        phi = qt.simulate(case, method="dense").phi.to_numpy()
        assert phi[phi != 0] == pytest.approx(1, abs=1e-9)


def test_a_flow_without_divergence_is_left_as_it_is_and_none_leaks_through_a_heated_wall():
    faces, parabola = {"x": [{"value": 0}, "open"], "y": {"value": 1}}, "0.2*(y + 0.5)/Ny*(1 - (y + 0.5)/Ny)"
    plain = qt.Problem([20, 10], 0.8, 1, [parabola, 0], boundary=faces)
    along, across = (source.given for source in plain.replace(project_velocity=True).velocity)
    assert along == pytest.approx(plain.velocity[0].at(np.indices((20, 10))), abs=1e-10)
    assert across == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("velocity", "boundary", "message"),
    [
        ([0.05, 0], {"x": "wall"}, "runs into the wall at the low face of x.*Do not set project_velocity"),
        ([0, "0.05*sin(t)"], {"y": [{"value": 1}, "wall"]}, "runs into the wall at the high face of y"),
        ([0, 0], {"x": [{"value": 1}, "outflow"]}, 'almost nothing flows through "outflow".*"open".*project_velocity'),
    ],
)
def test_a_flow_that_does_not_suit_a_face_is_warned_of(velocity, boundary, message):
    with pytest.warns(qt.AccuracyWarning) as caught:
        qt.plan(qt.Problem([20, 20], 0.8, 10, velocity, "1", boundary=boundary))
    assert any(re.search(message, str(one.message)) for one in caught)


@pytest.mark.parametrize("name", qt.example_names())
def test_no_example_is_warned_of(name):
    with warnings.catch_warnings(action="error"):
        assert qt.plan(qt.example(name)).seconds > 0
