"""The products and factors of one site of ``sweep_tiled``, on matrices in ``strips`` that are cut into blocks.

Each channel of a bond has ``whole(bond)`` columns. A group of rows has a mask, whose bits are the channels in which it
is not zero, and no other block of it is cleared, multiplied or reflected. A shift's carry and its absence never meet in
one row, so on one side of the direction site its triangular factor is three small ones.
"""

from qlbm_tn.backends.cpu import strips
from qlbm_tn.backends.cpu.jit import helper, inlined
from qlbm_tn.backends.cpu.pairing import MEMBER, MEMBERS, PROGRESS
from qlbm_tn.backends.cpu.reflectors import merge
from qlbm_tn.backends.cpu.simd import Ptr, at, read
from qlbm_tn.backends.cpu.stages import COUNT, ENTRIES, FAR, FAR_CHANNELS, IN, NEAR, NEAR_CHANNELS, OUT, SITE, VALUES
from qlbm_tn.backends.cpu.strips import WIDTH, Rooms, add, entry, owns, stride_of, whole
from qlbm_tn.backends.cpu.vectors import Operands, clear

# A strip of a tile, and the reflectors that act on it, then fit in the first cache.
_TILE_ROWS = 160
# A thread's own integers: the rows of a carry, its mask, which has every bit, and the groups of ``_arrange``.
ROWS, MASK, GROUPS = range(3)


@helper("v(DiiiiiiDI)")
def _pack(core: Ptr, near: int, down: int, size: int, step: int, far: int, across: int, out: Ptr, seat: Ptr) -> None:
    """As a matrix [near, (size, far)]."""
    for t in range(size):
        for j in range(seat[MEMBER] * WIDTH, far, stride_of(seat)):
            strip = at(out, (t * whole(far) + j) * near)
            if j + WIDTH > far:
                clear(strip, near * WIDTH)
            for a in range(near):
                for b in range(min(WIDTH, far - j)):
                    strip[a * WIDTH + b] = read(core, a * down + t * step + (j + b) * across)


