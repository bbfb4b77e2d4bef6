"""The charges that a medium adds, and the gains of patches and capacities, against a plain LBM.

The norm is that of the true populations, in which the resting one holds the capacity.
"""

import copy

import numpy as np
import pytest

import qlbm_tn as qt
from material_cases import PlainLbm
from proofs.test_residual import noise, worst_ratio
from qlbm_tn.bases.axis import Nodes, Waves
from qlbm_tn.bases.splines import Pieces, Splines
from qlbm_tn.growth.bounds import estimated_stability
from qlbm_tn.methods import dense as dense_run
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.residual import Drain, Residual
from qlbm_tn.methods.slabs.slab import Allowance, Charge, Slab, added
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.steady.bases import BasisSolve
from qlbm_tn.quantities.balance import Dissipation, ErrorSizes
from qlbm_tn.run import inputs

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning", "ignore::qlbm_tn.BudgetWarning")

ZERO, RIPPLE, SLOW = {"value": 0}, "cos(2*pi*7*x/Nx)", "cos(2*pi*2*x/Nx)"


def completed(shape, keys):
    plain = {"diffusivity": 0.2, "velocity": [0.0] * len(shape), "boundary": {}, "initial": "1", "collision": "bgk"}
    return {"shape": shape} | plain | keys


def matrices(lbm):
    """The roots of the weights, and in those a whole step and its streaming alone."""
    free, roots = copy.copy(lbm), np.sqrt(lbm.shares())
    free.odd, free.even, free.keep = np.eye(lbm.count) + 0 * lbm.odd, 1.0, 1.0
    return roots, *(own.as_matrix()[:-1, :-1] * roots.ravel() / roots.ravel()[:, None] for own in (lbm, free))


def off_equilibrium(lbm):
    shares = lbm.shares()
    units = np.hstack([np.diag(own.ravel()) for own in np.sqrt(shares / shares.sum(axis=0))])
    return np.eye(shares.size) - units.T @ units


def populations(state, axes, lbm):
    for axis, basis in enumerate(axes, 1):
        values = basis.at(np.arange(basis.length), np.zeros(basis.length))
        state = np.moveaxis(np.tensordot(values, state, (1, axis)), 0, axis)
    phi, m, j = state[0], state[1 : 1 + len(axes)], state[1 + len(axes) :]
    moving = [lbm.weight * phi + (m[axis] + sign * j[axis]) / 2 for axis in range(len(axes)) for sign in (1, -1)]
    return np.array([lbm.capacity * phi - sum(moving), *moving])


def waves():
    return [Waves(32, 2)]


def cut():
    return [Pieces([Splines(np.array([0, 30]), False), Nodes(6, False)], False)]


def rounded_jumps():
    (basis,) = cut()
    jumps, _ = basis.jumps
    basis.differences  # noqa: B018 (it is built from the exact jumps)
    basis.jumps = jumps * (1 + 30), abs(jumps) * 30
    return [basis]


LAYER = {"material": [{"kind": "box", "lo": [30], "hi": [36], "diffusivity": 2.0}], "boundary": {"x": ["wall"] * 2}}
# The bases, the keys, and the fields of the path and of the residual within the bases that hold noise.
CASES = {
    "even rate": (waves, {"diffusivity": f"0.2 + 0.1*{RIPPLE}"}, [1], []),
    "odd rate": (waves, {"diffusivity": f"0.2 + 0.1*{RIPPLE}"}, [2], []),
    "mixed rate": (
        lambda: [*waves(), Nodes(1, True)],
        {"diffusivity": {"x": 1, "y": 1, "xy": f"0.01*{RIPPLE}"}},
        [4],
        [],
    ),
    "truncated rate": (lambda: [Nodes(32, True)], {"diffusivity": f"(1 - 0.5*{SLOW})^-1/3 - 1/6"}, [2], []),
    "decay": (waves, {"decay": f"0.1 + 0.1*{RIPPLE}"}, [0], []),
    "decay of a level field": (waves, {"decay": f"0.01 + 0.01*{SLOW}", "velocity": [f"0.3*{SLOW}"]}, ["level"], []),
    "capacity": (waves, {"capacity": f"1.2 + 0.1*{RIPPLE}"}, [2], []),
    "store near a value": (
        lambda: [Nodes(12, False)],
        {"material": [{"kind": "box", "lo": [1], "hi": [12], "capacity": 1e4}], "boundary": {"x": [ZERO, ZERO]}},
        [],
        [0],
    ),
    "interface": (cut, LAYER, [0, 1, 2], []),
    "jump of sums": (rounded_jumps, LAYER, [0], []),
    "jump of currents": (rounded_jumps, LAYER, [2], []),
}


