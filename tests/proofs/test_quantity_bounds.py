"""Each step of the proofs of docs/quantities.md, against matrices and errors that are made to strain it."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import qlbm_tn as qt
import steady_cases
from qlbm_tn.bases.axis import Nodes
from qlbm_tn.growth.bounds import Stability
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.reporter import SlabErrors
from qlbm_tn.methods.slabs.slab import Allowance, Slab
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.trajectory import Stretch
from qlbm_tn.problem.probing import Patch, Region, closed_faces
from qlbm_tn.quantities.balance import Balance, Dissipation, ErrorSizes, ReadingErrors, point_bound, resistance
from qlbm_tn.run.inputs import Inputs

HELD = {"x": [{"value": "0"}, "open"]}


class Matrices:
    """A case in the norm of g, from the plain reference."""

    def __init__(self, **case):
        self.problem, self.setup = steady_cases.built({"collision": "bgk"} | case)
        self.roots = np.sqrt(self.setup.coefficients(0).astype(float))
        self.own = Dissipation.of(self.problem.until_settled())

    def in_g(self, setup):
        return steady_cases.step_matrix(setup).toarray() * self.roots.ravel() / self.roots.reshape(-1, 1)

    @property
    def step(self):
        return self.in_g(self.setup)

    def level(self, e):
        return self.roots * (self.roots * e.reshape(self.roots.shape)).sum(axis=0)

    def sizes(self, e, change=0.0):
        """The true ones."""
        e, plain, alpha = e.reshape(self.roots.shape), dataclasses.replace(self.setup, decay=0.0), self.own.log_alpha
        streamed = plain.step(self.level(e) * self.roots, 0, False).astype(float) / self.roots
        slope = np.linalg.norm(math.exp(alpha) * self.level(e) - streamed) + math.expm1(alpha) * np.linalg.norm(e)
        off = abs(self.problem.omega) * np.linalg.norm(e - self.level(e))
        return ErrorSizes(np.linalg.norm(e), 1e9, slope, off, change)


def at_most(true, bound):
    return all(a <= b * (1 + 1e-7) + 1e-12 for a, b in zip(true[2:], bound[2:], strict=True))


@pytest.mark.parametrize("tau", [0.6, 1.5])
@pytest.mark.parametrize("part", range(3))
def test_a_steady_residual_of_each_kind_bounds_the_roughness(tau, part):
    case = Matrices(shape=[24], tau=tau, velocity=["0.02"], boundary=HELD)
    step, same = case.step, np.eye(72)
    off = same - np.array([case.level(row).ravel() for row in same])
    streaming = case.in_g(dataclasses.replace(case.setup, tau=1e30))
    errors = np.linalg.solve(same - step, (same, off, streaming @ off)[part])
    for error in (errors @ np.linalg.svd(errors)[2].T).T[[0, 1, 5, 20]]:
        true = case.sizes(error)
        assert at_most(true, case.own.sizes(true, np.eye(3)[part], 0.0))


def test_an_error_that_a_step_keeps_is_rough_where_the_flow_grows_it():
    case = Matrices(shape=[24], tau=0.8, velocity=["0.03*sin(2*pi*x/Nx)"])
    true = case.sizes(np.linalg.svd(np.eye(72) - case.step)[2][-1])
    assert true.off > 1e-3 and at_most(true, case.own.sizes(true, [0, 0, 0], 0.0))


def test_what_decays_of_an_error_counts_in_its_change():
    own = Matrices(shape=[8], tau=0.8, decay=0.1).own
    assert own.sizes(ErrorSizes(1.0, 1.0, change=0.0), [0.1, 0, 0], 0.1).change >= 1 - math.exp(-0.1) - 1e-15


@pytest.mark.parametrize(("tau", "speed"), [(0.55, 0.0), (1.0, 0.0), (0.8, 0.1), (3.0, 0.05)])
def test_the_numerical_range_and_the_powers_of_a_step_stay_within_their_bounds(tau, speed):
    case = Matrices(shape=[40], tau=tau, velocity=[f"{speed}"], boundary=HELD)
    step = case.step / math.exp(case.own.log_alpha)
    for turn in np.exp(1j * np.geomspace(1e-3, np.pi, 25)):
        vector = np.linalg.eigh(turn * step + (turn * step).conj().T)[1][:, -1]
        z = vector.conj() @ step @ vector
        assert abs(1 - z) <= case.own.distances(np.array([1 - abs(z) ** 2]))[0]
    ages = np.array([0, 3, 30, 300, 3000])
    norms = [np.linalg.norm((np.eye(120) - step) @ np.linalg.matrix_power(step, age), 2) for age in ages]
    assert (norms <= case.own.smoothing(ages)).all()


@pytest.mark.parametrize(("tau", "speed"), [(0.8, 0.0), (0.8, 0.1), (2.0, 0.2)])
def test_the_range_holds_the_slow_waves_of_a_long_axis(tau, speed):
    own = Dissipation.of(qt.Problem([2**30], tau, 10, [speed]))
    a, omega = np.array([4, 1 + 3 * speed, 1 - 3 * speed]) / 6, 1 - 1 / tau
    for k in np.geomspace(1e-4, np.pi, 30):
        for z in np.linalg.eigvals(
            np.exp(-1j * k * np.c_[[0, 1, -1]]) * (omega * np.eye(3) + (1 - omega) * a[:, None])
        ):
            assert abs(1 - z) <= own.distances(np.array([1 - abs(z) ** 2]))[0]


def box_resistances(sides):
    lines = [np.diff(np.eye(side), axis=0) for side in sides]
    terms = (
        np.kron(np.kron(np.eye(math.prod(sides[:k])), line.T @ line), np.eye(math.prod(sides[k + 1 :])))
        for k, line in enumerate(lines)
    )
    return np.linalg.pinv(sum(terms))


@pytest.mark.parametrize("sides", [(41,), (21, 21), (41, 3), (7, 7, 7)])
def test_the_resistance_of_a_box_is_bounded_within_a_small_factor(sides):
    exact = np.diag(box_resistances(sides)).reshape(sides)
    assert exact.max() <= resistance(sides, [False] * len(sides)) <= 6 * exact.max()
    middle = exact[tuple(side // 2 for side in sides)]
    assert middle <= resistance(sides, [True] * len(sides)) <= 12 * middle


@pytest.mark.parametrize("node", [(0, 0), (12, 12)])
def test_a_point_is_within_its_bound_for_a_level_error_a_peak_and_a_change(node):
    case = Matrices(shape=[25, 25], tau=0.8, boundary={"x": "wall", "y": "wall"})
    peak = box_resistances((25, 25))[25 * node[0] + node[1]].reshape(25, 25)
    for phi, change in ((1.0 + 0 * peak, 0.0), (peak, 0.0), (0 * peak, 1.0)):
        true = case.sizes(case.roots * phi, change)
        assert abs(phi[node]) + change <= point_bound(case.problem, true, np.array([node])) * (1 + 1e-9)


def on_nodes(knots, values):
    """Linear between the knots. An axis of one value stays as it is."""
    for axis, own in enumerate(knots):
        if values.shape[axis] > 1:
            values = np.moveaxis(
                RegularGridInterpolator([own], np.moveaxis(values, axis, 0))(np.c_[: own[-1] + 1]), 0, axis
            )
    return values


@pytest.mark.parametrize("face", [(0, 0), (0, 1), (1, 0)])
@pytest.mark.parametrize(
    "case",
    [
        {"tau": 3.0, "boundary": {"x": [{"value": "0"}, "wall"], "y": [{"value": "0"}, "wall"]}},
        {"tau": 1.0, "velocity": ["0.2", "0"], "boundary": {"x": "open", "y": "wall"}, "decay": 1e-14},
    ],
)
def test_every_weighing_bounds_the_flux_of_an_error(case, face):
    case = Matrices(shape=[17, 12], **case)
    setup, balance, roots = case.setup, Balance(case.problem), case.roots
    case.own.log_alpha = 0.0  # the balance holds for any alpha
    region = Region.whole([17, 12]).with_edges(1 - face[0], 0, 12 if face[0] else 17)
    patch = Patch.on([17, 12], face, region if face[0] == 0 else region.with_edges(0, 3.5, 13))
    weights = np.outer(patch.region.shares(0, np.arange(17)), patch.region.shares(1, np.arange(12)))
    out = 1 + 2 * face[0] + (1 - face[1])
    for number, (knots, psi, leftovers) in enumerate(balance.weighings(patch)):
        psi, along = on_nodes(knots, psi), np.zeros_like(roots)
        for axis in (0, 1):
            along[1 + 2 * axis], along[2 + 2 * axis] = (sign * np.gradient(psi, axis=axis) for sign in (1, -1))
        spike = np.eye(5)[out][:, None, None] * weights
        rough = [one - case.level(one) for one in (along, spike)]
        for e in (roots * psi, roots * weights, roots, *rough, 0 * roots):
            after = setup.step(e * roots, 0, False)
            flux = float((weights * (setup.star[out] - after[setup.opposite[out]])).sum())
            # A reading whose mass changes as that of the error does sees all but this part.
            flux -= float((psi * (setup.star - after).sum(axis=0)).sum())
            assert abs(flux) <= balance.bounds(patch, case.sizes(e), ReadingErrors())[number] + 1e-12
        nothing, slopes = ErrorSizes(0, 0, 0, 0, 0), [np.diff(psi, axis=axis) for axis in (0, 1)]
        read = [
            own == face or case.problem.boundary[own[0]][own[1]].rule != "wall" for own in closed_faces(case.problem)
        ]
        left = sum(np.linalg.norm(on_nodes(knots, one)) for one in itertools.compress(leftovers, read))
        for sizes, errors, worst in (
            (nothing._replace(change=1), ReadingErrors(), np.linalg.norm(psi)),
            (nothing, ReadingErrors(mass=1), np.linalg.norm(psi)),
            (nothing, ReadingErrors(currents=1), math.hypot(*map(np.linalg.norm, slopes))),
            (nothing, ReadingErrors(face=1), left),
        ):
            assert worst <= balance.bounds(patch, sizes, errors)[number]
    assert len(leftovers) == len(closed_faces(case.problem)) and number > 1


def slab_sizes(problem, phi_path, error, smoothed=True):
    """For the last step of one slab over the whole run of a line, along which the path of phi is at equilibrium."""
    inputs, slab = Inputs(problem, qt.Settings()), Slab(0, problem.steps)
    model = Model.of(problem, True, 1.0, inputs.loaded_drives)
    path = np.zeros((3, slab.size, *problem.shape))
    path[0] += phi_path
    allowed = Allowance(1.0, 1.0, slab.length, Stability(0.0, 0.0, (2.0, 2.0), math.inf, 2.0), False, slab.peak)

    def dissipation(time):
        own = Dissipation.of(problem.frozen(time))
        if not smoothed:  # as is true of a level field
            own.smoothing = lambda ages: 0.0 * ages
        return own

    stretch = Stretch(slab, None, BasisStep(model, [Nodes(problem.shape[0], True)], np), path, allowed)
    return SlabErrors(stretch, dissipation).sizes(slab.length, ErrorSizes(error, 1e9), lambda _: error)


def test_an_old_error_is_only_as_smooth_as_its_age_makes_it():
    case = Matrices(shape=[64], tau=0.8)
    wave = np.linalg.matrix_power(case.step, 999) @ (start := case.roots * np.cos(np.arange(64) * np.pi / 32)).ravel()
    true = case.sizes(wave, np.linalg.norm(case.step @ wave - wave))
    found = slab_sizes(qt.Problem([64], 0.8, 1000), 0.0, np.linalg.norm(start))
    assert at_most(true, found) and found.slope < 0.7 * np.linalg.norm(start)


def test_a_new_error_changes_by_its_residual():
    rise = np.eye(10)[9][:, None] * np.ones(4)
    slab = Slab(0, 2**20)
    true = 2 * abs(slab.after(2**20) - slab.after(2**20 - 1))[9]
    assert slab_sizes(qt.Problem([4], 0.8, 2**20), rise, 20.0, smoothed=False).change >= true


def test_a_spike_of_a_source_in_the_last_step_is_no_polynomial():
    problem = qt.Problem([4], 0.8, 2**30, source=f"exp(-(t - {2**30 - 1})^2)")
    assert slab_sizes(problem, 0.0, 0.0, smoothed=False).change >= 2.0


def test_a_flow_that_turns_changes_a_level_error():
    problem = qt.Problem([4], 0.8, 1000, ["1e-5*t"])
    currents = 1e-5 * math.sqrt(3)  # the change of a_i in a step, in the norm of g
    assert slab_sizes(problem, 0.0, 1.0, smoothed=False).change >= currents


def test_the_knots_of_a_weighing_hold_the_weights_of_its_patch_exactly():
    problem = qt.Problem([9, 40], 0.8, 1, boundary={"x": {"value": 0}})
    for ends in itertools.combinations([0, 0.3, 0.6, 7, 20.5, 39.2, 40], 2):
        patch = Patch.on(problem.shape, (0, 1), Region.whole(problem.shape).with_edges(1, *ends))
        for knots, psi, (low, high) in Balance(problem).weighings(patch):
            psi = on_nodes(knots, psi)
            assert np.allclose(psi[-1] + on_nodes(knots, high)[0], patch.region.shares(1, np.arange(40)))
            assert np.allclose(psi[0] + on_nodes(knots, low)[0], 0) and np.allclose(psi[:, 0], psi[:, -1])
