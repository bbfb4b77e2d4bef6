"""The leap's account against errors that really are stepped, each driven as hard as its charge allows."""

import math

import numpy as np
import pytest

import qlbm_tn as qt
from qlbm_tn.bases.axis import Waves
from qlbm_tn.growth.bounds import Stability, proved_stability, step_bounds
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.residual import Residual
from qlbm_tn.methods.slabs.slab import Account, Allowance, Charge, Slab, Spent
from qlbm_tn.methods.slabs.step import BasisStep


def account(log_growth, halving=math.inf, gains=None, damped=None):
    stability = Stability(log_growth, log_growth if damped is None else damped, gains, halving, 1.0)
    return Account(stability, 1.0, [0, 10**7], halving < math.inf, Spent())


def stepped(factor, error, residuals):
    for residual in residuals:
        error = factor * error + residual
    return error


@pytest.mark.parametrize(("old", "jump", "new"), np.eye(3).tolist(), ids=["old", "jump", "new"])
def test_linear_errors_grow_and_add(old, jump, new):
    books, growth = account(0.01), math.exp(0.01)
    worst = growth ** np.arange(100.0)[::-1]
    exact = stepped(growth, old + jump, new * worst / np.sqrt(np.mean(worst**2)))
    assert exact <= books.bound(books.after(Spent(old), Slab(0, 100), Charge(new), jump, 100)) < 2 * exact


@pytest.mark.parametrize("kind", [1, 2], ids=["before", "after"])
@pytest.mark.parametrize(("old", "new"), [(1, 0), (0, 1)], ids=["old", "new"])
def test_errors_off_equilibrium_grow_and_add_in_squares(old, new, kind):
    """Each step's residual goes into a direction of its own, which is the most that the gains allow."""
    books, unit = account(0.0, gains=(2.0, 3.0), damped=0.01), np.eye(3)[kind]
    exact = (1 + kind) * math.sqrt(stepped(math.exp(0.02), old, [100 * new] + [0] * 99))
    assert (
        exact <= books.bound(books.after(Spent(*old * unit), Slab(0, 100), Charge(*new * unit), 0.0, 100)) < 1.1 * exact
    )


@pytest.mark.parametrize(("old", "new", "steps"), [(1, 0, 50), (0, 1, 2**16)], ids=["old", "new"])
def test_a_steady_run_forgets_no_faster_than_its_steps_halve(old, new, steps):
    books, slab = account(0.0, halving=20.0), Slab(0, 2**16)
    # Of all polynomials with a mean square of 1, this one is largest at the end of the slab.
    values = slab.at(np.arange(steps), np.zeros(steps)) * math.sqrt(slab.length)
    exact = stepped(0.5 ** (1 / 20), old, new * values @ values[-1] / np.linalg.norm(values[-1]))
    assert exact <= books.bound(books.after(Spent(old), slab, Charge(new), 0.0, steps)) < 2 * exact


@pytest.mark.parametrize("nodes", [64, 2**30], ids=["space", "time"])
def test_a_corrector_covers_what_is_left_once_it_is_added(nodes):
    """An error s in j is balanced by the current c = s / (1 - omega). A step then leaves the change of c, in space and
    in time, and c itself is an error where the slab starts and where it ends.
    """
    problem, slab = qt.Problem([nodes], 0.8, 10**6), Slab(0, 2**16)
    model = Model.of(problem, False, 1.0)
    allowed = Allowance(
        1.0, 1.0, slab.length, proved_stability(problem, model.decay, step_bounds(problem)), False, slab.peak
    )
    charge = Residual(BasisStep(model, [Waves(nodes, 2)], np), slab, allowed, None, None)._current(
        0, Charge(before=1.0)
    )[1]
    values = slab.at(np.arange(slab.length + 1), np.zeros(slab.length + 1)) * math.sqrt(slab.length)
    course = values @ np.linalg.svd(np.diff(values, axis=0), full_matrices=False)[2][0] / (1 - problem.omega)
    changes = np.linalg.norm(np.diff(course)) + abs(np.exp(4j * np.pi / nodes) - 1) * np.linalg.norm(course[:-1])
    left = abs(course[0]) + abs(course[-1]) + changes * math.sqrt(slab.length)
    assert left <= charge.linear * slab.length < 1.5 * left
