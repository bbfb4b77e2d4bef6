import math
import warnings

import numpy as np
import pytest

import qlbm_tn as qt
from known_answers import ACROSS, CASES, COLD, steady
from qlbm_tn.planning.grids import trend
from qlbm_tn.problem.regridding import regridded


def checked(case, asked, **settings):
    return qt.simulate(qt.Problem.from_dict(case), quantities={"q": asked}, grid_check=True, **settings)


@pytest.mark.slow
def test_the_grid_error_covers_the_known_answers():
    with warnings.catch_warnings(action="ignore"):
        found = [(checked(case, asked).quantities["q"], value) for case, asked, value in CASES]
    covered = [abs(one.value - value) <= one.bound + 2 * one.grid_error < 0.5 * abs(value) for one, value in found]
    assert len(covered) == 30 and sum(covered) >= 28
    assert np.median([one.grid_error / abs(one.value - value) for one, value in found]) < 3


def test_the_order_is_measured_and_the_field_has_an_estimate_too():
    case = steady([64], decay=9, boundary={"x": ACROSS["x"]})
    result, x = checked(case, {"flux": "x+"}), (np.arange(64) + 0.5) / 64
    exact = np.sinh(3 - 3 * x) / np.sinh(3)
    assert abs(result.details["grid_orders"]["q"] - 2) < 0.05
    assert 0.3 < result.grid_error / (np.linalg.norm(result.phi.to_numpy() - exact) / np.linalg.norm(exact)) < 5
    plain = qt.simulate(qt.Problem.from_dict(case), quantities={"q": {"flux": "x+"}})
    assert plain.grid_error is None and plain.quantities["q"].grid_error is None
    assert "an estimate" in str(result) and "the grid adds about" in str(result)


def test_a_flux_beside_a_jump_of_the_value_is_said_to_diverge(tmp_path):
    with pytest.warns(qt.AccuracyWarning, match='the quantity "q" diverges'):
        result = checked(steady([64, 64], boundary={"x": COLD, "y": [COLD, {"value": 1}]}), {"flux": "y+"})
    result.save(tmp_path / "run.h5")
    assert qt.load(tmp_path / "run.h5").quantities["q"].grid_error == math.inf
    assert result.summary()["quantities"]["q"]["grid_error"] is None


def test_changes_that_grow_and_alternate_do_not_settle_unless_they_are_noise():
    assert trend(0.1, -0.05, 2, 2, 1e-3).fault == "does not settle"
    assert trend(0.1, -0.05, 2, 2, 1.0).fault is None and trend(0.0, 0.0, 2, 2, 0.0).error == 0
    assert trend(0.03, 0.12, 2, 2, 0.0)[:2] == pytest.approx((0.0125, 2))


def test_a_case_in_nodes_is_the_same_equation_on_a_coarser_grid():
    x, y = np.meshgrid(np.arange(96), np.arange(48), indexing="ij")
    hill = {"kind": "gaussian", "center": [30, 20], "sigma": 8}
    fine = qt.Problem(
        [96, 48],
        0.8,
        640,
        ["0.003*sin(pi*(y + 0.5)/Ny)*(1 + t/640)", lambda x, y: 0 * x],
        [hill, 0.01 * x * np.cos(np.pi * (y + 0.5) / 48)],
        boundary={"x": [{"flux": "0.01*y/Ny"}, {"transfer": 0.01, "value": 2}], "y": "wall"},
        source={"kind": "point", "center": [60, 10], "amplitude": 0.3, "stop": 320},
        decay=1e-3,
    )
    asked = {"a": {"at": [40, 30]}, "b": {"integral": "x^2/Nx"}, "c": {"flux": "x+", "between": {"y": [3.5, 20]}}}
    coarse, moved = regridded(fine, asked | {"d": {"mean": {"x": [50, 70]}}}, [48, 24], 4)
    first = qt.simulate(fine, quantities=asked | {"d": {"mean": {"x": [50, 70]}}}).quantities
    for name, found in qt.simulate(coarse, quantities=moved).quantities.items():
        assert found.value == pytest.approx(first[name].value, rel=5e-3)
    assert (coarse.steps, coarse.tau) == (160, pytest.approx(0.8))


def test_a_shape_without_coarser_grids_is_refused_before_the_run():
    with pytest.raises(qt.InputError, match="divide by 4"):
        qt.plan(qt.Problem([33, 16], 0.8, 10**9, initial="x"), grid_check=True)


def test_a_case_without_a_shape_leaps_on_a_fine_grid():
    case = {"length": [2], "diffusivity": 1, "decay": 9, "steady": True, "boundary": {"x": ACROSS["x"]}}
    result = qt.simulate(qt.Problem(**case), 1e-5, quantities={"q": {"flux": "x+"}}, relative_to="quantities")
    found = result.quantities["q"]
    assert result.problem.shape[0] >= 2**14 and result.problem.magic == 0.25 and found.grid_error < 1e-5 * found.value
    assert abs(found.value - 3 / math.sinh(6)) <= found.bound + 2 * found.grid_error


def test_a_case_without_a_shape_is_refined_on_nodes_as_far_as_the_memory_allows():
    disc = {"kind": "sphere", "center": [0.5, 0.5], "radius": math.sqrt(0.5 / math.pi)}
    problem = qt.Problem(length=[1, 1], diffusivity=1, steady=True, boundary=ACROSS, obstacle=disc)
    settings = {"quantities": {"q": {"flux": "x+"}}, "relative_to": "quantities"}
    result = qt.simulate(problem, 2e-2, **settings)
    assert result.problem.shape[0] > problem.shape[0] and abs(result.quantities["q"].value / 0.32465 - 1) < 2e-2
    with pytest.warns(qt.AccuracyWarning, match="no finer grid could be run. Raise max_memory"):
        assert qt.simulate(problem, 1e-4, max_memory=0.02, **settings).problem.shape[0] <= 256


def test_lengths_without_square_cells_are_moved_with_a_warning_and_a_case_in_nodes_needs_its_shape():
    with pytest.warns(qt.AccuracyWarning, match="cells are square"):
        shape = qt.Problem(length=[math.pi, 1], time=1, diffusivity=1).shape
    assert shape[0] / shape[1] == pytest.approx(math.pi, rel=1e-6)
    with pytest.raises(qt.InputError, match='no "shape"'):
        qt.Problem(tau=0.8, steps=3)
