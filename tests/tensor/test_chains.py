import numpy as np
import pytest
import quimb.tensor as qtn

import qlbm_tn as qt
from cases import contract, random_cores
from qlbm_tn.tensor.compress import compress, from_vector, simplify
from qlbm_tn.tensor.gauge import gauge


@pytest.mark.parametrize("sites", [1, 2, 5])
@pytest.mark.parametrize("kind", [float, complex])
def test_algebra_matches_dense_arrays(sites, kind):
    rng = np.random.default_rng(sites)
    a, b, m, n = (random_cores(rng, sites, 3, *legs, kind=kind) for legs in ([2], [2], [3, 2], [2, 2]))
    x, y = qt.MPS(a, 3), qt.MPS(b)
    np.testing.assert_allclose((x - np.float64(2.5) * y).to_numpy(), 8 * contract(a) - 2.5 * contract(b))
    np.testing.assert_allclose((qt.MPO(m) @ qt.MPO(n) @ y).to_numpy(), contract(m) @ contract(n) @ contract(b))
    np.testing.assert_allclose(qt.MPO(m).adjoint().to_numpy(), contract(m).conj().T)
    assert x.dot(y) == pytest.approx(8 * np.vdot(contract(a), contract(b)))
    assert x.norm() == pytest.approx(8 * np.linalg.norm(contract(a)))


def test_a_norm_beyond_the_range_of_a_float_keeps_its_logarithm():
    assert qt.MPS([np.full((1, 2, 1), 1e100)] * 40).log10_norm() == pytest.approx(4000 + 20 * np.log10(2))


def test_the_norm_of_a_tiny_difference_is_accurate():
    rng = np.random.default_rng(0)
    state, nudge = (qt.MPS(random_cores(rng, 10, 4, 2)) for _ in range(2))
    nudge = nudge * (1e-11 * state.norm() / nudge.norm())
    assert ((state + nudge) - state).norm() == pytest.approx(nudge.norm(), rel=1e-3)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-12])
def test_compression_keeps_within_its_stated_error(tolerance):
    cores = random_cores(np.random.default_rng(1), 12, 24, 2, decay=0.2)
    vector = contract(cores)
    for state, error in (compress(qt.MPS(cores), tolerance), from_vector(vector, [2] * 12, tolerance)):
        assert np.linalg.norm(state.to_numpy() - vector) <= error <= (tolerance + 2e-13) * np.linalg.norm(vector)
        assert state.max_bond < 24


def test_simplify_removes_repeats_and_keeps_the_operator():
    operator = qt.MPO(random_cores(np.random.default_rng(2), 6, 3, 2, 2))
    simpler = simplify(operator + operator + operator * 0.0)
    assert simpler.max_bond == 3
    np.testing.assert_allclose(simpler.to_numpy(), 2 * operator.to_numpy(), atol=1e-12)


@pytest.mark.parametrize("on_state", [False, True])
def test_gauge_keeps_the_operator_and_bounds_every_left_environment(on_state):
    rng = np.random.default_rng(3)
    operator = qt.MPO(random_cores(rng, 6, 3, 2, 2))
    state = qt.MPS(random_cores(rng, 6, 4, 2)).left_orthonormal()
    gauged = gauge(operator, state.cores if on_state else None)
    np.testing.assert_array_equal(gauged.operator.to_numpy(), operator.to_numpy())
    environment = np.ones((1, 1))
    for bond, core in enumerate((gauged.operator @ state).cores[:-1], start=1):
        environment = np.tensordot(environment, core, 1).reshape(-1, core.shape[2])
        assert np.linalg.norm(environment, 2) <= gauged.left_norms[bond] * (1 + 1e-12)


@pytest.mark.parametrize("sites", [1, 2, 5])
def test_quimb_sees_the_same_vector_and_matrix(sites):
    rng = np.random.default_rng(4)
    state, operator = qt.MPS(random_cores(rng, sites, 3, 2), 5), qt.MPO(random_cores(rng, sites, 2, 3, 2), -3)
    np.testing.assert_allclose(state.to_quimb().to_dense().ravel(), state.to_numpy())
    np.testing.assert_allclose(operator.to_quimb().to_dense(), operator.to_numpy())
    np.testing.assert_allclose(qt.MPS.from_quimb(state.to_quimb()).to_numpy(), state.to_numpy())
    np.testing.assert_allclose(qt.MPO.from_quimb(operator.to_quimb()).to_numpy(), operator.to_numpy())


def test_quimb_networks_come_in_with_their_exponent_and_any_leg_order():
    theirs = qtn.MPO_rand(5, 3, seed=1).apply(qtn.MPS_rand_state(5, 3, seed=2))
    expected = theirs.to_dense().ravel()
    theirs.equalize_norms_(1.0)
    np.testing.assert_allclose(qt.MPS.from_quimb(theirs).to_numpy(), expected, atol=1e-14)
    huge = qt.MPS([np.ones((1, 2, 1))] * 3, 5000)
    assert qt.MPS.from_quimb(huge.to_quimb()).log10_norm() == pytest.approx(huge.log10_norm(), rel=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qt.MPS([]), "at least one site"),
        (lambda: qt.MPS([np.ones((1, 2, 2)), np.ones((3, 2, 1))]), "do not join"),
        (lambda: qt.MPS([np.ones((2, 2))]), "left, physical, right"),
        (lambda: qt.MPS([np.full((1, 2, 1), np.nan)]), "NaN"),
        (lambda: qt.MPO.identity([2, 2]) @ qt.MPS([np.ones((1, 2, 1))]), "sizes"),
        (lambda: qt.MPS([np.ones((1, 2, 1))] * 60).to_numpy(), "GiB"),
        (lambda: qt.MPS.from_quimb(qtn.MPS_rand_state(4, 2, cyclic=True)), "open chain"),
        (lambda: qt.MPS.from_quimb(np.ones(4)), "MatrixProductState"),
    ],
)
def test_bad_chains_are_refused(make, message):
    with pytest.raises(qt.InputError, match=message):
        make()


def test_sites_run_x_coarse_to_fine_then_direction_then_y_fine_to_coarse():
    layout = qt.Layout((8, 4))
    assert layout.sites == ((0, 2), (0, 1), (0, 0), None, (1, 0), (1, 1))
    array = np.zeros((5, 8, 4))
    array[3, 0b110, 0b10] = 1
    assert layout.to_vector(array).reshape(layout.sizes(5))[1, 1, 0, 3, 0, 1] == 1


def test_coarse_first_gives_the_state_or_its_mirror_image():
    layout = qt.Layout((2, 2))
    state = qt.MPS(np.reshape(core, (1, -1, 1)) for core in ([1, 2], [1], [3, 5]))
    assert layout.coarse_first(state, 0).to_numpy().tolist() == [3, 5, 6, 10]
    assert layout.coarse_first(state, 1).to_numpy().tolist() == [3, 6, 5, 10]
