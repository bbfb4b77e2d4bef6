import itertools
from fractions import Fraction

import numpy as np
import pytest
from flint import acb, acb_mat, arb, ctx

import qlbm_tn as qt
import reference
from cases import random_case, vortex_case
from qlbm_tn.methods import fourier


def hill(center, sigma, **more):
    return {"kind": "gaussian", "center": center, "sigma": sigma, **more}


def check(result, phi, velocity, epsilon):
    """Every kept step, against the independent reference."""
    tau = result.problem.tau
    a = reference.coefficients(phi.shape, velocity)
    f, step = a * phi, 0
    for snapshot in [*result.snapshots.values(), result]:
        for _ in range(snapshot.step - step):
            f = reference.one_step(f, a, tau)
        step, allowed = snapshot.step, snapshot.error_bound * result.reference_norm
        assert np.linalg.norm(snapshot.phi.to_numpy() - f.sum(axis=0)) <= allowed
        assert np.linalg.norm([snapshot.population(i).to_numpy() for i in range(len(f))] - f) <= allowed
        assert snapshot.error_bound <= epsilon
    if tau > 1:
        assert np.linalg.norm(result.psi().to_numpy() - reference.scaled_state(f, velocity, tau)) <= allowed
    kept = (np.linalg.norm(f / np.sqrt(a)) / result.reference_norm / result.tight_gamma) ** 2
    assert result.success_probability == pytest.approx(kept, abs=3 * epsilon)
    assert result.certified
    assert result.method == "leap"


def periodic_hill(rng, shape, narrowest):
    center, sigma = [float(rng.uniform(-0.1, 0.1) * n) for n in shape], float(rng.uniform(narrowest, 2 * narrowest))
    nodes = reference.grid(shape)
    images = itertools.product(range(-3, 4), repeat=len(shape))
    phi = sum(reference.hill(nodes, np.add(center, np.multiply(k, shape)), sigma) for k in images)
    return hill(center, sigma, periodic=True), phi


