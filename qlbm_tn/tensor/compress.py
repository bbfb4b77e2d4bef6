"""Lowering the bonds of a chain: exactly with ``simplify``, or with a bound on the error. Also states from arrays.

Only the pattern of zeros and exact equality are used, never a tolerance. An operator rounded by singular
values has an error in the Frobenius norm, which says nothing useful about its operator norm on a huge grid.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from qlbm_tn.backends.linalg import connected_rows, share, split_svd, triangle
from qlbm_tn.backends.sweep_lapack import truncate_rightwards
from qlbm_tn.support.floats import FACTORISATION, UNIT_ROUNDOFF, Array, allowance, norm, split_scale, times_power_of_two
from qlbm_tn.tensor.chain import MPS, Chain
from qlbm_tn.tensor.kronecker import frobenius

ChainT = TypeVar("ChainT", bound=Chain)


def merge_repeats(chain: ChainT) -> ChainT:
    """The same tensor without its zero and repeated channels."""
    return _until_settled(chain, _distinct_columns)


def simplify(chain: ChainT) -> ChainT:
    """Also take out structurally dependent channels. That mixes channels and hides repeats, so do it last."""
    return _until_settled(merge_repeats(chain), _spanning_columns)


def _until_settled(chain: ChainT, factorise: Callable[[Array], tuple[Array, Array]]) -> ChainT:
    """Passes along the chain and back, until they take out no more channels."""
    cores, bonds = list(chain.cores), None
    while bonds != (bonds := [*map(len, cores)]):
        for _ in range(2):
            for site in range(len(cores) - 1):
                core = cores[site]
                kept, mix = factorise(core.reshape(-1, core.shape[-1]))
                if len(mix) < core.shape[-1]:
                    cores[site] = kept.reshape(*core.shape[:-1], -1)
                    cores[site + 1] = np.tensordot(mix, cores[site + 1], 1)
            cores = [core.swapaxes(0, -1) for core in reversed(cores)]
    return chain._like(cores, chain.exponent)


def _distinct_columns(matrix: Array) -> tuple[Array, Array]:
    """``matrix = kept @ mix``, where ``kept`` has each non-zero column once."""
    copies: dict[bytes, list[int]] = {}
    columns = matrix.T + 0.0  # -0.0 becomes 0.0
    for index in np.flatnonzero(columns.any(axis=1)):
        copies.setdefault(columns[index].tobytes(), []).append(int(index))
    groups = list(copies.values()) or [[0]]
    mix = np.zeros((len(groups), len(columns)))
    for row, group in enumerate(groups):
        mix[row, group] = 1.0
    return matrix[:, [group[0] for group in groups]], mix


def _spanning_columns(matrix: Array) -> tuple[Array, Array]:
    """``matrix = kept @ mix``, with unit columns in place of any group that outnumbers its rows."""
    pattern = matrix != 0
    count = matrix.shape[1]
    group = connected_rows(pattern.T)
    row_group = np.where(pattern, group, count).min(axis=1)
    crowded = np.bincount(group, minlength=count + 1) > np.bincount(row_group, minlength=count + 1)
    if not crowded.any() or not pattern.any():
        return matrix, np.eye(count)
    rows, columns = np.flatnonzero(crowded[row_group]), np.flatnonzero(~crowded[group])
    units = (np.arange(len(matrix))[:, None] == rows).astype(float)
    return np.hstack([matrix[:, columns], units]), np.vstack([np.eye(count)[columns], matrix[rows]])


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
        dropped = math.hypot(dropped, frobenius(matrix - basis @ rest))
        rounding += FACTORISATION * allowance(len(matrix)) * weight
        cores.append(basis.reshape(-1, size, basis.shape[1]))
    cores.append(rest.reshape(-1, sizes[-1], 1))
    return Approximation(MPS(cores, exponent), times_power_of_two(dropped + rounding, exponent))


def from_vector_allowance(sizes: Sequence[int], tolerance: float) -> float:
    """The largest error that ``from_vector`` reports, relative to the norm, whatever the vector is."""
    rows = [min(math.prod(sizes[:site]), math.prod(sizes[site:])) * size for site, size in enumerate(sizes[:-1])]
    return tolerance + sum(4 * UNIT_ROUNDOFF + 2 * FACTORISATION * allowance(count) for count in rows)


def term_norm(state: MPS) -> float:
    """The size of the terms of ``state`` over its norm: 1 for orthonormal cores, and large where terms cancel.

    The rounding of a pass over the state is relative to its terms. At a site, a term is one entry of the core, between
    the part of the chain that ends in its left channel and the part that begins in its right one.
    """
    state = state.to_host()
    lefts, rights = _channel_norms(state), _channel_norms(state.mirrored())[::-1]
    (whole,), exponent = lefts[-1]
    largest = 0.0
    for core, (left, left_exponent), (right, right_exponent) in zip(state.cores, lefts, rights[1:], strict=False):
        terms = norm(left[:, None, None] * core * right)
        if terms and not whole:
            return math.inf
        largest = max(largest, terms and times_power_of_two(terms / whole, left_exponent + right_exponent - exponent))
    return max(largest, 1.0)


def _channel_norms(state: MPS) -> list[tuple[Array, int]]:
    """For each bond, the norm of what lies left of each channel, as mantissas and their power of two."""
    carry, found = np.ones((1, 1)), [(np.ones(1), 0)]
    for core in state.cores:
        joined, shift = split_scale(np.tensordot(carry, core, 1))
        carry = triangle(joined.reshape(-1, core.shape[2]))
        found.append((np.hypot.reduce(abs(carry), axis=0), found[-1][1] + shift))
    return found