@pytest.mark.parametrize("way", [0, 1], ids=["plain", "as a flux"])
@pytest.mark.parametrize("name", CASES)
def test_the_charges_of_a_medium_cover_the_exact_residual(name, way):
    class Choosing(Allowance):
        def cheapest(self, options):
            ways = list(options)
            return ways[min(way, len(ways) - 1)]

    make_axes, keys, in_path, in_inside = CASES[name]
    axes, slab, rng = make_axes(), Slab(0, 1), np.random.default_rng(0)
    lbm = PlainLbm(case := completed([basis.length for basis in axes], keys))
    model = Model.of(problem := qt.Problem.from_dict(case | {"steps": 400}), True, 1.0, (), 1e5 * ("truncated" in name))
    step, allowed = (
        BasisStep(model, axes, np),
        Choosing(1.0, 1.0, 1, estimated_stability(model.problem, model.decay), False, slab.peak),
    )
    path, inside = (noise(rng, own, (1, *(basis.size for basis in axes))) for own in (in_path, in_inside))
    if "level" in in_path:
        path = step.at_equilibrium(axes[0].one, 0)[:, None]
    charge = added(part.charge for part in Residual(step, slab, allowed, path, inside, Drain.of(step)).parts())
    first, second = (populations(own[:, 0], axes, lbm) for own in (path, path + step.increment(path, slab) + inside))
    roots, _, streaming = matrices(lbm)
    exact = ((second - lbm.step(first)[0]) / roots).reshape(-1, 1)
    assert 0.01 < worst_ratio(exact, charge.times(problem.capacity_gain), off_equilibrium(lbm), streaming) <= 1 + 1e-9


STORE = [{"kind": "box", "lo": [0], "hi": [8], "capacity": 400}]
GAINS = {
    "patch": ([3, 60], {"boundary": {"x": [ZERO | {"between": {"y": [0, 1]}}, "wall"], "y": ["wall"] * 2}}),
    "weak patch": (
        [1, 30],
        {"boundary": {"x": [ZERO | {"transfer": 1e-4, "between": {"y": [0, 1]}}, "wall"], "y": ["wall"] * 2}},
    ),
    "store": ([9], {"material": STORE, "boundary": {"x": ["wall", ZERO]}}),
}


@pytest.mark.parametrize("name", GAINS)
def test_the_steady_gains_of_a_medium_lie_above_those_of_the_exact_inverse(name):
    """From a charge, through the true populations, to the stored ones."""
    lbm = PlainLbm(case := completed(*GAINS[name]))
    problem, (roots, step, streaming) = qt.Problem.from_dict(case | {"steady": True}), matrices(lbm)
    gains, off = BasisSolve(inputs.Inputs(problem, qt.Settings())).gains, off_equilibrium(lbm)
    inverse = np.linalg.inv(np.eye(len(step)) - step) * problem.capacity_gain
    to_phi = np.hstack([np.diag((own / lbm.capacity).ravel()) for own in roots])
    exact = [np.linalg.norm(to_phi @ inverse @ entry, 2) for entry in (np.eye(len(step)), off, streaming @ off)]
    assert not gains.caveat and (np.array(exact) <= gains[:3]).all()


@pytest.mark.parametrize("method", ["dense", "leap"])
def test_an_error_in_a_store_spreads_to_many_nodes(monkeypatch, method):
    """One node of a large capacity warms all the others to nearly its own temperature."""

    def too_large(field):
        return field._replace(state=field.state * 1.001, error=field.error + 1e-3 * field.state.norm())

    load_field, summed = inputs.load_field, dense_run.summed
    monkeypatch.setattr(inputs, "load_field", lambda *given, **more: too_large(load_field(*given, **more)))
    monkeypatch.setattr(dense_run, "summed", lambda *given, **more: (summed(*given, **more)[0] * 1.001, 1e-3))
    case = completed([32], {"material": [STORE[0] | {"hi": [1]}], "initial": "1 - sign(x)", "steps": 2000})
    result, lbm = qt.simulate(qt.Problem.from_dict(case), 0.1, method, strict=False), PlainLbm(case)
    error = np.linalg.norm(result.phi.to_numpy() - lbm.phi(lbm.before_last_step(2001))) / result.reference_norm
    assert result.certified and 4e-3 < error <= result.error_bound


def test_what_decays_of_an_error_counts_at_the_largest_rate():
    lbm = PlainLbm(case := completed([24], {"decay": "0.05*(1 - sign(x - 0.5))", "steps": 10}))
    sizes = Dissipation.of(qt.Problem.from_dict(case)).sizes(ErrorSizes(1.0, 1.0, change=0.0), Charge(), 0.0)
    assert 0.9 * sizes.change < 1 - lbm.keep.min() <= sizes.change