@pytest.mark.parametrize("route", ["modes", "window"])
@pytest.mark.parametrize("seed", range(15))
@pytest.mark.devices
def test_uniform_flow_stays_within_the_bound(monkeypatch, route, seed):
    rng = np.random.default_rng(seed)
    shape, most = [((4096,), 900), ((1024, 8), 240), ((16, 512), 120)][seed % 3]
    tau, epsilon = [0.51, 0.7, 1.0, 1.3, 12.0][seed % 5], 10.0 ** -(2 + seed % 9)
    velocity, steps = rng.uniform(-0.32, 0.32, len(shape)).tolist(), int(rng.integers(most // 2, most))
    entry, phi = periodic_hill(rng, shape, 0.7)
    if seed % 2:
        entry, phi = {"kind": "box", "lo": [3] * len(shape), "hi": [n // 2 + 1 for n in shape]}, np.zeros(shape)
        phi[tuple(slice(3, n // 2 + 1) for n in shape)] = 1
    monkeypatch.setattr(fourier, "FEW_MODES", 0 if route == "window" else 2**30)
    result = qt.simulate(qt.Problem(shape, tau, steps, velocity, entry), epsilon, "leap", snapshots=[0, 1, steps // 3])
    assert result.details["route"] == route
    check(result, phi, velocity, epsilon)


@pytest.mark.parametrize("seed", range(10))
def test_smooth_flow_stays_within_the_bound(seed):
    rng = np.random.default_rng(seed)
    tau, epsilon = [0.51, 0.8, 1.0, 1.3, 4.0][seed % 5], 10.0 ** -(3 + seed % 7)
    shape = (2048,) if seed % 2 else (64, 64)
    entry, phi = periodic_hill(rng, shape, shape[0] / 12)
    nodes, steps = reference.grid(shape), int(rng.integers(900, 1200)) * (1 + 2 * (seed % 2))
    if seed % 2:
        given, velocity = ["0.1 + 0.02*exp(sin(2*pi*x/Nx))"], [0.1 + 0.02 * np.exp(np.sin(2 * np.pi * nodes[0] / 2048))]
    else:
        velocity = reference.vortex(*nodes, shape, 0.02)
        given = [part.replace("0.1", "0.02") for part in reference.VORTEX] if seed % 4 else np.array(velocity)
    result = qt.simulate(qt.Problem(shape, tau, steps, given, entry), epsilon, "leap", snapshots=[7, steps - 101])
    assert result.details["slabs"]
    check(result, phi, velocity, epsilon)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.devices
def test_any_case_on_a_small_grid_can_leap(seed):
    case, epsilon = random_case(300 + seed, 90), 10.0 ** -(2 + seed % 8)
    check(qt.simulate(case.problem, epsilon, "leap"), case.phi, case.velocity, epsilon)


def gain(turns, velocity, tau, steps):
    """phi(t) / phi(0) of the Fourier mode with these turns a node, in ball arithmetic."""
    moves = reference.MOVES[2]
    a = [
        arb(t) / b * (1 + 3 * (e[0] * arb(velocity[0]) + e[1] * arb(velocity[1])))
        for e, (t, b) in zip(moves, reference.WEIGHTS[2], strict=True)
    ]
    phases = [acb(-2 * (e[0] * turns[0] + e[1] * turns[1])).exp_pi_i() for e in moves]
    step = acb_mat([[phases[i] * ((i == j) * (1 - 1 / arb(tau)) + a[i] / tau) for j in range(5)] for i in range(5)])
    return sum((step**steps * acb_mat([[one] for one in a])).entries())


@pytest.mark.parametrize(
    ("sigma", "period", "reach"), [(5, 2**18, 19), (2**30 / 10, 2**30, 10)], ids=["narrow", "wide"]
)
def test_a_billion_steps_on_a_huge_grid_match_the_modes_one_by_one(monkeypatch, sigma, period, reach):
    monkeypatch.setattr(ctx, "prec", 160)
    length, steps, velocity, center = 2**30, 10**9, [0.2, -0.1], [2**29 + 3, 2**28]
    result = qt.simulate(qt.Problem([length] * 2, 0.8, steps, velocity, hill(center, sigma, periodic=True)), 1e-6)
    # The narrow hill spreads to a width of 14,000, so its images at this period add nothing.
    origin = [c + int(Fraction(u) * steps) - period // 2 for c, u in zip(center, velocity, strict=True)]
    origin = origin if period < length else [0, 0]
    modes = np.zeros((2 * reach + 1, reach + 1), dtype=complex)
    for m, n in itertools.product(range(-reach, reach + 1), range(reach + 1)):
        turns = [arb(m) / period, arb(n) / period]
        shift = acb(2 * sum(k * (o - c) for k, o, c in zip(turns, origin, center, strict=True))).exp_pi_i()
        weight = 2 * np.pi * (sigma / period) ** 2 * np.exp(-2 * (np.pi * sigma / period) ** 2 * (m * m + n * n))
        modes[m + reach, n] = (2 if n else 1) * weight * complex(shift * gain(turns, velocity, 0.8, steps))
    x, y = np.random.default_rng(0).integers(period, size=(2, 20_000))
    along_x, along_y = (np.exp(2j * np.pi * np.outer(c, np.arange(-reach, reach + 1)) / period) for c in (x, y))
    expected = np.sum(along_x @ modes * along_y[:, reach:], axis=1).real
    error = result.phi.at(np.transpose([x, y]) + origin) - expected
    unit = result.reference_norm * np.sqrt(len(x)) / period
    assert np.linalg.norm(error) / unit <= result.error_bound <= 1e-6 < np.linalg.norm(expected) / unit / 100
    assert (result.method, result.certified) == ("leap", True)


def test_a_box_on_a_huge_grid_has_the_profile_of_its_line():
    length, steps, lo, hi = 2**20, 10**6, [30001, 70003], [400001, 200005]
    result = qt.simulate(qt.Problem([length] * 2, 0.8, steps, [0.2, -0.1], {"kind": "box", "lo": lo, "hi": hi}), 1e-6)
    assert result.certified
    assert result.error_bound <= 1e-6
    a = reference.coefficients((1, 1), [0.2, -0.1], np.longdouble)[:, 0, 0]
    k = 2 * np.pi * np.arange(2600, dtype=np.longdouble) / length  # the sum over y has no mode that survives past this
    step = np.exp(-1j * np.outer(k, [0, 1, -1, 0, 0]))[:, :, None] * (-0.25 * np.eye(5) + 1.25 * a[:, None])
    box = np.fft.rfft((lo[0] <= np.arange(length)) & (np.arange(length) < hi[0]))[: len(k)]
    expected = np.fft.irfft(box * (np.linalg.matrix_power(step, steps) @ a).sum(axis=1).astype(complex), length)
    averages = result.phi.coarsen([1, length])[:, 0]
    error = np.linalg.norm(averages - expected * (hi[1] - lo[1]) / length) * np.sqrt(length)
    assert error / result.reference_norm <= result.error_bound


def test_the_vortex_on_a_huge_grid_follows_its_streamlines():
    length, steps = 2**20, 2**21
    center, sigma = [length / 2, 0.45 * length], length / 20
    result = qt.simulate(qt.Problem([length] * 2, 0.8, steps, reference.VORTEX, hill(center, sigma)), 1e-5)
    assert (result.method, result.certified) == ("leap", True)
    assert result.error_bound <= 1e-5
    nodes = np.array(reference.grid((64, 64))) * length / 64
    for _ in range(200):  # back along the flow, by the midpoint rule
        middle = nodes - np.array(reference.vortex(*nodes, [length] * 2)) * steps / 400
        nodes = nodes - np.array(reference.vortex(*middle, [length] * 2)) * steps / 200
    # Diffusion, which that leaves out, has widened the hill by less than a part in a thousand.
    assert result.phi[:: length // 64, :: length // 64] == pytest.approx(reference.hill(nodes, center, sigma), abs=1e-3)


def test_filaments_past_the_memory_limit_leave_the_last_certified_state():
    case = vortex_case((128, 128), 0.55, 3000)
    entry, phi = periodic_hill(np.random.default_rng(0), (128, 128), 12)
    with pytest.raises(qt.BudgetError, match=r"filaments.*max_memory = 0.02") as caught:
        qt.simulate(case.problem.replace(initial=entry), 1e-5, "leap", max_memory=0.02)
    assert 32 < caught.value.result.steps < 3000
    check(caught.value.result, phi, case.velocity, 1e-5)


@pytest.mark.parametrize("velocity", [[0.2, 0.1], reference.VORTEX])
def test_a_small_max_bond_is_an_error_with_a_true_bound(velocity):
    problem = vortex_case().problem.replace(velocity=velocity)
    with pytest.raises(qt.BudgetError, match="max_bond = 2") as caught:
        qt.simulate(problem, 1e-8, "leap", max_bond=2)
    result = caught.value.result
    assert 1e-8 < result.distance(qt.simulate(problem, method="dense")) / result.reference_norm <= result.error_bound


@pytest.mark.parametrize("velocity", [[0.2, 0.1], reference.VORTEX])
@pytest.mark.devices
def test_zero_steps_and_zero_fields_simply_work(velocity):
    case = vortex_case(steps=0)
    result = qt.simulate(case.problem.replace(velocity=velocity), method="leap")
    assert np.linalg.norm(result.phi.to_numpy() - case.phi) <= result.error_bound * result.reference_norm
    nothing = qt.simulate(qt.Problem([2**30] * 2, 0.8, 10**12, velocity), snapshots=[5])
    assert (nothing.steps, nothing.error_bound, nothing.snapshots[5].phi.norm()) == (10**12, 0, 0)


def test_a_leap_that_does_not_apply_names_the_reason():
    problem = qt.Problem([2**20] * 2, 0.8, 10**5, ["0.1*sign(x - 1.3*y)", 0], "1")
    with pytest.raises(qt.InputError, match=r"velocity\[0\] is too rough"):
        qt.simulate(problem, method="leap")
    plan = qt.plan(problem)
    assert plan.method == "march"
    assert "does not apply" in plan.reason


def test_auto_says_which_method_it_picks_and_why():
    problem = qt.example("narrow")
    assert (qt.plan(problem).method, qt.plan(problem).reason) == ("march", "the run is short")
    result = qt.simulate(problem.replace(steps=10**5))
    assert result.method == "leap"
    assert "a march about" in result.reason


def test_a_response_that_is_still_rough_is_marched_or_refused():
    problem = qt.example("narrow").replace(tau=0.50001, steps=10**5)
    assert "still rough" in qt.plan(problem, method="leap").reason
    with pytest.raises(qt.InputError, match="still rough"):
        qt.plan(problem.replace(steps=10**9), method="leap")


def test_snapshots_share_the_work_on_their_modes(monkeypatch):
    made = []
    monkeypatch.setattr(fourier, "Response", lambda *a, real=fourier.Response: made.append(real(*a)) or made[-1])
    problem = qt.Problem([2**20] * 2, 0.8, 10**7, [0.2, 0.1], hill([0, 0], 2**17, periodic=True))
    assert len(qt.simulate(problem, snapshots=range(0, 10**7, 10**6)).snapshots) == 10
    assert len(made) == 1


def test_a_velocity_known_only_by_samples_is_not_certified():
    length = 2**20
    problem = qt.Problem([length] * 2, 0.8, length, ["0.1*sin(2*pi*y/Ny)", 0], "cos(2*pi*x/Nx)")
    sampled = qt.simulate(problem.replace(velocity=[lambda x, y: 0.1 * np.sin(2 * np.pi * y / length), 0]), 1e-4)
    assert (sampled.method, sampled.certified) == ("leap", False)
    assert sampled.distance(qt.simulate(problem)) <= 1e-4 * sampled.reference_norm
