"""The whole sweep as one compiled call, for bonds at which library overhead would dominate.

Each arm is swept by itself. Going out from the centre, the sweep keeps only the triangular factor R of the product's
inner part. Coming back it multiplies again, and R shows what each choice of basis drops. Bond indices of the product
are (channel, state bond). A factor, and the carry on the way back, are kept transposed.

Every array is a bare pointer, and all scratch space comes from the caller, so that ``native`` can keep the code.
A state's cores lie end to end in C order. An operator is the two arrays of ``stages``.
"""

import math

from qlbm_tn.backends.cpu import stages, vectors
from qlbm_tn.backends.cpu.householder import split, triangulate
from qlbm_tn.backends.cpu.jit import helper, inlined
from qlbm_tn.backends.cpu.simd import LANES, Ptr, at, integers, keep_rolled, load, splat, store
from qlbm_tn.backends.cpu.small_matrices import identity, multiply, pad_rows, padded, scatter, squared, transpose
from qlbm_tn.backends.cpu.stages import BLOCK, BLOCKS, FAR, FAR_CHANNELS, IN, NEAR, NEAR_CHANNELS, OUT, SITE, VALUES
from qlbm_tn.backends.cpu.vectors import Operands, arm_of, charge, clear, limit_of, stage_of
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# The buffers, of one room each, at the start of the working space. An arm's carry stays until the centre is formed.
_JOINED, _MATRIX, _BASIS, _CORE, _WORK, _CARRIES, _ROOMS = 0, 1, 2, 3, 4, 5, 7
# What is held of a carry, or of one block of a factor: its rows, its place in the space, and whether it is triangular.
_RANK, _PLACE, _TRIANGULAR, _HELD = range(4)


@helper("v(Iiib)")
def _hold(held: Ptr, rank: int, place: int, triangular: bool) -> None:
    held[_RANK], held[_PLACE], held[_TRIANGULAR] = rank, place, triangular


@helper("v(DiiibDD)")
def _pack(core: Ptr, left: int, size: int, right: int, flip: bool, out: Ptr, work: Ptr) -> None:
    """As a padded matrix for each value of the site, with a row for each left index, or if ``flip`` each right one."""
    tall, wide = padded(left), padded(right)
    for t in range(size):
        pad_rows(at(core, t * right), size * right, left, right, work if flip else at(out, t * tall * wide))
        if flip:
            clear(at(work, left * wide), (tall - left) * wide)
            transpose(work, wide, at(out, t * tall * wide), tall, left, right)


@helper("v(DiiiibDD)")
def _emit(matrix: Ptr, stride: int, rows: int, size: int, columns: int, flip: bool, out: Ptr, work: Ptr) -> None:
    """``matrix[(row, value), column]`` without its padding, or if ``flip`` as [column, value, row]."""
    if flip:
        wide = padded(rows)
        for s in range(size):
            transpose(at(matrix, s * stride), size * stride, at(work, s * wide), size * wide, rows, columns)
        matrix, stride, rows, columns = work, wide, columns, rows
    for i in range(rows * size):
        for j in range(0, columns, LANES):  # each row overwrites the overhang of the one before
            keep_rolled()
            store(out, i * columns + j, load(matrix, i * stride + j))


@helper("ii(OIiiDIiiI)")
def _absorb(
    operands: Operands, stage: Ptr, number: int, target: int, space: Ptr, held: Ptr, room: int, width: int, ends: Ptr
) -> tuple[int, int]:
    """Join the rows of one ``target`` block, from the factors in ``held`` and one site of the product.

    On the way out, ``ends`` learns where each channel's columns end. Returns the rows, and the ``number`` of the next
    block's pair.
    """
    table, values, _, _, bonds = operands
    out, core = at(space, _JOINED * room), at(space, _CORE * room)
    outwards, source, rank, base, rows = target < stage[BLOCKS], -1, 0, 0, 0
    inner, length = bonds[stage[NEAR if outwards else FAR]], bonds[stage[FAR if outwards else NEAR]]
    pair = at(table, stage[stages.PAIRS] + stages.PAIR * number)
    while pair[stages.TARGET] == target:
        if pair[stages.SOURCE] != source:
            source, base = pair[stages.SOURCE], rows
            rank = held[_HELD * source + _RANK]
            rows += rank * pair[stages.SPREAD]
            clear(at(out, base * width), (rows - base) * width)
        full = pair[stages.CHANNEL] * inner if held[_HELD * source + _TRIANGULAR] else rank
        live = min(rank, full + inner)
        first = pair[stages.FIRST]
        entries = at(table, stage[stages.ENTRIES] + stages.ENTRY * first)
        count = pair[stages.PAIR + stages.FIRST] - first
        factor = at(space, held[_HELD * source + _PLACE] + pair[stages.CHANNEL] * inner * padded(rank))
        own = at(core, pair[stages.VALUE] * padded(inner) * padded(length))
        product = factor, padded(rank), own, live, inner, full
        into = at(out, base * width), width, pair[stages.SPREAD], length
        scatter(0, padded(length), (*product, *into, entries, at(values, stage[VALUES] + 1 + first), count))
        if outwards:
            for entry in range(count):
                keep_rolled()
                ends[entries[stages.ENTRY * entry + 3]] = base + live * pair[stages.SPREAD]
        pair, number = at(pair, stages.PAIR), number + 1
    return rows, number


