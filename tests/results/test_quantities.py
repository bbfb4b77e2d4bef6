import csv
import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

import qlbm_tn as qt
import quantity_cases
from qlbm_tn.cli.main import command

ASKED = {"well": {"at": [0.3]}, "heat": {"flux": "x-"}, "all": {"integral": "1"}, "near": {"mean": {"x": [0, 0.25]}}}
ROD = {"length": 1, "time": 0.5, "diffusivity": 0.01, "boundary": {"x": [{"value": 1}, "wall"]}}
PLATE = {"length": 1, "diffusivity": 1, "steady": True}
PLATE["boundary"] = {"x": {"value": 0}, "y": [{"value": "sin(pi*x)"}, {"value": 0}]}


@pytest.mark.devices
@pytest.mark.parametrize("seed", range(12))
def test_no_bound_fails_on_seeded_cases(seed):
    assert quantity_cases.outcome(seed) == "certified"


def test_a_suddenly_heated_rod_has_its_analytic_numbers_on_a_huge_grid():
    result = qt.simulate(qt.Problem([2**22], **ROD), 1e-4, quantities=ASKED, relative_to="quantities")
    depth = math.sqrt(0.02)
    near = math.erfc(0.25 / depth) - depth * math.expm1(-((0.25 / depth) ** 2)) / math.sqrt(math.pi) / 0.25
    exact = [math.erfc(0.3 / depth), -depth / math.sqrt(math.pi), depth / math.sqrt(math.pi), near]
    for found, value in zip(result.quantities.values(), exact, strict=True):
        assert abs(found.value - value) <= found.bound + 1e-10 and found.relative_bound <= 1e-4 and found.certified
    heat = result.quantities["heat"]
    assert (abs(heat.series[1:] + np.sqrt(0.01 / math.pi / heat.time[1:])) <= heat.bounds[1:] + 1e-9).all()


def test_probes_faces_and_profiles_of_a_huge_plate_have_useful_bounds(tmp_path):
    qt.simulate(qt.Problem([2**20] * 2, **PLATE), 1e-5, probes=[[0.5, 0.25]]).save(tmp_path / "plate.h5")
    result = qt.load(tmp_path / "plate.h5")
    assert (
        abs(result.probes.phi[0, 0] - math.sinh(0.75 * math.pi) / math.sinh(math.pi))
        < result.probes.error_bound[0]
        < 1e-4
    )
    assert result.flux_bound("y", 1) < 1e-3 * result.flux("y", 1)
    parts = result.flux_profile("y-", 7)
    for part, value in zip(parts, np.diff(np.cos(np.pi * np.arange(8) / 7)) / math.tanh(math.pi), strict=True):
        assert abs(part.value - value) <= part.bound + 1e-9 < 1e-3 * abs(value)
    assert parts.plot(tmp_path / "wall.png").axes[0].collections and parts.places[3] == pytest.approx(0.5)


def test_a_point_source_lies_on_a_grid_of_fewer_nodes_than_metres():
    spill = {"kind": "point", "center": [900]}
    problem = qt.Problem([50], length=1000, time=1, diffusivity=1, initial=spill, boundary={"x": "wall"})
    found = qt.simulate(problem, quantities={"x": {"integral": "x"}}).quantities["x"]
    assert found.value == pytest.approx(900)


def test_a_point_in_a_flow_that_changes_has_a_useful_bound():
    wave = qt.Problem([2**18] * 2, length=1, time=1, diffusivity=0.01, velocity=["t", 0], initial="cos(2*pi*x)")
    found = qt.simulate(wave, 1e-6, quantities={"q": {"at": [0.6, 0.2]}}).quantities["q"]
    assert abs(found.value - math.exp(-0.04 * math.pi**2) * math.cos(0.2 * math.pi)) <= found.bound + 1e-7 < 1e-3


@pytest.mark.parametrize("method", ["march", "dense", "leap", "dilated", "linear-system"])
def test_every_method_reads_them_and_so_does_a_snapshot(method):
    problem = qt.Problem([16], 1.2, 3, [0.1], "2 + sin(2*pi*x/Nx)")
    asked = {"p": {"at": [3]}, "mass": {"integral": 1}, "half": {"mean": {"x": [-0.5, 7.5]}}}
    result = qt.simulate(problem, 1e-5, method, quantities=asked, snapshots=[2])
    for state in (result, result.snapshots[2]):
        values = [found.value for found in state.quantities.values()]
        assert values == pytest.approx([state.phi[3], 32, state.phi[:8].mean()], abs=1e-4)


def test_a_wall_lets_nothing_through():
    problem = qt.Problem([16], 0.8, 3, initial="x", boundary={"x": "wall"})
    for method in ("march", "dilated", "dense"):
        found = qt.simulate(problem, method=method, quantities={"q": {"flux": "x+"}}).quantities["q"]
        assert abs(found.value) <= found.bound < 1e-3


def test_a_mean_needs_less_work_than_a_point():
    problem = qt.Problem([2**16], **ROD)
    runs = [
        qt.simulate(problem, 1e-4, quantities={"q": ASKED[name]}, relative_to="quantities") for name in ("near", "well")
    ]
    assert runs[0].details["working_epsilon"] > 10 * runs[1].details["working_epsilon"]


