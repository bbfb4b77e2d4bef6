"""The MPOs against the paper's matrices, written out densely."""

import numpy as np
import pytest
import scipy.linalg

import qlbm_tn as qt
import reference

SHAPE = (8, 4)
X, Y = reference.grid(SHAPE)
ROUGH = np.random.default_rng(0).uniform(-0.2, 0.2, (2, *SHAPE))
FLOWS = {
    "line": ((16,), [0.2], [0.2]),
    "wavy line": ((16,), ["0.1*cos(2*pi*x/Nx)"], [0.1 * np.cos(np.arange(16) * np.pi / 8)]),
    "uniform": (SHAPE, [0.2, -0.1], [0.2, -0.1]),
    "vortex": (SHAPE, reference.VORTEX, reference.vortex(X, Y, SHAPE)),
    "ramp": (SHAPE, ["0.2*x/Nx", 0.1], [0.2 * X / 8, 0.1]),
    "rough": (SHAPE, ROUGH, ROUGH),
}


@pytest.mark.parametrize("name", FLOWS)
def test_each_operator_is_the_papers_matrix(name):
    shape, given, velocity = FLOWS[name]
    tau, nodes = 1.3, int(np.prod(shape))
    omega, unit = 1 - 1 / tau, np.eye(nodes)
    axes = tuple(range(len(shape)))
    a = reference.coefficients(shape, velocity).reshape(-1, nodes)
    shifts = [np.roll(unit.reshape(*shape, -1), move, axes).reshape(nodes, -1) for move in reference.MOVES[len(shape)]]
    collision = np.hstack([omega * np.eye(a.size), np.vstack([np.diag(row) for row in a]) / tau])
    streaming, summation = scipy.linalg.block_diag(*shifts), np.tile(unit, len(a))
    step = np.vstack([streaming @ collision, summation @ streaming @ collision])
    scaling = np.r_[np.sqrt(omega / a.ravel()), np.full(nodes, np.sqrt(1 - omega))]

    operators = qt.Operators(qt.Problem(shape, tau, 0, given))
    pairs = [(operators.shift(i), shifts[i]) for i in range(len(a))]
    pairs += [(operators.equilibrium(i), np.diag(a[i])) for i in range(len(a))]
    pairs += [(operators.collision(), collision), (operators.streaming(), streaming)]
    pairs += [(operators.summation(), summation), (operators.step(), step), (operators.scaling(), np.diag(scaling))]
    pairs += [(operators.scaled_step(), scaling[:, None] * step / scaling)]
    for operator, matrix in pairs:
        assert np.linalg.norm(operator.to_matrix() - matrix, 2) <= operator.error + 2e-15 < 2e-12
        assert operator.certified


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_the_stated_error_of_w_and_b_hat_holds_where_it_bites(tolerance):
    shape = (16, 8)
    problem = qt.Problem(shape, 2.0, 0, reference.VORTEX)
    rough, fine = qt.Operators(problem, tolerance), qt.Operators(problem, 1e-13)
    for name in ("scaling", "scaled_step"):
        operator = getattr(rough, name)()
        error = np.linalg.norm(operator.to_matrix() - getattr(fine, name)().to_matrix(), 2)
        assert operator.error / 300 < error <= operator.error <= tolerance


@pytest.mark.parametrize(("velocity", "bond"), [([0.2, 0.1], 3), (reference.VORTEX, 7)])
def test_the_step_has_a_small_bond_on_the_largest_grid(velocity, bond):
    assert qt.Operators(qt.Problem([2**40] * 2, 1.3, 0, velocity)).step().max_bond == bond


def test_b_hat_steps_psi_on_a_huge_grid():
    hill = {"kind": "gaussian", "center": [2**28 + 2**26, 2**27], "sigma": 2}
    problem = qt.Problem([2**30] * 2, 1.3, 1, reference.VORTEX, hill)
    result = qt.simulate(problem, 1e-9, snapshots=[0])
    operator = qt.Operators(problem, 1e-6).scaled_step()
    stepped = qt.march(operator, result.snapshots[0].psi().state, 1, epsilon=1e-8, growth=1 + 2e-6).state
    assert operator.certified
    assert (stepped - result.psi().state).norm() <= (operator.error + 2e-8) * result.reference_norm


def test_the_scaled_form_needs_tau_above_one():
    problem = qt.Problem([8], 1.0, 0)
    for call in (qt.Operators(problem).scaling, qt.Operators(problem).scaled_step, qt.simulate(problem).psi):
        with pytest.raises(qt.InputError, match="tau > 1"):
            call()
