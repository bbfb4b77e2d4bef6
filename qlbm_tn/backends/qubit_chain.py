"""Gates on an MPS of qubits, by library calls on the arrays of any device."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.backends.linalg import move_centre, qr, share, split_pivoted, split_svd
from qlbm_tn.support.floats import FACTORISATION, UNIT_ROUNDOFF, Array, allowance, on_device, to_host

# With a tolerance above this, the best basis keeps the bond noticeably smaller.
_WORTH_AN_SVD = 1e-7


def _split(matrix: Array, tolerance: float, max_bond: int | None, tight: bool) -> tuple[Array, Array, float]:
    """Pivoted QR is quicker, and finds the same rank unless something that matters is dropped."""
    return split_svd(matrix, tolerance, max_bond) if tight or on_device(matrix) else split_pivoted(matrix, tolerance)


class ArrayChain:
    """See ``QubitChain``."""

    def __init__(self, xp: Any, cores: Sequence[Array], centre: int) -> None:
        self._xp, self.centre = xp, centre
        self._cores = [xp.asarray(to_host(core) if xp is np else core, complex) for core in cores]
        self.bond = max(map(len, cores))

    def cores(self) -> list[Array]:
        return list(self._cores)

    def move_centre(self, site: int) -> float:
        """Returns the rounding."""
        here, self.centre = self.centre, site
        return move_centre(self._cores, here, site)

    def apply(self, operator: SpanOperator, tolerance: float, max_bond: int | None) -> tuple[float, float]:
        xp, cores, first, last = self._xp, self._cores, operator.first, operator.first + len(operator.cores) - 1
        if first == last:
            cores[first] = xp.asarray(operator.values.reshape(2, 2)) @ cores[first]
            return 0.0, allowance(4)
        rounding = self.move_centre(min(max(self.centre, first), last))
        if last == first + 1:  # one matrix is smaller than the two products
            joined = (operator.cores[0].reshape(4, -1) @ operator.cores[1].reshape(-1, 4)).reshape([2] * 4)
            gate = xp.asarray(joined.swapaxes(1, 2).reshape(4, 4))
            left, right = len(cores[first]), cores[last].shape[2]
            pair = cores[first].reshape(2 * left, -1) @ cores[last].reshape(-1, 2 * right)
            cores[first] = (gate @ pair.reshape(left, 4, right)).reshape(left, 2, -1)
        else:
            rounding += self._multiply(operator)
        dropped = 0.0
        for site in range(first, last):
            matrix = cores[site].reshape(-1, cores[site].shape[2])
            limit = max(share(tolerance, dropped, last - site), 4 * UNIT_ROUNDOFF)
            tight = tolerance > _WORTH_AN_SVD or min(matrix.shape) > (max_bond or math.inf)
            basis, rest, residual = _split(matrix, limit, max_bond, tight)
            following = rest if last == first + 1 else rest @ cores[site + 1].reshape(rest.shape[1], -1)
            cores[site : site + 2] = basis.reshape(len(cores[site]), 2, -1), following.reshape(len(rest), 2, -1)
            dropped, self.bond = math.hypot(dropped, residual), max(self.bond, len(rest))
            rounding += 2 * FACTORISATION * allowance(sum(matrix.shape))
        self.centre = last
        return dropped, rounding

    def _multiply(self, operator: SpanOperator) -> float:
        """Leave the exact product orthonormal towards its first site. Returns the rounding."""
        xp, cores, rounding = self._xp, self._cores, 0.0
        carry = xp.eye(cores[operator.first + len(operator.cores) - 1].shape[2], dtype=complex)[:, None]
        for site, core in reversed(list(enumerate(operator.cores, operator.first))):
            joined = xp.tensordot(xp.tensordot(cores[site], carry, 1), xp.asarray(core), ((1, 2), (2, 3)))
            left, right, channels, _ = joined.shape  # (a, r, k, out)
            matrix = joined.transpose(0, 2, 3, 1).reshape(left * channels, 2 * right)
            size = 2 * math.sqrt(channels) * max(float(xp.linalg.norm(matrix)), 1.0)
            rounding += FACTORISATION * allowance(sum(matrix.shape)) * size
            if site == operator.first:
                cores[site] = matrix.reshape(left, 2, right)
            else:
                basis, rest = qr(matrix.T)
                cores[site], carry = basis.T.reshape(-1, 2, right), rest.T.reshape(left, channels, -1)
        return rounding
