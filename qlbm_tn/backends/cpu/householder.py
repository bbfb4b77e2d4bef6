"""The compiled triangular factor, by Householder steps on rows that are padded as in ``small_matrices``."""

from typing import Any

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.runs import run_of
from qlbm_tn.backends.cpu.simd import (
    LANES,
    Pointer,
    at,
    fma,
    from_lane,
    keep_rolled,
    load,
    prefetch,
    read,
    splat,
    store,
    times,
)
from qlbm_tn.backends.cpu.small_matrices import combine, run_length
from qlbm_tn.backends.cpu.vectors import clear, reflector

# From this many entries on, four steps share each pass over the matrix.
_BLOCKED_FROM = 4096


def _updater(registers: int) -> Any:
    load, store, splat, fma, plus = run_of(registers)

    @helper("v(DDiiD)")
    def columns(top: Pointer, column: Pointer, width: int, count: int, sums: Pointer) -> None:
        """Add ``column`` times ``sums`` below the top row. ``sums`` becomes the next column times those rows."""
        along = load(sums, 0)
        s = t = splat(0.0)
        for half in range(count >> 1):
            keep_rolled()
            i, k = (2 * half + 1) * width, (2 * half + 2) * width
            a, b = fma(splat(column[i]), along, load(top, i)), fma(splat(column[k]), along, load(top, k))
            store(top, i, a)
            store(top, k, b)
            s, t = fma(splat(column[i + 1]), a, s), fma(splat(column[k + 1]), b, t)
        store(sums, 0, plus(s, t))

    return columns


_update_one, _update_two, _update_three = map(_updater, (1, 2, 3))


@helper("dd(DiiiidD)")
def _step(top: Pointer, width: int, c: int, count: int, stop: int, floor: float, sums: Pointer) -> tuple[float, float]:
    """Reflect columns ``c`` to ``stop``, whose products with column c are in ``sums``. Returns v[0] and -2 / |v|^2.

    The rest of v stays in column c, and ``sums`` is left ready for the next step.
    """
    head = top[c]
    diagonal, scale = reflector(sums[c], head, floor)
    first = c + 1 & -LANES
    for j in range(first, stop, LANES):
        keep_rolled()
        along = from_lane(times(splat(scale), fma(splat(-diagonal), load(top, j), load(sums, j))), c + 1 - j)
        store(sums, j, along)
        store(top, j, fma(splat(head - diagonal), along, load(top, j)))
    top[c] = diagonal
    while first < stop:
        length = run_length(stop - first)
        if length == LANES:
            _update_one(at(top, first), at(top, c), width, count, at(sums, first))
        elif length == 2 * LANES:
            _update_two(at(top, first), at(top, c), width, count, at(sums, first))
        else:
            _update_three(at(top, first), at(top, c), width, count, at(sums, first))
        first += length
    return head - diagonal, scale


@helper("v(DiiiidD)")
def _four_steps(top: Pointer, width: int, place: int, count: int, span: int, floor: float, work: Pointer) -> None:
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


@helper("v(DiiiiIdD)")
def triangulate(
    matrix: Pointer, width: int, rows: int, channels: int, bond: int, ends: Pointer, floor: float, work: Pointer
) -> None:
    """Turn the first rows of ``matrix`` into its triangular factor. Q is never formed.

    Each channel has ``bond`` columns, which are zero from the row in ``ends`` on. There is room for one row more. A
    column whose square is within ``floor`` is rounding noise, and becomes zero.
    """
    clear(at(matrix, rows * width), width)
    end = 0
    for k in range(channels):
        c, end, summed = k * bond, max(end, ends[k]), False
        stop = min(c + bond, end - 1)
        while c < stop:
            start = c & -LANES
            top, count, span = at(matrix, c * width + start), end - c, width - start
            if c & 3 == 0 and c + 4 <= stop and count * span >= _BLOCKED_FROM:
                _four_steps(top, width, c - start, count, span, floor, work)
                c, summed = c + 4, False
                continue
            if not summed:
                combine(at(top, c - start), width, top, width, count, at(work, start), span)
            _step(at(top, -start), width, c, count, width, floor, work)
            c, summed = c + 1, True
    kept = min(rows, channels * bond)
    for j in range(0, kept, LANES):
        for i in range(j, kept):
            keep_rolled()
            store(matrix, i * width + j, from_lane(load(matrix, i * width + j), i - j))
