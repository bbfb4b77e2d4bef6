"""The two factorisations of the small sweep, by Householder steps on rows that are padded as in ``small_matrices``.

Storing the matrix is what takes the time, so each pass that stores it takes two steps. A matrix and a reflector each
have a row of zeros after their last.
"""

import math
from typing import Any

from qlbm_tn.backends.cpu import simd
from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import LANES, Ptr, at, fma, keep_rolled, load, plus, read, splat, store, times
from qlbm_tn.backends.cpu.small_matrices import combine, dot, padded
from qlbm_tn.backends.cpu.vectors import LEAST_SQUARE, clear, reflector
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# From this many entries on, four steps share each pass over the matrix.
_BLOCKED_FROM = 4096
# The second pivot of a pass is chosen by squares found by subtraction. Its true square must be this part of that.
_TRUSTED = 0.5
# What is kept of a pass before its two reflectors: its first row, their scales, and their product.
_FIRST, _SCALE, _SECOND_SCALE, _CROSS, _HEAD = range(5)


@simd.by_length
def _update(registers: int) -> Any:
    load, store, splat, fma, plus = simd.run_of(registers)

    @helper("v(iDDiiD)")
    def columns(j: int, top: Ptr, column: Ptr, width: int, count: int, sums: Ptr) -> None:
        """Add ``column`` times ``sums`` below the top row. ``sums`` becomes the next column times those rows."""
        top, along = at(top, j), load(sums, j)
        s = t = splat(0.0)
        for half in range(count >> 1):
            keep_rolled()
            i, k = (2 * half + 1) * width, (2 * half + 2) * width
            a, b = fma(splat(column[i]), along, load(top, i)), fma(splat(column[k]), along, load(top, k))
            store(top, i, a)
            store(top, k, b)
            s, t = fma(splat(column[i + 1]), a, s), fma(splat(column[k + 1]), b, t)
        store(sums, j, plus(s, t))

    return columns


@helper("dd(DiiiidD)")
def _step(top: Ptr, width: int, c: int, count: int, stop: int, floor: float, sums: Ptr) -> tuple[float, float]:
    """Reflect columns ``c`` to ``stop``, whose products with column c are in ``sums``. Returns v[0] and -2 / |v|^2.

    The rest of v stays in column c, and ``sums`` is left ready for the next step.
    """
    head = top[c]
    diagonal, scale = reflector(sums[c], head, floor)
    first = c + 1 & -LANES
    for j in range(first, stop, LANES):
        keep_rolled()
        along = simd.from_lane(times(splat(scale), fma(splat(-diagonal), load(top, j), load(sums, j))), c + 1 - j)
        store(sums, j, along)
        store(top, j, fma(splat(head - diagonal), along, load(top, j)))
    top[c] = diagonal
    _update(first, stop, (top, at(top, c), width, count, sums))
    return head - diagonal, scale


@helper("v(DiiiidD)")
def _four_steps(top: Ptr, width: int, place: int, count: int, span: int, floor: float, work: Ptr) -> None:
    """The steps are found within the first register, and then applied together to the rest."""
    scales, v = at(work, LANES), at(work, 2 * LANES)  # v[row, step]
    combine(at(top, place), width, top, width, count, work, LANES)
    for p in range(4):
        for i in range(count):
            v[4 * i + p] = read(top, i * width + place + p) if i > p else 0.0
        v[5 * p], scales[p] = _step(at(top, p * width), width, place + p, count - p, LANES, floor, work)
    g10 = g20 = g21 = g30 = g31 = g32 = 0.0
    for i in range(count):
        v0, v1, v2, v3 = read(v, 4 * i), read(v, 4 * i + 1), read(v, 4 * i + 2), read(v, 4 * i + 3)
        g10 = g10 + v1 * v0
        g20 = g20 + v2 * v0
        g21 = g21 + v2 * v1
        g30 = g30 + v3 * v0
        g31 = g31 + v3 * v1
        g32 = g32 + v3 * v2
    zero = splat(0.0)
    for j in range(LANES, span, 2 * LANES):
        k = min(j + LANES, span - LANES)  # an overhang repeats the last register, and stores the same values twice
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
        for i in range(count):
            a, b = load(top, i * width + j), load(top, i * width + k)
            simd.prefetch(top, i * width + j + 2 * LANES)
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


