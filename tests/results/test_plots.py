import numpy as np
import pytest

import qlbm_tn as qt
from cases import vortex_case


def test_x_runs_across_and_y_up(tmp_path):
    result = qt.simulate(vortex_case().problem)
    field, bond, spent = result.plot(tmp_path / "a.svg").axes[:3]
    (image,) = field.images
    np.testing.assert_allclose(image.get_array(), result.phi.to_numpy().T)
    assert (image.origin, list(image.get_extent())) == ("lower", [-0.5, 31.5, -0.5, 15.5])
    assert bond.lines[0].get_ydata().tolist() == result.history.bond.tolist()
    assert spent.lines[0].get_ydata() == pytest.approx(result.history.error_bound / 1e-6)
    assert b"<svg" in (tmp_path / "a.svg").read_bytes()


def test_a_speck_on_a_huge_grid_is_zoomed_in_on():
    result = qt.simulate(qt.example("narrow"))
    field = result.plot().axes[0]
    assert field.images[0].get_array().sum() == pytest.approx(result.mass, rel=1e-3)
    assert "536,870," in field.get_xlabel()


@pytest.mark.parametrize("shape", [[1], [2**40], [2**30, 2]])
def test_empty_runs_and_odd_grids_can_be_drawn(tmp_path, shape):
    qt.simulate(qt.Problem(shape, 1.0, 0)).plot(tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_physical_case_is_drawn_in_its_own_units_with_its_faces_named():
    ball = {"kind": "sphere", "center": [2.5, 0.5], "radius": 0.2}
    problem = qt.Problem(
        [40, 10], length=4, time=3, diffusivity=0.01, initial="2", obstacle=ball, boundary={"x": ["wall", "open"]}
    )
    figure = qt.simulate(problem, method="dense").plot(streamlines=True)
    field, amount, _ = figure.axes[:3]
    assert list(field.images[0].get_extent()) == pytest.approx([0, 4, 0, 1])
    assert [text.get_text() for text in figure.legends[0].texts] == ["wall (x low)", "open (x high)", "obstacle"]
    times, integrals = amount.lines[0].get_data()
    assert (times[-1], integrals[-1]) == pytest.approx((3, 2 * (4 - np.pi * 0.04)), rel=0.01)
