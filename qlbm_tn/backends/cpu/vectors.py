"""What the two compiled sweeps share."""

import math

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import LANES, Pointer, read, splat, store


@helper("v(Di)")
def clear(out: Pointer, length: int) -> None:
    for j in range(0, length, LANES):
        store(out, j, splat(0.0))


@helper("v(Diidd)")
def conclude(space: Pointer, first: int, end: int, dropped: float, rounding: float) -> None:
    """Scale the last core, ``space[first:end]``, to a norm in [1/2, 1), and fill in the four figures of a sweep."""
    square, factor, exponent = 0.0, 1.0, 0
    for i in range(first, end):
        square += read(space, i) * read(space, i)
    norm = math.sqrt(square)
    while 0.0 < norm * factor < 0.5:
        factor, exponent = 2.0 * factor, exponent - 1
    while 1.0 <= norm * factor < math.inf:
        factor, exponent = 0.5 * factor, exponent + 1
    for i in range(first, end):
        space[i] = read(space, i) * factor
    space[0], space[1] = dropped, rounding
    space[2], space[3] = norm * factor, exponent