@inlined
def _outwards(operands: Operands, side: int, space: Ptr, room: int, factors: Ptr, ends: Ptr) -> float:
    """Stack the factors of one arm above the rooms, and list them in ``factors``. Returns the rounding allowance."""
    table, values, data, offsets, bonds = operands
    joined, core, work = at(space, _JOINED * room), at(space, _CORE * room), at(space, _WORK * room)
    first, last = arm_of(table, side)
    stage, top = stage_of(table, last), _ROOMS * room
    rank, start = bonds[stage[NEAR]], at(factors, _HELD * (stage[BLOCK] + stage[BLOCKS]))
    identity(at(space, top), rank)
    _hold(start, rank, top, True)
    top += rank * padded(rank)
    rounding, carried = 0.0, 1.0
    for number in range(last, first - 1, -1):
        stage = stage_of(table, number)
        site, far, near = stage[SITE], bonds[stage[FAR]], bonds[stage[NEAR]]
        _pack(at(data, offsets[site]), bonds[site], stage[IN], bonds[site + 1], side == 0, core, work)
        made, sources = at(factors, _HELD * stage[BLOCK]), at(factors, _HELD * (stage[BLOCK] + stage[BLOCKS]))
        floor = max((UNIT_ROUNDOFF * carried) ** 2 / (far * stage[FAR_CHANNELS]), vectors.LEAST_SQUARE)
        pair, square, ranks = stage[stages.OUTWARD], 0.0, 0
        for block in range(stage[BLOCKS]):
            channels = table[stage[stages.SIZES] + block]
            m, width = channels * far, padded(channels * far)
            rows, pair = _absorb(operands, stage, pair, block, space, sources, room, width, ends)
            triangular = channels > 1 or rows > m
            if triangular:
                triangulate(joined, width, rows, channels, far, ends, floor, work)
            kept = min(rows, m)
            clear(at(joined, kept * width), (padded(kept) - kept) * width)
            transpose(joined, width, at(space, top), padded(kept), kept, m)
            _hold(at(made, _HELD * block), kept, top, triangular)
            top, square, ranks = top + m * padded(kept), square + squared(joined, kept, width), ranks + kept
        weight = math.sqrt(square)
        rounding += charge(2 * (near + rank), values[stage[VALUES]], weight, carried)
        carried, rank = weight, ranks
    return rounding


@helper("i(OIIiDiI)")
def _advance(operands: Operands, stage: Ptr, carry: Ptr, side: int, space: Ptr, room: int, ends: Ptr) -> int:
    """``joined[(row, out), (channel, near)]`` from an arm's ``carry`` and one site. Returns its rows."""
    joined, packed, work = at(space, _JOINED * room), at(space, _CORE * room), at(space, _WORK * room)
    bonds, site, n = operands.bonds, stage[SITE], carry[_RANK] * stage[OUT]
    width = padded(bonds[stage[NEAR]] * stage[NEAR_CHANNELS])
    _pack(at(operands.data, operands.offsets[site]), bonds[site], stage[IN], bonds[site + 1], side == 1, packed, work)
    rows, _ = _absorb(operands, stage, 0, stage[BLOCKS], space, carry, room, width, ends)
    clear(at(joined, rows * width), ((n + 4 & -4) - rows) * width)
    return n


