import numpy as np
import pytest

import qlbm_tn as qt
import reference
from cases import vortex_case

CASE = vortex_case()
PHI = CASE.populations().sum(axis=0)


@pytest.fixture(scope="module", params=["march", "dense"])
def result(request):
    return qt.simulate(CASE.problem, 1e-10, request.param)


@pytest.mark.parametrize(
    "index",
    [
        np.s_[...],
        np.s_[3],
        np.s_[-1, 4],
        np.s_[2:30:3, 5:],
        np.s_[..., ::-2],
        np.s_[9:3],
        np.s_[np.int64(5), ...],
        np.s_[:: 10**30],
    ],
)
def test_indexing_is_numpys(result, index):
    assert np.shape(result.phi[index]) == np.shape(PHI[index])
    np.testing.assert_allclose(result.phi[index], PHI[index], atol=1e-9)


def test_points_sums_and_moments(result):
    phi, nodes = result.phi, reference.grid(PHI.shape)
    centroid = [np.average(c, weights=PHI) for c in nodes]
    assert phi.at([[31, 0], [7, 11]]) == pytest.approx([PHI[31, 0], PHI[7, 11]], abs=1e-9)
    assert (phi.sum(), phi.norm()) == pytest.approx((PHI.sum(), np.linalg.norm(PHI)))
    assert phi.centroid() == pytest.approx(centroid)
    assert phi.variance() == pytest.approx(
        [np.average((c - m) ** 2, weights=PHI) for c, m in zip(nodes, centroid, strict=True)]
    )
    np.testing.assert_allclose(phi.block_average([5, 64]), PHI.reshape(4, 8, 16).mean(axis=1), atol=1e-9)
    np.testing.assert_allclose(np.asarray(phi), PHI, atol=1e-9)


def test_distance_is_the_norm_of_the_difference(result):
    other = qt.simulate(CASE.problem.replace(steps=5), 1e-10)
    assert result.distance(other) == pytest.approx(np.linalg.norm(PHI - CASE.populations(5).sum(axis=0)))
    with pytest.raises(qt.InputError, match="same shape"):
        result.distance(qt.simulate(qt.example("hill-1d")))


def test_samples_follow_the_squared_amplitudes(result):
    shots = 200_000
    g = CASE.populations() / np.sqrt(reference.coefficients(PHI.shape, CASE.velocity))
    nodes, directions = result.sample(shots, seed=1)
    for drawn, amplitudes in (((directions, *nodes.T), g), (tuple(result.phi.sample(shots, seed=2).T), PHI)):
        counts, expected = np.zeros(amplitudes.shape), shots * amplitudes**2 / np.sum(amplitudes**2)
        np.add.at(counts, drawn, 1)
        likely = expected > 10
        assert np.mean((counts - expected)[likely] ** 2 / expected[likely]) == pytest.approx(1, abs=0.3)
    np.testing.assert_array_equal(result.sample(5, seed=3)[0], result.sample(5, seed=3)[0])


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda phi: phi.at([[32, 0]]), "outside the grid"),
        (lambda phi: phi.at([[0, -1]]), "outside the grid"),
        (lambda phi: phi.at([[0.5, 1]]), "whole numbers"),
        (lambda phi: phi.at([[1, 2, 3]]), r"\(m, 2\)"),
        (lambda phi: phi[32], "within the shape"),
        (lambda phi: phi[1, 2, 3], "within the shape"),
        (lambda phi: phi.coarsen(3), "powers of two"),
        (lambda phi: phi.sample(-1), "shots"),
    ],
)
def test_bad_reads_are_refused(result, read, message):
    with pytest.raises(qt.InputError, match=message):
        read(result.phi)


def test_the_largest_grid_is_read_without_expanding_it():
    length = 2**40
    center, sigma = [0.5 * length, 0.4 * length], length / 50
    phi = qt.simulate(
        qt.Problem([length] * 2, 1.0, 0, initial={"kind": "gaussian", "center": center, "sigma": sigma}), 1e-11
    ).phi
    stride = 3**21
    nodes = np.meshgrid(np.arange(5, length, stride), np.arange(0, length, 2 * stride), indexing="ij")
    np.testing.assert_allclose(phi[5::stride, :: 2 * stride], reference.hill(nodes, center, sigma), atol=1e-9)
    assert phi.sum() == pytest.approx(2 * np.pi * sigma**2, rel=1e-9)
    assert phi.block_average(64).mean() * length**2 == pytest.approx(phi.sum())
    assert phi.variance() == pytest.approx([sigma**2] * 2, rel=1e-7)
    assert phi.sample(4000, seed=0).std(axis=0) == pytest.approx([sigma / np.sqrt(2)] * 2, rel=0.05)
    with pytest.raises(qt.InputError, match="strided window"):
        phi.to_numpy()


def test_a_field_without_mass_has_no_centroid():
    assert np.isnan(qt.simulate(qt.Problem([64], 1.0, 2, initial="sin(2*pi*x/Nx)"), 1e-12).phi.centroid()).all()