@helper("i(IiIIiiiI)")
def _arrange(entries: Ptr, count: int, counts: Ptr, masks: Ptr, blocks: int, out: int, facing: int, groups: Ptr) -> int:
    """``groups[block, out]`` receives a mask, a first row, and the end of the rows that share that mask.

    The groups with the fewest channels come first, so they meet the factor before it fills. Returns the rows in all.
    """
    for group in range(blocks * out):
        groups[3 * group], groups[3 * group + 1] = 0, -1
    for number in range(count):
        index = at(entries, 4 * number)
        for block in range(blocks):
            if masks[block] >> index[facing] & 1:
                groups[3 * (block * out + index[1])] |= 1 << index[3 - facing]
    rows = 0
    while True:
        mask, fewest = -1, 64
        for group in range(blocks * out):
            bits, rest = 0, groups[3 * group]
            while rest:
                bits, rest = bits + 1, rest & (rest - 1)
            if groups[3 * group + 1] < 0 and bits < fewest:
                mask, fewest = groups[3 * group], bits
        if mask < 0:
            return rows
        for group in range(blocks * out):
            if groups[3 * group] == mask:
                groups[3 * group + 1] = rows
                rows += counts[group // out]
        for group in range(blocks * out):
            if groups[3 * group] == mask:
                groups[3 * group + 2] = rows


@helper("i(OIibDIIR)")
def absorb(
    operands: Operands, stage: Ptr, side: int, outwards: bool, carry: Ptr, counts: Ptr, masks: Ptr, rooms: Rooms
) -> int:
    """``joined[(block, out, row), (k', far)]`` from ``carry[(k, near), (block, row)]`` and a site. Gives its height."""
    result, _, _, _, core, _, _, groups, work, seat = rooms
    bonds, site, size, out, count = operands.bonds, stage[SITE], stage[IN], stage[OUT], stage[COUNT]
    values, entries = at(operands.values, stage[VALUES] + 1), at(operands.table, stage[ENTRIES])
    near, channels, far, far_channels = bonds[stage[NEAR]], stage[NEAR_CHANNELS], bonds[stage[FAR]], stage[FAR_CHANNELS]
    if not outwards:  # here "near" is the bond that the pass comes from
        near, channels, far, far_channels = far, far_channels, near, channels
    near_step, far_step = (1, size * bonds[site + 1]) if outwards == (side == 0) else (size * bonds[site + 1], 1)
    _pack(at(operands.data, operands.offsets[site]), near, near_step, size, bonds[site + 1], far, far_step, core, seat)
    blocks = channels if outwards else 1
    height = _arrange(entries, count, counts, masks, blocks, out, 3 * outwards, groups) + 4 * (not outwards) | 1
    span, wide, near_side = whole(near), whole(far), 3 if outwards else 0
    own, stride = seat[MEMBER] * WIDTH, stride_of(seat)
    for group in range(blocks * out):
        for k in range(far_channels):
            if groups[3 * group] >> k & 1:
                for j in range(k * wide + own, (k + 1) * wide, stride):
                    clear(entry(result, height, groups[3 * group + 1], j), counts[group // out] * WIDTH)
    for block in range(blocks):
        rows = counts[block]
        for k in range(channels):
            if rows == 0 or not masks[block] >> k & 1:
                continue
            factor, lower = entry(carry, channels * span, k * span, block * span), outwards and k == block
            for t in range(size):
                ready = False
                for number in range(count):
                    index = at(entries, 4 * number)
                    if index[near_side] != k or index[2] != t:
                        continue
                    first, column = groups[3 * (block * out + index[1]) + 1], index[3 - near_side] * wide
                    for j in range(own, wide, stride):
                        product = at(work, j * rows)
                        if not ready:
                            strips.cross(
                                factor, channels * span, at(core, (t * wide + j) * near), product, rows, near, lower
                            )
                        add(values[number], product, entry(result, height, first, column + j), rows * WIDTH)
                    ready = True
    return height


@helper("i(Iii)")
def _reach(groups: Ptr, group_count: int, mask: int) -> int:
    """The channels that rows with this mask can come to touch."""
    for _ in range(group_count):
        before = mask
        for group in range(group_count):
            mask |= groups[3 * group] if groups[3 * group] & mask else 0
        if mask == before:
            break
    return mask


@inlined
def factorise(rooms: Rooms, height: int, group_count: int, counts: Ptr, channels: int, bond: int, floor: float) -> None:
    """The triangular factor of ``joined``, as ``merge`` describes it. The threads take its tiles in turn."""
    joined, triangle, groups, seat, masks = rooms.joined, rooms.matrix, rooms.groups, rooms.seat, at(counts, channels)
    side = channels * whole(bond)
    for k in range(channels * (seat[MEMBER] == 0)):
        counts[k] = masks[k] = 0
    for j in range(seat[MEMBER] * WIDTH, side, stride_of(seat)):
        clear(at(triangle, j * side), side * WIDTH)
    strips.advance(seat, 0)
    strips.meet(seat)
    row = group = number = earlier = 0
    while group < group_count:
        mask, end = groups[3 * group], groups[3 * group + 2]
        if not groups[3 * group + 1] == row < end:
            group += 1
            continue
        reach = _reach(groups, group_count, mask)
        for tiles in range((end - row - 1) // _TILE_ROWS + 1, 0, -1):
            rows, start = (end - row) // tiles, number * side
            if number & (seat[MEMBERS] - 1) == seat[MEMBER]:
                tile, follows = at(joined, row * WIDTH), seat[MEMBERS] > 1 and reach & earlier != 0
                if number > 2 and seat[MEMBERS] > 1:  # all but the tile just before this one must be finished
                    strips.wait_for(seat, PROGRESS, start - 2 * side)
                merge(rooms, tile, height, rows, mask, counts, channels, bond, floor, start, follows)
                strips.advance(seat, start + side)
            row, number, earlier = row + rows, number + 1, reach
        group = 0
    strips.meet(seat)


@helper("v(RiIiDIIb)")
def weigh(rooms: Rooms, height: int, stage: Ptr, bond: int, factor: Ptr, counts: Ptr, masks: Ptr, upper: bool) -> None:
    """Add ``joined @ factor`` to ``matrix``, skipping unused strips. A factor is ``upper``, or one block."""
    joined, matrix, _, _, _, _, own, groups, work, seat = rooms
    rows, out, channels = own[ROWS], stage[OUT], stage[NEAR_CHANNELS]
    span = whole(bond)
    flipped, product = work, at(work, span * whole(rows))
    for s in range(out):
        first = groups[3 * s + 1]
        for k in range(channels):
            if not groups[3 * s] >> k & 1:
                continue
            strips.transpose(entry(joined, height, first, k * span), height, flipped, span, rows, bond)
            column = 0
            for block in range(channels if upper else 1):
                for j in range(0, counts[block], WIDTH):
                    if masks[block] >> k & 1 and owns(seat, column):
                        top = j if upper and k == block else 0
                        strip = entry(factor, channels * span, k * span + top, block * span + j)
                        strips.cross(at(flipped, top * WIDTH), span, strip, product, rows, bond - top, False)
                        add(1.0, product, entry(matrix, height, first, column), rows * WIDTH)
                    column += WIDTH


@helper("v(Riiiii)")
def project(rooms: Rooms, height: int, out: int, kept: int, channels: int, bond: int) -> None:
    """``carry = joined.T @ basis``."""
    joined, _, basis, carry, _, _, _, groups, work, seat = rooms
    rows = rooms.own[ROWS]
    span, own, stride = whole(bond), seat[MEMBER] * WIDTH, stride_of(seat)
    for j in range(own, kept, stride):
        clear(at(carry, j * channels * span), channels * span * WIDTH)
    for s in range(out):
        first = groups[3 * s + 1]
        for k in range(channels):
            if groups[3 * s] >> k & 1:
                for j in range(own, kept, stride):
                    block, strip = entry(joined, height, first, k * span), entry(basis, height, first, j)
                    strips.cross(block, height, strip, work, bond, rows, False)
                    add(1.0, work, entry(carry, channels * span, k * span, j), bond * WIDTH)
