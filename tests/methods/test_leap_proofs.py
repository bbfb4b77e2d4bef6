"""The steps of the leap's proof, each against plain matrices on a grid that holds them."""

import numpy as np
import pytest

import qlbm_tn as qt
import transport
from qlbm_tn.bases.axis import Waves
from qlbm_tn.bases.splines import Splines
from qlbm_tn.growth import bounds
from qlbm_tn.growth.bounds import proved_stability
from qlbm_tn.loading.expansion import expand
from qlbm_tn.methods.slabs.slab import Slab

BREAKS = np.array([0, 1, 2, 3, 5, 8, 14, 30, 31, 32, 64, 200, 380, 399, 400])


def on_nodes(basis):
    return basis.at(np.arange(basis.length), np.zeros(basis.length))


@pytest.mark.parametrize("basis", [Splines(BREAKS, False), Splines(BREAKS, True), Waves(401, 20)])
def test_a_basis_is_orthonormal_and_its_leaks_are_all_that_its_matrices_leave_out(basis):
    values, nodes, mode = on_nodes(basis), np.arange(basis.length), "wrap" if basis.wraps else "clip"
    assert np.abs(values.T @ values - np.eye(basis.size)).max() <= basis.noise
    behind, ahead = (values.take(nodes + move, 0, mode=mode) for move in (-1, 1))
    ends = [np.eye(basis.length)[:, [0, -1]]] * (not basis.wraps)
    exact, found = np.hstack([(behind + ahead) / 2 - values, (behind - ahead) / 2, *ends]), basis.differences
    assert np.all(np.linalg.norm(found.matrix - values.T @ exact, axis=0) <= found.rounding + 1e-14)
    left = exact - values @ found.matrix
    sums = np.cumsum(left - left.mean(axis=0), axis=0)
    for leak, rows in ((found.leak, left), (found.flux, sums - sums.mean(axis=0) * basis.wraps)):
        assert np.allclose(leak.factor(np).T @ leak.factor(np) if leak else 0, rows.T @ rows, atol=1e-11)

    (product,) = expand(qt.Problem([basis.length], 0.8, 0, ["0.1*tanh((x - 90)/7)"]).velocity[0]).products
    exact, (matrix, leak) = np.tanh((nodes[:, None] - 90) / 7) * values, basis.times(product.lines[0])
    assert np.allclose(matrix, values.T @ exact, atol=1e-12)
    assert np.allclose(
        leak.factor(np).T @ leak.factor(np), (exact - values @ matrix).T @ (exact - values @ matrix), atol=1e-12
    )


@pytest.mark.parametrize("length", [32, 33, 1000, 2**16, 10**6])
def test_a_slab_takes_exact_differences_and_bounds_the_peak_of_any_path(length):
    slab = Slab(5, length)
    values = slab.at(np.arange(5, 6 + length), np.zeros(length + 1)) * np.sqrt(length)
    assert np.allclose(values[:-1].T @ values[:-1] / length, np.eye(slab.size), atol=1e-12)
    assert np.allclose(np.diff(values, axis=0), values[:-1] @ slab.difference, atol=1e-12)
    assert np.linalg.norm(values[:-1], axis=1).max() <= slab.peak


def step_of_g(shape, tau, velocity, faces, magic=None):
    """The matrix of a step of g, and the projector on the part of g that is not at equilibrium."""
    lattice = ["D1Q3", "D2Q5"][len(shape) - 1]
    setup = transport.Setup(lattice, np.zeros(shape), tau, lambda t: velocity, faces, magic=magic, steady=True)
    roots = np.sqrt(setup.coefficients(0))
    units = np.eye(roots.size).reshape(-1, *roots.shape)
    step = np.array([(setup.step(unit * roots, 0, False) / roots).ravel() for unit in units], float).T
    return step, np.array([(unit - roots * (roots * unit).sum(0)).ravel() for unit in units], float).T


