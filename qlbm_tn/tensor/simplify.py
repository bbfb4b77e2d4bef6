"""Removing channels that a chain provably does not need.

Only the pattern of zeros and exact equality are used, never a tolerance. An operator rounded by singular
values has an error in the Frobenius norm, which says nothing useful about its operator norm on a huge grid.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qlbm_tn.backends.linalg import connected_rows
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.chain import Chain

ChainT = TypeVar("ChainT", bound=Chain)


def merge_repeats(chain: ChainT) -> ChainT:
    """The same tensor without its zero and repeated channels."""
    return _until_settled(chain, _distinct_columns)


def simplify(chain: ChainT) -> ChainT:
    """Also take out structurally dependent channels. That mixes channels and hides repeats, so do it last."""
    return _until_settled(merge_repeats(chain), _spanning_columns)


def _until_settled(chain: ChainT, factorise: Callable[[Array], tuple[Array, Array]]) -> ChainT:
    bonds = None
    while bonds != chain.bonds:
        bonds = chain.bonds
        chain = _pass(_pass(chain, factorise).mirrored(), factorise).mirrored()
    return chain


def _pass(chain: ChainT, factorise: Callable[[Array], tuple[Array, Array]]) -> ChainT:
    cores = list(chain.cores)
    for site in range(len(cores) - 1):
        core = cores[site]
        kept, mix = factorise(core.reshape(-1, core.shape[-1]))
        if len(mix) < core.shape[-1]:
            cores[site] = kept.reshape(*core.shape[:-1], -1)
            cores[site + 1] = np.tensordot(mix, cores[site + 1], 1)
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
