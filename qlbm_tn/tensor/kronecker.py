"""Matrices applied along the axes of a plain array, on the host or on a device."""

import functools
import math
from collections.abc import Mapping

import numpy as np
import opt_einsum

from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import Array


def along(matrix: Array, array: Array, axis: int) -> Array:
    """``matrix`` times every line of ``array`` along ``axis``. Nothing is transposed in memory."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    if math.prod(after) == 1:
        product = array.reshape(-1, array.shape[axis]) @ matrix.T
    else:
        product = matrix @ array.reshape(math.prod(before), array.shape[axis], -1)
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
