"""Runs that are right for the lattice, and must not be wrong for the user without a word."""

import math
import re
import warnings

import pytest

import qlbm_tn as qt

X, Y = "(x/Lx)", "(y/Ly)"
BOX = {"shape": [20, 20], "length": 0.1, "time": 0.5, "diffusivity": 1e-3, "initial": "300"}
BOX["velocity"] = [f"16*{X}^2*(1 - {X})^2*(3*{Y}^2 - 2*{Y})", f"-32*{X}*(1 - {X})*(1 - 2*{X})*{Y}^2*({Y} - 1)"]
BOX["boundary"] = {"x": "wall", "y": "wall"}
COLUMN = {"shape": [64], "length": 10, "time": 2e4, "diffusivity": 0.01, "velocity": [-0.005], "initial": "1"}
COLUMN["boundary"] = {"x": "wall"}
WIND = {"shape": [40, 20], "length": [2, 1], "time": 0.3, "diffusivity": 0.02, "velocity": [1, 0], "initial": "1"}
WIND |= {"boundary": {"x": [{"value": 1}, "open"], "y": "wall"}, "project_velocity": True}
WIND["obstacle"] = {"kind": "sphere", "center": [0.6, 0.5], "radius": 0.3}


def run(case, **settings):
    """The result, and all that was said."""
    with warnings.catch_warnings(record=True, action="always") as said:
        result = qt.simulate(qt.Problem.from_dict(case), **settings)
    return result, " ".join(str(one.message) for one in said)


@pytest.mark.parametrize(
    ("entry", "integral"),
    [
        ({"kind": "gaussian", "center": [5.5, 5.5], "sigma": 0.2}, 0.08 * math.pi),
        ({"kind": "gaussian", "center": [5, 5], "sigma": 0.2}, 0.08 * math.pi),
        ({"kind": "box", "lo": [5.3, 5.3], "hi": [5.7, 5.7]}, 0.16),
        ({"kind": "sphere", "center": [5.5, 5.5], "radius": 0.3}, 0.09 * math.pi),
    ],
)
def test_a_shape_below_the_size_of_a_cell_is_warned_of_with_its_factor(entry, integral):
    case = {"shape": [16, 16], "length": 16, "time": 1, "diffusivity": 0.1, "source": entry}
    result, said = run(case)
    assert float(re.search(r"hold (\S+) times its integral", said)[1]) == pytest.approx(
        result.mass / integral, rel=0.01
    )
    remedied, said = run(case | {"source": {"kind": "point", "center": [5.2, 5.5], "amplitude": integral}})
    assert (remedied.mass, said) == (pytest.approx(integral), "")


def test_a_level_field_that_drifts_is_warned_of_with_the_size_and_the_remedy_keeps_it_level():
    result, said = run(BOX)
    drift = abs(result.phi.to_numpy() - 300).max() / 3
    assert float(re.search(r"drift by (\S+)%.*set project_velocity = true", said)[1]) == pytest.approx(drift, rel=0.02)
    result, said = run(BOX | {"project_velocity": True})
    assert (result.phi.to_numpy(), said) == (pytest.approx(300, abs=0.002), "")


@pytest.mark.parametrize("nodes", [64, 2**22])
def test_a_flow_into_a_wall_is_given_its_size_on_any_grid(nodes):
    with pytest.warns(qt.AccuracyWarning, match=r"drift by (about )?[3-5]\.\d times its value"):
        qt.plan(qt.Problem.from_dict(COLUMN | {"shape": [nodes]}), method="leap")


def test_particles_settle_certified_and_nobody_is_told_to_project_them_away():
    result, said = run(COLUMN)
    assert result.certified and result.phi.to_numpy()[0] == pytest.approx(4.841, rel=1e-3)
    assert "project_velocity" not in said
    assert "taken most of the flow away" in run(COLUMN | {"project_velocity": True})[1]


def test_a_time_step_of_our_own_suits_the_projected_flow_and_a_gust():
    gust = WIND | {"velocity": ["1 + 2.5*exp(-((t - 0.1007)/0.0015)^2)", 0], "obstacle": None, "project_velocity": None}
    for case in (WIND, gust):
        with warnings.catch_warnings(action="error"):
            assert 0.1 < qt.Problem.from_dict(case).regime.mach <= 0.3


def test_refusals_quote_what_was_typed_and_their_remedies_work():
    with pytest.raises(qt.InputError, match=r"decay = -0\.1:"):
        qt.Problem.from_dict(COLUMN | {"decay": -0.1})
    with pytest.raises(qt.InputError, match=r"velocity\[0\] = -0\.005 .* time step of 2000") as refusal:
        qt.Problem.from_dict(COLUMN | {"steps": 10})
    steps = int(re.search(r"steps = (\d+)", str(refusal.value))[1])
    with pytest.warns(qt.AccuracyWarning, match="tau is"):
        assert qt.Problem.from_dict(COLUMN | {"steps": steps}).regime.mach < 0.3


def test_a_channel_over_a_wall_that_conducts_far_better_is_certified_or_refused_by_its_plan():
    case = {"shape": [80, 24], "length": [0.02, 0.006], "time": 20, "diffusivity": "1.4e-7*(69 - 68*sign(y - 0.002))"}
    case["velocity"] = ["500*max(0, (y - 0.002)*(0.006 - y))", 0]
    case["boundary"] = {"x": [{"value": 0}, "open"], "y": [{"flux": 1e-3}, "wall"]}
    result, said = run(case)
    assert (result.certified, said) == (True, "")
    with pytest.raises(qt.InputError, match="below what float64 can certify"):
        qt.plan(qt.Problem.from_dict(case), epsilon=1e-11, method="dense")


def test_a_held_disc_that_is_too_large_for_an_mps_is_refused_in_those_words():
    disc = {"kind": "sphere", "center": [2000, 4096], "radius": 500, "value": 1}
    problem = qt.Problem([8192, 8192], 0.8, 1000, ["0.02*y/Ny", 0], obstacle=disc)
    with pytest.raises(qt.InputError, match=r"obstacle with a value is too long for an MPS.*max_memory"):
        qt.plan(problem)
