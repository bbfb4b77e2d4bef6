import numpy as np
import pytest

import qlbm_tn as qt
import reference
from cases import random_case, vortex_case
from qlbm_tn.studies import refinement

pytestmark = pytest.mark.devices

# dimensions, tau, steps, max phi, |phi| / |phi(0)|, relative distance to the analytic hill
PAPER = [
    (1, 0.8, 20, 0.2976180401, 0.9960232901, 7.330e-04),
    (1, 0.8, 40, 0.2953516832, 0.9922247411, 1.643e-03),
    (1, 1.0, 20, 0.2961636148, 0.9935855646, 1.502e-03),
    (1, 1.0, 40, 0.2924707469, 0.9873717229, 2.945e-03),
    (1, 1.3, 20, 0.2940815948, 0.9900813264, 2.803e-03),
    (1, 1.3, 40, 0.2883649562, 0.9804057121, 4.993e-03),
    (2, 0.8, 10, 0.2792068762, 0.9648050615, 5.985e-03),
    (2, 0.8, 30, 0.2468055929, 0.9071946766, 1.873e-02),
    (2, 1.0, 10, 0.2684567602, 0.9460294199, 1.247e-02),
    (2, 1.0, 30, 0.2219174535, 0.8601942090, 3.108e-02),
    (2, 1.3, 10, 0.2546621704, 0.9212979475, 2.397e-02),
    (2, 1.3, 30, 0.1933880693, 0.8028255571, 4.807e-02),
]


def true_error(result, expected):
    return np.linalg.norm(result.phi.to_numpy() - expected) / result.reference_norm


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize(("dimensions", "tau", "steps", "peak", "ratio", "distance"), PAPER)
def test_the_papers_twelve_settings(method, dimensions, tau, steps, peak, ratio, distance):
    (problem,) = [one for one in refinement.settings(dimensions) if (one.tau, one.steps) == (tau, steps)]
    result, analytic = qt.simulate(problem, 1e-9, method), qt.gauss_hill(problem)
    assert result.phi.to_numpy().max() == pytest.approx(peak, abs=1e-8)
    assert result.phi.norm() / result.reference_norm == pytest.approx(ratio, abs=1e-8)
    assert f"{result.distance(analytic) / analytic.norm():.3e}" == f"{distance:.3e}"


@pytest.mark.slow
def test_true_error_is_within_the_bound_and_the_bound_within_epsilon():
    looseness = []
    for seed in range(180):
        case, epsilon = random_case(seed), 10.0 ** -(2 + seed % 9)
        result, f = qt.simulate(case.problem, epsilon, "march"), case.populations()
        error = true_error(result, f.sum(axis=0))
        assert error <= result.error_bound <= epsilon, seed
        assert result.certified
        assert result.reference_norm == pytest.approx(np.linalg.norm(case.phi), rel=1e-9)
        allowed = result.error_bound * result.reference_norm
        assert np.linalg.norm([result.population(i).to_numpy() for i in range(len(f))] - f) <= allowed, seed
        if case.problem.tau > 1:
            psi = reference.scaled_state(f, case.velocity, case.problem.tau)
            assert np.linalg.norm(result.psi().to_numpy() - psi) <= allowed, seed
        if result.history.dropped_norm.sum() > result.error_bound / 2:
            looseness.append(result.error_bound / error)
    print(f"truncation bites in {len(looseness)} cases; median bound / error = {np.median(looseness):.1f}")
    assert len(looseness) > 100
    assert np.median(looseness) <= 100


@pytest.mark.parametrize("seed", range(12))
def test_rounding_alone_stays_far_below_its_allowance(seed):
    case = random_case(1000 + seed)
    with pytest.raises(qt.InputError, match="float64"):
        qt.simulate(case.problem, 1e-14)
    result = qt.simulate(case.problem, 2e-11)
    allowance = result.error_bound - result.history.dropped_norm.sum() * result.tight_gamma
    dropped = result.error_bound - allowance
    assert true_error(result, case.populations().sum(axis=0)) <= dropped + abs(allowance) / 10


