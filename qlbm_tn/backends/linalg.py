"""Factorisations that truncate, or that check what a device returns."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from qlbm_tn.errors import Error
from qlbm_tn.support.floats import FACTORISATION, Array, allowance, namespace, on_device, to_host

_PIVOTED_FROM = 24
# cuSOLVER's workspace overflows near 16 million rows, so a taller matrix than this is factorised in blocks.
MOST_ROWS = 2**20
# What CuPy raises where cuSOLVER does notice a failure, or reports a negative workspace.
SOLVER_FAILURES = (np.linalg.LinAlgError, RuntimeError, ValueError, OverflowError)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Thin SVD, also of a stack on the host. Where ``gesdd`` fails to converge, the slower ``gesvd`` takes over."""
    if on_device(matrix):
        return _device_svd(matrix)
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        import scipy.linalg

        if matrix.ndim > 2:
            u, s, vh = map(np.array, zip(*map(svd, matrix), strict=True))
            return u, s, vh
        try:
            u, s, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        except (np.linalg.LinAlgError, ValueError) as error:
            cause = f"both of LAPACK's SVDs failed on a matrix of shape {matrix.shape} ({error})."
            raise Error(f"{cause} A slightly different epsilon may get past it.") from None
    return u, s, vh


def _device_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """cuSOLVER fails in silence, so its factors are checked. LAPACK replaces any that do not hold."""
    xp = namespace(matrix)
    if _is_tall(matrix):
        basis, upper = qr(matrix)
        u, s, vh = _device_svd(upper)
        return basis @ u, s, vh
    if _is_tall(matrix.T):
        u, s, vh = _device_svd(matrix.T)
        return vh.T, s, u.T
    with contextlib.suppress(*SOLVER_FAILURES):
        u, s, vh = xp.linalg.svd(matrix, full_matrices=False)
        misfit = xp.linalg.norm((u * s) @ vh - matrix) + _skew(u) * xp.linalg.norm(matrix)
        if bool(misfit <= 100 * allowance(sum(matrix.shape)) * math.sqrt(len(s)) * xp.linalg.norm(matrix)):
            return u, s, vh
    u, s, vh = map(xp.asarray, svd(to_host(matrix)))
    return u, s, vh


def qr(matrix: Array) -> tuple[Array, Array]:
    """Thin QR, which on a device is checked in the same way."""
    xp = namespace(matrix)
    if xp is not np and _is_tall(matrix):
        bases, uppers = zip(*map(qr, _blocks(matrix)), strict=True)
        joining, r = qr(xp.concatenate(uppers))
        ends = [0, *itertools.accumulate(map(len, uppers))]
        return xp.concatenate([one @ joining[ends[k] : ends[k + 1]] for k, one in enumerate(bases)]), r
    if xp is not np:
        with contextlib.suppress(*SOLVER_FAILURES):
            q, r = xp.linalg.qr(matrix)
            allowed = 100 * allowance(sum(matrix.shape)) * math.sqrt(len(r))
            if bool((xp.linalg.norm(q @ r - matrix) <= allowed * xp.linalg.norm(matrix)) & (_skew(q) <= allowed)):
                return q, r
    q, r = map(xp.asarray, np.linalg.qr(to_host(matrix)))
    return q, r


def triangle(matrix: Array) -> Array:
    """The R of a thin QR. On a device, no more of Q than one block's is held."""
    if not on_device(matrix):
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    if _is_tall(matrix):
        return triangle(namespace(matrix).concatenate([qr(block)[1] for block in _blocks(matrix)]))
    return qr(matrix)[1]


def _is_tall(matrix: Array) -> bool:
    return len(matrix) > MOST_ROWS >= 2 * matrix.shape[1]


def _blocks(matrix: Array) -> list[Array]:
    return [matrix[start : start + MOST_ROWS] for start in range(0, len(matrix), MOST_ROWS)]


