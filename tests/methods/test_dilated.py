import numpy as np
import pytest

import qlbm_tn as qt
import reference
from cases import random_case, vortex_case

PAPER = qt.example("hill-2d").replace(tau=1.3, steps=30)


def paper_field():
    return reference.field(0.3 * reference.hill(reference.grid([64, 64]), [32, 32], 5), [0.2, 0.2], 1.3, 30)


@pytest.mark.slow
@pytest.mark.devices
def test_the_papers_example_through_the_whole_state():
    result, marched = qt.simulate(PAPER, 1e-7, "dilated"), qt.simulate(PAPER, 1e-10, "march")
    assert np.linalg.norm(result.phi.to_numpy() - paper_field()) <= result.error_bound * result.reference_norm
    assert result.error_bound <= 1e-7
    assert result.total_norm == pytest.approx(1, abs=1e-10)
    assert result.success_probability == pytest.approx(marched.success_probability, abs=1e-10)
    assert result.success_probability == pytest.approx(0.6528236405, abs=1e-10)
    distribution = result.counter_distribution()
    assert distribution.sum() == pytest.approx(1, abs=1e-10)
    assert distribution[31] < 1e-14 < distribution[15]


def test_the_papers_encoding_keeps_a_branch_of_probability_1e_minus_120():
    result = qt.simulate(PAPER, 1e-6, "dilated", encoding="paper")
    assert np.linalg.norm(result.phi.to_numpy() - paper_field()) <= result.error_bound * result.reference_norm
    assert result.log10_success_probability == pytest.approx(-119.8194577, abs=1e-6)
    with pytest.raises(qt.InputError, match="only the flagged branch"):
        result.counter_distribution()


@pytest.mark.parametrize(("velocity", "steps"), [([0.2, 0.2], 63), (reference.VORTEX, 7)], ids=["uniform", "vortex"])
def test_a_huge_grid_agrees_with_the_march(velocity, steps):
    hill = {"kind": "gaussian", "center": [2**19, 0.45 * 2**20], "sigma": 2**20 / 20}
    problem = qt.Problem([2**20] * 2, 1.3, steps, velocity, hill)
    result, marched = qt.simulate(problem, 1e-6, "dilated"), qt.simulate(problem, 1e-9, "march")
    assert result.details["qubits"] == 44 + steps.bit_length()
    assert result.certified
    assert result.distance(marched) <= (result.error_bound + marched.error_bound) * result.reference_norm
    assert result.total_norm == pytest.approx(1, abs=1e-6)
    assert result.details["state_certified"] == (steps == 63)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.devices
def test_the_bound_holds_for_the_flagged_branch(seed):
    case = random_case(seed, most_steps=5)
    epsilon = 10.0 ** -(2 + seed % 5)
    encoding = "paper" if case.problem.tau > 1 else "tight"
    result = qt.simulate(case.problem, epsilon, "dilated", encoding=encoding)
    g = case.populations() / np.sqrt(reference.coefficients(case.phi.shape, case.velocity))
    amplitudes = result.amplitudes()
    assert np.linalg.norm(amplitudes.to_numpy() - g) <= amplitudes.error_bound * result.reference_norm
    assert (
        np.linalg.norm(result.phi.to_numpy() - case.populations().sum(0)) <= result.error_bound * result.reference_norm
    )
    assert result.error_bound <= epsilon


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary": {"y": "wall"}, "velocity": [0.15, 0]},
        {"boundary": {"x": "wall"}, "velocity": ["0.1*sin(pi*(x + 0.5)/Nx)", -0.05]},
        {"boundary": {"x": "wall", "y": "wall"}, "velocity": [0, 0]},
        pytest.param({"boundary": {"x": "wall", "y": "wall"}, "velocity": [0.1, -0.05]}, marks=pytest.mark.slow),
        {"boundary": {"x": "wall"}, "velocity": [0.1], "shape": [16], "initial": "1 + x**2/50"},
    ],
    ids=["channel", "varying", "still box", "flow into the walls", "1D"],
)
def test_walls_give_what_the_dense_method_does_and_what_the_circuit_does(changes):
    problem = qt.Problem([8, 4], 0.8, 5, [0, 0], "1 + x + (y - 1)**2").replace(**changes)
    result, dense = qt.simulate(problem, 1e-7, "dilated"), qt.simulate(problem, 1e-12, "dense")
    assert result.error_bound <= 1e-7
    assert result.distance(dense) <= (result.error_bound + dense.error_bound) * result.reference_norm
    periodic = qt.simulate(problem.replace(boundary={}), 1e-9, "dense")
    assert result.distance(periodic) > 1e-3 * result.reference_norm
    circuit = qt.circuit(problem)
    flagged = qt.run_circuit(circuit, 1e-8).statevector().reshape(circuit.shape)[0, 0]
    assert np.allclose(flagged, result.statevector().reshape(circuit.shape)[0, 0], atol=1e-6)


@pytest.mark.devices
def test_a_dilated_result_is_saved_whole(tmp_path):
    result = qt.simulate(vortex_case((8, 4), steps=3).problem, method="dilated", snapshots=[1])
    result.save(tmp_path / "run.h5")
    loaded = qt.load(tmp_path / "run.h5")
    assert np.array_equal(loaded.statevector(), result.statevector())
    assert (loaded.details, loaded.snapshots[1].mass) == (result.details, result.snapshots[1].mass)


@pytest.mark.parametrize("settings", [{}, {"encoding": "paper"}, {"encoding": "paper", "amplification": "auto"}])
@pytest.mark.devices
def test_zero_steps_and_a_zero_field_simply_work(settings):
    still = qt.simulate(qt.Problem([4], 1.3, 0, [0.1], "x"), method="dilated", **settings)
    assert np.allclose(still.phi.to_numpy(), range(4))
    assert still.success_probability == pytest.approx(1)
    empty = qt.simulate(qt.Problem([4], 1.3, 2, [0.1]), method="dilated", **settings)
    assert (empty.phi.norm(), empty.error_bound) == (0, 0)


@pytest.mark.devices
def test_too_small_a_max_bond_is_an_error_with_a_true_bound():
    with pytest.raises(qt.BudgetError, match="max_bond = 6") as caught:
        qt.simulate(PAPER, 1e-6, "dilated", max_bond=6)
    result = caught.value.result
    assert np.linalg.norm(result.phi.to_numpy() - paper_field()) <= result.error_bound * result.reference_norm


@pytest.mark.parametrize("method", ["dilated", "auto"])
@pytest.mark.parametrize("tau", [0.8, 1.0])
def test_the_papers_encoding_needs_tau_above_one(method, tau):
    with pytest.raises(qt.InputError, match=r'needs tau > 1.*singular.*encoding "tight"'):
        qt.simulate(PAPER.replace(tau=tau), method=method, encoding="paper")


def test_a_rough_flow_on_a_huge_grid_is_refused():
    with pytest.raises(qt.InputError, match="no short Fourier series"):
        qt.simulate(qt.Problem([2**20], 0.8, 1, ["0.1*x/Nx"], "1"), method="dilated")
