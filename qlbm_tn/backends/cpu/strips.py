"""Products of matrices that are stored in strips, and the two threads that share them inside one compiled kernel.

A ``seat`` is a thread's part of the array that ``pairing`` makes. The waits are far too short to sleep through, so a
thread spins. With one thread nothing waits, and the numbers are the same to the last bit.

A strip's rows lie end to end, so a walk down it reads memory in order and stays in the first cache. A matrix of a
given ``height`` is its strips, one after another. Columns beyond the last are zero.
"""

from typing import NamedTuple

from qlbm_tn.backends.cpu import simd
from qlbm_tn.backends.cpu.jit import bundle, helper
from qlbm_tn.backends.cpu.pairing import CANCELLED, MEETINGS, MEMBER, MEMBERS, PARTNER, PROGRESS
from qlbm_tn.backends.cpu.simd import LANES, Ptr, at, fma, load, plus, splat, store
from qlbm_tn.backends.cpu.vectors import clear

# About a tenth of a millisecond.
_SPINS = 2**18
WIDTH = 2 * LANES


@bundle("R", "DDDDDDIIDI")
class Rooms(NamedTuple):
    """The matrices of an arm and its stack of factors. From ``own`` on, they belong to one thread."""

    joined: Ptr
    matrix: Ptr
    basis: Ptr
    carry: Ptr
    core: Ptr
    stack: Ptr
    own: Ptr
    groups: Ptr
    work: Ptr
    seat: Ptr


@helper("v(Iii)")
def wait_for(seat: Ptr, count: int, least: int) -> None:
    """Until that count of the partner's has reached ``least``."""
    spins = 0
    while simd.received(seat, seat[PARTNER] + count) < least and not simd.received(seat, CANCELLED):
        spins += 1
        if spins > _SPINS:
            simd.give_way()


@helper("v(I)")
def meet(seat: Ptr) -> None:
    """Afterwards each thread sees what the other wrote before."""
    simd.publish(seat, MEETINGS, seat[MEETINGS] + 1)
    wait_for(seat, MEETINGS, seat[MEETINGS])


@helper("v(Ii)")
def advance(seat: Ptr, progress: int) -> None:
    simd.publish(seat, PROGRESS, progress)


@helper("i(I)")
def stride_of(seat: Ptr) -> int:
    """From one of its strips to the next. LLVM must see that this is not 0, or a range keeps its code for raising."""
    return 2 * WIDTH if seat[MEMBERS] > 1 else WIDTH


@helper("b(Ii)")
def owns(seat: Ptr, column: int) -> bool:
    """Whether the strip that begins at this column is this thread's."""
    return column // WIDTH & (seat[MEMBERS] - 1) == seat[MEMBER]


@helper("i(i)")
def whole(length: int) -> int:
    """Rounded up to whole strips."""
    return (length + WIDTH - 1) & -WIDTH


@helper("D(Diii)")
def entry(matrix: Ptr, height: int, row: int, column: int) -> Ptr:
    return at(matrix, (column & -WIDTH) * height + row * WIDTH + (column & (WIDTH - 1)))


@helper("v(Di)")
def identity(out: Ptr, side: int) -> None:
    clear(out, whole(side) ** 2)
    for k in range(side):
        entry(out, whole(side), k, k)[0] = 1.0


@helper("v(dDDi)")
def add(factor: float, source: Ptr, target: Ptr, length: int) -> None:
    for j in range(0, length, WIDTH):
        store(target, j, fma(splat(factor), load(source, j), load(target, j)))
        store(target, j + LANES, fma(splat(factor), load(source, j + LANES), load(target, j + LANES)))


@helper("d(DDi)")
def dot(a: Ptr, b: Ptr, length: int) -> float:
    s = t = splat(0.0)
    for j in range(0, length, WIDTH):
        s, t = fma(load(a, j), load(b, j), s), fma(load(a, j + LANES), load(b, j + LANES), t)
    return simd.lane_sum(plus(s, t))


@helper("v(DiDiii)")
def transpose(matrix: Ptr, height: int, out: Ptr, out_height: int, rows: int, columns: int) -> None:
    """Whole registers are moved, so both counts are in effect rounded up."""
    for j in range(0, columns, LANES):
        for i in range(0, rows, LANES):
            simd.transpose_tile(entry(matrix, height, i, j), WIDTH, entry(out, out_height, j, i), WIDTH)


@helper("v(DiDDiib)")
def cross(a: Ptr, height: int, b: Ptr, out: Ptr, rows: int, inner: int, lower: bool) -> None:
    """``out = a.T @ b`` for one strip of b, four rows at a time. If ``lower``, a is lower triangular in such blocks."""
    for i in range(0, rows, 4):
        columns = entry(a, height, 0, i)
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
        for k in range(i if lower else 0, inner):
            u, v, row = load(b, k * WIDTH), load(b, k * WIDTH + LANES), at(columns, k * WIDTH)
            f0, f1, f2, f3 = splat(row[0]), splat(row[1]), splat(row[2]), splat(row[3])
            s0, s1, s2, s3 = fma(f0, u, s0), fma(f1, u, s1), fma(f2, u, s2), fma(f3, u, s3)
            t0, t1, t2, t3 = fma(f0, v, t0), fma(f1, v, t1), fma(f2, v, t2), fma(f3, v, t3)
        for row, (s, t) in enumerate(((s0, t0), (s1, t1), (s2, t2), (s3, t3))):
            store(out, (i + row) * WIDTH, s)
            store(out, (i + row) * WIDTH + LANES, t)
