"""Two threads inside one compiled kernel. Both run all of it, and each works on every other strip of a matrix.

A ``seat`` is a thread's part of the array that ``pairing`` makes. The waits are far too short to sleep through, so a
thread spins. With one thread nothing waits, and the numbers are the same to the last bit.
"""

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.pairing import CANCELLED, MEETINGS, MEMBER, MEMBERS, PARTNER, PROGRESS
from qlbm_tn.backends.cpu.simd import Pointer, give_way, publish, received
from qlbm_tn.backends.cpu.strips import WIDTH

# About a tenth of a millisecond.
_SPINS = 2**18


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