@helper("v(DiiiiIdD)")
def triangulate(data: Ptr, width: int, rows: int, channels: int, bond: int, ends: Ptr, noise: float, work: Ptr) -> None:
    """Turn the first rows of ``data`` into its triangular factor. Q is never formed.

    Each channel has ``bond`` columns, which are zero from the row in ``ends`` on. There is room for one row more. A
    column whose square is within ``noise`` is rounding noise, and becomes zero.
    """
    clear(at(data, rows * width), width)
    end = 0
    for k in range(channels):
        c, end, summed = k * bond, max(end, ends[k]), False
        stop = min(c + bond, end - 1)
        while c < stop:
            start = c & -LANES
            top, count, span = at(data, c * width + start), end - c, width - start
            if c & 3 == 0 and c + 4 <= stop and count * span >= _BLOCKED_FROM:
                _four_steps(top, width, c - start, count, span, noise, work)
                c, summed = c + 4, False
                continue
            if not summed:
                combine(at(top, c - start), width, top, width, count, at(work, start), span)
            _step(at(top, -start), width, c, count, width, noise, work)
            c, summed = c + 1, True
    kept = min(rows, channels * bond)
    for j in range(0, kept, LANES):
        for i in range(j, kept):
            keep_rolled()
            store(data, i * width + j, simd.from_lane(load(data, i * width + j), i - j))


@simd.by_length
def _prepare(registers: int) -> Any:
    load, store, splat, fma, plus = simd.run_of(registers)

    @helper("v(iDiiDdDD)")
    def first(j: int, top: Ptr, stride: int, rows: int, v: Ptr, scale: float, along: Ptr, squares: Ptr) -> None:
        """I + scale v v^T would add v times ``along``. The top row that it would give is taken from the ``squares``."""
        top = at(top, j)
        s = t = zero = splat(0.0)
        for i in range(0, rows, 2):
            keep_rolled()
            s, t = fma(splat(v[i]), load(top, i * stride), s), fma(splat(v[i + 1]), load(top, (i + 1) * stride), t)
        s = fma(splat(scale), plus(s, t), zero)
        t = fma(splat(v[0]), s, load(top, 0))
        store(along, j, s)
        store(squares, j, fma(fma(splat(-1.0), t, zero), t, load(squares, j)))

    return first


@simd.by_length
def _reflect(registers: int) -> Any:
    load, store, splat, fma, plus = simd.run_of(registers)

    @helper("v(iDiiDDddDD)")
    def both(
        j: int, top: Ptr, stride: int, rows: int, v: Ptr, u: Ptr, scale: float, cross: float, along: Ptr, squares: Ptr
    ) -> None:
        """Take the prepared step, and then I + scale u u^T. ``squares`` receives those below the first two rows."""
        top, one, t = at(top, j), load(along, j), splat(0.0)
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
        store(squares, j, s)

    return both


@helper("id(Di)")
def _survey(squares: Ptr, width: int) -> tuple[int, float]:
    """The column with the largest square, and the sum of all."""
    best = total = splat(0.0)
    for j in range(0, width, LANES):
        keep_rolled()
        best, total = simd.keep_larger(load(squares, j), j, best), plus(total, load(squares, j))
    return simd.largest_column(best), simd.lane_sum(total)


@helper("idd(DiiidiDD)")
def split(
    matrix: Ptr, stride: int, n: int, width: int, limit: float, cap: int, basis: Ptr, work: Ptr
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
        _prepare(0, width, (top, stride, rows, v, kept[_SCALE], along, squares))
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
        _reflect(0, width, (top, stride, rows, v, u, kept[_SECOND_SCALE], kept[_CROSS], along, squares))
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
        _prepare(0, span, (top, wide, n - start, u, kept[_SECOND_SCALE], along, squares))
        _reflect(0, span, (top, wide, n - start, u, v, kept[_SCALE], kept[_CROSS], along, squares))
    return rank, math.sqrt(total), weight
