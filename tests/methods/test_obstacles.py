"""Wide obstacles, which a march takes as one operator or as many narrow ones."""

import functools
import warnings

import numpy as np
import pytest

import qlbm_tn as qt
import transport
from cases import contract
from qlbm_tn.loading import geometry
from qlbm_tn.scheme import streaming
from qlbm_tn.tensor.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(geometry, "_too_wide", lambda bond, layout: True)
    monkeypatch.setattr(geometry, "_NARROW", 2)


def overlapping(seed, shape, steps):
    """Random solid nodes. Some are held at a value, and some of those are also listed as plain."""
    rng, lattice = np.random.default_rng(seed), ["D2Q5", "D2Q9"][seed % 2]
    held, plain = rng.random((2, *shape)) < [[[0.1]], [[0.15]]]
    plain |= held & (rng.random(shape) < 0.5)
    obstacle = [{"kind": "array", "array": 1.0 * plain}, {"kind": "array", "array": 1.0 * held, "value": 1.5}]
    phi, ends = rng.random(shape), ["periodic", "wall"][seed // 2 % 2]
    problem = qt.Problem(shape, 0.8, steps, [0, 0], phi, boundary={"x": ends}, obstacle=obstacle, lattice=lattice)
    faces = [(ends, ends), ("periodic", "periodic")]
    setup = transport.Setup(lattice, phi, 0.8, lambda t: [0.0, 0.0], faces, held | plain, steady=True)
    setup.held = np.where(held, 1.5, np.nan)
    return problem, setup


def pieces_of(problem):
    return geometry.solid_pieces(problem, Layout(problem.shape))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.devices
def test_the_bound_holds_round_overlapping_obstacles_in_pieces(seed, in_pieces):
    problem, setup = overlapping(seed, [14, 11], 6)
    epsilon = 10.0 ** -(1 + seed)
    result = qt.simulate(problem, epsilon, "march")
    error = np.linalg.norm(result.phi.to_numpy() - setup.populations(6).sum(axis=0))
    assert len(pieces_of(problem)) > 4
    assert error <= result.error_bound * result.reference_norm
    assert result.error_bound <= epsilon


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.devices
def test_the_bound_holds_round_pieces_where_a_cap_truncates_hard(seed, in_pieces):
    problem, setup = overlapping(seed, [14, 11], 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = qt.simulate(problem, 1e-6, "march", max_bond=12 - 2 * seed, strict=False)
    error = np.linalg.norm(result.phi.to_numpy() - setup.populations(2).sum(axis=0)) / result.reference_norm
    assert 1e-3 < error <= result.error_bound


@pytest.mark.parametrize("seed", range(4))
def test_no_error_between_two_pieces_is_magnified_beyond_the_gain(seed, in_pieces):
    """A sweep's error has any shape, so it may fill both sets of blocks, and lie inside the solid."""
    problem, _ = overlapping(seed, [8, 4], 1)
    factors, gain = streaming.transport(problem.scheme, pieces_of(problem))
    matrices = [contract(factor.cores) * 2.0**factor.exponent for factor in factors]
    norms = [np.linalg.norm(functools.reduce(np.matmul, matrices[first:][::-1]), 2) for first in range(len(factors))]
    assert 1.4 < max(norms) <= gain * (1 + 1e-14)


@pytest.mark.parametrize(
    ("length", "middle", "radius", "cut"),
    [(1024, 512, 128, False), (1024, 341.3, 128, True), (2**20, 341.3, 16, False), (2**20, 341.3, 64, True)],
)
def test_a_disc_is_cut_only_where_it_is_wide_and_the_grid_is_large(length, middle, radius, cut):
    """A disc in the middle of the grid is symmetric in its bits, which narrows it."""
    disc = {"kind": "sphere", "center": [middle, middle], "radius": radius}
    pieces = [piece for piece, _ in pieces_of(qt.Problem([length, length], 0.8, 1, obstacle=disc))]
    assert (len(pieces) > 1) == cut
    assert (max(piece.max_bond for piece in pieces) <= 6) == cut
    assert sum(piece.norm() ** 2 for piece in pieces) == pytest.approx(np.pi * radius**2, rel=0.01)