def _skew(basis: Array) -> Array:
    xp = namespace(basis)
    return xp.linalg.norm(basis.conj().T @ basis - xp.eye(basis.shape[1]))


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
    rank, dropped = choose_rank(to_host(s), tolerance, max_rank)
    return u[:, :rank], s[:rank, None] * vh[:rank], dropped


def split_pivoted(matrix: Array, tolerance: float) -> tuple[Array, Array, float]:
    """As ``split_svd``, by pivoted QR: several times faster, for a slightly larger rank."""
    import scipy.linalg

    (reflectors, factors), upper, order = scipy.linalg.qr(matrix, mode="raw", pivoting=True, check_finite=False)
    rank, dropped = choose_rank(np.linalg.norm(upper, axis=1), tolerance, None)
    expand = scipy.linalg.get_lapack_funcs("orgqr", (reflectors,))
    basis = expand(reflectors[:, :rank], factors[:rank], lwork=64 * rank)[0]
    return basis, upper[:rank][:, np.argsort(order)], dropped


def split_quickly(matrix: Array, tolerance: float, max_rank: int | None = None) -> tuple[Array, Array, float]:
    """By pivoted QR, unless the matrix is small or ``max_rank`` binds, where the best basis is worth its time."""
    if min(matrix.shape) >= _PIVOTED_FROM:
        found = split_pivoted(matrix, tolerance)
        if max_rank is None or len(found[1]) <= max_rank:
            return found
    return split_svd(matrix, tolerance, max_rank)


def share(tolerance: float, dropped: float, cuts_left: int) -> float:
    """What the next cut may drop, when orthogonal errors must stay within ``tolerance`` in all."""
    if dropped >= tolerance:
        return 0.0
    return math.sqrt((tolerance - dropped) * (tolerance + dropped) / cuts_left)


def cores_in(values: Array, shapes: Sequence[Sequence[int]]) -> list[Array]:
    """Views of the cores that lie end to end in ``values``."""
    ends = [0, *itertools.accumulate(map(math.prod, shapes))]
    return [values[ends[k] : ends[k + 1]].reshape(shape) for k, shape in enumerate(shapes)]


def outer_products(tensor: Array, least: float) -> Iterator[list[Array]]:
    """Terms that add up to ``tensor``, by one SVD inside another, leaving out those of a norm below ``least``.

    Each is one vector for each axis. The last has the size of the term, and the others have norm 1.
    """
    if tensor.ndim == 1:
        yield [tensor]
        return
    left, sizes, right = svd(tensor.reshape(len(tensor), -1))
    for k in np.flatnonzero(sizes > least):
        for rest in outer_products(sizes[k] * right[k].reshape(tensor.shape[1:]), least):
            yield [left[:, k], *rest]


def move_centre(cores: list[Array], here: int, there: int) -> float:
    """Make MPS cores that are orthonormal towards ``here`` so towards ``there``. Returns the relative rounding."""
    rounding, step = 0.0, 1 if here < there else -1
    for site in range(here, there, step):
        left, size, right = cores[site].shape
        if here < there:
            basis, rest = qr(cores[site].reshape(-1, right))
            following = (rest @ cores[site + 1].reshape(right, -1)).reshape(len(rest), *cores[site + 1].shape[1:])
            cores[site : site + 2] = basis.reshape(left, size, -1), following
        else:
            basis, rest = qr(cores[site].reshape(left, -1).T)
            cores[site - 1 : site + 1] = cores[site - 1] @ rest.T, basis.T.reshape(-1, size, right)
        rounding += FACTORISATION * allowance(size * (left + right))
    return rounding


def connected_rows(touches: Array) -> Array:
    """For each row, the lowest row that it reaches through shared columns."""
    labels = np.arange(len(touches))
    while True:
        lowest = np.where(touches, labels[:, None], len(labels)).min(axis=0)
        joined = np.minimum(labels, np.where(touches, lowest, len(labels)).min(axis=1))
        if (joined == labels).all():
            return labels
        labels = joined[joined]
