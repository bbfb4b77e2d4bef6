"""What the two compiled sweeps share."""

import math

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import LANES, Pointer, at, load, load_some, read, splat, store
from qlbm_tn.backends.cpu.stages import CENTRE, FAR, HEAD, IDLE, IN, NEAR, OUT, SITE, SITES, STAGE
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# Below this, the reciprocal of a square could overflow.
LEAST_SQUARE = 1e-290


@helper("I(Ii)")
def stage_of(table: Pointer, number: int) -> Pointer:
    return at(table, HEAD + STAGE * number)


@helper("ii(Ii)")
def arm_of(table: Pointer, side: int) -> tuple[int, int]:
    """The first stage of the left arm, which is side 0, or of the right one. Then the stage of its stand-in."""
    return (table[CENTRE] + 1, table[SITES]) if side else (0, table[CENTRE])


@helper("i(IIi)")
def idle_side(table: Pointer, bonds: Pointer, max_bond: int) -> int:
    """The side of an arm that can stay as it is, or -1."""
    for site in range(table[SITES]):
        if bonds[site] > max_bond:
            return -1
    return table[IDLE] - 1


@helper("d(Iiid)")
def arm_square(table: Pointer, side: int, idle: int, tolerance: float) -> float:
    """The squared norm that an arm may drop, which is an equal part for each bond that is truncated."""
    first, last = arm_of(table, side)
    return tolerance * tolerance * (1.0 if idle >= 0 else (last - first) / max(table[SITES] - 1, 1))


@helper("i(IiDIIID)")
def copy_arm(
    table: Pointer, side: int, data: Pointer, offsets: Pointer, bonds: Pointer, new_bonds: Pointer, out: Pointer
) -> int:
    """Its cores, from the far end on, and its bonds. Returns the length of those cores."""
    first, last = arm_of(table, side)
    end = 0
    for number in range(first, last):
        stage = stage_of(table, number)
        new_bonds[stage[NEAR]], size = bonds[stage[NEAR]], bonds[stage[FAR]] * stage[IN] * bonds[stage[NEAR]]
        for i in range(0, size, LANES):
            store(out, end + i, load_some(data, offsets[stage[SITE]] + i, size - i))
        end += size
    return end


@helper("v(III)")
def find_cores(table: Pointer, bonds: Pointer, offsets: Pointer) -> None:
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


@helper("v(Di)")
def clear(out: Pointer, length: int) -> None:
    for j in range(0, length, LANES):
        store(out, j, splat(0.0))


@helper("i(IIDiDdd)")
def conclude(
    table: Pointer, bonds: Pointer, space: Pointer, first: int, beyond: Pointer, dropped: float, rounding: float
) -> int:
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