@pytest.mark.parametrize("center", [(2**29, 2**29), (2**29, 3 * 2**27)], ids=["middle", "in the stream"])
@pytest.mark.parametrize("flow", ["uniform", "vortex"])
def test_a_narrow_hill_on_a_huge_grid_matches_its_light_cone(flow, center):
    shape, steps, reach = (2**30, 2**30), 200, 256
    given = [0.2, -0.1] if flow == "uniform" else reference.VORTEX
    result = qt.simulate(
        qt.Problem(shape, 0.8, steps, given, {"kind": "gaussian", "center": center, "sigma": 5}), 1e-8, "march"
    )
    # The hill is below 1e-27 past 56 nodes, and nothing travels further than one node a step.
    nodes = reference.grid([2 * reach] * 2, [c - reach for c in center])
    velocity = given if flow == "uniform" else reference.vortex(*nodes, shape)
    expected = reference.field(reference.hill(nodes, center, 5), velocity, 0.8, steps)
    window = tuple(slice(c - reach, c + reach) for c in center)
    inside = result.phi[window]
    assert np.linalg.norm(inside - expected) / result.reference_norm <= result.error_bound <= 1e-8
    assert result.certified
    assert result.phi.norm() == pytest.approx(np.linalg.norm(inside), rel=1e-12)
    offsets = np.arange(-reach, reach)
    mean = [np.average(offsets, weights=expected.sum(axis=other)) for other in (1, 0)]
    spread = [np.average((offsets - mean[1 - other]) ** 2, weights=expected.sum(axis=other)) for other in (1, 0)]
    assert result.phi.centroid() - center == pytest.approx(mean, abs=1e-5)
    assert result.phi.variance() == pytest.approx(spread, rel=1e-6)


def test_a_wave_on_the_largest_grid_evolves_as_its_fourier_mode():
    length, steps, tau, modes = 2**40, 50, 0.7, (2**36 + 1, 3 * 2**35)
    problem = qt.Problem([length] * 2, tau, steps, [0.2, -0.1], f"cos(2*pi*({modes[0]}*x/Nx + {modes[1]}*y/Ny))")
    a = reference.coefficients((1, 1), [0.2, -0.1])[:, 0, 0]
    phases = np.exp(-2j * np.pi * np.array(reference.MOVES[2]) @ modes / length)
    gain = (np.linalg.matrix_power(phases[:, None] * ((1 - 1 / tau) * np.eye(5) + a[:, None] / tau), steps) @ a).sum()
    nodes = np.random.default_rng(0).integers(length, size=(200, 2))
    turns = np.array([(modes[0] * int(x) + modes[1] * int(y)) % length / length for x, y in nodes])
    result = qt.simulate(problem, 1e-9)
    assert result.phi.at(nodes) == pytest.approx((gain * np.exp(2j * np.pi * turns)).real, abs=1e-9)


@pytest.mark.slow
def test_the_long_vortex_is_certified_and_matches_the_dense_run():
    problem = qt.example("vortex")
    assert (problem.shape, problem.steps, problem.tau) == ((1024, 1024), 5000, 0.8)
    result, dense = (qt.simulate(problem, 1e-6, method) for method in ("march", "dense"))
    print(f"bound {result.error_bound:.3g}, distance {result.distance(dense) / result.reference_norm:.3g}")
    assert result.certified
    assert result.distance(dense) / result.reference_norm <= result.error_bound <= 1e-6


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize("tau", [0.7, 1.3])
def test_success_probability_is_that_of_the_flagged_branch(method, tau):
    case = vortex_case((16, 8), tau)
    result = qt.simulate(case.problem, 1e-9, method)
    g = case.populations() / np.sqrt(reference.coefficients((16, 8), case.velocity))
    alpha = np.linalg.norm(reference.step_matrix((16, 8), case.velocity, tau), 2)
    expected = (np.linalg.norm(g) / np.linalg.norm(case.phi) / alpha**case.problem.steps) ** 2
    assert result.success_probability == pytest.approx(expected, rel=1e-8)
    assert result.gamma == pytest.approx(reference.rho((16, 8), case.velocity) ** case.problem.steps)
    amplitudes = result.amplitudes()
    assert np.linalg.norm(amplitudes.to_numpy() - g) <= amplitudes.error_bound * result.reference_norm


