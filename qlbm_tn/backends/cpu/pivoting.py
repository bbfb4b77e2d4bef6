"""The compiled choice of a basis, by pivoted Householder steps on rows that are padded as in ``small_matrices``.

The loops take two rows at a time, so a matrix and a reflector each have a row of zeros after their last.
"""

import math
from typing import Any

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.runs import run_of
from qlbm_tn.backends.cpu.simd import (
    LANES,
    Pointer,
    at,
    fma,
    keep_larger,
    keep_rolled,
    lane_sum,
    largest_column,
    load,
    plus,
    read,
    splat,
    store,
)
from qlbm_tn.backends.cpu.small_matrices import padded, run_length
from qlbm_tn.backends.cpu.vectors import LEAST_SQUARE, clear
from qlbm_tn.support.floats import UNIT_ROUNDOFF


def _reflector(registers: int) -> Any:
    load, store, splat, fma, plus = run_of(registers)

    @helper("v(DiiDdD)")
    def columns(top: Pointer, stride: int, rows: int, v: Pointer, scale: float, squares: Pointer) -> None:
        s = t = zero = splat(0.0)
        for i in range(0, rows, 2):
            keep_rolled()
            s, t = fma(splat(v[i]), load(top, i * stride), s), fma(splat(v[i + 1]), load(top, (i + 1) * stride), t)
        along = fma(splat(scale), plus(s, t), zero)
        store(top, 0, fma(splat(v[0]), along, load(top, 0)))
        s = t = zero
        for i in range(1, rows, 2):
            keep_rolled()
            a, b = (
                fma(splat(v[i]), along, load(top, i * stride)),
                fma(splat(v[i + 1]), along, load(top, (i + 1) * stride)),
            )
            store(top, i * stride, a)
            store(top, (i + 1) * stride, b)
            s, t = fma(a, a, s), fma(b, b, t)
        store(squares, 0, plus(s, t))

    return columns


_reflect_one, _reflect_two, _reflect_three = map(_reflector, (1, 2, 3))


@helper("v(DiiiDdD)")
def _reflect(top: Pointer, stride: int, rows: int, width: int, v: Pointer, scale: float, squares: Pointer) -> None:
    """Multiply by I + scale v v^T. ``squares`` receives those of the columns, without their top row."""
    j = 0
    while j < width:
        length = run_length(width - j)
        if length == LANES:
            _reflect_one(at(top, j), stride, rows, v, scale, at(squares, j))
        elif length == 2 * LANES:
            _reflect_two(at(top, j), stride, rows, v, scale, at(squares, j))
        else:
            _reflect_three(at(top, j), stride, rows, v, scale, at(squares, j))
        j += length


@helper("id(Di)")
def _survey(squares: Pointer, width: int) -> tuple[int, float]:
    """The column with the largest square, and the sum of all."""
    best = total = splat(0.0)
    for j in range(0, width, LANES):
        keep_rolled()
        best, total = keep_larger(load(squares, j), j, best), plus(total, load(squares, j))
    return largest_column(best), lane_sum(total)


@helper("idd(DiiidiDD)")
def split(
    matrix: Pointer, stride: int, n: int, width: int, limit: float, cap: int, basis: Pointer, work: Pointer
) -> tuple[int, float, float]:
    """An orthonormal ``basis`` of at most ``cap`` <= n vectors, which leaves a residual of ``matrix`` within ``limit``.

    Both have ``n`` rows. Returns the rank, the norm of the residual, which is summed from its entries, and the norm of
    the matrix. ``work`` has room for a row and for ``cap`` times n + 2 values.
    """
    squares, reflectors = work, at(work, width)
    for j in range(0, width, LANES):
        keep_rolled()
        s = t = splat(0.0)
        for i in range(0, n, 2):
            keep_rolled()
            a, b = load(matrix, i * stride + j), load(matrix, (i + 1) * stride + j)
            s, t = fma(a, a, s), fma(b, b, t)
        store(squares, j, plus(s, t))
    pivot, total = _survey(squares, width)
    weight, target = math.sqrt(total), max(limit * limit, 4.0 * UNIT_ROUNDOFF * UNIT_ROUNDOFF * total)
    rank = 0
    while rank < cap and (rank == 0 or total > target):
        top, rows, v = at(matrix, rank * stride), n - rank, at(reflectors, rank * (n + 2))
        square, head, scale = squares[pivot], top[pivot], 0.0
        for i in range(1, rows + 1):
            keep_rolled()
            v[i] = read(top, i * stride + pivot)
        diagonal = -math.copysign(math.sqrt(square), head)
        if square > LEAST_SQUARE:
            scale = 1.0 / (diagonal * head - square)
        v[0], v[n + 1] = head - diagonal, scale
        _reflect(top, stride, rows, width, v, scale, squares)
        pivot, total = _survey(squares, width)
        rank += 1
    wide = padded(rank)
    clear(basis, (n + 1) * wide)
    for k in range(rank):
        basis[k * wide + k] = 1.0
    for k in range(rank - 1, -1, -1):
        first, v = k & -LANES, at(reflectors, k * (n + 2))
        _reflect(at(basis, k * wide + first), wide, n - k, wide - first, v, v[n + 1], squares)
    return rank, math.sqrt(total), weight
