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