def test_the_papers_example_has_its_known_probability():
    assert qt.simulate(qt.example("hill-2d"), 1e-10).success_probability == pytest.approx(0.6528236405, abs=1e-9)


@pytest.mark.parametrize("method", ["march", "dense"])
def test_snapshots_history_and_callback_follow_every_step(method):
    case, seen = vortex_case(), []
    result = qt.simulate(case.problem, 1e-5, method, snapshots=[0, 5], callback=seen.append)
    assert [progress.step for progress in seen] == result.history.step.tolist() == list(range(13))
    assert sorted(result.snapshots) == [0, 5]
    for step, snapshot in result.snapshots.items():
        expected = case.populations(step).sum(axis=0)
        assert true_error(snapshot, expected) <= snapshot.error_bound == seen[step].error_bound
        assert result.history.norm[step] == pytest.approx(snapshot.phi.norm(), rel=1e-12)
        assert result.history.mass[step] == pytest.approx(snapshot.mass, rel=1e-12)
    assert (np.diff(result.history.error_bound) >= 0).all()
    assert result.history.error_bound[-1] == result.error_bound
    assert result.history.mass == pytest.approx(case.phi.sum(), rel=1e-5)


def test_what_a_step_leaves_unspent_goes_to_later_steps():
    history = qt.simulate(vortex_case((64, 64), steps=60).problem, 1e-6).history
    assert history.dropped_norm[-1] > 2 * 1e-6 / 61
    assert history.error_bound[-1] > 0.7e-6


def test_bonds_adapt_to_the_budget():
    bonds = [qt.simulate(vortex_case((64, 64), steps=30).problem, epsilon).max_bond for epsilon in (1e-2, 1e-6, 1e-10)]
    assert bonds[0] < bonds[1] < bonds[2]


def test_a_small_max_bond_is_never_a_quiet_wrong_answer():
    case = vortex_case()
    with pytest.raises(qt.BudgetError, match="max_bond = 3 is too small") as caught:
        qt.simulate(case.problem, 1e-8, max_bond=3)
    with pytest.warns(qt.BudgetWarning, match="max_bond = 3"):
        lenient = qt.simulate(case.problem, 1e-8, max_bond=3, strict=False)
    for result in (caught.value.result, lenient):
        assert (result.max_bond, result.steps) == (3, 12)
        assert 1e-8 < true_error(result, case.populations().sum(axis=0)) <= result.error_bound


def test_a_long_run_that_has_missed_its_budget_stops_early_with_a_true_bound():
    case = vortex_case((16, 16), steps=20_000)
    problem = case.problem.replace(velocity=[0.2, 0.1])
    with pytest.raises(qt.BudgetError, match="of 20000") as caught:
        qt.simulate(problem, 1e-6, "march", max_bond=2)
    partial = caught.value.result
    assert partial.steps < 1100
    assert true_error(partial, reference.field(case.phi, [0.2, 0.1], 1.3, partial.steps)) <= partial.error_bound


def test_a_flow_that_may_magnify_errors_past_the_budget_says_so():
    with pytest.raises(qt.BudgetError, match="magnify"):
        qt.simulate(qt.Problem([16], 0.8, 10**5, ["0.3*sin(2*pi*x/Nx)"], "1"), method="march")


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize("shape", [(1,), (2,), (1, 1), (1, 8), (8, 1), (2, 2)])
def test_the_smallest_grids_work(method, shape):
    phi, velocity = np.random.default_rng(0).normal(size=shape), [0.2, -0.1][: len(shape)]
    result = qt.simulate(qt.Problem(shape, 0.8, 5, velocity, phi), 1e-10, method)
    assert true_error(result, reference.field(phi, velocity, 0.8, 5)) <= result.error_bound


