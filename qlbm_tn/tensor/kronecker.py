"""Matrices applied along the axes of a plain array, on the host or on a device."""

import functools
import itertools
import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import opt_einsum

from qlbm_tn.backends.blas import allowed_threads
from qlbm_tn.support.arrays import namespace, on_device, to_host
from qlbm_tn.support.floats import Array

# From so many multiplications, half a product takes longer than starting a thread for it.
_SHARED_FROM = 1.5e7
# Smaller entries would make subnormal products in single precision, which are slow.
_LEAST_SINGLE = 1e-28


def like(matrix: Array, array: Array) -> Array:
    """``matrix`` in single precision if ``array`` is, so that their product stays so."""
    if array.dtype.char not in "fF" or matrix.dtype.char in "fF":
        return matrix
    return (matrix * (abs(matrix) > _LEAST_SINGLE)).astype("F" if matrix.dtype.kind == "c" else "f")


def along(matrix: Array, array: Array, axis: int) -> Array:
    """``matrix`` times every line of ``array`` along ``axis``. Nothing is transposed in memory."""
    before, after, matrix = array.shape[:axis], array.shape[axis + 1 :], like(matrix, array)
    rows = math.prod(after) == 1
    lines = array.reshape(-1, array.shape[axis]) if rows else array.reshape(math.prod(before), array.shape[axis], -1)
    if array.size * len(matrix) < _SHARED_FROM or len(lines) < 2 or on_device(array) or allowed_threads() < 2:
        return (lines @ matrix.T if rows else matrix @ lines).reshape(*before, len(matrix), *after)
    product = np.empty((len(lines), len(matrix), *lines.shape[2:]), np.result_type(matrix, array))

    def multiply(part: slice) -> None:
        np.matmul(*((lines[part], matrix.T) if rows else (matrix, lines[part])), out=product[part])

    with ThreadPoolExecutor(1) as partner:  # unlike those of BLAS, this thread never spins on a core that is shared
        half = partner.submit(multiply, slice(len(lines) // 2))
        multiply(slice(len(lines) // 2, None))
        half.result()
    return product.reshape(*before, len(matrix), *after)


@functools.lru_cache(maxsize=256)
def _cheapest_order(shape: tuple[int, ...], rows: tuple[tuple[int, int], ...]) -> list[int]:
    old, new = "abcdefg"[: len(shape)], "ABCDEFG"
    kept = "".join(new[axis] if axis in dict(rows) else letter for axis, letter in enumerate(old))
    equation = ",".join([old, *(new[axis] + old[axis] for axis, _ in rows)]) + "->" + kept
    shapes = [shape, *((count, shape[axis]) for axis, count in rows)]
    plan = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="optimal")[1]
    return [old.index(letter) for step in plan.contraction_list for letter in sorted(step[1])]


def along_each(matrices: Mapping[int, Array], array: Array) -> Array:
    """The Kronecker product of ``matrices[axis]`` times ``array``, in the order that takes the fewest operations."""
    rows = tuple((axis, len(matrix)) for axis, matrix in matrices.items())
    for axis in _cheapest_order(array.shape, rows) if len(rows) > 1 else matrices:
        array = along(matrices[axis], array, axis)
    return array


def frobenius(array: Array) -> float:
    return float(namespace(array).linalg.norm(array.ravel()))


def slice_norms(array: Array, axis: int) -> Array:
    """On the host, the norm of each slice across ``axis``."""
    slices = array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)
    return np.sqrt(to_host(namespace(array).einsum("aib,aib->i", slices, slices)))


def unfolded(array: Array, axis: int) -> Array:
    """A matrix with a row for each slice across ``axis``."""
    return array.swapaxes(0, axis).reshape(array.shape[axis], -1)


def sketched(array: Array, axis: int, columns: int = 8) -> Array:
    """On the host, a few seeded mixtures of the lines along ``axis``. A matrix has about the same effect on them."""
    lines = unfolded(array, axis)
    if lines.shape[1] <= columns:
        return to_host(lines)
    mixture = np.random.default_rng(0).standard_normal((lines.shape[1], columns)) / math.sqrt(columns)
    return to_host(lines @ namespace(array).asarray(mixture))


def halves(array: Array, axis: int) -> tuple[Array, Array]:
    before, middle = (slice(None),) * axis, array.shape[axis] // 2
    return array[(*before, slice(middle))], array[(*before, slice(middle, None))]


def image_norm(triangle: Array, array: Array, axis: int) -> float:
    """The norm of ``along`` for an upper triangular matrix, whose zeros are skipped a third at a time."""
    cuts = (
        [len(triangle) * part // 3 for part in range(4)]
        if array.size * len(triangle) > _SHARED_FROM
        else [0, len(triangle)]
    )
    rows = array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)
    parts = (along(triangle[start:stop, start:], rows[:, start:], 1) for start, stop in itertools.pairwise(cuts))
    return math.hypot(*map(frobenius, parts))
