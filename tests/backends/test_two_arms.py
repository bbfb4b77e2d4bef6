import itertools

import numpy as np
import pytest

import qlbm_tn as qt
import reference
from cases import contract, random_cores, vortex_case
from qlbm_tn.backends import cpu, get_backend, sweep_lapack
from qlbm_tn.backends.cpu import CpuBackend, pairing
from qlbm_tn.backends.placement import Placement
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.tensor.gauge import cut
from qlbm_tn.tensor.product import Adder, DeviceState, Multiplier, apply_in_turn, in_arms, multipliers
from sweeps import TIERS, exact_product, in_poisoned_space

COMPILED = ["compiled", "tiled"]


def with_cut(cores, centre):
    operator = qt.MPO(cores)
    return Multiplier(operator).with_cut(cut(operator, centre))


def multiply(backend, operator, state, centre, tolerance, max_bond=None):
    """The product, and its true error."""
    product = with_cut(operator, centre).apply(DeviceState.load(backend, qt.MPS(state)), tolerance, max_bond)
    return product, np.linalg.norm(product.state.to_mps().to_numpy() - exact_product(operator, state))


def mirrored(cores):
    return [core.swapaxes(0, -1) for core in reversed(cores)]


@pytest.mark.parametrize("tier", COMPILED)
@pytest.mark.parametrize("seed", range(60))
def test_the_bound_holds_and_the_cores_are_orthonormal_towards_the_centre(tier, seed, monkeypatch):
    monkeypatch.setattr(cpu._Scratch, "run", in_poisoned_space)
    rng = np.random.default_rng(seed)
    sites = int(rng.integers(1, 9))
    sizes, outs = rng.integers(1, 5, (2, sites))
    channels, bonds = ([1, *rng.integers(1, most, sites - 1), 1] for most in (7, 50 if seed % 4 == 0 else 14))
    operator = [rng.normal(size=shape) for shape in zip(channels, outs, sizes, channels[1:], strict=False)]
    if seed % 3:  # blocks that never meet, dead channels, and now and then nothing at all
        operator = [core * (rng.random((*core.shape[:2], 1, core.shape[3])) < 0.35 * (seed % 3)) for core in operator]
    decay = rng.choice([0.1, 0.7])
    state = [rng.normal(size=s) * decay ** np.arange(s[2]) for s in zip(bonds, sizes, bonds[1:], strict=False)]
    centre, size = int(rng.integers(sites)), float(np.linalg.norm(exact_product(operator, state)))
    for relative in (1e-1, 1e-6, 0.0):
        product, error = multiply(TIERS[tier], operator, state, centre, relative * size)
        assert error <= product.dropped + product.rounding
        assert product.dropped <= relative * size + product.rounding
        cores = product.state.to_mps().cores
        assert product.state.centre == centre
        assert product.state.norm == pytest.approx(product.state.to_mps().norm(), rel=1e-13)
        for core in (*cores[:centre], *mirrored(cores[centre + 1 :])):
            columns = core.reshape(-1, core.shape[2])
            np.testing.assert_allclose(columns.T @ columns, np.eye(core.shape[2]), atol=1e-14)


@pytest.mark.parametrize("tier", COMPILED)
@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("channel", [np.eye(2), np.ones((2, 2)), 0.6 * np.eye(2)], ids=["identity", "sum", "scaled"])
def test_the_bound_is_met_exactly_where_the_other_arm_adds_up_in_step(tier, flip, channel):
    """Every channel of the other arm gives the same vector, at its full norm, so each inequality is an equality."""
    rng, strengths = np.random.default_rng(0), np.array([1.0, 0.7, 0.3, 0.01])
    operator = [np.eye(2)[None, :, :, None]] * 5 + [np.eye(3)[None, :, :, None] * strengths]
    operator += [np.einsum("kl,st->kstl", np.eye(4), channel)] * 2 + [
        np.einsum("k,st->kst", np.ones(4), channel)[..., None]
    ]
    state = [*random_cores(rng, 6, 6, 2, decay=0.6)[:5], rng.normal(size=(6, 3, 1)), *[np.ones((1, 2, 1))] * 3]
    operator, state, centre = (mirrored(operator), mirrored(state), 3) if flip else (operator, state, 5)
    product, error = multiply(TIERS[tier], operator, state, centre, 0.0, max_bond=2)
    assert error > 1e-3 * product.state.norm
    assert product.dropped == pytest.approx(error, rel=1e-12)


