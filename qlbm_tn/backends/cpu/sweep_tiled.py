"""The method of ``sweep_compiled`` for large bonds: its matrices are laid out for the caches, and cut into ``blocks``.

A triangular factor has a block of rows for each channel. It is kept transposed, with the count and the mask of each.
"""

import math

from qlbm_tn.backends.cpu.blocks import absorb, arrange, factorise, pack, project, weigh
from qlbm_tn.backends.cpu.reflectors import split, split_room
from qlbm_tn.backends.cpu.simd import Pointer, at, read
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
    tables: Pointer,
    space: Pointer,
    capacity: int,
) -> int:
    """As ``sweep_compiled.sweep``. ``tables`` holds 2 + 3 * (the largest out size) integers for each channel."""
    new_bonds[sites] = 1
    for site in range(sites - 1, -1, -1):  # for now, the most rows that each factor can have
        new_bonds[site] = min(out_sizes[site] * new_bonds[site + 1], channels[site] * bonds[site])
    room = stacked = offset = listed = 0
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
        listed += 2 * channels[site + 1]
    head, stacked, room = whole(head), stacked + WIDTH * WIDTH, whole(room) + _SLACK
    if capacity < head + stacked + 7 * room:
        return -(head + stacked + 7 * room)
    factor, joined = at(space, head), at(space, head + stacked)  # the factors are stacked upwards
    matrix, basis, carry = at(joined, room), at(joined, 2 * room), at(joined, 3 * room)
    core, work = at(joined, 4 * room), at(joined, 5 * room)
    counts, groups = tables, at(tables, listed + 2)  # each bond's counts are followed by its masks

    clear(factor, WIDTH * WIDTH)
    factor[0] = carried = 1.0
    counts[0] = counts[1] = rank = 1
    rounding = 0.0
    for site in range(sites - 1, -1, -1):
        left, size, right = bonds[site], in_sizes[site], bonds[site + 1]
        out, near, far = out_sizes[site], channels[site + 1], channels[site]
        own, indices, count = at(values, starts[site]), at(entries, 4 * starts[site]), starts[site + 1] - starts[site]
        offset -= left * size * right
        pack(at(data, offset), right, 1, size, right, left, size * right, core)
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
        )
        counts, factor = at(counts, 2 * near), at(factor, (near * whole(right)) ** 2)
        floor = (UNIT_ROUNDOFF * carried) ** 2 / (side * height)
        factorise(joined, height, groups, near * out, matrix, counts, at(counts, far), far, left, floor, work)
        transpose(matrix, side, factor, side, side, side)
        weight = math.sqrt(dot(factor, factor, side * side))
        rounding += UNIT_ROUNDOFF * (2.0 + math.sqrt(2.0 * (right + rank))) * left_norms[site] * max(weight, carried)
        carried, rank = weight, 0
        for k in range(far):
            rank += counts[k]

    clear(carry, WIDTH * WIDTH)
    carry[0], dropped, end = 1.0, 0.0, 4
    new_bonds[0] = n = 1
    everything = counts  # the carry to the right is one block, whose mask has every bit
    everything[0] = -1
    for site in range(sites):
        left, size, right = bonds[site], in_sizes[site], bonds[site + 1]
        out, near, far, rows = out_sizes[site], channels[site], channels[site + 1], at(new_bonds, site)
        own, indices, count = at(values, starts[site]), at(entries, 4 * starts[site]), starts[site + 1] - starts[site]
        pack(at(data, offset), left, size * right, size, right, right, 1, core)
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
        )
        counts, factor = at(counts, -2 * far), at(factor, -((far * whole(right)) ** 2))
        rank = width = 0
        for k in range(far):
            rank, width = rank + counts[k], width + whole(counts[k])
        width = max(width, WIDTH)
        clear(matrix, width * height)
        weigh(joined, height, groups, out, rows[0], factor, counts, at(counts, far), far, right, matrix, work)
        kept, found = 1, matrix
        if site < sites - 1:
            limit = math.sqrt(max(tolerance * tolerance - dropped, 0.0) / (sites - 1 - site))
            kept, residual, weight = split(matrix, height, n, width, limit, min(max(rank, 1), n, max_bond), basis, work)
            dropped += residual * residual
            rounding += UNIT_ROUNDOFF * (2.0 + math.sqrt(n + far * right)) * weight
            project(joined, height, groups, out, rows[0], basis, kept, far, right, carry, work)
            found = basis
        new_bonds[site + 1] = kept
        for i in range(rows[0]):
            for s in range(out):
                for j in range(kept):
                    space[end + j] = read(entry(found, height, groups[3 * s + 1] + i, j), 0)
                end += kept

    conclude(space, end - n, end, math.sqrt(dropped), rounding)
    return end