@pytest.mark.parametrize(
    "case", [PLATE | {"shape": [2**12] * 2}, ROD | {"shape": [2**12]}, PLATE | {"shape": [24, 24]}]
)
def test_a_value_near_zero_gets_a_clear_message(case):
    asked = {"odd": {"integral": "cos(pi*x)"}} if "steady" in case else {"odd": {"at": [0.99]}}
    with pytest.raises(qt.BudgetError, match=r'"odd" is .* which may be zero') as raised:
        qt.simulate(qt.Problem.from_dict(case), 1e-3, quantities=asked, relative_to="quantities")
    assert abs(raised.value.result.quantities["odd"].value) < 1e-6


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ([1], "expected a table"),
        ({"": {"at": [1, 1]}}, "has the name"),
        ({"q": {"at": [1, 1], "flux": "x+"}}, "exactly one"),
        ({"q": {"flx": "x+"}}, 'Did you mean "flux"'),
        ({"q": {"at": [1]}}, r"quantities\.q\.at.*2 number"),
        ({"q": {"at": [1, 99]}}, "outside the grid"),
        ({"q": {"flux": "y+"}}, "periodic"),
        ({"q": {"flux": "z+"}}, "not available"),
        ({"q": {"flux": "x+", "between": {"x": [0, 1]}}}, "own axis"),
        ({"q": {"flux": "x+", "between": {"y": [3, 1]}}}, "must lie below"),
        ({"q": {"mean": {"y": [30, 40]}}}, "holds nothing"),
        ({"q": {"mean": {"z": [0, 1]}}}, "only 2"),
        ({"q": {"mean": {"x": [2, 3], "y": [2, 3]}}}, "inside an obstacle"),
        ({"q": {"integral": "1/x"}}, "infinite"),
        ({"q": {"integral": "t"}}, "unknown name"),
        ({}, 'needs the setting "quantities"'),
    ],
)
@pytest.mark.parametrize("method", ["march", "dense"])
def test_a_quantity_that_cannot_be_read_is_refused_by_name(asked, words, method):
    block = {"kind": "box", "lo": [1, 1], "hi": [5, 5]}
    problem = qt.Problem([8, 8], 0.8, 2, initial="1", boundary={"x": "wall"}, obstacle=block)
    with pytest.raises(qt.InputError, match=words):
        qt.simulate(problem, method=method, quantities=asked, relative_to="quantities")


def test_they_are_saved_resumed_summarised_drawn_and_exported(tmp_path):
    problem, asked = qt.Problem([32], **ROD), ASKED | {"=<b>$x^": {"at": [0.1]}}
    whole = qt.simulate(problem, method="dense", quantities=asked, snapshots=[5])
    qt.simulate(problem.with_steps(9), method="dense", quantities=asked, snapshots=[5]).save(tmp_path / "part.h5")
    result = qt.resume(tmp_path / "part.h5", problem.steps)
    for name, found in result.quantities.items():
        assert found.series == pytest.approx(whole.quantities[name].series, abs=1e-13)
        assert result.snapshots[5].quantities[name].value == found.series[5]
    assert str(result).startswith("well ") and "<b>$" not in result._repr_html_()
    assert "<img" in result.quantities["heat"]._repr_html_() and result.quantities["well"].plot().axes[0].collections
    result.export(tmp_path / "series.csv")
    *_, last = csv.DictReader((tmp_path / "series.csv").read_text().splitlines())
    assert float(last["heat.value"]) == result.quantities["heat"].value and "'=<b>$x^.bound" in last


def test_the_command_line_and_a_sweep_report_them(tmp_path):
    case = ROD | {"shape": [32], "solver": {"quantities": {"heat": ASKED["heat"], "=well": ASKED["well"]}}}
    (tmp_path / "rod.json").write_text(json.dumps(case))
    printed = CliRunner().invoke(command, ["run", str(tmp_path / "rod.json"), "--json", "--quiet", "--grid-check"])
    heat = json.loads(printed.stdout)["quantities"]["heat"]
    assert heat["value"] == pytest.approx(-math.sqrt(0.02 / math.pi), abs=2 * heat["grid_error"]) and heat["certified"]
    first = qt.sweep(case, {"size": [32]}, tmp_path / "table.csv").rows
    assert first[0]["heat.value"] == heat["value"] and first[0]["=well.grid_error"] is None
    assert qt.sweep(case, {"size": [32]}, tmp_path / "table.csv", callback=pytest.fail).rows[0]["=well.value"] > 0


def test_fields_add_subtract_and_scale():
    problem = qt.Problem([12, 8], 0.8, 2, initial="x + y^2", obstacle={"kind": "box", "lo": [1, 1], "hi": [3, 3]})
    a, b = (qt.simulate(problem, method=method).phi for method in ("march", "dense"))
    for found in (a + 2 * a - a / 2, 2.5 * b, b * 3 - a * 0.5):
        assert isinstance(found, qt.Field) and found.to_numpy() == pytest.approx(2.5 * b.to_numpy(), abs=1e-3)
    with pytest.raises(qt.InputError, match="shapes"):
        a - qt.simulate(qt.example("hill-1d")).phi
