"""Hard formulas and shapes, through every loading route and every method. QLBM_TN_FORMULAS sets how many."""

import math
import os

import numpy as np
import pytest

import formulas
import qlbm_tn as qt
import transport
from qlbm_tn.loading import fields
from qlbm_tn.loading.sampling import located_field
from qlbm_tn.results.field import MpsField
from qlbm_tn.tensor.layout import Layout

COUNT, BATCH = int(os.environ.get("QLBM_TN_FORMULAS", 120)), 20
METHODS = ["march", "dense", "leap", "dilated", "linear-system"]

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")


def size(values):
    return np.sqrt((values.astype(np.longdouble) ** 2).sum())


def check_routes(source, exact):
    layout = Layout(source.shape)
    routes = [*fields._routes(source, 5e-10, pointwise=False), [located_field(source, 1e-9, pointwise=False)]]
    for parts in fields._routes(source, 1e-9 * float(abs(exact).max()) + 1e-290, pointwise=True):
        routes.append([sum(parts[1:], parts[0])])
    for parts in (parts for parts in routes if parts[0] and all(part.proved for part in parts)):
        found = sum(MpsField(part.state, layout).to_numpy().astype(np.longdouble) for part in parts)
        reading = 40 * 2.0**-53 * sum(part.size.two for part in parts) + 1e-290
        assert size(found - exact) <= sum(part.error.two for part in parts) + reading
        assert abs(found - exact).max() <= sum(part.error.largest for part in parts) + reading


def check(seed):
    """Whether the entry could be run."""
    shape, (given, exact) = formulas.random_entry(seed)
    speeds = [0.1, -0.05, 0.02][: len(shape)]
    try:
        problem = qt.Problem(shape, 0.8, 2, speeds, given)
        check_routes(problem.initial[0], exact)
        methods = METHODS[:2] + [METHODS[2 + seed % 3]] * (not problem.extensions)
        results = [qt.simulate(problem, 1e-8, method) for method in methods]
    except (qt.InputError, qt.BudgetError):
        assert not 1e-260 < size(exact) < 1e260, f"refused: {given} on {shape}"
        return False
    unit = size(exact) or 1
    lattice = ["D1Q3", "D2Q5", "D3Q7"][len(shape) - 1]
    wanted = transport.Setup(lattice, exact / unit, 0.8, lambda _: speeds).populations(2).sum(axis=0) * unit
    for result in results:
        assert result.certified
        error = size(result.phi.to_numpy() - wanted)
        assert error <= result.error_bound * result.reference_norm + 1e-285, f"{result.method}: {given} on {shape}"
        assert math.isclose(result.reference_norm, size(exact), rel_tol=1e-7, abs_tol=1e-285)
    return True


@pytest.mark.parametrize("first", range(0, COUNT, BATCH))
def test_every_route_and_method_keeps_its_bound_on_hard_formulas(first):
    assert sum(map(check, range(first, first + BATCH))) >= BATCH * 3 // 4
