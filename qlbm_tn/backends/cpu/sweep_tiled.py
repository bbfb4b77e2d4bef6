"""The method of ``sweep_compiled`` for large bonds, on matrices that are laid out for the caches.

A triangular factor has a block of rows for each channel. It is kept transposed, with the count and the mask of each.
"""

import math

from qlbm_tn.backends.cpu import stages
from qlbm_tn.backends.cpu.blocks import GROUPS, MASK, ROWS, absorb, factorise, project, weigh
from qlbm_tn.backends.cpu.jit import helper, inlined
from qlbm_tn.backends.cpu.pairing import ALONE, CANCELLED, MEMBER, MEMBERS
from qlbm_tn.backends.cpu.reflectors import split, split_room
from qlbm_tn.backends.cpu.simd import Ptr, at, integers, read, received
from qlbm_tn.backends.cpu.stages import FAR, FAR_CHANNELS, IN, NEAR, NEAR_CHANNELS, OUT, VALUES
from qlbm_tn.backends.cpu.strips import WIDTH, Rooms, dot, entry, identity, meet, stride_of, transpose, whole
from qlbm_tn.backends.cpu.vectors import Operands, arm_of, charge, clear, conclude, find_cores, limit_of, stage_of
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# For rows that are read or written beyond the last, and for the reflectors of one tile.
_SLACK = 1024
# An arm's space has so many rooms of one length, and then its stack of factors.
ROOMS = 5


@helper("iiii(IIi)")
def needs(table: Ptr, bonds: Ptr, side: int) -> tuple[int, int, int, int]:
    """For one arm: the length of a room, of its stack, of its new cores, and of the counts and masks of its factors."""
    first, last = arm_of(table, side)
    room, stacked, head, channels, kept = WIDTH * WIDTH, 0, 0, 1, 1
    for number in range(first, last + 2 - side):  # the left arm's space also serves the centre
        stage = stage_of(table, number if number <= last else table[stages.SITES] + 1)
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


@helper("R(DiIDI)")
def _rooms(space: Ptr, room: int, own: Ptr, work: Ptr, seat: Ptr) -> Rooms:
    carry, core, stack = at(space, 3 * room), at(space, 4 * room), at(space, ROOMS * room)
    return Rooms(space, at(space, room), at(space, 2 * room), carry, core, stack, own, at(own, GROUPS), work, seat)


@inlined
def _outwards(operands: Operands, side: int, counts: Ptr, rooms: Rooms) -> tuple[float, Ptr, Ptr]:
    """Stack the factors of one arm. Returns the rounding allowance, and the last factor with its counts."""
    table, values, _, _, bonds = operands
    matrix, squares, factor, seat = rooms.matrix, rooms.basis, rooms.stack, rooms.seat
    first, last = arm_of(table, side)
    rank = bonds[stage_of(table, last)[NEAR]]
    if seat[MEMBER] == 0:
        identity(factor, rank)
        counts[0], counts[1] = rank, 1  # each bond's counts are followed by its masks
    meet(seat)
    rounding, carried = 0.0, 1.0
    for number in range(last, first - 1, -1):
        stage = stage_of(table, number)
        far, near, sources, channels = bonds[stage[FAR]], bonds[stage[NEAR]], stage[NEAR_CHANNELS], stage[FAR_CHANNELS]
        height = absorb(operands, stage, side, True, factor, counts, at(counts, sources), rooms)
        width = channels * whole(far)
        counts, factor = at(counts, 2 * sources), at(factor, (sources * whole(near)) ** 2)
        floor = (UNIT_ROUNDOFF * carried) ** 2 / (width * height)
        factorise(rooms, height, sources * stage[OUT], counts, channels, far, floor)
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


@helper("iii(OIiDIbR)")
def advance(
    operands: Operands, stage: Ptr, side: int, factor: Ptr, counts: Ptr, triangular: bool, rooms: Rooms
) -> tuple[int, int, int]:
    """The arm's carry times one site, and that times ``factor``. Returns the height, the rank and the width of that."""
    channels, mask, seat = stage[NEAR_CHANNELS], at(rooms.own, MASK), rooms.seat
    height = absorb(operands, stage, side, False, rooms.carry, at(rooms.own, ROWS), mask, rooms)
    rank = width = 0
    for k in range(channels if triangular else 1):
        rank, width = rank + counts[k], width + whole(counts[k])
    width = max(width, WIDTH)
    for j in range(seat[MEMBER] * WIDTH, width, stride_of(seat)):
        clear(at(rooms.matrix, j * height), WIDTH * height)
    meet(seat)
    masks = at(counts, channels) if triangular else mask
    weigh(rooms, height, stage, operands.bonds[stage[NEAR]], factor, counts, masks, triangular)
    return height, rank, width


