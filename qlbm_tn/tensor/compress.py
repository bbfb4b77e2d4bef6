"""Lowering the bonds of a state, and making a state from an array, each with a bound on its error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qlbm_tn.backends.linalg import share, split_svd, triangle
from qlbm_tn.backends.sweep_lapack import truncate_rightwards
from qlbm_tn.support.arrays import namespace
from qlbm_tn.support.floats import FACTORISATION, UNIT_ROUNDOFF, Array, allowance, norm, split_scale, times_power_of_two
from qlbm_tn.tensor.mps import MPS


class Approximation(NamedTuple):
    """A state, and a bound on its 2-norm distance from what it stands for."""

    state: MPS
    error: float


def orthonormalisation_allowance(state: MPS) -> float:
    """Rounding charged to one QR pass over ``state``, relative to the norm of its terms."""
    return sum(allowance(core.shape[0] * core.shape[1] + core.shape[2]) for core in state.cores)


def compress(state: MPS, tolerance: float, magnitude: float = 0.0, max_bond: int | None = None) -> Approximation:
    """Drop at most ``tolerance`` times the norm. The result is left-orthonormal.

    Where ``state`` is a sum whose terms may cancel, ``magnitude`` is the sum of their norms: rounding is
    relative to that.
    """
    canonical = state.right_orthonormal()
    cores = list(canonical.cores)
    weight = norm(cores[0])
    dropped, rounding = truncate_rightwards(cores, tolerance * weight, max_bond)
    magnitude = max(magnitude, times_power_of_two(weight, canonical.exponent))
    error = times_power_of_two(dropped + rounding, canonical.exponent)
    return Approximation(MPS(cores, canonical.exponent), error + orthonormalisation_allowance(state) * magnitude)


def add(terms: Sequence[Approximation], tolerance: float) -> Approximation:
    """The compressed sum, formed in pairs so that no bond grows past twice its final size."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    parts = [add(terms[:half], tolerance / 2), add(terms[half:], tolerance / 2)]
    norms = [part.state.norm() for part in parts]
    error = sum(part.error for part in parts)
    if not all(norms):
        return Approximation(parts[0 if norms[0] else 1].state, error)
    total = compress(parts[0].state + parts[1].state, tolerance / 2, sum(norms))
    return Approximation(total.state, total.error + error)


def from_vector(vector: Array, sizes: Sequence[int], tolerance: float) -> Approximation:
    """Compress a plain vector, dropping at most ``tolerance`` times its norm."""
    rest, exponent = split_scale(vector.reshape(1, -1))
    weight = norm(rest)
    cores = []
    dropped = rounding = 0.0
    for site, size in enumerate(sizes[:-1]):
        matrix = rest.reshape(len(rest) * size, -1)
        limit = max(share(tolerance * weight, dropped, len(sizes) - 1 - site), 4 * UNIT_ROUNDOFF * weight)
        # A wide matrix has the left singular vectors of its small triangular factor.
        factor = triangle(matrix.T).T if matrix.shape[1] > len(matrix) else matrix
        basis = split_svd(factor, limit)[0]
        rest = basis.conj().T @ matrix
        dropped = math.hypot(dropped, float(namespace(rest).linalg.norm(matrix - basis @ rest)))
        rounding += FACTORISATION * allowance(len(matrix)) * weight
        cores.append(basis.reshape(-1, size, basis.shape[1]))
    cores.append(rest.reshape(-1, sizes[-1], 1))
    return Approximation(MPS(cores, exponent), times_power_of_two(dropped + rounding, exponent))
