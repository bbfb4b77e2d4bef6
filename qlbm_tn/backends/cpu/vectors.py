"""What the two compiled sweeps share."""

import math
from typing import NamedTuple

from qlbm_tn.backends.cpu.jit import bundle, helper
from qlbm_tn.backends.cpu.simd import LANES, Ptr, at, load, read, splat, store
from qlbm_tn.backends.cpu.stages import CENTRE, HEAD, IN, OUT, SITES, STAGE
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# Below this, the reciprocal of a square could overflow.
LEAST_SQUARE = 1e-290


@bundle("O", "IDDII")
class Operands(NamedTuple):
    """The two arrays of an operator's ``stages``. Then a state's cores, the place of each, and its bonds."""

    table: Ptr
    values: Ptr
    data: Ptr
    offsets: Ptr
    bonds: Ptr


@helper("I(Ii)")
def stage_of(table: Ptr, number: int) -> Ptr:
    return at(table, HEAD + STAGE * number)


@helper("ii(Ii)")
def arm_of(table: Ptr, side: int) -> tuple[int, int]:
    """The first stage of the left arm, which is side 0, or of the right one. Then the stage of its stand-in."""
    return (table[CENTRE] + 1, table[SITES]) if side else (0, table[CENTRE])


@helper("d(Iiddi)")
def limit_of(table: Ptr, side: int, tolerance: float, dropped: float, left: int) -> float:
    """What the next bond of an arm may drop, when the arm has ``dropped`` this square and has so many bonds ``left``.

    Every bond has an equal share. A lone arm passes on what its bonds save. Two arms do not: it would all go to their
    finest bits, whose truncations would then be too large for the other bonds to remove, and the bonds would creep up.
    """
    first, last = arm_of(table, side)
    share = tolerance * tolerance / (table[SITES] - 1)
    spare = max(share * (last - first) - dropped, 0.0) / left
    return math.sqrt(spare if last - first == table[SITES] - 1 else min(spare, share))


@helper("v(III)")
def find_cores(table: Ptr, bonds: Ptr, offsets: Ptr) -> None:
    """Where the core of each site begins."""
    offset = 0
    for site in range(table[SITES]):
        offsets[site] = offset
        stage = stage_of(table, site if site <= table[CENTRE] else table[SITES] + table[CENTRE] - site)
        offset += bonds[site] * stage[IN] * bonds[site + 1]


@helper("d(iddd)")
def charge(terms: int, norm: float, weight: float, carried: float) -> float:
    """The allowance for sums of so many ``terms``, in an environment of this ``norm``."""
    return UNIT_ROUNDOFF * (2.0 + math.sqrt(terms)) * norm * max(weight, carried)


@helper("dd(ddd)")
def reflector(square: float, head: float, floor: float) -> tuple[float, float]:
    """The diagonal entry that a column gets, and -2 / |v|^2. Both are zero if its ``square`` is within ``floor``."""
    if square > floor:
        diagonal = -math.copysign(math.sqrt(square), head)
        return diagonal, 1.0 / (diagonal * head - square)
    return 0.0, 0.0


@helper("v(Di)")
def clear(out: Ptr, length: int) -> None:
    for j in range(0, length, LANES):
        store(out, j, splat(0.0))


@helper("i(IIDiDdd)")
def conclude(table: Ptr, bonds: Ptr, space: Ptr, first: int, beyond: Ptr, dropped: float, rounding: float) -> int:
    """Scale the centre, which begins at ``first``, to a norm in [1/2, 1), and fill in the four figures of a sweep.

    The cores of the right arm end at ``beyond``, from its far end on, and are put in order. Returns the end of all.
    """
    centre, sites = table[CENTRE], table[SITES]
    end = first + bonds[centre] * stage_of(table, sites + 1)[OUT] * bonds[centre + 1]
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
    for site in range(centre + 1, sites):
        size = bonds[site] * stage_of(table, sites + centre - site)[OUT] * bonds[site + 1]
        beyond = at(beyond, -size)
        for i in range(0, size, LANES):
            store(space, end + i, load(beyond, i))
        end += size
    return end
