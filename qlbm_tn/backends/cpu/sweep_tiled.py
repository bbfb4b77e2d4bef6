"""The method of ``sweep_compiled`` for large bonds: its matrices are laid out for the caches, and cut into ``blocks``.

A triangular factor has a block of rows for each channel. It is kept transposed, with the count and the mask of each.
"""

import math

from qlbm_tn.backends.cpu.blocks import absorb, arrange, factorise, pack, project, weigh
from qlbm_tn.backends.cpu.pairing import CANCELLED, MEMBER
from qlbm_tn.backends.cpu.reflectors import split, split_room
from qlbm_tn.backends.cpu.seats import meet, stride_of
from qlbm_tn.backends.cpu.simd import Pointer, at, read, received
from qlbm_tn.backends.cpu.strips import WIDTH, dot, entry, transpose, whole
from qlbm_tn.backends.cpu.vectors import clear, conclude
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# For rows that are read or written beyond the last, and for the reflectors of one tile.
_SLACK = 1024


def sweep_tiled(
    sites: int,
    values: Pointer,
    entries: Pointer,
    starts: Pointer,
    channels: Pointer,
    out_sizes: Pointer,
    left_norms: Pointer,
    data: Pointer,
    bonds: Pointer,
    in_sizes: Pointer,
    tolerance: float,
    max_bond: int,
    new_bonds: Pointer,
    counts: Pointer,
    groups: Pointer,
    seat: Pointer,
    space: Pointer,
    capacity: int,
) -> int:
    """As ``sweep_compiled.sweep``. Two threads may call it together, each with its own ``seat``.

    They share ``counts``, which holds two integers for each channel of each bond. Each has its own ``new_bonds`` and
    ``groups``, of three integers for each channel and out value of a site, and one more.
    """
    new_bonds[sites] = 1
    for site in range(sites - 1, -1, -1):  # for now, the most rows that each factor can have
        new_bonds[site] = min(out_sizes[site] * new_bonds[site + 1], channels[site] * bonds[site])
    room = stacked = offset = 0
    head, kept = 4, 1
    for site in range(sites):
        side, following = channels[site] * whole(bonds[site]), channels[site + 1] * whole(bonds[site + 1])
        n = kept * out_sizes[site]
        kept = min(n, new_bonds[site + 1])
        leftwards, rightwards = side * max(side, out_sizes[site] * new_bonds[site + 1] + 1), following * whole(n + 5)
        packed = in_sizes[site] * whole(bonds[site]) * whole(bonds[site + 1])
        room = max(room, leftwards, rightwards, packed, split_room(n, following, kept) // 2)
        stacked += following * following
        head += n * kept
        offset += bonds[site] * in_sizes[site] * bonds[site + 1]
    head, stacked, room = whole(head), stacked + WIDTH * WIDTH, whole(room) + _SLACK
    if capacity < head + stacked + 9 * room:
        return -(head + stacked + 9 * room)
    factor, joined = at(space, head), at(space, head + stacked)  # the factors are stacked upwards
    matrix, basis, carry = at(joined, room), at(joined, 2 * room), at(joined, 3 * room)
    core, work = at(joined, 4 * room), at(joined, (5 + 2 * seat[MEMBER]) * room)
    first, own_column, stride = seat[MEMBER] == 0, seat[MEMBER] * WIDTH, stride_of(seat)

    if first:
        clear(factor, WIDTH * WIDTH)
        clear(carry, WIDTH * WIDTH)
        factor[0] = carry[0] = 1.0
        counts[0] = counts[1] = 1  # each bond's counts are followed by its masks
    meet(seat)
    if received(seat, CANCELLED):
        return 0
    rounding, carried, rank = 0.0, 1.0, 1
    for site in range(sites - 1, -1, -1):
        left, size, right = bonds[site], in_sizes[site], bonds[site + 1]
        out, near, far = out_sizes[site], channels[site + 1], channels[site]
        own, indices, count = at(values, starts[site]), at(entries, 4 * starts[site]), starts[site + 1] - starts[site]
        offset -= left * size * right
        pack(at(data, offset), right, 1, size, right, left, size * right, core, seat)
        masks, side = at(counts, near), far * whole(left)
        height = arrange(indices, count, counts, masks, near, out, 3, groups) | 1
        absorb(
            factor,
            counts,
            masks,
            near,
            near,
            right,
            True,
            core,
            size,
            far,
            left,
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
        counts, factor = at(counts, 2 * near), at(factor, (near * whole(right)) ** 2)
        floor = (UNIT_ROUNDOFF * carried) ** 2 / (side * height)
        factorise(joined, height, groups, near * out, matrix, counts, at(counts, far), far, left, floor, work, seat)
        for j in range(own_column, side, stride):
            transpose(at(matrix, j * side), side, at(factor, j * WIDTH), side, side, WIDTH)
            basis[j] = dot(at(matrix, j * side), at(matrix, j * side), side * WIDTH)
        meet(seat)
        weight = 0.0
        for j in range(0, side, WIDTH):
            weight += read(basis, j)
        weight = math.sqrt(weight)
        rounding += UNIT_ROUNDOFF * (2.0 + math.sqrt(2.0 * (right + rank))) * left_norms[site] * max(weight, carried)
        carried, rank = weight, 0
        for k in range(far):
            rank += counts[k]

    dropped, end = 0.0, 4
    new_bonds[0] = n = 1
    everything, groups = groups, at(groups, 1)  # the carry to the right is one block, whose mask has every bit
    everything[0] = -1
    for site in range(sites):
        left, size, right = bonds[site], in_sizes[site], bonds[site + 1]
        out, near, far, rows = out_sizes[site], channels[site], channels[site + 1], at(new_bonds, site)
        own, indices, count = at(values, starts[site]), at(entries, 4 * starts[site]), starts[site + 1] - starts[site]
        pack(at(data, offset), left, size * right, size, right, right, 1, core, seat)
        offset += left * size * right
        n = arrange(indices, count, rows, everything, 1, out, 0, groups)
        height = (n + 4) | 1
        absorb(
            carry,
            rows,
            everything,
            1,
            near,
            left,
            False,
            core,
            size,
            far,
            right,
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
        counts, factor = at(counts, -2 * far), at(factor, -((far * whole(right)) ** 2))
        rank = width = 0
        for k in range(far):
            rank, width = rank + counts[k], width + whole(counts[k])
        width = max(width, WIDTH)
        for j in range(own_column, width, stride):
            clear(at(matrix, j * height), WIDTH * height)
        meet(seat)
        weigh(joined, height, groups, out, rows[0], factor, counts, at(counts, far), far, right, matrix, work, seat)
        kept, found = 1, matrix
        if site < sites - 1:
            limit = math.sqrt(max(tolerance * tolerance - dropped, 0.0) / (sites - 1 - site))
            kept, residual, weight = split(
                matrix, height, n, width, limit, min(max(rank, 1), n, max_bond), basis, work, core, seat
            )
            dropped += residual * residual
            rounding += UNIT_ROUNDOFF * (2.0 + math.sqrt(n + far * right)) * weight
            project(joined, height, groups, out, rows[0], basis, kept, far, right, carry, work, seat)
            found = basis
        new_bonds[site + 1] = kept
        for column in range(own_column, kept, stride):
            for i in range(rows[0]):
                for s in range(out):
                    source, target = (
                        entry(found, height, groups[3 * s + 1] + i, column),
                        end + (i * out + s) * kept + column,
                    )
                    for j in range(min(WIDTH, kept - column)):
                        space[target + j] = read(source, j)
        end += n * kept
        meet(seat)

    if first:
        conclude(space, end - n, end, math.sqrt(dropped), rounding)
    return end
