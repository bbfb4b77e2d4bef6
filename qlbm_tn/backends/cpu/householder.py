"""The compiled triangular factor, by Householder steps on rows that are padded as in ``small_matrices``."""

import math

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import LANES, Pointer, at, fma, load, prefetch, read, splat, store
from qlbm_tn.backends.cpu.small_matrices import combine

# From this many entries on, four steps share each pass over the matrix.
_BLOCKED_FROM = 4096


@helper("dd(DiiiidD)")
def _step(
    top: Pointer, width: int, place: int, count: int, span: int, floor: float, work: Pointer
) -> tuple[float, float]:
    """Clear column ``place`` below the top row, in the first ``span`` columns. Returns v[0] and -2 / |v|^2."""
    column = at(top, place)
    combine(column, width, top, width, count, work, span)
    square, head = work[place], column[0]
    if square <= floor:
        return 0.0, 0.0
    diagonal = -math.sqrt(square) if head > 0 else math.sqrt(square)
    scale = 1.0 / (diagonal * head - square)
    factor, down = splat(scale), splat(-diagonal)
    for j in range(0, span, LANES):
        along = fma(factor, fma(down, load(top, j), load(work, j)), splat(0.0))
        store(work, j, along)
        store(top, j, fma(splat(head - diagonal), along, load(top, j)))
    # Registers go from right to left, so that the column itself is overwritten last.
    j = span
    while j >= 3 * LANES:
        j -= 3 * LANES
        w0, w1, w2 = load(work, j), load(work, j + LANES), load(work, j + 2 * LANES)
        for i in range(1, count):
            f, row = splat(column[i * width]), at(top, i * width + j)
            store(row, 0, fma(f, w0, load(row, 0)))
            store(row, LANES, fma(f, w1, load(row, LANES)))
            store(row, 2 * LANES, fma(f, w2, load(row, 2 * LANES)))
    while j > 0:
        j -= LANES
        w0 = load(work, j)
        for i in range(1, count):
            store(top, i * width + j, fma(splat(column[i * width]), w0, load(top, i * width + j)))
    return head - diagonal, scale


@helper("v(DiiiidD)")
def _four_steps(top: Pointer, width: int, place: int, count: int, span: int, floor: float, work: Pointer) -> None:
    """The steps are found within the first register, and then applied together to the rest."""
    scales, v = at(work, LANES), at(work, 2 * LANES)  # v[row, step]
    for p in range(4):
        for i in range(count):
            v[4 * i + p] = read(top, i * width + place + p) if i > p else 0.0
        v[5 * p], scales[p] = _step(at(top, p * width), width, place + p, count - p, LANES, floor, work)
    g10 = g20 = g21 = g30 = g31 = g32 = 0.0
    for i in range(count):
        v0, v1, v2, v3 = read(v, 4 * i), read(v, 4 * i + 1), read(v, 4 * i + 2), read(v, 4 * i + 3)
        g10, g20, g21, g30, g31, g32 = (
            g10 + v1 * v0,
            g20 + v2 * v0,
            g21 + v2 * v1,
            g30 + v3 * v0,
            g31 + v3 * v1,
            g32 + v3 * v2,
        )
    zero = splat(0.0)
    for j in range(LANES, span, 2 * LANES):
        k = min(j + LANES, span - LANES)  # an overhang repeats the last register, and stores the same values twice
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
        for i in range(count):
            a, b = load(top, i * width + j), load(top, i * width + k)
            prefetch(top, i * width + j + 2 * LANES)
            f0, f1, f2, f3 = splat(v[4 * i]), splat(v[4 * i + 1]), splat(v[4 * i + 2]), splat(v[4 * i + 3])
            s0, s1, s2, s3 = fma(f0, a, s0), fma(f1, a, s1), fma(f2, a, s2), fma(f3, a, s3)
            t0, t1, t2, t3 = fma(f0, b, t0), fma(f1, b, t1), fma(f2, b, t2), fma(f3, b, t3)
        s0, t0 = fma(splat(scales[0]), s0, zero), fma(splat(scales[0]), t0, zero)
        s1 = fma(splat(scales[1]), fma(splat(g10), s0, s1), zero)
        t1 = fma(splat(scales[1]), fma(splat(g10), t0, t1), zero)
        s2 = fma(splat(scales[2]), fma(splat(g21), s1, fma(splat(g20), s0, s2)), zero)
        t2 = fma(splat(scales[2]), fma(splat(g21), t1, fma(splat(g20), t0, t2)), zero)
        s3 = fma(splat(scales[3]), fma(splat(g32), s2, fma(splat(g31), s1, fma(splat(g30), s0, s3))), zero)
        t3 = fma(splat(scales[3]), fma(splat(g32), t2, fma(splat(g31), t1, fma(splat(g30), t0, t3))), zero)
        for i in range(count):
            a, b = load(top, i * width + j), load(top, i * width + k)
            f0, f1, f2, f3 = splat(v[4 * i]), splat(v[4 * i + 1]), splat(v[4 * i + 2]), splat(v[4 * i + 3])
            store(top, i * width + j, fma(f3, s3, fma(f2, s2, fma(f1, s1, fma(f0, s0, a)))))
            store(top, i * width + k, fma(f3, t3, fma(f2, t2, fma(f1, t1, fma(f0, t0, b)))))


@helper("v(DiiiidD)")
def reflect(matrix: Pointer, width: int, first: int, last: int, end: int, floor: float, work: Pointer) -> None:
    """Householder steps that make columns ``first`` to ``last`` triangular. They are zero from row ``end`` on.

    A column whose square is within ``floor`` is rounding noise, and is left as it is. Q is never formed.
    """
    c, stop = first, min(last, end - 1)
    while c < stop:
        start = c & -LANES
        top, count, span = at(matrix, c * width + start), end - c, width - start
        if c & 3 == 0 and c + 4 <= stop and count * span >= _BLOCKED_FROM:
            _four_steps(top, width, c - start, count, span, floor, work)
            c += 4
        else:
            _step(top, width, c - start, count, span, floor, work)
            c += 1
