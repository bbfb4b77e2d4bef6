"""The compiled choice of a basis, by pivoted Householder steps on rows that are padded as in ``small_matrices``.

Storing the matrix is what takes the time, so each pass that stores it takes two steps. A matrix and a reflector each
have a row of zeros after their last.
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
from qlbm_tn.backends.cpu.small_matrices import dot, padded, run_length
from qlbm_tn.backends.cpu.vectors import LEAST_SQUARE, clear, reflector
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# The second pivot of a pass is chosen by squares found by subtraction. Its true square must be this part of that.
_TRUSTED = 0.5
# What is kept of a pass before its two reflectors: its first row, their scales, and their product.
_FIRST, _SCALE, _SECOND_SCALE, _CROSS, _HEAD = range(5)


def _passes(registers: int) -> tuple[Any, Any]:
    load, store, splat, fma, plus = run_of(registers)

    @helper("v(DiiDdDD)")
    def first(top: Pointer, stride: int, rows: int, v: Pointer, scale: float, along: Pointer, squares: Pointer) -> None:
        s = t = zero = splat(0.0)
        for i in range(0, rows, 2):
            keep_rolled()
            s, t = fma(splat(v[i]), load(top, i * stride), s), fma(splat(v[i + 1]), load(top, (i + 1) * stride), t)
        s = fma(splat(scale), plus(s, t), zero)
        t = fma(splat(v[0]), s, load(top, 0))
        store(along, 0, s)
        store(squares, 0, fma(fma(splat(-1.0), t, zero), t, load(squares, 0)))

    @helper("v(DiiDDddDD)")
    def both(
        top: Pointer,
        stride: int,
        rows: int,
        v: Pointer,
        u: Pointer,
        scale: float,
        cross: float,
        along: Pointer,
        squares: Pointer,
    ) -> None:
        one, t = load(along, 0), splat(0.0)
        s = fma(splat(cross), one, t)
        for i in range(0, rows, 2):
            keep_rolled()
            s, t = fma(splat(u[i]), load(top, i * stride), s), fma(splat(u[i + 1]), load(top, (i + 1) * stride), t)
        two, s = fma(splat(scale), plus(s, t), splat(0.0)), splat(0.0)
        store(top, 0, fma(splat(u[0]), two, fma(splat(v[0]), one, load(top, 0))))
        store(top, stride, fma(splat(u[1]), two, fma(splat(v[1]), one, load(top, stride))))
        for i in range(2, rows):
            keep_rolled()
            t = fma(splat(u[i]), two, fma(splat(v[i]), one, load(top, i * stride)))
            store(top, i * stride, t)
            s = fma(t, t, s)
        store(squares, 0, s)

    return first, both


(_first_one, _both_one), (_first_two, _both_two), (_first_three, _both_three) = map(_passes, (1, 2, 3))


@helper("v(DiiiDdDD)")
def _prepare(
    top: Pointer, stride: int, rows: int, width: int, v: Pointer, scale: float, along: Pointer, squares: Pointer
) -> None:
    """I + scale v v^T would add v times ``along``. The top row that this would give is taken from the ``squares``."""
    j = 0
    while j < width:
        length = run_length(width - j)
        if length == LANES:
            _first_one(at(top, j), stride, rows, v, scale, at(along, j), at(squares, j))
        elif length == 2 * LANES:
            _first_two(at(top, j), stride, rows, v, scale, at(along, j), at(squares, j))
        else:
            _first_three(at(top, j), stride, rows, v, scale, at(along, j), at(squares, j))
        j += length


@helper("v(DiiiDDddDD)")
def _reflect(
    top: Pointer,
    stride: int,
    rows: int,
    width: int,
    v: Pointer,
    u: Pointer,
    scale: float,
    cross: float,
    along: Pointer,
    squares: Pointer,
) -> None:
    """Take the prepared step, and then I + scale u u^T. ``squares`` receives those below the first two rows."""
    j = 0
    while j < width:
        length = run_length(width - j)
        if length == LANES:
            _both_one(at(top, j), stride, rows, v, u, scale, cross, at(along, j), at(squares, j))
        elif length == 2 * LANES:
            _both_two(at(top, j), stride, rows, v, u, scale, cross, at(along, j), at(squares, j))
        else:
            _both_three(at(top, j), stride, rows, v, u, scale, cross, at(along, j), at(squares, j))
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
    the matrix. ``work`` has room for two rows and for ``cap`` times 2 n + 6 values.
    """
    squares, along, kept = work, at(work, width), at(work, 2 * width)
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
    rank = steps = 0
    while rank < cap and (rank == 0 or total > target):
        top, rows, v, u = at(matrix, rank * stride), n - rank, at(kept, _HEAD), at(kept, _HEAD + n + 1)
        for i in range(1, rows + 1):
            keep_rolled()
            v[i] = read(top, i * stride + pivot)
        diagonal, kept[_SCALE] = reflector(squares[pivot], top[pivot], LEAST_SQUARE)
        v[0] = top[pivot] - diagonal
        _prepare(top, stride, rows, width, v, kept[_SCALE], along, squares)
        pivot, _ = _survey(squares, width)
        u[0] = square = cross = 0.0
        for i in range(1, rows + 1):
            keep_rolled()
            u[i] = entry = read(top, i * stride + pivot) + v[i] * along[pivot]
            square, cross = square + entry * entry, cross + entry * v[i]
        diagonal, scale = reflector(square, u[1], LEAST_SQUARE)
        steps = 2 if rank + 1 < cap and square > _TRUSTED * squares[pivot] > 0 else 1
        u[1] -= diagonal
        kept[_FIRST], kept[_SECOND_SCALE], kept[_CROSS] = rank, scale * (steps - 1), cross - diagonal * v[1]
        _reflect(top, stride, rows, width, v, u, kept[_SECOND_SCALE], kept[_CROSS], along, squares)
        for j in range(0, width * (2 - steps), LANES):
            store(squares, j, fma(load(top, stride + j), load(top, stride + j), load(squares, j)))
        pivot, total = _survey(squares, width)
        rank, kept = rank + steps, at(kept, _HEAD + 2 * n + 2)
    last = at(matrix, (rank - 1) * stride)
    more = total + dot(last, last, width)
    if steps == 2 and more <= target:  # the second step was not needed
        rank, total = rank - 1, more
    wide, start = padded(rank), rank
    clear(basis, (n + 1) * wide)
    for k in range(rank):
        basis[k * wide + k] = 1.0
    while start > 0:
        kept = at(kept, -(_HEAD + 2 * n + 2))
        start, v, u = int(kept[_FIRST]), at(kept, _HEAD), at(kept, _HEAD + n + 1)
        top, span = at(basis, start * wide + (start & -LANES)), wide - (start & -LANES)
        _prepare(top, wide, n - start, span, u, kept[_SECOND_SCALE], along, squares)
        _reflect(top, wide, n - start, span, u, v, kept[_SCALE], kept[_CROSS], along, squares)
    return rank, math.sqrt(total), weight
