"""Truncating factorisations on LAPACK."""

import math

import numpy as np

from qlbm_tn.floats import Array


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Thin SVD. ``gesdd`` fails to converge on some MPS cores; the slower ``gesvd`` then takes over."""
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        import scipy.linalg

        u, s, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, s, vh


def choose_rank(weights: Array, tolerance: float, max_rank: int | None) -> tuple[int, float]:
    """The shortest head of ``weights`` whose tail has 2-norm within ``tolerance``, and that norm.

    The squares are summed from the tail: subtracting a head from the total goes blind at 1e-8.
    """
    tails = np.sqrt(np.append(np.cumsum(weights[::-1] ** 2)[::-1], 0.0))
    rank = max(1, int(np.argmax(tails <= tolerance)))
    if max_rank is not None:
        rank = min(rank, max_rank)
    return rank, float(tails[rank])


def split_svd(matrix: Array, tolerance: float, max_rank: int | None = None) -> tuple[Array, Array, float]:
    """``matrix ~ basis @ rest`` with the fewest orthonormal columns, and the norm of what was dropped."""
    u, s, vh = svd(matrix)
    rank, dropped = choose_rank(s, tolerance, max_rank)
    return u[:, :rank], s[:rank, None] * vh[:rank], dropped


def split_pivoted(matrix: Array, tolerance: float) -> tuple[Array, Array, float]:
    """As ``split_svd``, by pivoted QR: several times faster, for a slightly larger rank."""
    import scipy.linalg

    (reflectors, factors), triangle, order = scipy.linalg.qr(matrix, mode="raw", pivoting=True, check_finite=False)
    rank, dropped = choose_rank(np.linalg.norm(triangle, axis=1), tolerance, None)
    expand = scipy.linalg.get_lapack_funcs("orgqr", (reflectors,))
    basis = expand(reflectors[:, :rank], factors[:rank], lwork=64 * rank)[0]
    return basis, triangle[:rank][:, np.argsort(order)], dropped


def share(tolerance: float, dropped: float, cuts_left: int) -> float:
    """What the next cut may drop, when orthogonal errors must stay within ``tolerance`` in all."""
    if dropped >= tolerance:
        return 0.0
    return math.sqrt((tolerance - dropped) * (tolerance + dropped) / cuts_left)
