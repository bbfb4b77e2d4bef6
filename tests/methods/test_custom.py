import numpy as np
import pytest
import quimb.tensor as qtn

import qlbm_tn as qt
from cases import contract, random_cores

pytestmark = pytest.mark.devices


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("epsilon", [1e-2, 1e-5, 1e-9])
def test_one_operator_for_each_step(kind, epsilon):
    rng = np.random.default_rng(0)
    nudges = [qt.MPO(random_cores(rng, 9, 2, 2, 2, kind=kind)) for _ in range(5)]
    operators = [qt.MPO.identity([2] * 9) + nudge * (0.1 / np.linalg.norm(nudge.to_numpy(), 2)) for nudge in nudges]
    cores = random_cores(rng, 9, 12, 2, kind=kind)
    result = qt.march(operators, qt.MPS(cores), epsilon=epsilon, snapshots=[2])
    exact = [contract(cores)]
    for operator in operators:
        exact.append(contract(operator.cores) * 2.0**operator.exponent @ exact[-1])
    assert result.reference_norm == pytest.approx(np.linalg.norm(exact[0]))
    assert np.linalg.norm(result.state.to_numpy() - exact[-1]) / result.reference_norm <= result.error_bound <= epsilon
    assert (
        np.linalg.norm(result.snapshots[2].to_numpy() - exact[2]) / result.reference_norm
        <= result.history.error_bound[2]
    )


def test_a_compressed_quimb_operator_on_many_sites_is_still_certified():
    """Compression leaves dense cores, whose absolute values say nothing about the operator."""
    problem = qt.Problem([2**20] * 2, 1.3, 20, [0.2, 0.1], {"kind": "gaussian", "center": [2**19] * 2, "sigma": 4})
    result = qt.simulate(problem, 1e-9, snapshots=[0])
    cores = list(qt.Operators(problem).scaled_step().cores)
    rng = np.random.default_rng(0)
    for site in range(len(cores) - 1):
        turn = np.linalg.qr(rng.normal(size=(cores[site].shape[-1],) * 2))[0]
        cores[site], cores[site + 1] = cores[site] @ turn, np.tensordot(turn.T, cores[site + 1], 1)
    start = result.snapshots[0].psi().state.to_host().to_quimb()
    marched = qt.march(qt.MPO(cores).to_quimb(), start, 20, epsilon=1e-8, growth=1)
    assert (marched.state - result.psi().state).norm() / result.reference_norm <= marched.error_bound + 2e-9
    assert marched.error_bound <= 1e-8


def test_a_shift_needs_no_stated_growth_and_no_state_is_too_large():
    shift = qt.Operators(qt.Problem([2**30], 1.0, 0)).shift(1)
    start = qt.MPS([np.eye(1, size).reshape(1, size, 1) for size in shift.in_sizes], exponent=5000)
    state = qt.march(shift, start, 11).state.to_host()
    assert [int(np.abs(core).argmax()) for core in state.cores[-5:-1]] == [1, 0, 1, 1]
    assert state.log10_norm() == pytest.approx(5000 * np.log10(2))


def test_a_missed_budget_hands_back_the_state():
    with pytest.raises(qt.BudgetError, match="max_bond = 2") as caught:
        qt.march(qtn.MPO_identity(8), qtn.MPS_rand_state(8, 8, seed=0), 2, max_bond=2)
    error = np.linalg.norm(caught.value.result.state.to_numpy() - qtn.MPS_rand_state(8, 8, seed=0).to_dense().ravel())
    assert 0.1 < error <= caught.value.result.error_bound


IDENTITY, STATE = qt.MPO.identity([2] * 4), qt.MPS([np.ones((1, 2, 1))] * 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qt.march(IDENTITY * 2, STATE, 3, growth=1), "not a bound"),
        (lambda: qt.march(qt.MPO.identity([2] * 3), STATE), "sizes"),
        (lambda: qt.march([IDENTITY] * 2, STATE, 3), "2 operators"),
        (lambda: qt.march(IDENTITY, STATE, 3, growth=[1, 1]), "each of the 3 steps"),
        (lambda: qt.march(IDENTITY, STATE, -1), "steps = -1"),
        (lambda: qt.march(np.eye(16), STATE), "expected an MPO"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(qt.InputError, match=message):
        call()


def test_no_steps_return_the_state():
    np.testing.assert_allclose(qt.march([], STATE).state.to_numpy(), STATE.to_numpy())
