"""Compiled linear algebra on small matrices, given as bare pointers to rows.

A row's ``width`` is its length padded with zeros to a whole number of vector registers.
"""

import math

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import (
    LANES,
    STRIP_ROWS,
    Pointer,
    at,
    fma,
    lane_sum,
    load,
    minus,
    plus,
    prefetch,
    read,
    splat,
    stack_strip,
    store,
    transpose_tile,
)
from qlbm_tn.backends.cpu.vectors import clear
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# The modes of ``multiply``. In the last, b is lower triangular.
PLAIN, SUBTRACT, LOWER = range(3)

_PACKED_FROM = 64
# Squared norms updated by subtraction are trusted until they have fallen by this factor.
_TRUSTED_FALL = 1e-11


@helper("i(i)")
def padded(length: int) -> int:
    return (length + LANES - 1) & -LANES


@helper("d(DDi)")
def dot(a: Pointer, b: Pointer, width: int) -> float:
    total = splat(0.0)
    for j in range(0, width, LANES):
        total = fma(load(a, j), load(b, j), total)
    return lane_sum(total)


@helper("v(DiDiii)")
def transpose(matrix: Pointer, stride: int, out: Pointer, out_stride: int, rows: int, columns: int) -> None:
    """Whole tiles are moved, so both counts are in effect padded."""
    for j in range(0, columns, LANES):
        for i in range(0, rows, LANES):
            transpose_tile(at(matrix, i * stride + j), stride, at(out, j * out_stride + i), out_stride)


@helper("v(DiDiiDi)")
def combine(factors: Pointer, step: int, matrix: Pointer, stride: int, rows: int, out: Pointer, width: int) -> None:
    """``out = factors[::step] @ matrix``."""
    j = 0
    while j + 4 * LANES <= width:
        s0 = s1 = s2 = s3 = splat(0.0)
        for i in range(rows):
            f, row = splat(factors[i * step]), at(matrix, i * stride + j)
            if rows >= _PACKED_FROM:
                prefetch(row, 4 * LANES)
                prefetch(row, 6 * LANES)
            s0, s1 = fma(f, load(row, 0), s0), fma(f, load(row, LANES), s1)
            s2, s3 = fma(f, load(row, 2 * LANES), s2), fma(f, load(row, 3 * LANES), s3)
        store(out, j, s0)
        store(out, j + LANES, s1)
        store(out, j + 2 * LANES, s2)
        store(out, j + 3 * LANES, s3)
        j += 4 * LANES
    while j < width:
        s0 = s1 = splat(0.0)
        for half in range(rows >> 1):
            i = 2 * half
            s0 = fma(splat(factors[i * step]), load(matrix, i * stride + j), s0)
            s1 = fma(splat(factors[i * step + step]), load(matrix, i * stride + stride + j), s1)
        if rows & 1:
            s0 = fma(splat(factors[(rows - 1) * step]), load(matrix, (rows - 1) * stride + j), s0)
        store(out, j, plus(s0, s1))
        j += LANES


@helper("v(DiDDiiii)")
def multiply(a: Pointer, stride: int, b: Pointer, out: Pointer, rows: int, inner: int, width: int, mode: int) -> None:
    """``out = a @ b``, or ``out -= a @ b`` in the mode ``SUBTRACT``, in blocks of four rows by two registers.

    A block that overhangs repeats the last row or register, and stores the same values twice.
    """
    strip, packed = stack_strip(), rows >= _PACKED_FROM and _PACKED_FROM <= inner <= STRIP_ROWS
    for j in range(0, width, 2 * LANES):
        k2, first = min(j + LANES, width - LANES), j if mode == LOWER else 0
        near, far, step = at(b, j), at(b, k2), width
        if packed:  # side by side, the two columns of registers stay in the first cache
            for k in range(first, inner):
                store(strip, 2 * LANES * k, load(near, k * width))
                store(strip, 2 * LANES * k + LANES, load(far, k * width))
            near, far, step = strip, at(strip, LANES), 2 * LANES
        for i in range(0, rows, 4):
            i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
            a0, a1, a2, a3 = at(a, i * stride), at(a, i1 * stride), at(a, i2 * stride), at(a, i3 * stride)
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
            for k in range(first, inner):
                u, v = load(near, k * step), load(far, k * step)
                f0, f1, f2, f3 = splat(a0[k]), splat(a1[k]), splat(a2[k]), splat(a3[k])
                s0, s1, s2, s3 = fma(f0, u, s0), fma(f1, u, s1), fma(f2, u, s2), fma(f3, u, s3)
                t0, t1, t2, t3 = fma(f0, v, t0), fma(f1, v, t1), fma(f2, v, t2), fma(f3, v, t3)
            o0, o1, o2, o3 = at(out, i * width), at(out, i1 * width), at(out, i2 * width), at(out, i3 * width)
            if mode == SUBTRACT:
                s0, s1, s2, s3 = (
                    minus(load(o0, j), s0),
                    minus(load(o1, j), s1),
                    minus(load(o2, j), s2),
                    minus(load(o3, j), s3),
                )
                t0, t1, t2, t3 = (
                    minus(load(o0, k2), t0),
                    minus(load(o1, k2), t1),
                    minus(load(o2, k2), t2),
                    minus(load(o3, k2), t3),
                )
            store(o0, j, s0)
            store(o1, j, s1)
            store(o2, j, s2)
            store(o3, j, s3)
            store(o0, k2, t0)
            store(o1, k2, t1)
            store(o2, k2, t2)
            store(o3, k2, t3)