@pytest.mark.parametrize("tier", COMPILED)
def test_what_the_two_arms_drop_adds_in_squares(tier):
    """Each arm loses one term, and the two terms are orthogonal."""
    centre = np.zeros((3, 3, 3))
    centre[0, 0, 0], centre[1, 1, 0], centre[0, 2, 1] = 1.0, 3e-3, 4e-3
    state, operator = [np.eye(3)[None], centre, np.eye(3)[..., None]], [np.eye(3)[None, :, :, None]] * 3
    product, error = multiply(TIERS[tier], operator, state, 1, 6e-3)
    assert product.state.bond == 1
    assert (product.dropped, error) == pytest.approx((5e-3, 5e-3))
    product, error = multiply(TIERS[tier], operator, state, 1, 4.9e-3)
    assert (product.dropped, error) == pytest.approx((3e-3, 3e-3))


@pytest.mark.parametrize("tier", COMPILED)
def test_rounding_is_charged_on_the_terms_where_the_channels_cancel_at_the_centre(tier):
    rng = np.random.default_rng(1)
    one = qt.MPO(random_cores(rng, 7, 2, 2, 2, decay=1))
    operator = (one - one.with_core(3, one.cores[3] * (1 + 1e-13))).cores
    state = random_cores(rng, 7, 6, 2, decay=0.8)
    product, error = multiply(TIERS[tier], operator, state, 3, 0.0)
    assert 1e-5 * product.state.norm < error <= product.dropped + product.rounding


def test_an_operator_whose_channels_cancel_is_not_cut():
    """Its stand-ins would keep the bonds of the terms, which are far larger than those of the product."""
    problem = vortex_case((64, 64)).problem
    flow = Flow.load(problem, 1e-14)
    step, centre = flow.step(problem), flow.layout.centre
    nearly = step[1] - step[1] * 0.9
    state = DeviceState.load(get_backend(), flow.equilibrium)
    assert apply_in_turn(in_arms(step, centre), state, 1e-9, None).state.centre == centre
    assert apply_in_turn(in_arms([*step, nearly], centre), state, 1e-9, None).state.centre is None


@pytest.mark.parametrize("boundary", [{}, {"x": "wall", "y": "wall"}])
def test_a_march_in_arms_keeps_about_the_bonds_of_one_that_is_not(boundary):
    problem = vortex_case((128, 64), 0.8).problem.replace(boundary=boundary)
    flow, start = Flow.load(problem, 1e-14), qt.simulate(problem.with_steps(0), 1e-9, "march").state
    ends = []
    for factors in (multipliers(flow.step(problem)), in_arms(flow.step(problem), flow.layout.centre)):
        state = DeviceState.load(get_backend(), start)
        for _ in range(100):
            state = apply_in_turn(factors, state, 1e-7, None).state
        ends.append(state)
    assert [state.centre for state in ends] == [None, flow.layout.centre]
    assert sum(ends[1].to_mps().bonds) <= 1.15 * sum(ends[0].to_mps().bonds)


def test_a_march_is_swept_in_arms_unless_something_is_added_to_it(monkeypatch):
    cuts, load = [], CpuBackend.load_arms
    monkeypatch.setattr(CpuBackend, "load_arms", lambda self, arms: cuts.append(arms) or load(self, arms))
    problem = vortex_case().problem
    qt.simulate(problem.replace(source="0.01"), method="march", device="cpu")
    assert not cuts
    qt.simulate(problem, method="march", device="cpu")
    assert len(cuts) == 2


