"""Products of matrices that are stored in strips, and the two threads that share them inside one compiled kernel.

A ``seat`` is a thread's part of the array that ``pairing`` makes. The waits are far too short to sleep through, so a
thread spins. With one thread nothing waits, and the numbers are the same to the last bit.

A strip's rows lie end to end, so a walk down it reads memory in order and stays in the first cache. A matrix of a
given ``height`` is its strips, one after another. Columns beyond the last are zero.
"""

from typing import NamedTuple

from qlbm_tn.backends.cpu.jit import bundle, helper
from qlbm_tn.backends.cpu.pairing import CANCELLED, MEETINGS, MEMBER, MEMBERS, PARTNER, PROGRESS
from qlbm_tn.backends.cpu.simd import (
    LANES,
    Pointer,
    at,
    fma,
    give_way,
    lane_sum,
    load,
    plus,
    publish,
    received,
    splat,
    store,
    transpose_tile,
)
from qlbm_tn.backends.cpu.vectors import clear

# About a tenth of a millisecond.
_SPINS = 2**18
WIDTH = 2 * LANES


@bundle("R", "DDDDDDIIDI")
class Rooms(NamedTuple):
    """The matrices of an arm and its stack of factors. From ``own`` on, they belong to one thread."""

    joined: Pointer
    matrix: Pointer
    basis: Pointer
    carry: Pointer
    core: Pointer
    stack: Pointer
    own: Pointer
    groups: Pointer
    work: Pointer
    seat: Pointer


@helper("v(Iii)")
def wait_for(seat: Pointer, count: int, least: int) -> None:
    """Until that count of the partner's has reached ``least``."""
    spins = 0
    while received(seat, seat[PARTNER] + count) < least and not received(seat, CANCELLED):
        spins += 1
        if spins > _SPINS:
            give_way()


@helper("v(I)")
def meet(seat: Pointer) -> None:
    """Afterwards each thread sees what the other wrote before."""
    publish(seat, MEETINGS, seat[MEETINGS] + 1)
    wait_for(seat, MEETINGS, seat[MEETINGS])


@helper("v(Ii)")
def advance(seat: Pointer, progress: int) -> None:
    publish(seat, PROGRESS, progress)


@helper("i(I)")
def stride_of(seat: Pointer) -> int:
    """From one of its strips to the next. LLVM must see that this is not 0, or a range keeps its code for raising."""
    return 2 * WIDTH if seat[MEMBERS] > 1 else WIDTH


@helper("b(Ii)")
def owns(seat: Pointer, column: int) -> bool:
    """Whether the strip that begins at this column is this thread's."""
    return column // WIDTH & (seat[MEMBERS] - 1) == seat[MEMBER]


@helper("i(i)")
def whole(length: int) -> int:
    """Rounded up to whole strips."""
    return (length + WIDTH - 1) & -WIDTH


@helper("D(Diii)")
def entry(matrix: Pointer, height: int, row: int, column: int) -> Pointer:
    return at(matrix, (column & -WIDTH) * height + row * WIDTH + (column & (WIDTH - 1)))


@helper("v(Di)")
def identity(out: Pointer, side: int) -> None:
    clear(out, whole(side) ** 2)
    for k in range(side):
        entry(out, whole(side), k, k)[0] = 1.0


@helper("v(dDDi)")
def add(factor: float, source: Pointer, target: Pointer, length: int) -> None:
    for j in range(0, length, WIDTH):
        store(target, j, fma(splat(factor), load(source, j), load(target, j)))
        store(target, j + LANES, fma(splat(factor), load(source, j + LANES), load(target, j + LANES)))


@helper("d(DDi)")
def dot(a: Pointer, b: Pointer, length: int) -> float:
    s = t = splat(0.0)
    for j in range(0, length, WIDTH):
        s, t = fma(load(a, j), load(b, j), s), fma(load(a, j + LANES), load(b, j + LANES), t)
    return lane_sum(plus(s, t))


@helper("v(DiDiii)")
def transpose(matrix: Pointer, height: int, out: Pointer, out_height: int, rows: int, columns: int) -> None:
    """Whole registers are moved, so both counts are in effect rounded up."""
    for j in range(0, columns, LANES):
        for i in range(0, rows, LANES):
            transpose_tile(entry(matrix, height, i, j), WIDTH, entry(out, out_height, j, i), WIDTH)


@helper("v(DiDDiib)")
def cross(a: Pointer, height: int, b: Pointer, out: Pointer, rows: int, inner: int, lower: bool) -> None:
    """``out = a.T @ b`` for one strip of b, four rows at a time. If ``lower``, a is lower triangular in such blocks."""
    for i in range(0, rows, 4):
        columns = entry(a, height, 0, i)
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
        for k in range(i if lower else 0, inner):
            u, v, row = load(b, k * WIDTH), load(b, k * WIDTH + LANES), at(columns, k * WIDTH)
            f0, f1, f2, f3 = splat(row[0]), splat(row[1]), splat(row[2]), splat(row[3])
            s0, s1, s2, s3 = fma(f0, u, s0), fma(f1, u, s1), fma(f2, u, s2), fma(f3, u, s3)
            t0, t1, t2, t3 = fma(f0, v, t0), fma(f1, v, t1), fma(f2, v, t2), fma(f3, v, t3)
        block = at(out, i * WIDTH)
        store(block, 0, s0)
        store(block, LANES, t0)
        store(block, 2 * LANES, s1)
        store(block, 3 * LANES, t1)
        store(block, 4 * LANES, s2)
        store(block, 5 * LANES, t2)
        store(block, 6 * LANES, s3)
        store(block, 7 * LANES, t3)
