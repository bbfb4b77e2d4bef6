"""The method of ``sweep_compiled`` for large bonds, on matrices that are laid out for the caches.

A triangular factor has a block of rows for each channel. It is kept transposed, with the count and the mask of each.
"""

import math

from qlbm_tn.backends.cpu.blocks import absorb, arrange, factorise, pack, project, weigh
from qlbm_tn.backends.cpu.jit import helper, inlined
from qlbm_tn.backends.cpu.pairing import ALONE, CANCELLED, MEMBER, MEMBERS
from qlbm_tn.backends.cpu.reflectors import split, split_room
from qlbm_tn.backends.cpu.simd import Pointer, at, integers, read, received
from qlbm_tn.backends.cpu.stages import (
    CENTRE,
    COUNT,
    ENTRIES,
    FAR,
    FAR_CHANNELS,
    IN,
    MOST_GROUPS,
    NEAR,
    NEAR_CHANNELS,
    OUT,
    SITE,
    SITES,
    VALUES,
)
from qlbm_tn.backends.cpu.strips import WIDTH, dot, entry, identity, meet, stride_of, transpose, whole
from qlbm_tn.backends.cpu.vectors import arm_of, charge, clear, conclude, find_cores, limit_of, stage_of
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# For rows that are read or written beyond the last, and for the reflectors of one tile.
_SLACK = 1024
# An arm's space has these rooms, and then its stack of factors.
JOINED, MATRIX, BASIS, CARRY, CORE, ROOMS = range(6)
# A thread's own integers: the rows of a carry, its mask, which has every bit, and the groups of ``arrange``.
ROWS, MASK, GROUPS = range(3)


