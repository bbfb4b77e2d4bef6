"""Compiled Householder factorisations of matrices in ``strips``, four steps to each pass over the matrix.

A block of steps is I + V Y^T. The four columns of V lie end to end, each of one ``length``, and so do those of Y. They
act on four rows of a head, and then on the rows of a body.
"""

import math

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.pairing import MEMBER, MEMBERS, PROGRESS
from qlbm_tn.backends.cpu.simd import LANES, Ptr, at, fma, lane_sum, load, plus, prefetch, read, splat, store
from qlbm_tn.backends.cpu.strips import WIDTH, Rooms, add, advance, dot, entry, meet, owns, stride_of, wait_for, whole
from qlbm_tn.backends.cpu.vectors import LEAST_SQUARE, clear
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# The pivots of a block come from this many columns, for as long as the best keeps this share of the others' squares.
_CANDIDATES = 8
_GOOD_PIVOT = 0.1


@helper("v(DDiD)")
def _gather(head: Ptr, body: Ptr, rows: int, out: Ptr) -> None:
    """One column, padded with zeros."""
    clear(at(out, whole(rows + 4) - WIDTH), WIDTH)
    for i in range(4):
        out[i] = read(head, i * WIDTH)
    for i in range(rows):
        out[4 + i] = read(body, i * WIDTH)


@helper("v(DDiiid)")
def _step(v: Ptr, y: Ptr, length: int, step: int, columns: int, floor: float) -> None:
    """Turn column ``step`` of v into its reflector, and reflect the later columns, less their row ``step``.

    A column whose square is within ``floor`` is rounding noise, and gives the identity.
    """
    own, partner = at(v, step * length), at(y, step * length)
    clear(partner, length)
    square, scale = dot(own, own, length), 0.0
    if square > max(floor, LEAST_SQUARE):
        diagonal = -math.sqrt(square) if own[step] > 0 else math.sqrt(square)
        scale = 1.0 / (diagonal * own[step] - square)
        own[step] -= diagonal
    add(scale, own, partner, length)
    for other in range(columns):
        if other != step:
            column = at(v, other * length)
            along = scale * dot(own, column, length)
            if other < step:
                add(along, at(y, other * length), partner, length)
            else:
                add(along, own, column, length)
                column[step] = 0.0


@helper("v(DDiDD)")
def _apply(head: Ptr, body: Ptr, rows: int, v: Ptr, y: Ptr) -> None:
    """``strip += V @ (Y.T @ strip)``."""
    length = whole(rows + 4)
    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
    for part in range(2):
        strip, f = body if part else head, at(y, 4 * part)
        for i in range(rows if part else 4):
            a, b = load(strip, i * WIDTH), load(strip, i * WIDTH + LANES)
            f0, f1, f2, f3 = splat(f[i]), splat(f[length + i]), splat(f[2 * length + i]), splat(f[3 * length + i])
            s0, s1, s2, s3 = fma(f0, a, s0), fma(f1, a, s1), fma(f2, a, s2), fma(f3, a, s3)
            t0, t1, t2, t3 = fma(f0, b, t0), fma(f1, b, t1), fma(f2, b, t2), fma(f3, b, t3)
    for part in range(2):
        strip, f = body if part else head, at(v, 4 * part)
        for i in range(rows if part else 4):
            a, b = load(strip, i * WIDTH), load(strip, i * WIDTH + LANES)
            f0, f1, f2, f3 = splat(f[i]), splat(f[length + i]), splat(f[2 * length + i]), splat(f[3 * length + i])
            store(strip, i * WIDTH, fma(f3, s3, fma(f2, s2, fma(f1, s1, fma(f0, s0, a)))))
            store(strip, i * WIDTH + LANES, fma(f3, t3, fma(f2, t2, fma(f1, t1, fma(f0, t0, b)))))


