"""Steady states against a direct solve, against known answers, and as results like any other."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

import qlbm_tn as qt
import steady_cases
from qlbm_tn.cli.main import command

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")

HELD = {"x": [{"value": 1}, {"value": 0}], "y": "wall"}
PLATE = {"shape": [24, 12], "tau": 0.8, "boundary": HELD, "steady": True}
# These seeds have a pore that a flux fills for ever, or that only an open face reaches.
WITHOUT_ONE_STATE = {1, 41}


def assert_within_bound(result, setup, epsilon):
    f = steady_cases.exact_state(setup)
    error = np.linalg.norm(result.amplitudes().to_numpy() - f / np.sqrt(setup.coefficients(0)).astype(float))
    assert error / np.linalg.norm(f.sum(axis=0)) <= result.error_bound <= epsilon
    assert result.reference_norm <= np.linalg.norm(f.sum(axis=0)) and result.relative_error_bound <= result.error_bound
    after = setup.step(f, 0)
    for axis, pair in enumerate(setup.faces):
        for side in (0, 1) if pair[0] != "periodic" else ():
            assert abs(result.flux("xyz"[axis], side) - setup.flux(after, axis, side)) <= result.flux_bound(
                "xyz"[axis], side
            )


@pytest.mark.devices
@pytest.mark.parametrize("seed", sorted(set(range(44)) - WITHOUT_ONE_STATE))
def test_the_bound_on_nodes_holds(seed):
    problem, setup = steady_cases.random_case(seed)
    result = qt.simulate(problem, epsilon := 10.0 ** -(2 + seed % 3 * 2), "dense")
    assert result.certified
    assert_within_bound(result, setup, epsilon)


@pytest.mark.devices
@pytest.mark.parametrize("seed", range(18))
def test_the_bound_on_bases_holds(seed):
    problem, setup = steady_cases.random_case(seed, smooth=True)
    result = qt.simulate(problem, epsilon := 10.0 ** -(2 + seed % 3 * 2), "leap")
    assert result.certified and result.details["route"] == "bases"
    assert_within_bound(result, setup, epsilon)


@pytest.mark.parametrize("method", ["dense", "leap"])
@pytest.mark.parametrize("epsilon", [0.3, 1e-5])
def test_a_cell_that_nearly_traps_its_source(method, epsilon):
    x, y = "pi*(x + 0.5)/Nx", "pi*(y + 0.5)/Ny"
    case = {"shape": [48, 48], "tau": 0.8, "velocity": [f"0.02*sin({x})*cos({y})", f"-0.02*cos({x})*sin({y})"]}
    case |= {
        "source": f"sin({x})^8*sin({y})^8",
        "boundary": {"x": [{"transfer": 3e-4, "value": 0}, "wall"], "y": "wall"},
    }
    problem, setup = steady_cases.built(case)
    assert_within_bound(qt.simulate(problem, epsilon, method), setup, epsilon)


def test_a_flow_into_a_dead_end_is_certified_on_nodes_and_says_so_on_bases():
    problem, setup = steady_cases.built(
        {"shape": [100], "tau": 0.8, "velocity": ["0.01"], "boundary": {"x": [{"value": 1}, "wall"]}}
    )
    result = qt.simulate(problem, 1e-4)
    assert (result.method, result.certified, result.phi.to_numpy()[-1] > 1e4) == ("dense", True, True)
    assert_within_bound(result, setup, 1e-4)
    assert not qt.simulate(problem, 1e-4, "leap").certified


def test_each_sealed_pore_keeps_its_own_mass():
    solid = np.zeros((12, 9))
    solid[[3, 8]] = 1
    phi = qt.simulate(
        qt.Problem([12, 9], 0.7, initial="x + y", obstacle=solid, boundary=HELD, steady=True)
    ).phi.to_numpy()
    assert phi[[0, 2, 4, 7, 9]] == pytest.approx(np.repeat([[1], [1], [9.5], [9.5], [0]], 9, axis=1), abs=1e-8)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_fin_on_a_huge_grid_has_the_profile_of_the_textbook(axes):
    faces = {"x": [{"value": 1}, "wall"], "y": "periodic", "z": "wall"}
    fin = qt.Problem(
        [2**22] * axes, length=1, diffusivity=0.25, decay=1, boundary=dict([*faces.items()][:axes]), steady=True
    )
    result = qt.simulate(fin, probes=[[0.3] * axes])
    assert (result.method, result.certified, fin.magic) == ("leap", True, 0.25)
    assert result.probes.phi[0, 0] == pytest.approx(math.cosh(1.4) / math.cosh(2), rel=1e-6)


def test_a_closed_box_on_a_huge_grid_keeps_its_mass_under_inputs_that_balance():
    box = {"shape": [2**20, 2**19], "length": [2, 1], "diffusivity": 1, "initial": "3*x", "source": "1"}
    box |= {"boundary": {"x": [{"flux": -2}, "wall"], "y": "wall"}, "steady": True}
    result = qt.simulate(qt.Problem.from_dict(box), probes=[[1.5, 0.2]])
    assert result.certified and result.probes.phi[0, 0] == pytest.approx(3 + 2 / 3 - 0.5**2 / 2, rel=1e-6)


@pytest.mark.slow
def test_two_streams_mix_as_finite_elements_say():
    faces = {"x": [{"value": "(1 + sign(y - 0.5))/2"}, "open"], "y": "wall"}
    mixer = qt.Problem(
        [2**20, 2**16], length=[16, 1], diffusivity=1e-3, velocity=["6*y*(1 - y)", 0], boundary=faces, steady=True
    )
    result = qt.simulate(mixer, 1e-5, probes=[[8, 0.6], [15, 0.25]])
    assert result.certified and result.probes.phi[0] == pytest.approx([0.82914, 0.05023], abs=1e-5)


@pytest.mark.parametrize("method", ["dense", "leap"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": {"x": "wall"}, "source": "1"}, "no steady state: nothing leaves the grid.* add mass"),
        ({"boundary": {"x": [{"flux": -0.1}, "wall"]}}, "no steady state.* remove mass"),
        ({"boundary": {"x": "open"}, "velocity": [0.01, 0]}, "many steady states"),
        ({"boundary": {"x": "outflow"}}, "many steady states"),
        ({"steps": 5}, 'no "steps" and no "time"'),
        ({"source": "sin(t)"}, r"source\[0\] depends on time"),
        ({"source": {"kind": "expression", "expression": "1", "stop": 4}}, "depends on time"),
        ({"velocity": ["0.01*cos(t)", 0]}, "depends on time"),
        ({"boundary": {"x": {"value": "t"}}}, "depends on time"),
        ({"solver": {"snapshots": [1]}}, "no steps to keep"),
    ],
)
def test_a_case_without_one_steady_state_is_refused_with_the_reason(changes, message, method):
    with pytest.raises(qt.InputError, match=message):
        qt.simulate(qt.Problem.from_dict(PLATE | changes), method=method)


def test_what_cannot_solve_it_or_cannot_fit_is_refused():
    plate, disc = qt.Problem.from_dict(PLATE), {"kind": "sphere", "center": [9, 6], "radius": 2}
    for call in (
        lambda: qt.simulate(plate, method="march"),
        lambda: qt.circuit(plate),
        lambda: qt.resume(qt.simulate(plate)),
    ):
        with pytest.raises(qt.InputError, match="steady state"):
            call()
    with pytest.raises(qt.InputError, match=r'an obstacle\. Use "dense"'):
        qt.plan(plate.replace(obstacle=disc), method="leap")
    with pytest.raises(qt.InputError, match=r"nodes need about .* GiB, with max_memory = 0\.1"):
        qt.plan(plate.replace(shape=[1000, 1000], obstacle=disc), max_memory=0.1)
    fading = plate.replace(shape=[2**20] * 2, decay=1e-5)
    with pytest.raises(qt.BudgetError, match=r"max_memory = 0\.006") as caught:
        qt.simulate(fading, 1e-9, "leap", max_memory=0.006)
    assert caught.value.result.error_bound > 1e-9


@pytest.mark.parametrize("method", ["dense", "leap"])
def test_a_steady_result_is_read_drawn_saved_and_run_on_from(tmp_path, method, capsys):
    entries, problem = [], qt.Problem.from_dict(PLATE | {"collision": "bgk"})
    result = qt.simulate(problem, method=method, progress=True, callback=entries.append)
    assert "100%" in capsys.readouterr().err and 0 <= entries[0].fraction <= entries[-2].fraction <= 1
    assert result.phi.to_numpy()[:, 3] == pytest.approx(1 - (np.arange(24) + 0.5) / 24, abs=1e-5)
    assert "steady state" in str(result) and json.dumps(result.summary(), allow_nan=False)
    result.plot(tmp_path / "plate.png")
    result.export(tmp_path / "plate.nc")
    result.save(tmp_path / "plate.h5")
    loaded = qt.load(tmp_path / "plate.h5")
    assert (loaded.problem.steady_state, loaded.problem.magic, loaded.distance(result)) == (
        True,
        None,
        pytest.approx(0, abs=1e-12),
    )
    assert sum(part.value for part in loaded.flux_profile("x+", 3)) == pytest.approx(0.1 * 12 / 24, rel=1e-5)
    later = qt.simulate(problem.replace(steps=3000, initial=loaded))
    assert not later.problem.steady_state and later.distance(result) < 1e-4


def test_nothing_that_enters_gives_zero():
    for method in ("dense", "leap"):
        result = qt.simulate(qt.Problem([50, 40], 0.8, initial="1", decay=0.01, steady=True), method=method)
        assert (result.phi.norm(), result.error_bound, result.certified) == (0, 0, True)


def test_the_command_runs_and_sweeps_a_steady_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plate.json").write_text(json.dumps(PLATE))
    done = CliRunner().invoke(command, ["run", "plate.json", "--json", "--quiet", "--out", "plate.h5"])
    assert json.loads(done.stdout)["steady"] and [path.name for path in tmp_path.glob("*.h5")] == ["plate.h5"]
    assert [row["mass"] for row in qt.sweep("plate.json", {"size": [8, 16]}).rows] == pytest.approx([32, 128], rel=1e-5)
