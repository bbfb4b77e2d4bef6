import numpy as np
import pytest
import scipy.sparse

import gate_reference
import qlbm_tn as qt
import reference
from cases import Case, contract, random_cores, vortex_case
from qlbm_tn.studies import refinement
from qlbm_tn.tensor.time_sites import log_inverse_norm, log_inverse_row


def paper_case(problem):
    hill = problem.initial[0].given
    phi = 0.3 * reference.hill(reference.grid(problem.shape), hill["center"], hill["sigma"])
    return Case(problem, phi, [0.2] * len(problem.shape))


CASES = [*map(paper_case, refinement.settings(1) + refinement.settings(2)), vortex_case()]


def padded_system(step, steps, slots):
    below = [step] * steps + [np.eye(len(step))] * steps + [0 * step] * (slots - 1 - 2 * steps)
    shifted = scipy.sparse.eye(slots * len(step), k=-len(step)) @ scipy.sparse.block_diag([*below, 0 * step])
    return (scipy.sparse.eye(slots * len(step)) - shifted).toarray()


@pytest.mark.parametrize("case", CASES, ids=lambda case: repr(case.problem))
def test_every_step_matches_the_dense_lbm(case):
    result, steps = qt.simulate(case.problem, 1e-6, "linear-system"), case.problem.steps
    assert result.certified
    assert result.error_bound <= 1e-6
    a = reference.coefficients(case.phi.shape, case.velocity)
    f, points, squares = a * case.phi, np.array([[3] * case.phi.ndim, [15, 9][: case.phi.ndim]]), []
    series = result.time_series(points)
    for step in range(steps + 1):
        snapshot, phi = result.at_step(step), f.sum(axis=0)
        allowed = snapshot.error_bound * result.reference_norm
        assert np.linalg.norm(snapshot.phi.to_numpy() - phi) <= allowed <= 1e-6 * result.reference_norm
        assert np.abs(series[step] - phi[tuple(points.T)]).max() <= allowed
        assert abs(result.history.norm[step] - np.linalg.norm(phi)) <= allowed
        squares.append(np.sum(f**2 / a))
        f = reference.one_step(f, a, case.problem.tau)
    assert np.allclose(result.history.mass, case.phi.sum(), 1e-5)
    copies = (steps + 1) * squares[-1]
    assert result.final_copy_probability == pytest.approx(copies / (copies + sum(squares[:-1])), abs=1e-5)


@pytest.mark.parametrize("steps", [0, 1, 3, 4, 5])
@pytest.mark.parametrize(
    "velocity", [[0.2, -0.1], [np.linspace(-0.2, 0.2, 8).reshape(4, 2), 0.1]], ids=["uniform", "varying"]
)
def test_the_mpo_is_the_sparse_matrix_and_obeys_the_lemma(steps, velocity):
    problem = qt.Problem([4, 2], 0.8, steps, velocity, "x + 3*y")
    system, marched = qt.linear_system(problem), qt.simulate(problem)
    step, a = reference.step_matrix((4, 2), velocity, 0.8), reference.coefficients((4, 2), velocity)
    slots, bits = 2**system.time.bits, system.time.bits
    exact = padded_system(step, steps, slots)

    # The sites are x, direction, time from its high bit, y. The MPO steps h, which is g times a diagonal.
    order = np.arange(slots * 40).reshape(4, 5, *[2] * bits, 2).transpose(*range(2, bits + 2), 1, 0, bits + 2).ravel()
    to_h = np.tile((np.sqrt(a).T / marched.state_weights).T.ravel(), slots)
    assert np.abs(system.operator.to_numpy()[np.ix_(order, order)] - to_h[:, None] * exact / to_h).max() < 1e-12
    x, y = reference.grid([4, 2])
    assert np.allclose(
        system.target.to_numpy()[order] / to_h, np.pad((np.sqrt(a) * (x + 3 * y)).ravel(), (0, 40 * slots - 40))
    )

    growth, plain = np.log(marched.step_norm), exact[: 40 * (steps + 1), : 40 * (steps + 1)]
    for matrix, least in (
        (plain, 1 / ((steps + 1) * marched.gamma)),
        (exact, np.exp(-log_inverse_norm(growth, steps))),
    ):
        values = np.linalg.svd(matrix, compute_uv=False)
        assert least - 1e-12 <= values[-1] <= values[0] <= 1 + marched.step_norm
    assert np.linalg.norm(np.linalg.inv(plain)[-40:], 2) <= np.exp(log_inverse_row(growth, steps)) + 1e-12


