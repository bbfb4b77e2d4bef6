"""The sweep on BLAS and LAPACK, for large bonds and for complex data.

Going left it multiplies, and already drops what a bound on the left environment shows to be negligible, which
keeps the matrices of a wide operator near the size of the result. Going right it truncates.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import Sweep
from qlbm_tn.backends.linalg import share, split_pivoted, split_quickly, split_svd
from qlbm_tn.support.floats import FACTORISATION, UNIT_ROUNDOFF, Array, allowance, namespace, scale

# The part of the tolerance that the pass to the left may drop.
_FIRST_PASS_SHARE = 0.2
# The product of two bonds from which the first sites are multiplied out, and the most values that this may take.
_WIDE, MOST_HEAD = 512, 2**25


def sweep(operator: Sequence[Array], norms: Array, state: Sequence[Array], limit: float, max_bond: int | None) -> Sweep:
    """See ``CpuBackend.sweep``. The new state is a list of cores."""
    cores, first, first_rounding = _zip_leftwards(operator, norms, state, _FIRST_PASS_SHARE * limit)
    second, second_rounding = truncate_rightwards(cores, max(limit - first, 0.0), max_bond, quickly=True)
    norm, exponent = math.frexp(float(np.linalg.norm(cores[-1])))
    cores[-1] = scale(cores[-1], -exponent)
    bond = max(core.shape[2] for core in cores)
    return Sweep(cores, exponent, norm, first + second, first_rounding + second_rounding, bond)


class _Head(NamedTuple):
    """The product on the first ``sites``, as one matrix. ``rounding`` is relative to the norm of the rest."""

    sites: int
    matrix: Array
    rounding: float


def _head(operator: Sequence[Array], left_norms: Array, state: Sequence[Array], tolerance: float) -> _Head | None:
    """Where a wide operator has far more channels than its first sites have values, those are multiplied out."""
    sizes = [core.shape[1] for core in operator]
    widths = [len(mine) * len(theirs) for mine, theirs in zip(operator, state, strict=True)]
    fitting = [
        site
        for site, width in enumerate(widths)
        if width >= _WIDE and math.prod(sizes[:site]) <= min(width // 2, math.prod(sizes[site:]), MOST_HEAD // width)
    ]
    sites, rounding = max(fitting, default=0), 0.0
    for site, core in enumerate(operator[:sites]):
        # The state's cores are isometries, so only the operator's can make the rest larger further left.
        gain = float(np.linalg.norm(core.reshape(len(core) * core.shape[1], -1), 2))
        rounding = gain * (rounding + allowance(len(state[site]) + 2 * len(core)) * float(left_norms[site]))
    if not sites or rounding > tolerance / 10:
        return None
    block = np.ones((1, 1, 1))  # (row, state bond, operator bond)
    for mine, theirs in zip(operator[:sites], state, strict=False):
        joined = np.tensordot(np.tensordot(block, theirs, (1, 0)), mine, ((1, 2), (0, 2)))  # (row, b, out, k')
        block = joined.transpose(0, 2, 1, 3).reshape(-1, theirs.shape[2], mine.shape[3])
    return _Head(sites, block.reshape(len(block), -1), rounding + allowance(widths[sites]) * float(left_norms[sites]))


def _zip_leftwards(
    operator: Sequence[Array], left_norms: Array, state: Sequence[Array], tolerance: float
) -> tuple[list[Array], float, float]:
    cores, head = list(state), _head(operator, left_norms, state, tolerance)
    rest: Array = np.ones((1, 1))  # (new bond, state bond and operator bond)
    dropped = rounding = 0.0
    for site in range(len(state) - 1, -1, -1):
        size, right = operator[site].shape[1], len(rest)
        if head and site < head.sites:
            matrix, reach = rest.T.reshape(-1, size * right), 1.0
        else:
            carry = rest.T.reshape(state[site].shape[2], -1, right)
            joined = np.tensordot(state[site], carry, 1)  # (a, in, k', r)
            joined = np.tensordot(joined, operator[site], ((1, 2), (2, 3)))  # (a, r, k, out)
            matrix, reach = joined.transpose(0, 2, 3, 1).reshape(-1, size * right), float(left_norms[site])
        weight = float(np.linalg.norm(matrix))
        rounding += allowance(state[site].shape[2] + right) * reach * max(weight, float(np.linalg.norm(rest)))
        if head and site == head.sites:
            matrix, reach, rounding = head.matrix @ matrix, 1.0, rounding + head.rounding * weight
            weight = float(np.linalg.norm(matrix))
        if site == 0:
            cores[0] = matrix.reshape(1, size, right)
            break
        limit = max(share(tolerance, dropped, site) / reach, 2 * UNIT_ROUNDOFF * weight)
        basis, rest, residual = split_pivoted(matrix.T, limit)
        dropped = math.hypot(dropped, reach * residual)
        cores[site] = basis.T.reshape(-1, size, right)
    return cores, dropped, rounding


def truncate_rightwards(
    cores: list[Array], tolerance: float, max_bond: int | None, quickly: bool = False
) -> tuple[float, float]:
    """Truncate right-orthonormal ``cores`` in place, leaving them left-orthonormal.

    Returns the dropped norm and the rounding allowance.
    """
    xp, split = namespace(cores[0]), split_quickly if quickly else split_svd
    weight = float(xp.linalg.norm(cores[0]))
    dropped = rounding = 0.0
    for site in range(len(cores) - 1):
        left, size, right = cores[site].shape
        limit = max(share(tolerance, dropped, len(cores) - 1 - site), 2 * UNIT_ROUNDOFF * weight)
        basis, rest, residual = split(cores[site].reshape(left * size, right), limit, max_bond)
        dropped = math.hypot(dropped, residual)
        rounding += FACTORISATION * allowance(left * size + right) * weight
        cores[site] = basis.reshape(left, size, -1)
        cores[site + 1] = xp.tensordot(rest, cores[site + 1], 1)
    return dropped, rounding
