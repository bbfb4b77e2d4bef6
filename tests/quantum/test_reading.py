"""``measure``: the shots of a Hadamard test."""

import numpy as np
import pytest

import qlbm_tn as qt

ASKED = {
    "point": {"at": [0.3, 0.2]},
    "mean": {"mean": {"x": [0, 0.5]}},
    "moment": {"integral": "x - 0.9"},
    "out": {"flux": "x-"},
    "wall": {"flux": "x+"},
}
PROBLEM = qt.Problem(
    [8, 4], length=[1, 0.5], time=0.1, diffusivity=0.1, initial="2 - x", boundary={"x": [{"value": 0}, "wall"]}
)


@pytest.fixture(scope="module")
def result():
    return qt.simulate(PROBLEM, quantities=ASKED)


@pytest.mark.parametrize("name", ["point", "mean", "moment", "out"])
@pytest.mark.parametrize("shots", [3, 10**6])
def test_the_bound_holds_in_nineteen_of_twenty_and_is_not_idle(result, name, shots):
    reads = [result.measure(name, shots, seed) for seed in range(60)]
    shares = np.array([abs(one.value - result.quantities[name].value) / one.bound for one in reads])
    assert (shares <= 1).mean() >= 0.9 and shares.max() > 0.5
    assert not reads[0].certified and reads[0] == result.measure(name, shots, 0)


def test_a_single_shot_gives_the_norm_of_the_weight_times_that_of_the_start(result):
    start = np.linalg.norm(2 - (np.arange(8) + 0.5) / 8) * 2
    assert abs(result.measure("mean", 1).value) == pytest.approx(start / 4)
    assert abs(result.measure("point", 1).value) == pytest.approx(start * np.hypot(0.1, 0.9) ** 2)
    assert result.measure("wall", 1).value == 0


def test_a_flux_is_the_overlap_that_the_test_takes_it_for(result):
    dx, dt = PROBLEM.units
    came_back = result.population(1).to_numpy()[0].sum()
    assert result.quantities["out"].value == pytest.approx(-2 * came_back * dx**2 / dt)
    assert abs(result.measure("out", 1).value) == pytest.approx(result.reference_norm * 2 * (4 / 6) ** 0.5 * dx**2 / dt)


def test_the_encoding_of_the_paper_pays_for_its_alpha():
    problem = qt.Problem([8], 1.3, 2, [0.1], "1", solver={"quantities": {"mean": {"mean": {}}}})
    tight, paper = (qt.simulate(problem, encoding=name).measure("mean", 1, 0) for name in ("tight", "paper"))
    assert abs(paper.value / tight.value) == pytest.approx(qt.encode(problem, "paper").alpha ** 2)


@pytest.mark.parametrize(
    ("arguments", "named"), [(("mena", 5), "mean"), (("mean", 0), "shots"), (("mean", 5, "a"), "seed")]
)
def test_bad_arguments_are_named(result, arguments, named):
    with pytest.raises(qt.InputError, match=named):
        result.measure(*arguments)