@helper("v(DiIiibDI)")
def emit(matrix: Ptr, height: int, own: Ptr, size: int, columns: int, flip: bool, out: Ptr, seat: Ptr) -> None:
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
    operands: Operands, side: int, tolerance: float, max_bond: int, new_bonds: Ptr, out: Ptr, counts: Ptr, rooms: Rooms
) -> tuple[float, float, int]:
    """Write its new cores, and leave its carry. Returns the dropped square, the allowance and the cores' length."""
    table, bonds, own, seat = operands.table, operands.bonds, rooms.own, rooms.seat
    first, last = arm_of(table, side)
    if seat[MEMBER] == 0:
        identity(rooms.carry, 1)
    if first == last:
        return 0.0, 0.0, 0
    rounding, factor, counts = _outwards(operands, side, counts, rooms)
    own[ROWS], dropped, end = 1, 0.0, 0
    for number in range(first, last):
        stage = stage_of(table, number)
        near, channels, n = bonds[stage[NEAR]], stage[NEAR_CHANNELS], own[ROWS] * stage[OUT]
        counts, factor = at(counts, -2 * channels), at(factor, -((channels * whole(near)) ** 2))
        height, rank, width = advance(operands, stage, side, factor, counts, True, rooms)
        limit, cap = limit_of(table, side, tolerance, dropped, last - number), min(max(rank, 1), n, max_bond)
        kept, residual, weight = split(rooms, height, n, width, limit, cap)
        dropped, rounding = dropped + residual * residual, rounding + charge(n + channels * near, 1.0, weight, 0.0)
        project(rooms, height, stage[OUT], kept, channels, near)
        emit(rooms.basis, height, own, stage[OUT], kept, side == 1, at(out, end), seat)
        own[ROWS], end = kept, end + n * kept
        if seat[MEMBER] == 0:
            new_bonds[stage[NEAR]] = kept
        meet(seat)
    return dropped, rounding, end


def sweep_tiled(
    table: Ptr, values: Ptr, data: Ptr, bonds: Ptr, tolerance: float, max_bond: int, new_bonds: Ptr,
    apart: int, seat: Ptr, out: Ptr, capacity: int,
) -> int:  # fmt: skip
    """As ``sweep_compiled.sweep``. Two threads may call it together, each with its own ``seat``.

    They then share the work of every site or, if ``apart``, take one arm each and share only the centre.
    """
    sites, member = table[stages.SITES], seat[MEMBER]
    room, stacked, head, lists = needs(table, bonds, 0)
    right_room, right_stacked, right_head, right_lists = needs(table, bonds, 1)
    # The new cores, those of the right arm, the two arms' figures and lists, the two arms, and the two threads.
    beyond = head + right_head
    figures = beyond + right_head
    left = figures + 2 * WIDTH + lists + right_lists
    right = left + ROOMS * room + stacked
    threads = right + ROOMS * right_room + right_stacked
    owned = whole(sites + GROUPS + 3 * table[stages.MOST_GROUPS]) + WIDTH
    each = owned + 2 * max(room, right_room)
    if capacity < threads + 2 * each:
        return -(threads + 2 * each)
    offsets, work = integers(at(out, threads + member * each)), at(out, threads + member * each + owned)
    own = at(offsets, sites)
    own[MASK] = -1
    find_cores(table, bonds, offsets)
    operands = Operands(table, values, data, offsets, bonds)
    if member == 0:
        new_bonds[0] = new_bonds[sites] = 1
    meet(seat)
    if received(seat, CANCELLED):
        return 0

    alone = apart != 0 and seat[MEMBERS] > 1
    for side in range(member if alone else 0, member + 1 if alone else 2):
        cores, space = at(out, beyond if side else 4), at(out, right if side else left)
        counts, team = integers(at(out, figures + 2 * WIDTH + side * lists)), at(seat, ALONE) if alone else seat
        rooms = _rooms(space, right_room if side else room, own, work, team)
        found = sweep_arm(operands, side, tolerance, max_bond, new_bonds, cores, counts, rooms)
        if team[MEMBER] == 0:
            out[figures + 3 * side], out[figures + 3 * side + 1], out[figures + 3 * side + 2] = found
    meet(seat)

    stage, centre = stage_of(table, sites + 1), table[stages.CENTRE]
    rooms = _rooms(at(out, left), room, own, work, seat)
    own[ROWS], kept, end = new_bonds[centre], at(new_bonds, centre + 1), 4 + int(out[figures + 2])
    factor, matrix = _rooms(at(out, right), right_room, own, work, seat).carry, rooms.matrix
    height, _, width = advance(operands, stage, 0, factor, kept, False, rooms)
    emit(matrix, height, own, stage[OUT], kept[0], False, at(out, end), seat)
    meet(seat)
    if member:
        return 0
    terms = bonds[centre] * stage[FAR_CHANNELS] + bonds[centre + 1] * stage[NEAR_CHANNELS]
    rounding = charge(terms, values[stage[VALUES]], math.sqrt(dot(matrix, matrix, height * width)), 1.0)
    dropped, rounding = out[figures] + out[figures + 3], rounding + out[figures + 1] + out[figures + 4]
    return conclude(table, new_bonds, out, end, at(out, beyond + int(out[figures + 5])), math.sqrt(dropped), rounding)
