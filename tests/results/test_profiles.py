"""The flux through parts of a face."""

import numpy as np
import pytest

import qlbm_tn as qt
import transport
from driven_cases import formula

CASE = {"shape": [21, 10], "tau": 0.7, "steps": 40, "velocity": ["0.04*y/Ny", 0], "source": "1e-2*x/Nx", "decay": 0.01}
CASE["boundary"] = {"x": [{"value": 0.3}, "open"], "y": [{"value": "sin(x/7 + t/9)"}, "wall"]}


@pytest.mark.devices
@pytest.mark.parametrize("method", ["march", "leap", "dense"])
def test_each_part_matches_the_populations_that_cross_it(tmp_path, method):
    shape, (x, y) = CASE["shape"], np.indices(CASE["shape"])
    faces = [(0.3, "open"), (transport.Given("value", formula("sin(x/7 + t/9)", shape)), "wall")]
    setup = transport.Setup("D2Q5", 0.0 * x, 0.7, lambda t: [0.004 * y, 0], faces, source=1e-2 * x / 21, decay=0.01)
    after = setup.populations(40)
    exact = {"y-": setup.star[4, :, 0] - after[3, :, 0], "x+": setup.star[1, -1] - after[2, -1]}
    qt.simulate(qt.Problem.from_dict(CASE), 1e-8, method).save(tmp_path / "run.h5")
    for face, parts in (("y-", 21), ("y-", 4), ("x+", 3), ("x+", 1)):
        wanted = np.repeat(exact[face], parts).reshape(parts, -1).sum(axis=1) / parts
        for found, value in zip(qt.load(tmp_path / "run.h5").flux_profile(face, parts), wanted, strict=True):
            assert found.certified and abs(found.value - value) <= found.bound < 1e-5


def test_the_wall_gradient_of_a_huge_leap_comes_out_in_physical_units():
    faces = {"x": "wall", "y": [{"value": "1 + cos(pi*x/2)"}, {"value": 0}]}
    plate = qt.Problem([2**21, 2**20], length=[2, 1], time=60, diffusivity=0.1, boundary=faces)
    edges = np.linspace(0, 2, 9)
    exact = -0.1 * (np.diff(edges) + np.diff(np.sin(np.pi * edges / 2)) / np.tanh(np.pi / 2))
    assert [part.value for part in qt.simulate(plate).flux_profile("y-", 8)] == pytest.approx(exact, abs=1e-5)


def test_what_has_no_profile_is_refused_by_name():
    result = qt.simulate(qt.Problem([8, 6], 0.8, 0, initial="1", boundary={"y": "wall"}))
    assert [part.value for part in result.flux_profile("y+", 2)] == [0, 0]
    for face, parts, message in (("x-", 2, "periodic"), ("y", 2, "face"), ("y-", 9, "up to 8"), ("y-", 0, "parts")):
        with pytest.raises(qt.InputError, match=message):
            result.flux_profile(face, parts)
    with pytest.raises(qt.InputError, match="two axes"):
        qt.simulate(qt.example("hill-1d")).flux_profile("x-", 1)