@pytest.mark.parametrize("tau", [0.51, 0.8, 1.0, 3.0])
@pytest.mark.parametrize(("speed", "faces"), [(0.0, ("wall", "wall")), (0.1, (0.0, "open")), (0.0, (0.0, "wall"))])
def test_the_worst_residuals_off_equilibrium_add_in_squares_and_a_value_face_halves_every_error(tau, speed, faces):
    rules = [rule if isinstance(rule, str) else {"value": rule} for rule in faces]
    problem = qt.Problem([12], tau, 10**4, [speed], boundary={"x": rules})
    stability = proved_stability(problem, problem.decay, bounds.step_bounds(problem))
    step, off = step_of_g((12,), tau, [speed], [faces])
    collision = np.eye(36) - off / tau
    # The worst sum of B^k r_k, over residuals whose squares add up to 1, is the root of the top of their Gramian.
    for entry, gain in zip((off, step @ np.linalg.inv(collision + 1e-9 * off) @ off), stability.gains, strict=True):
        if tau == 1.0 and entry is not off:
            continue  # a collision that keeps nothing has no inverse
        gramian, power = entry @ entry.T, step
        for _ in range(14):
            gramian, power = gramian + power @ gramian @ power.T, power @ power
        assert gain / 6 < np.sqrt(np.linalg.eigvalsh(gramian)[-1]) <= gain * (1 + 1e-6)
    if 0.0 in faces:
        assert np.linalg.norm(np.linalg.matrix_power(step, int(stability.halving)), 2) <= 0.5
    else:
        assert stability.halving == np.inf


@pytest.mark.parametrize("tau", [0.52, 0.8, 3.0])
@pytest.mark.parametrize("timing", ["", "*(1 + 0.5*sin(t/20))"])
@pytest.mark.parametrize(
    ("velocity", "boundary"),
    [
        (["0.05*sin(pi*X)*cos(pi*Y)", "-0.04*cos(pi*X)*sin(pi*Y)"], {"x": "wall", "y": "wall"}),
        (["0.2*Y*(1 - Y)", "0"], {"x": [{"value": 1}, "open"], "y": "wall"}),
        (["0.01*(1 + X)", "-0.01*Y"], {"x": ["open", {"value": 1}], "y": ["wall", "open"]}),
        (["0.03*(Y - 0.4)", "0.01*X*X"], {"x": "open", "y": {"value": 0}}),
    ],
)
def test_growth_from_ghost_nodes_lies_above_that_from_every_node(velocity, boundary, timing, tau):
    texts = [f"({u.replace('X', '((x + 0.5)/Nx)').replace('Y', '((y + 0.5)/Ny)')}){timing}" for u in velocity]
    problem = qt.Problem([50, 40], tau, 12, texts, boundary=boundary)
    smooth = bounds._smooth_growth(problem, bounds.contraction(problem))
    assert np.max(bounds.step_bounds(problem).log_norms) <= smooth.log_step_norm + 1e-13 < 0.7


@pytest.mark.parametrize(
    "text", ["0.1/(2 + x*y/Nx/Ny)", "0.1*exp(-(x/Nx - y/Ny)^2*30)", "0.1*sqrt(1.2 + sin(3*x/Nx + y/Ny*y/Ny))"]
)
@pytest.mark.slow
def test_a_velocity_that_does_not_separate_is_expanded_within_its_proved_error(text):
    source = qt.Problem([2**30, 10**6], 0.8, 0, [text, 0]).velocity[0]
    expansion, rng = expand(source), np.random.default_rng(0)
    nodes = [np.r_[0, n - 1, rng.integers(n, size=3000)] for n in source.shape]
    total = sum(
        scale * np.prod([line.at(nodes[axis], 0.0 * nodes[axis]) for axis, line in lines.items()], axis=0)
        for scale, lines in expansion.products
    )
    assert expansion.proved
    assert np.abs(total - source.at(nodes)).max() <= expansion.evaluation_error < 1e-10


@pytest.mark.slow
def test_a_ridge_between_the_samples_of_an_expansion_is_not_proved_away():
    source = qt.Problem([2**30] * 2, 0.8, 0, ["0.1/(2 + x*y/Nx/Ny) + 0.01*exp(-(x - y - 12345.5)^2)", 0]).velocity[0]
    expansion = expand(source)
    assert expansion is None or not expansion.proved
