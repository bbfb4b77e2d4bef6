"""The products and factors of one site of ``sweep_tiled``, on matrices in ``strips`` that are cut into blocks.

Each channel of a bond has ``whole(bond)`` columns. A group of rows has a mask, whose bits are the channels in which it
is not zero, and no other block of it is cleared, multiplied or reflected. A shift's carry and its absence never meet in
one row, so on one side of the direction site its triangular factor is three small ones.
"""

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.reflectors import merge
from qlbm_tn.backends.cpu.simd import Pointer, at, read
from qlbm_tn.backends.cpu.strips import WIDTH, add, cross, entry, transpose, whole
from qlbm_tn.backends.cpu.vectors import clear

# A strip of a tile, and the reflectors that act on it, then fit in the first cache.
_TILE_ROWS = 160


@helper("v(DiiiiiiD)")
def pack(core: Pointer, near: int, near_step: int, size: int, step: int, far: int, far_step: int, out: Pointer) -> None:
    """As a matrix [near, (size, far)]."""
    for t in range(size):
        for j in range(0, far, WIDTH):
            strip = at(out, (t * whole(far) + j) * near)
            if j + WIDTH > far:
                clear(strip, near * WIDTH)
            for a in range(near):
                for b in range(min(WIDTH, far - j)):
                    strip[a * WIDTH + b] = read(core, a * near_step + t * step + (j + b) * far_step)


@helper("i(IiIIiiiI)")
def arrange(
    entries: Pointer,
    count: int,
    counts: Pointer,
    masks: Pointer,
    blocks: int,
    out: int,
    near_side: int,
    groups: Pointer,
) -> int:
    """``groups[block, out]`` receives a mask, a first row, and the end of the rows that share that mask.

    The groups with the fewest channels come first, so they meet the factor before it fills. Returns the rows in all.
    """
    for group in range(blocks * out):
        groups[3 * group], groups[3 * group + 1] = 0, -1
    for number in range(count):
        index = at(entries, 4 * number)
        for block in range(blocks):
            if masks[block] >> index[near_side] & 1:
                groups[3 * (block * out + index[1])] |= 1 << index[3 - near_side]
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


@helper("v(DIIiiibDiiiDIiiIDiD)")
def absorb(
    carry: Pointer,
    counts: Pointer,
    masks: Pointer,
    blocks: int,
    channels: int,
    near: int,
    leftwards: bool,
    core: Pointer,
    size: int,
    far_channels: int,
    far: int,
    values: Pointer,
    entries: Pointer,
    count: int,
    out: int,
    groups: Pointer,
    result: Pointer,
    height: int,
    work: Pointer,
) -> None:
    """``result[(block, out, row), (k', far)]`` from ``carry[(k, near), (block, row)]`` and one site of the product."""
    span, wide, near_side = whole(near), whole(far), 3 if leftwards else 0
    for group in range(blocks * out):
        for k in range(far_channels):
            if groups[3 * group] >> k & 1:
                for j in range(k * wide, (k + 1) * wide, WIDTH):
                    clear(entry(result, height, groups[3 * group + 1], j), counts[group // out] * WIDTH)
    for block in range(blocks):
        rows = counts[block]
        for k in range(channels):
            if rows == 0 or not masks[block] >> k & 1:
                continue
            factor, lower = entry(carry, channels * span, k * span, block * span), leftwards and k == block
            for t in range(size):
                ready = False
                for number in range(count):
                    index = at(entries, 4 * number)
                    if index[near_side] != k or index[2] != t:
                        continue
                    first, column = groups[3 * (block * out + index[1]) + 1], index[3 - near_side] * wide
                    for j in range(0, wide, WIDTH):
                        product = at(work, j * rows)
                        if not ready:
                            cross(factor, channels * span, at(core, (t * wide + j) * near), product, rows, near, lower)
                        add(values[number], product, entry(result, height, first, column + j), rows * WIDTH)
                    ready = True


@helper("v(DiIiDIIiidD)")
def factorise(
    joined: Pointer,
    height: int,
    groups: Pointer,
    group_count: int,
    triangle: Pointer,
    counts: Pointer,
    masks: Pointer,
    channels: int,
    bond: int,
    floor: float,
    work: Pointer,
) -> None:
    """The triangular factor of ``joined``, as ``merge`` describes it."""
    for k in range(channels):
        counts[k] = masks[k] = 0
    clear(triangle, (channels * whole(bond)) ** 2)
    row = group = 0
    while group < group_count:
        mask, end = groups[3 * group], groups[3 * group + 2]
        if not groups[3 * group + 1] == row < end:
            group += 1
            continue
        for tiles in range((end - row - 1) // _TILE_ROWS + 1, 0, -1):
            rows = (end - row) // tiles
            merge(at(joined, row * WIDTH), height, rows, mask, triangle, counts, masks, channels, bond, floor, work)
            row += rows
        group = 0


@helper("v(DiIiiDIIiiDD)")
def weigh(
    joined: Pointer,
    height: int,
    groups: Pointer,
    out: int,
    rows: int,
    factor: Pointer,
    counts: Pointer,
    masks: Pointer,
    channels: int,
    bond: int,
    matrix: Pointer,
    work: Pointer,
) -> None:
    """Add ``joined @ factor`` to ``matrix``, leaving out the factor's unused strips."""
    span = whole(bond)
    flipped, product = work, at(work, span * whole(rows))
    for s in range(out):
        first = groups[3 * s + 1]
        for k in range(channels):
            if not groups[3 * s] >> k & 1:
                continue
            transpose(entry(joined, height, first, k * span), height, flipped, span, rows, bond)
            column = 0
            for block in range(channels):
                for j in range(0, counts[block], WIDTH):
                    if masks[block] >> k & 1:
                        top = j if k == block else 0
                        strip = entry(factor, channels * span, k * span + top, block * span + j)
                        cross(at(flipped, top * WIDTH), span, strip, product, rows, bond - top, False)
                        add(1.0, product, entry(matrix, height, first, column), rows * WIDTH)
                    column += WIDTH


@helper("v(DiIiiDiiiDD)")
def project(
    joined: Pointer,
    height: int,
    groups: Pointer,
    out: int,
    rows: int,
    basis: Pointer,
    kept: int,
    channels: int,
    bond: int,
    carry: Pointer,
    work: Pointer,
) -> None:
    """``carry = joined.T @ basis``."""
    span = whole(bond)
    clear(carry, channels * span * whole(kept))
    for s in range(out):
        first = groups[3 * s + 1]
        for k in range(channels):
            if groups[3 * s] >> k & 1:
                for j in range(0, kept, WIDTH):
                    block, strip = entry(joined, height, first, k * span), entry(basis, height, first, j)
                    cross(block, height, strip, work, bond, rows, False)
                    add(1.0, work, entry(carry, channels * span, k * span, j), bond * WIDTH)