@helper("d(DiiD)")
def _column_squares(matrix: Pointer, rows: int, width: int, out: Pointer) -> float:
    total = splat(0.0)
    for j in range(0, width, LANES):
        squares = splat(0.0)
        for i in range(rows):
            entries = load(matrix, i * width + j)
            squares = fma(entries, entries, squares)
        store(out, j, squares)
        total = plus(total, squares)
    return lane_sum(total)


@helper("d(DiDDiiD)")
def _orthogonalise(
    vector: Pointer, n: int, rows: Pointer, columns: Pointer, stride: int, rank: int, work: Pointer
) -> float:
    """Against a basis held both as ``rows`` and as ``columns``. Returns the norm, or 0 for a vector in its span."""
    width = padded(n)
    along = at(work, padded(rank))
    before = dot(vector, vector, width)
    for _ in range(3):
        combine(vector, 1, columns, stride, n, work, padded(rank))
        combine(work, 1, rows, width, rank, along, width)
        for i in range(0, width, LANES):
            store(vector, i, minus(load(vector, i), load(along, i)))
        after = dot(vector, vector, width)
        if after > 0.25 * before:
            return math.sqrt(after)
        before = after
    return 0.0


@helper("idd(DiidiDDDD)")
def split(
    matrix: Pointer,
    n: int,
    m: int,
    limit: float,
    cap: int,
    rows: Pointer,
    columns: Pointer,
    rest: Pointer,
    work: Pointer,
) -> tuple[int, float, float]:
    """Pivoted Gram-Schmidt on the columns of the (n, m) ``matrix``, until the residual is within ``limit``.

    Fills the basis as ``rows`` (rank, n) and as ``columns`` (n, min(n, m)), and ``rest`` (rank, m). Returns the
    rank, the norm of the residual, which is summed from its entries, and the norm of the matrix.
    """
    height, width, stride = padded(n), padded(m), padded(min(n, m))
    norms, spare = work, at(work, width)
    cap = min(cap, n, m)
    rank = 0
    total = _column_squares(matrix, n, width, norms)
    weight = math.sqrt(total)
    target = max(limit * limit, 4.0 * UNIT_ROUNDOFF * UNIT_ROUNDOFF * total)
    while rank < cap and (rank == 0 or total > target):
        first = rank
        enough = max(target, _TRUSTED_FALL * total)
        while rank < cap:
            pivot, largest = 0, -1.0
            for j in range(m):
                if norms[j] > largest:
                    pivot, largest = j, norms[j]
            vector = at(rows, rank * height)
            combine(
                at(rest, first * width + pivot), width, at(rows, first * height), height, rank - first, vector, height
            )
            for i in range(n):
                vector[i] = read(matrix, i * width + pivot) - vector[i]
            length = _orthogonalise(vector, n, rows, columns, stride, rank, spare)
            if length == 0.0:
                if rank > 0:
                    break
                clear(vector, height)  # a zero matrix still needs one unit vector
                vector[0] = length = 1.0
            for i in range(0, height, LANES):
                store(vector, i, fma(load(vector, i), splat(1.0 / length), splat(0.0)))
            for i in range(n):
                columns[i * stride + rank] = read(vector, i)
            found = at(rest, rank * width)
            combine(vector, 1, matrix, width, n, found, width)
            rank += 1
            left_over = splat(0.0)
            for j in range(0, width, LANES):
                less = minus(load(norms, j), fma(load(found, j), load(found, j), splat(0.0)))
                store(norms, j, less)
                left_over = plus(left_over, less)
            if lane_sum(left_over) <= enough:
                break
        if rank == first:
            break
        multiply(at(columns, first), stride, at(rest, first * width), matrix, n, rank - first, width, SUBTRACT)
        total = _column_squares(matrix, n, width, norms)
    return rank, math.sqrt(total), weight
