"""The sweep on BLAS and LAPACK, for large bonds and for complex data.

Going left it multiplies, and already drops what a bound on the left environment shows to be negligible, which
keeps the matrices of a wide operator near the size of the result. Going right it truncates.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from qlbm_tn.backends.base import Sweep
from qlbm_tn.backends.linalg import share, split_pivoted, split_quickly, split_svd
from qlbm_tn.support.arrays import namespace
from qlbm_tn.support.floats import FACTORISATION, UNIT_ROUNDOFF, Array, allowance, scale

# The part of the tolerance that the pass to the left may drop.
_FIRST_PASS_SHARE = 0.2


def sweep(
    operator: Sequence[Array],
    left_norms: Array,
    state: Sequence[Array],
    tolerance: float,
    max_bond: int | None,
) -> Sweep:
    """See ``CpuBackend.sweep``. The new state is a list of cores."""
    cores, first, first_rounding = _zip_leftwards(operator, left_norms, state, _FIRST_PASS_SHARE * tolerance)
    second, second_rounding = truncate_rightwards(cores, max(tolerance - first, 0.0), max_bond, split_quickly)
    norm, exponent = math.frexp(float(np.linalg.norm(cores[-1])))
    cores[-1] = scale(cores[-1], -exponent)
    bond = max(core.shape[2] for core in cores)
    return Sweep(cores, exponent, norm, first + second, first_rounding + second_rounding, bond)


def _zip_leftwards(
    operator: Sequence[Array], left_norms: Array, state: Sequence[Array], tolerance: float
) -> tuple[list[Array], float, float]:
    cores = list(state)
    carry: Array = np.ones((1, 1, 1))  # (state bond, operator bond, new bond)
    dropped = rounding = 0.0
    for site in range(len(state) - 1, -1, -1):
        joined = np.tensordot(state[site], carry, 1)  # (a, in, k', r)
        joined = np.tensordot(joined, operator[site], ((1, 2), (2, 3)))  # (a, r, k, out)
        left, right, channels, size = joined.shape
        matrix = joined.transpose(0, 2, 3, 1).reshape(left * channels, size * right)
        weight = float(np.linalg.norm(matrix))
        reach = float(left_norms[site])
        rounding += allowance(carry.shape[0] + right) * reach * max(weight, float(np.linalg.norm(carry)))
        if site == 0:
            cores[0] = matrix.reshape(1, size, right)
            break
        limit = max(share(tolerance, dropped, site) / reach, 2 * UNIT_ROUNDOFF * weight)
        basis, rest, residual = split_pivoted(matrix.T, limit)
        dropped = math.hypot(dropped, reach * residual)
        cores[site] = basis.T.reshape(-1, size, right)
        carry = rest.T.reshape(left, channels, -1)
    return cores, dropped, rounding


def truncate_rightwards(
    cores: list[Array],
    tolerance: float,
    max_bond: int | None,
    split: Callable[..., tuple[Array, Array, float]] = split_svd,
) -> tuple[float, float]:
    """Truncate right-orthonormal ``cores`` in place, leaving them left-orthonormal.

    Returns the dropped norm and the rounding allowance.
    """
    xp = namespace(cores[0])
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
