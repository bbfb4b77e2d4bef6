import numpy as np
import pytest

from qlbm_tn.problem.settings import Settings
from qlbm_tn.run.budget import Budget

UNSTEADY = np.random.default_rng(0).uniform(-0.1, 0.1, 50)


@pytest.mark.parametrize("fall", [0.0, -0.3])
@pytest.mark.parametrize("log_growth", [0.0, 0.02, -0.3, UNSTEADY], ids=["none", "growth", "decay", "unsteady"])
def test_charging_steps_together_books_what_charging_each_does(log_growth, fall):
    together, each = (Budget(Settings(epsilon=1e-3), 50, log_growth, 1e-14) for _ in range(2))
    dropped, overhead = np.random.default_rng(1).uniform(0, 1e-6, (2, 30))
    levels, bounds = fall * np.arange(1, 31), []
    for budget in (together, each):
        budget.charge(1e-5, 0.0)
    for amounts in zip(dropped, overhead, [False] * 30, levels, strict=True):
        each.charge(*amounts)
        bounds.append(each.bound)
    np.testing.assert_allclose(together.charge_all(dropped, overhead, False, levels), bounds, rtol=1e-12)
    assert together.step == each.step == 30
    assert together.tolerance() == pytest.approx(each.tolerance(), rel=1e-12, abs=0)