@helper("v(RDiiiIiidib)")
def merge(
    rooms: Rooms, tile: Ptr, height: int, rows: int, mask: int,
    counts: Ptr, channels: int, bond: int, floor: float, start: int, follows: bool,
) -> None:  # fmt: skip
    """Reflect the ``rows`` of a tile into a triangular factor, whose Gram matrix so gains theirs.

    Each channel has ``whole(bond)`` columns, and as many rows of the factor, of which ``counts[channel]`` are in use.
    Those are zero outside the channels that are the bits of ``masks[channel]``, as the tile is outside ``mask``.

    Its progress is ``start`` plus the rows of the factor that it has finished. If it ``follows`` the partner's tile, it
    stays behind that.
    """
    triangle, masks, work, seat = rooms.matrix, at(counts, channels), rooms.work, rooms.seat
    span = whole(bond)
    side = channels * span
    for channel in range(channels):
        if not mask >> channel & 1:
            continue
        if follows:
            wait_for(seat, PROGRESS, start - side + channel * span + 4)
        for k in range(channel, channels):
            if (masks[channel] & ~mask) >> k & 1:
                for j in range(k * span, (k + 1) * span, WIDTH):
                    clear(at(tile, j * height), rows * WIDTH)
        mask |= masks[channel]
        if mask != masks[channel]:
            masks[channel] = mask
        for top in range(channel * span, channel * span + bond, 4):
            first, end = top & -WIDTH, min(top + 4 - channel * span, bond)
            if follows:
                wait_for(seat, PROGRESS, start - side + top + 4)
            while counts[channel] < end and rows > 0:  # an unused row of the factor takes one of the tile's
                rows -= 1
                for k in range(channel, channels):
                    if mask >> k & 1:
                        for j in range(max(first, k * span), (k + 1) * span, WIDTH):
                            target = entry(triangle, side, channel * span + counts[channel], j)
                            add(1.0, entry(tile, height, rows, j), target, WIDTH)
                counts[channel] += 1
            if rows == 0:
                return
            length = whole(rows + 4)
            v, y = work, at(work, 4 * length)
            for step in range(4):
                head, body = entry(triangle, side, top, top + step), entry(tile, height, 0, top + step)
                _gather(head, body, rows, at(v, step * length))
            for step in range(4):
                _step(v, y, length, step, 4, floor)
            for k in range(channel, channels):
                if mask >> k & 1:
                    for j in range(max(first, k * span), (k + 1) * span, WIDTH):
                        for i in range(0, 4 * WIDTH * follows, 8):  # the partner's cache holds these
                            prefetch(entry(triangle, side, top, j + 2 * WIDTH), i)
                        _apply(entry(triangle, side, top, j), at(tile, j * height), rows, v, y)
            advance(seat, start + top + 4)
        mask ^= 1 << channel


@helper("v(DiD)")
def _squares(strip: Ptr, rows: int, out: Ptr) -> None:
    """Of each column. The row after the last must be zero."""
    s0 = s1 = t0 = t1 = splat(0.0)
    for i in range(0, rows * WIDTH, 2 * WIDTH):
        a, b, c, d = load(strip, i), load(strip, i + LANES), load(strip, i + WIDTH), load(strip, i + WIDTH + LANES)
        s0, t0, s1, t1 = fma(a, a, s0), fma(b, b, t0), fma(c, c, s1), fma(d, d, t1)
    s0, t0 = plus(s0, s1), plus(t0, t1)
    store(out, 0, s0)
    store(out, LANES, t0)


@helper("i(RDiiiidDD)")
def _pivoted_block(
    rooms: Rooms, top: Ptr, height: int, rows: int, width: int, most: int, floor: float, v: Ptr, y: Ptr
) -> int:
    """Up to ``most`` steps on the largest columns. Returns how many were worth taking.

    A column has a cache line in every row, so its owner gathers it, and the partner copies it from ``shared``.
    """
    squares, shared, seat = rooms.work, at(rooms.core, width), rooms.seat
    length, others, staged = whole(rows + 4), 0.0, shared if seat[MEMBERS] > 1 else v
    for candidate in range(_CANDIDATES + 1):
        pivot, others = 0, -1.0
        for j in range(width):
            if squares[j] > others:
                pivot, others = j, squares[j]
        if candidate < _CANDIDATES:
            squares[pivot] = -1.0
            if owns(seat, pivot & -WIDTH):
                head, body = entry(top, height, 0, pivot), entry(top, height, 4, pivot)
                _gather(head, body, rows, at(staged, candidate * length))
    meet(seat)
    for i in range(0, _CANDIDATES * length * (seat[MEMBERS] - 1), LANES):
        store(v, i, load(staged, i))
    clear(y, 4 * length)
    for step in range(most):
        own = best = at(v, step * length)
        largest = -1.0
        for candidate in range(step, _CANDIDATES):
            column = at(v, candidate * length)
            square = dot(column, column, length)
            if square > largest:
                best, largest = column, square
        if step > 0 and largest < _GOOD_PIVOT * others:
            return step
        for i in range(0, length, LANES):
            held = load(own, i)
            store(own, i, load(best, i))
            store(best, i, held)
        _step(v, y, length, step, _CANDIDATES, floor)
    return most