@pytest.mark.devices
def test_every_kind_of_factor_can_follow_a_sweep_in_arms(monkeypatch):
    """LAPACK's sweep relies on left-orthonormal cores, which a state with its weight at the centre has not."""
    sweep = sweep_lapack.sweep

    def checked(operator, left_norms, cores, *rest):
        for core in cores[:-1]:
            np.testing.assert_allclose(np.linalg.norm(core, axis=(0, 1)), 1)
        return sweep(operator, left_norms, cores, *rest)

    monkeypatch.setattr(sweep_lapack, "sweep", checked)
    rng = np.random.default_rng(2)
    state, added = (random_cores(rng, 9, 7, 2, decay=0.5) for _ in range(2))
    first, second = (random_cores(rng, 9, 2, 2, 2, decay=1) for _ in range(2))
    held = with_cut(first, 2).apply(DeviceState.load(get_backend("cpu"), qt.MPS(state) * 1e9), 0.0).state
    vector, backend = held.to_mps().to_numpy(), Placement("auto").exact
    followers = [
        (Multiplier(qt.MPO(second)), contract(second) @ vector),
        (with_cut(second, 6), contract(second) @ vector),
        (Adder(qt.MPS(added) * 1e9, 0.0), vector + 1e9 * contract(added)),
    ]
    for (factor, exact), start in itertools.product(followers, (held.moved(backend), held.moved(TIERS["lapack"]))):
        size = np.linalg.norm(exact)
        product = apply_in_turn([factor], start, 0.03 * size, None)
        error = np.linalg.norm(product.state.to_mps().to_numpy() - exact)
        assert 1e-3 * size < error <= product.dropped + product.rounding <= 0.0301 * size
        assert product.state.norm == pytest.approx(product.state.to_mps().norm())


def test_lapack_takes_the_whole_chain_when_the_arms_have_no_space(monkeypatch):
    monkeypatch.setattr(cpu, "_MOST_SPACE", 1000)
    rng = np.random.default_rng(3)
    product, error = multiply(CpuBackend(), random_cores(rng, 9, 3, 2, 2), random_cores(rng, 9, 9, 2), 4, 1e-4)
    assert product.state.centre is None
    assert 0 < error <= product.dropped + product.rounding


def test_observe_takes_a_state_with_its_centre_anywhere():
    rng, weights = np.random.default_rng(4), np.array([0.5, -1.0, 2.0])
    for centre in range(6):
        operator, state = random_cores(rng, 6, 2, 3, 3), random_cores(rng, 6, 7, 3, decay=0.8)
        held = multiply(get_backend(), operator, state, centre, 0.0)[0].state
        for site in range(6):
            expected = np.tensordot(weights, held.to_mps().to_numpy().reshape([3] * 6), (0, site))
            assert held.observe((site, weights)) == pytest.approx((expected.sum(), np.linalg.norm(expected)))


@pytest.mark.parametrize("centre", range(7))
def test_two_threads_give_the_bits_of_one_with_an_arm_each_or_together(centre, monkeypatch):
    monkeypatch.setattr(pairing, "allowed_threads", lambda: 2)
    rng = np.random.default_rng(centre)
    operator, state = random_cores(rng, 7, 3, 5, 5), random_cores(rng, 7, 40, 5, decay=0.9)
    alone, paired = (multiply(CpuBackend(10**9, 0, least), operator, state, centre, 1.0)[0] for least in (np.inf, 0))
    assert alone[1:] == paired[1:]
    assert all(map(np.array_equal, alone.state.to_mps().cores, paired.state.to_mps().cores))


@pytest.mark.parametrize(
    ("side", "changes", "epsilon"),
    [(64, {"velocity": reference.VORTEX}, 4e-12), (256, {"boundary": {"x": "wall", "y": "wall"}}, 3e-12)],
)
def test_an_epsilon_that_rounding_nearly_fills_is_still_certified(side, changes, epsilon):
    hill = {"kind": "gaussian", "center": [side / 2, 0.45 * side], "sigma": side / 20}
    result = qt.simulate(qt.Problem([side, side], 0.8, 30, initial=hill, **changes), epsilon, "march", "cpu")
    assert result.certified and result.error_bound <= epsilon


def test_the_bonds_of_a_long_shear_flow_do_not_creep_above_those_of_one_arm(monkeypatch):
    hill = {"kind": "gaussian", "center": [2**13, 0.45 * 2**14], "sigma": 2**14 / 20}
    problem = qt.Problem([2**14] * 2, 0.8, 3000, ["0.1*sin(2*pi*y/Ny)", 0], hill)
    two = qt.simulate(problem, 1e-6, "march", "cpu").state.bonds
    monkeypatch.setattr("qlbm_tn.tensor.product._MOST_EXCESS", 0.0)
    assert sum(two) <= 1.1 * sum(qt.simulate(problem, 1e-6, "march", "cpu").state.bonds)
