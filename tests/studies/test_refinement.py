import pytest

import qlbm_tn as qt


def test_the_papers_hill_converges_at_second_order():
    study = qt.convergence(qt.example("hill-2d"), levels=11)
    assert study.levels[-1].shape == (65536, 65536)
    assert all(level.resolved for level in study.levels)
    assert study.order == pytest.approx(2, abs=0.05)


def test_levels_lost_in_the_solvers_error_are_left_out_of_the_fit():
    study = qt.convergence(qt.example("hill-1d"), levels=12, epsilon=1e-5)
    assert not study.levels[-1].resolved
    assert study.order == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(("name", "levels", "message"), [("shear", 3, "not uniform"), ("hill-1d", 40, "2\\^40")])
def test_a_study_that_cannot_run_is_refused(name, levels, message):
    with pytest.raises(qt.InputError, match=message):
        qt.convergence(qt.example(name), levels)