def sweep(
    table: Ptr, values: Ptr, data: Ptr, bonds: Ptr, tolerance: float, most: int, new_bonds: Ptr, out: Ptr, capacity: int
) -> int:
    """See ``CpuBackend.sweep``. No new bond is above ``most``.

    ``out`` receives the dropped norm, the rounding allowance, the norm, the exponent, and then the new cores. The rest
    of it is scratch space. Returns the end of the cores, or minus the ``capacity`` that is needed.
    """
    sites, room, stacked, head = table[stages.SITES], 0, 0, 0
    for number in range(sites + 2):
        stage = stage_of(table, number)
        far, near = bonds[stage[FAR]], bonds[stage[NEAR]]
        m, following = far * stage[FAR_CHANNELS], near * stage[NEAR_CHANNELS]
        widest = padded(max(m, following)) + LANES
        joining = (stage[OUT] + 1) * widest * (widest + 4 * stage[NEAR_CHANNELS])
        room = max(room, joining, stage[IN] * padded(far) * padded(near))
        stacked += padded(m) * padded(m) + (padded(near) * padded(near) if stage[SITE] == table[stages.CENTRE] else 0)
        head += m * stage[OUT] * following
    head, room = padded(head) + 2 * LANES, padded(room)
    lists = padded(sites + _HELD * (table[stages.ALL_BLOCKS] + 2) + table[stages.MOST_GROUPS])
    if capacity < 2 * head + lists + _ROOMS * room + stacked + LANES * LANES:
        return -(2 * head + lists + _ROOMS * room + stacked + LANES * LANES)
    offsets, space = integers(at(out, 2 * head)), at(out, 2 * head + lists)
    factors, carries = at(offsets, sites), at(offsets, sites + _HELD * table[stages.ALL_BLOCKS])
    joined, matrix, basis = at(space, _JOINED * room), at(space, _MATRIX * room), at(space, _BASIS * room)
    work, ends = at(space, _WORK * room), at(carries, 2 * _HELD)
    vectors.find_cores(table, bonds, offsets)
    operands = Operands(table, values, data, offsets, bonds)

    dropped = rounding = 0.0
    new_bonds[0] = new_bonds[sites] = 1
    end = beyond = 0
    for side in range(1, -1, -1):
        first, last = arm_of(table, side)
        if last > first:
            rounding += _outwards(operands, side, space, room, factors, ends)
        held, carry = at(carries, _HELD * side), at(space, (_CARRIES + side) * room)
        _hold(held, 1, (_CARRIES + side) * room, False)
        identity(carry, 1)
        beyond, end, lost = end, head if side else 4, 0.0
        for number in range(first, last):
            stage, inner = stage_of(table, number), stage_of(table, number + 1)
            near = bonds[stage[NEAR]]
            n = _advance(operands, stage, held, side, space, room, ends)
            m, rank, own = near * stage[NEAR_CHANNELS], 0, at(factors, _HELD * inner[BLOCK])
            for block in range(inner[BLOCKS]):
                rank += own[_HELD * block + _RANK]
            width = padded(max(rank, 1))
            stride, column, first_channel = width + LANES, 0, 0
            for i in range(n):
                keep_rolled()
                store(matrix, i * stride + width - LANES, splat(0.0))
            for block in range(inner[BLOCKS]):  # each block overwrites the overhang of the one before
                channels, count = table[inner[stages.SIZES] + block], own[_HELD * block + _RANK]
                factor, columns = at(space, own[_HELD * block + _PLACE]), at(joined, first_channel * near)
                into, lower = at(matrix, column), own[_HELD * block + _TRIANGULAR] != 0
                multiply(columns, padded(m), 1, factor, padded(count), into, stride, n, channels * near, lower)
                column, first_channel = column + count, first_channel + channels
            clear(at(matrix, n * stride), stride)
            limit, cap = limit_of(table, side, tolerance, lost, last - number), min(max(rank, 1), n, most)
            kept, residual, weight = split(matrix, stride, n, width, limit, cap, basis, work)
            dropped, lost = dropped + residual * residual, lost + residual * residual
            rounding += charge(n + m, 1.0, weight, 0.0)
            multiply(joined, 1, padded(m), basis, padded(kept), carry, padded(kept), m, n, False)
            _emit(basis, padded(kept), held[_RANK], stage[OUT], kept, side == 1, at(out, end), work)
            held[_RANK] = new_bonds[stage[NEAR]] = kept
            end += n * kept

    stage, kept = stage_of(table, sites + 1), carries[_HELD + _RANK]
    n = _advance(operands, stage, carries, 0, space, room, ends)
    m = bonds[stage[NEAR]] * stage[NEAR_CHANNELS]
    multiply(joined, padded(m), 1, at(space, carries[_HELD + _PLACE]), padded(kept), matrix, padded(kept), n, m, False)
    weight = math.sqrt(squared(matrix, n, padded(kept)))
    rounding += charge(m + bonds[stage[FAR]] * stage[FAR_CHANNELS], values[stage[VALUES]], weight, 1.0)
    _emit(matrix, padded(kept), carries[_RANK], stage[OUT], kept, False, at(out, end), work)
    return vectors.conclude(table, new_bonds, out, end, at(out, beyond), math.sqrt(dropped), rounding)
