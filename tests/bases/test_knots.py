"""Where new knots go, given the errors on the present cells."""

import numpy as np
import pytest

from qlbm_tn.bases.choice import moved_knots

LENGTH = 2**20
EVEN = np.arange(0, LENGTH + 1, LENGTH // 64)


def errors_at(cell):
    return 1e-6 + np.eye(64)[cell]


def cell_at(breaks, node):
    return np.diff(breaks)[np.searchsorted(breaks, node % LENGTH, "right") - 1]


@pytest.mark.parametrize(("cell", "wraps"), [(30, False), (63, True), (0, True)])
@pytest.mark.parametrize("sign", [1, -1])
def test_fine_cells_are_laid_ahead_of_a_front_and_not_behind_it(cell, wraps, sign):
    middle, far = EVEN[cell] + LENGTH // 128, 30_000
    still, moving = (
        moved_knots(EVEN, wraps, errors_at(cell), 1e-4, None, (min(sign * reach, 0), max(sign * reach, 0)))
        for reach in (0, far)
    )
    assert cell_at(moving, middle + sign * far) < cell_at(still, middle + sign * far) / 2
    assert cell_at(moving, middle - sign * far) > cell_at(moving, middle + sign * far) * 2


def test_detail_that_a_fast_flow_passes_through_stays_where_it_is():
    still, swept = (moved_knots(EVEN, False, errors_at(30), 1e-4, None, (0, reach)) for reach in (0, LENGTH))
    assert np.array_equal(still, swept)


@pytest.mark.parametrize("side", [0, -1])
def test_knots_reach_far_down_towards_an_interface_in_one_round_and_with_few_cells(side):
    errors = errors_at(side)
    plain, sizes = (np.diff(moved_knots(EVEN, False, errors, 1e-4, None, (0, 0), cut)) for cut in (False, True))
    assert plain[side] > LENGTH / 64 / 10  # at an inlet, cells that are finer than they need be would stall the solver
    assert sizes[side] < LENGTH / 64 / 500 and sizes[-1 - side] > LENGTH / 128 and len(sizes) < 64 + 40