@helper("i(iii)")
def split_room(n: int, width: int, cap: int) -> int:
    """How much ``work`` a ``split`` needs."""
    return width + whole(cap + 1) + 2 * (cap + _CANDIDATES) * whole(n + 4)


@helper("v(DiiiDiDDI)")
def _expand(basis: Ptr, height: int, n: int, rank: int, firsts: Ptr, blocks: int, v: Ptr, y: Ptr, seat: Ptr) -> None:
    """The first ``rank`` columns of Q. Block b begins at step ``firsts[b]``. v and y point past the last block."""
    for j in range(seat[MEMBER] * WIDTH, rank, stride_of(seat)):
        clear(at(basis, j * height), WIDTH * height)
        for column in range(j, min(j + WIDTH, rank)):
            entry(basis, height, column, column)[0] = 1.0
    for block in range(blocks - 1, -1, -1):
        first, steps = int(firsts[block]), int(firsts[block + 1] - firsts[block])
        rows = max(n - first - 4, 0)
        length = whole(rows + 4)
        clear(v, (4 - steps) * length)
        v, y = at(v, -steps * length), at(y, -steps * length)
        for j in range(first & -WIDTH, rank, WIDTH):
            if owns(seat, j):
                _apply(entry(basis, height, first, j), entry(basis, height, first + 4, j), rows, y, v)


@helper("d(DDiI)")
def _gathered(shared: Ptr, squares: Ptr, width: int, seat: Ptr) -> float:
    """A copy of both threads' squares, and their sum."""
    meet(seat)
    total = splat(0.0)
    for j in range(0, width, LANES):
        store(squares, j, load(shared, j))
        total = plus(total, load(shared, j))
    return lane_sum(total)


@helper("idd(Riiidi)")
def split(rooms: Rooms, height: int, n: int, width: int, limit: float, cap: int) -> tuple[int, float, float]:
    """An orthonormal ``basis`` of at most ``cap`` <= n vectors, which leaves a residual of ``matrix`` within ``limit``.

    Both have ``n`` rows, and then zeros to a ``height`` of at least n + 4. Returns the rank, the norm of the residual,
    which is summed from its entries, and the norm of the matrix. The threads share the room of the core,
    which holds a row and eight columns.
    """
    _, matrix, basis, _, shared, _, _, _, work, seat = rooms
    squares, firsts, v = work, at(work, width), at(work, width + whole(cap + 1))
    y, own, stride = at(v, (cap + _CANDIDATES) * whole(n + 4)), seat[MEMBER] * WIDTH, stride_of(seat)
    for j in range(own, width, stride):
        _squares(at(matrix, j * height), n, at(shared, j))
    total = _gathered(shared, squares, width, seat)
    weight, floor = math.sqrt(total), (UNIT_ROUNDOFF / width) ** 2 * total
    target = max(limit * limit, 4.0 * UNIT_ROUNDOFF * UNIT_ROUNDOFF * total)
    firsts[0] = rank = blocks = 0
    while rank < cap and (rank == 0 or total > target):
        rows, top = max(n - rank - 4, 0), at(matrix, rank * WIDTH)
        steps = _pivoted_block(rooms, top, height, rows, width, min(cap - rank, 4), floor, v, y)
        rank, blocks = rank + steps, blocks + 1
        for j in range(own, width, stride):
            _apply(at(top, j * height), at(top, j * height + 4 * WIDTH), rows, v, y)
            _squares(entry(matrix, height, rank, j), n - rank, at(shared, j))
        total = _gathered(shared, squares, width, seat)
        firsts[blocks], v, y = rank, at(v, steps * whole(rows + 4)), at(y, steps * whole(rows + 4))
    while rank > 1:  # the last block may have gone further than it had to
        more = total
        for j in range(0, width, WIDTH):
            more += dot(entry(matrix, height, rank - 1, j), entry(matrix, height, rank - 1, j), WIDTH)
        if not more <= target:
            break
        rank, total = rank - 1, more
    _expand(basis, height, n, rank, firsts, blocks, v, y, seat)
    return rank, math.sqrt(total), weight
