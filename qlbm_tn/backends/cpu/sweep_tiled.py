"""The method of ``sweep_compiled`` for large bonds, on matrices that are laid out for the caches."""

import math

from qlbm_tn.backends.cpu.pairing import ALONE, CANCELLED, MEMBER, MEMBERS
from qlbm_tn.backends.cpu.seats import meet
from qlbm_tn.backends.cpu.simd import Pointer, at, integers, received
from qlbm_tn.backends.cpu.stages import (
    CENTRE,
    FAR_CHANNELS,
    MOST_GROUPS,
    NEAR_CHANNELS,
    OUT,
    SITES,
    VALUES,
)
from qlbm_tn.backends.cpu.strips import WIDTH, dot, whole
from qlbm_tn.backends.cpu.tiled_arm import CARRY, GROUPS, MASK, MATRIX, ROOMS, ROWS, advance, emit, needs, sweep_arm
from qlbm_tn.backends.cpu.vectors import charge, conclude, find_cores, stage_of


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