@pytest.mark.parametrize("method", ["march", "dense"])
def test_zero_steps_and_zero_fields_simply_work(method):
    case = vortex_case(steps=0)
    result = qt.simulate(case.problem, method=method)
    assert true_error(result, case.phi) <= result.error_bound
    assert result.success_probability == pytest.approx(1)
    hill = case.problem.to_dict()["initial"][0]
    for initial in (
        None,
        "0",
        "x - x",
        np.zeros((32, 16)),
        [hill, hill | {"amplitude": -1}],
        hill | {"center": [1e6, 0]},
    ):
        result = qt.simulate(case.problem.replace(initial=initial, steps=3), method=method)
        assert not result.phi.to_numpy().any()
        assert (result.error_bound, result.reference_norm, result.success_probability, result.mass) == (0, 0, 1, 0)


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize("amplitude", [1e-200, 1e200])
def test_extreme_amplitudes_only_scale_the_answer(method, amplitude):
    case = vortex_case()
    hill = case.problem.to_dict()["initial"][0] | {"amplitude": amplitude}
    result = qt.simulate(case.problem.replace(initial=hill), 1e-8, method)
    error = np.linalg.norm(result.phi.to_numpy() / amplitude - case.populations().sum(axis=0))
    assert error / np.linalg.norm(case.phi) <= result.error_bound <= 1e-8


def test_a_velocity_close_to_the_limit_is_certified():
    shape = (16, 16)
    nodes = reference.grid(shape)
    result = qt.simulate(qt.Problem(shape, 1.5, 10, ["0.33*sin(2*pi*y/Ny)", 0], "exp(-(x - 5)^2/8)"), 1e-7)
    velocity = [0.33 * np.sin(2 * np.pi * nodes[1] / 16), 0]
    psi = reference.scaled_state(
        reference.populations(np.exp(-((nodes[0] - 5) ** 2) / 8), velocity, 1.5, 10), velocity, 1.5
    )
    assert np.linalg.norm(result.psi().to_numpy() - psi) / result.reference_norm <= result.error_bound <= 1e-7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"epsilon": 1e-15}, "float64"),
        ({"epsilon": float("nan")}, "epsilon = nan"),
        ({"snapshots": [13]}, "ends at step 12"),
        ({"callback": 3}, "function"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(qt.InputError, match=message):
        qt.simulate(vortex_case().problem, **arguments)


def test_the_bond_of_a_uniform_flow_does_not_creep_up():
    hill = {"kind": "gaussian", "center": [2**15, 0.45 * 2**16], "sigma": 2**16 / 20}
    problem = qt.Problem([2**16, 2**16], 0.8, 10_000, [0.2, 0.2], hill)
    result, leap = qt.simulate(problem, 5e-4, "march", "cpu"), qt.simulate(problem, 1e-9, "leap", "cpu")
    assert result.max_bond <= result.history.bond[:100].max() + 2
    assert result.phi.distance(leap.phi) / result.reference_norm <= result.error_bound <= 5e-4


@pytest.mark.parametrize("steps", [1, 2, 60, 61])
def test_alternating_shares_keep_the_bound_where_truncation_bites(steps):
    x, y = np.ogrid[:128, :64]
    phi, velocity = np.exp(-((x - 50) ** 2 + (y - 40) ** 2 + (x - 50) * (y - 40)) / 90), [0.2, -0.07]
    result = qt.simulate(qt.Problem(phi.shape, 0.6, steps, velocity, phi), 1e-3, "march")
    error = np.linalg.norm(result.phi.to_numpy() - reference.field(phi, velocity, 0.6, steps)) / np.linalg.norm(phi)
    assert 1e-6 < error <= result.error_bound <= 1e-3