@pytest.mark.parametrize("steps", [1, 3])
def test_ham_t_and_the_encoding_of_l(steps):
    problem = qt.Problem([2], 0.8, steps, [0.2])
    step, slots = gate_reference.padded_step((2,), [0.2], 0.8), 2 ** (2 * steps).bit_length()
    wanted = [np.kron(np.diag(np.arange(slots) < steps), step), padded_system(step, steps, slots)]
    for encoding, matrix in zip((qt.ham_t(problem), qt.encode_linear_system(problem)), wanted, strict=True):
        assert np.abs(encoding.alpha * gate_reference.contracted_block(encoding) - matrix).max() < 1e-12
        assert np.abs(encoding.to_matrix() - matrix).max() < 1e-12
    assert qt.encode_linear_system(problem).alpha == 3


@pytest.mark.slow
def test_a_thousand_steps_on_4096_squared():
    hill = {"kind": "gaussian", "center": [2048, 1900], "sigma": 4096 / 20}
    problem = qt.Problem([4096] * 2, 0.8, 1000, [0.2, 0.2], hill)
    result, marched = qt.simulate(problem, 1e-5, "linear-system"), qt.simulate(problem, 1e-8, "march", snapshots=[333])
    assert result.certified
    assert result.error_bound <= 1e-5
    for mine, theirs in ((result, marched), (result.at_step(333), marched.snapshots[333])):
        assert mine.distance(theirs) <= (mine.error_bound + theirs.error_bound) * result.reference_norm


@pytest.mark.devices
def test_a_stalled_solve_reports_its_residual_and_a_true_bound():
    case = CASES[-1]
    with pytest.raises(qt.BudgetError, match=r"stalled at a residual of .* Raise max_bond") as caught:
        qt.simulate(case.problem, 1e-6, "linear-system", max_bond=12)
    result = caught.value.result
    error = np.linalg.norm(result.phi.to_numpy() - case.populations().sum(0)) / result.reference_norm
    assert 1e-6 < error <= result.error_bound


@pytest.mark.devices
def test_the_history_is_saved_and_edge_cases_work(tmp_path):
    result = qt.simulate(CASES[0].problem, method="linear-system", snapshots=[7])
    result.save(tmp_path / "run.h5")
    loaded = qt.load(tmp_path / "run.h5")
    assert loaded.at_step(7).distance(result.snapshots[7]) < 1e-13
    with pytest.raises(qt.InputError, match="ends at step 20"):
        loaded.time_series([[0]], [21])
    assert qt.simulate(qt.Problem([8], 0.8, 3), method="linear-system").phi.norm() == 0
    assert np.allclose(qt.simulate(qt.Problem([8], 0.8, 0, None, "x"), method="linear-system").phi[:], range(8))


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("epsilon", [1e-3, 1e-11])
@pytest.mark.devices
def test_the_solver_takes_any_mpo_and_its_residual_is_true(kind, epsilon):
    rng = np.random.default_rng(3)
    noise, target = qt.MPO(random_cores(rng, 9, 3, 2, 2, kind=kind)), qt.MPS(random_cores(rng, 9, 2, 2, kind=kind), 70)
    operator = (qt.MPO.identity([2] * 9) + noise * (0.9 / np.linalg.norm(noise.to_numpy(), 2))) * 1e-9
    solved = qt.solve(operator.to_quimb(), target, epsilon)
    residual = np.linalg.norm(
        contract(operator.cores) @ solved.state.to_numpy() * 2.0**operator.exponent - target.to_numpy()
    )
    assert residual <= solved.residual <= epsilon * target.norm()
    assert solved.residual <= residual + 1e-12 * target.norm() * 8


def test_the_solver_raises_on_a_singular_system():
    shift = qt.BlockEncoding.shift(6).mpo
    with pytest.raises(qt.BudgetError, match="stalled") as caught:
        qt.solve(qt.MPO.identity([2] * 6) - shift, qt.MPS([np.ones((1, 2, 1))] * 6))
    assert caught.value.result.residual >= 8