@helper("iiii(IIi)")
def needs(table: Pointer, bonds: Pointer, side: int) -> tuple[int, int, int, int]:
    """For one arm: the length of a room, of its stack, of its new cores, and of the counts and masks of its factors."""
    first, last = arm_of(table, side)
    room, stacked, head, channels, kept = WIDTH * WIDTH, 0, 0, 1, 1
    for number in range(first, last + 2 - side):  # the left arm's space also serves the centre
        stage = stage_of(table, number if number <= last else table[SITES] + 1)
        far, near, out = bonds[stage[FAR]], bonds[stage[NEAR]], stage[OUT]
        own = stage[FAR_CHANNELS] * whole(far)
        following = stage[NEAR_CHANNELS] * whole(near)
        m = stage[NEAR_CHANNELS] * near
        if number <= last and first < last:
            room = max(room, own * max(own, out * m + 1))
            stacked = stacked + own * own + whole(near) ** 2 * (number == last)
            channels = channels + stage[FAR_CHANNELS]
        if number != last:
            n = kept * out
            kept = min(n, m) if number < last else m
            room = max(room, following * whole(n + 5), split_room(n, following, min(n, m)) // 2)
            head += n * kept
        room = max(room, stage[IN] * whole(far) * whole(near))
    return whole(room) + _SLACK, stacked, whole(head) + WIDTH, whole(2 * channels)


@helper("v(IDIiibDI)")
def _pack(
    stage: Pointer, core: Pointer, bonds: Pointer, side: int, room: int, outwards: bool, space: Pointer, seat: Pointer
) -> None:
    """With a row for each index of the bond that the pass comes from."""
    left, size, right = bonds[stage[SITE]], stage[IN], bonds[stage[SITE] + 1]
    if outwards == (side == 0):
        pack(core, right, 1, size, right, left, size * right, at(space, CORE * room), seat)
    else:
        pack(core, left, size * right, size, right, right, 1, at(space, CORE * room), seat)


@inlined
def _outwards(
    table: Pointer,
    values: Pointer,
    data: Pointer,
    offsets: Pointer,
    bonds: Pointer,
    side: int,
    space: Pointer,
    room: int,
    counts: Pointer,
    groups: Pointer,
    work: Pointer,
    seat: Pointer,
) -> tuple[float, Pointer, Pointer]:
    """Stack the factors of one arm. Returns the rounding allowance, and the last factor with its counts."""
    joined, matrix, squares = at(space, JOINED * room), at(space, MATRIX * room), at(space, BASIS * room)
    core, factor = at(space, CORE * room), at(space, ROOMS * room)
    first, last = arm_of(table, side)
    rank = bonds[stage_of(table, last)[NEAR]]
    if seat[MEMBER] == 0:
        identity(factor, rank)
        counts[0], counts[1] = rank, 1  # each bond's counts are followed by its masks
    meet(seat)
    rounding, carried = 0.0, 1.0
    for number in range(last, first - 1, -1):
        stage = stage_of(table, number)
        far, near, out = bonds[stage[FAR]], bonds[stage[NEAR]], stage[OUT]
        sources, channels = stage[NEAR_CHANNELS], stage[FAR_CHANNELS]
        own, indices, count = at(values, stage[VALUES] + 1), at(table, stage[ENTRIES]), stage[COUNT]
        _pack(stage, at(data, offsets[stage[SITE]]), bonds, side, room, True, space, seat)
        masks, width = at(counts, sources), channels * whole(far)
        height = arrange(indices, count, counts, masks, sources, out, 3, groups) | 1
        absorb(
            factor,
            counts,
            masks,
            sources,
            sources,
            near,
            True,
            core,
            stage[IN],
            channels,
            far,
            own,
            indices,
            count,
            out,
            groups,
            joined,
            height,
            work,
            seat,
        )
        counts, factor = at(counts, 2 * sources), at(factor, (sources * whole(near)) ** 2)
        floor = (UNIT_ROUNDOFF * carried) ** 2 / (width * height)
        factorise(
            joined,
            height,
            groups,
            sources * out,
            matrix,
            counts,
            at(counts, channels),
            channels,
            far,
            floor,
            work,
            seat,
        )
        for j in range(seat[MEMBER] * WIDTH, width, stride_of(seat)):
            transpose(at(matrix, j * width), width, at(factor, j * WIDTH), width, width, WIDTH)
            squares[j] = dot(at(matrix, j * width), at(matrix, j * width), width * WIDTH)
        meet(seat)
        weight = 0.0
        for j in range(0, width, WIDTH):
            weight += read(squares, j)
        weight = math.sqrt(weight)
        rounding += charge(2 * (near + rank), values[stage[VALUES]], weight, carried)
        carried, rank = weight, 0
        for k in range(channels):
            rank += counts[k]
    return rounding, factor, counts


@helper("iii(IIDDIiDiDIIbIDI)")
def advance(
    table: Pointer,
    stage: Pointer,
    values: Pointer,
    core: Pointer,
    bonds: Pointer,
    side: int,
    space: Pointer,
    room: int,
    factor: Pointer,
    counts: Pointer,
    masks: Pointer,
    triangular: bool,
    own: Pointer,
    work: Pointer,
    seat: Pointer,
) -> tuple[int, int, int]:
    """The arm's carry times one site, and that times ``factor``. Returns the height, the rank and the width of that."""
    joined, matrix, groups = at(space, JOINED * room), at(space, MATRIX * room), at(own, GROUPS)
    far, near, out, channels = bonds[stage[FAR]], bonds[stage[NEAR]], stage[OUT], stage[NEAR_CHANNELS]
    indices, rows, mask = at(table, stage[ENTRIES]), at(own, ROWS), at(own, MASK)
    _pack(stage, core, bonds, side, room, False, space, seat)
    height = (arrange(indices, stage[COUNT], rows, mask, 1, out, 0, groups) + 4) | 1
    absorb(
        at(space, CARRY * room),
        rows,
        mask,
        1,
        stage[FAR_CHANNELS],
        far,
        False,
        at(space, CORE * room),
        stage[IN],
        channels,
        near,
        at(values, stage[VALUES] + 1),
        indices,
        stage[COUNT],
        out,
        groups,
        joined,
        height,
        work,
        seat,
    )
    rank = width = 0
    for k in range(channels if triangular else 1):
        rank, width = rank + counts[k], width + whole(counts[k])
    width = max(width, WIDTH)
    for j in range(seat[MEMBER] * WIDTH, width, stride_of(seat)):
        clear(at(matrix, j * height), WIDTH * height)
    meet(seat)
    weigh(joined, height, groups, out, rows[0], factor, counts, masks, triangular, channels, near, matrix, work, seat)
    return height, rank, width


@helper("v(DiIiibDI)")
def emit(
    matrix: Pointer, height: int, own: Pointer, size: int, columns: int, flip: bool, out: Pointer, seat: Pointer
) -> None:
    """``matrix`` as a core [row, value, column], or if ``flip`` as [column, value, row]."""
    rows = own[ROWS]
    row_step, value_step, column_step = (1, rows, size * rows) if flip else (size * columns, columns, 1)
    for column in range(seat[MEMBER] * WIDTH, columns, stride_of(seat)):
        for s in range(size):
            for i in range(rows):
                source = entry(matrix, height, own[GROUPS + 3 * s + 1] + i, column)
                for j in range(min(WIDTH, columns - column)):
                    out[i * row_step + s * value_step + (column + j) * column_step] = read(source, j)


@inlined
def sweep_arm(
    table: Pointer,
    values: Pointer,
    data: Pointer,
    offsets: Pointer,
    bonds: Pointer,
    side: int,
    tolerance: float,
    max_bond: int,
    new_bonds: Pointer,
    out: Pointer,
    space: Pointer,
    room: int,
    counts: Pointer,
    own: Pointer,
    work: Pointer,
    seat: Pointer,
) -> tuple[float, float, int]:
    """Write its new cores, and leave its carry. Returns the dropped square, the allowance and the cores' length."""
    joined, matrix, basis = at(space, JOINED * room), at(space, MATRIX * room), at(space, BASIS * room)
    carry, shared, groups = at(space, CARRY * room), at(space, CORE * room), at(own, GROUPS)
    first, last = arm_of(table, side)
    if seat[MEMBER] == 0:
        identity(carry, 1)
    if first == last:
        return 0.0, 0.0, 0
    rounding, factor, counts = _outwards(
        table, values, data, offsets, bonds, side, space, room, counts, groups, work, seat
    )
    own[ROWS], dropped, end = 1, 0.0, 0
    for number in range(first, last):
        stage = stage_of(table, number)
        near, channels, n = bonds[stage[NEAR]], stage[NEAR_CHANNELS], own[ROWS] * stage[OUT]
        counts, factor = at(counts, -2 * channels), at(factor, -((channels * whole(near)) ** 2))
        core = at(data, offsets[stage[SITE]])
        height, rank, width = advance(
            table,
            stage,
            values,
            core,
            bonds,
            side,
            space,
            room,
            factor,
            counts,
            at(counts, channels),
            True,
            own,
            work,
            seat,
        )
        limit, cap = limit_of(table, side, tolerance, dropped, last - number), min(max(rank, 1), n, max_bond)
        kept, residual, weight = split(matrix, height, n, width, limit, cap, basis, work, shared, seat)
        dropped, rounding = dropped + residual * residual, rounding + charge(n + channels * near, 1.0, weight, 0.0)
        project(joined, height, groups, stage[OUT], own[ROWS], basis, kept, channels, near, carry, work, seat)
        emit(basis, height, own, stage[OUT], kept, side == 1, at(out, end), seat)
        own[ROWS], end = kept, end + n * kept
        if seat[MEMBER] == 0:
            new_bonds[stage[NEAR]] = kept
        meet(seat)
    return dropped, rounding, end


def sweep_tiled(
    table: Pointer,
    values: Pointer,
    data: Pointer,
    bonds: Pointer,
    tolerance: float,
    max_bond: int,
    new_bonds: Pointer,
    apart: int,
    seat: Pointer,
    out: Pointer,
    capacity: int,
) -> int:
    """As ``sweep_compiled.sweep``. Two threads may call it together, each with its own ``seat``.

    They then share the work of every site or, if ``apart``, take one arm each and share only the centre.
    """
    sites, member = table[SITES], seat[MEMBER]
    room, stacked, head, lists = needs(table, bonds, 0)
    right_room, right_stacked, right_head, right_lists = needs(table, bonds, 1)
    # The new cores, those of the right arm, the two arms' figures and lists, the two arms, and the two threads.
    beyond = head + right_head
    figures = beyond + right_head
    left = figures + 2 * WIDTH + lists + right_lists
    right = left + ROOMS * room + stacked
    threads = right + ROOMS * right_room + right_stacked
    owned = whole(sites + GROUPS + 3 * table[MOST_GROUPS]) + WIDTH
    each = owned + 2 * max(room, right_room)
    if capacity < threads + 2 * each:
        return -(threads + 2 * each)
    offsets, work = integers(at(out, threads + member * each)), at(out, threads + member * each + owned)
    own = at(offsets, sites)
    own[MASK] = -1
    find_cores(table, bonds, offsets)
    if member == 0:
        new_bonds[0] = new_bonds[sites] = 1
    meet(seat)
    if received(seat, CANCELLED):
        return 0

    alone = apart != 0 and seat[MEMBERS] > 1
    for side in range(member if alone else 0, member + 1 if alone else 2):
        cores, space = at(out, beyond if side else 4), at(out, right if side else left)
        counts, team = integers(at(out, figures + 2 * WIDTH + side * lists)), at(seat, ALONE) if alone else seat
        found = sweep_arm(
            table,
            values,
            data,
            offsets,
            bonds,
            side,
            tolerance,
            max_bond,
            new_bonds,
            cores,
            space,
            right_room if side else room,
            counts,
            own,
            work,
            team,
        )
        if team[MEMBER] == 0:
            out[figures + 3 * side], out[figures + 3 * side + 1], out[figures + 3 * side + 2] = found
    meet(seat)

    stage, space, centre = stage_of(table, sites + 1), at(out, left), table[CENTRE]
    own[ROWS], kept, end = new_bonds[centre], at(new_bonds, centre + 1), 4 + int(out[figures + 2])
    core, factor = at(data, offsets[centre]), at(out, right + CARRY * right_room)
    height, _, width = advance(
        table, stage, values, core, bonds, 0, space, room, factor, kept, at(own, MASK), False, own, work, seat
    )
    emit(at(space, MATRIX * room), height, own, stage[OUT], kept[0], False, at(out, end), seat)
    meet(seat)
    if member:
        return 0
    matrix = at(space, MATRIX * room)
    terms = bonds[centre] * stage[FAR_CHANNELS] + bonds[centre + 1] * stage[NEAR_CHANNELS]
    rounding = charge(terms, values[stage[VALUES]], math.sqrt(dot(matrix, matrix, height * width)), 1.0)
    dropped, rounding = out[figures] + out[figures + 3], rounding + out[figures + 1] + out[figures + 4]
    return conclude(table, new_bonds, out, end, at(out, beyond + int(out[figures + 5])), math.sqrt(dropped), rounding)
