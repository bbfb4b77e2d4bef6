"""The whole sweep as one compiled call, for bonds at which library overhead would dominate.

Going left it keeps only the triangular factor R of the product's right part. Going right it multiplies again,
and R shows exactly what each choice of basis drops. Bond indices of the product are (channel, state bond).

Every array is a bare pointer, and all scratch space comes from the caller, so that ``native`` can keep the code.
A state's cores lie end to end in C order. An operator is the list of its non-zero entries.
"""

import math

from qlbm_tn.backends.cpu.householder import reflect
from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import LANES, Pointer, at, fma, load, read, splat, store
from qlbm_tn.backends.cpu.small_matrices import LOWER, PLAIN, combine, dot, multiply, padded, split, transpose
from qlbm_tn.backends.cpu.vectors import clear, conclude
from qlbm_tn.support.floats import UNIT_ROUNDOFF

_LONG_ROW = 24


@helper("v(DiiiiD)")
def _pad_rows(source: Pointer, rows: int, row_step: int, length: int, step: int, out: Pointer) -> None:
    width = padded(length)
    for i in range(rows):
        store(out, i * width + width - LANES, splat(0.0))
        for j in range(length):
            out[i * width + j] = read(source, i * row_step + j * step)


@helper("v(DiiibDiiDIiiDiiD)")
def _absorb(
    carry: Pointer,
    rows: int,
    channels: int,
    near: int,
    leftwards: bool,
    core: Pointer,
    size: int,
    far: int,
    values: Pointer,
    entries: Pointer,
    count: int,
    out: int,
    result: Pointer,
    width: int,
    room: int,
    work: Pointer,
) -> None:
    """``result[(row, out), (k', far)]`` from ``carry[row, (k, near)]`` and one site of the product.

    Leftwards the carry is triangular, so channel k stops at row (k + 1) * near.
    """
    wide, padded_core = padded(far), at(work, room)
    if leftwards:
        for a in range(near):
            _pad_rows(at(core, a), size, near, far, size * near, at(padded_core, a * size * wide))
    else:
        _pad_rows(core, near * size, far, far, 1, padded_core)
    block = rows * size * wide
    for k in range(channels):
        live = min(rows, (k + 1) * near) if leftwards else rows
        multiply(
            at(carry, k * near),
            padded(channels * near),
            padded_core,
            at(work, k * block),
            live,
            near,
            size * wide,
            PLAIN,
        )
    clear(result, rows * out * width + LANES)
    for entry in range(count):
        value, index = splat(values[entry]), at(entries, 4 * entry)
        k, other = (index[3], index[0]) if leftwards else (index[0], index[3])
        live = min(rows, (k + 1) * near) if leftwards else rows
        if wide > _LONG_ROW:  # row by row, which suits the cache
            for i in range(live):
                source = at(work, k * block + (i * size + index[2]) * wide)
                target = at(result, (i * out + index[1]) * width + other * far)
                for j in range(0, wide, LANES):
                    store(target, j, fma(value, load(source, j), load(target, j)))
            continue
        for j in range(0, wide, LANES):  # the padding adds zeros to whatever follows
            source, target = at(work, k * block + index[2] * wide + j), at(result, index[1] * width + other * far + j)
            for i in range(live):
                store(target, i * out * width, fma(value, load(source, i * size * wide), load(target, i * out * width)))


def sweep(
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
    space: Pointer,
    capacity: int,
) -> int:
    """See ``CpuBackend.sweep``.

    Site j of the operator owns ``values[starts[j]:starts[j + 1]]``, and the same rows of ``entries`` hold their
    (left channel, out, in, right channel), in rising order. ``space`` receives the dropped norm, the rounding
    allowance, the norm, the exponent, and then the new cores. Returns the end of those, or minus the
    ``capacity`` that is needed.
    """
    room, stacked, offset = 0, LANES, 0
    for site in range(sites):
        m, following = padded(bonds[site] * channels[site]), padded(bonds[site + 1] * channels[site + 1])
        widest, bond = max(m, following), padded(max(bonds[site], bonds[site + 1]))
        product = widest * max(channels[site], channels[site + 1]) * in_sizes[site] * bond
        room = max(room, (out_sizes[site] * widest + LANES) * widest, product)
        stacked += following * (following + out_sizes[site] * m)
        offset += bonds[site] * in_sizes[site] * bonds[site + 1]
    if capacity < stacked + 8 * room:
        return -(stacked + 8 * room)
    # The factors are stacked down from here. The new cores go up from the start, and never reach them.
    factors = carry = at(space, stacked)
    joined, matrix, rest = at(carry, room), at(carry, 2 * room), at(carry, 3 * room)
    rows, columns, work = at(carry, 4 * room), at(carry, 5 * room), at(carry, 6 * room)

    carry[0] = carried = 1.0
    new_bonds[0] = new_bonds[sites] = 1
    rounding = 0.0
    for site in range(sites - 1, -1, -1):
        left, size, right = bonds[site], in_sizes[site], bonds[site + 1]
        out, rank, m = out_sizes[site], new_bonds[site + 1], left * channels[site]
        first, count = starts[site], starts[site + 1] - starts[site]
        offset -= left * size * right
        _absorb(
            carry,
            rank,
            channels[site + 1],
            right,
            True,
            at(data, offset),
            size,
            left,
            at(values, first),
            at(entries, 4 * first),
            count,
            out,
            joined,
            padded(m),
            room,
            work,
        )
        weight = math.sqrt(dot(joined, joined, rank * out * padded(m)))
        rounding += UNIT_ROUNDOFF * (2.0 + math.sqrt(2.0 * (right + rank))) * left_norms[site] * max(weight, carried)
        carried = weight
        if site > 0:
            reached, entry = 0, first
            for k in range(channels[site]):  # a channel's columns end where the channels that feed it do
                while entry < first + count and entries[4 * entry] == k:
                    reached = max(reached, entries[4 * entry + 3] + 1)
                    entry += 1
                end = out * min(rank, reached * right)
                reflect(joined, padded(m), k * left, (k + 1) * left, end, (UNIT_ROUNDOFF * weight) ** 2 / m, work)
            kept = new_bonds[site] = min(rank * out, m)
            clear(at(joined, kept * padded(m)), (padded(kept) - kept) * padded(m))
            factors = at(factors, -padded(m) * padded(kept))
            transpose(joined, padded(m), factors, padded(kept), kept, m)
            carry, joined = joined, carry

    carry[0] = 1.0
    dropped = 0.0
    end, n = 4, 1
    for site in range(sites):
        left, size, right = bonds[site], in_sizes[site], bonds[site + 1]
        out, rank, m = out_sizes[site], new_bonds[site + 1], right * channels[site + 1]
        first, count = starts[site], starts[site + 1] - starts[site]
        n = new_bonds[site] * out
        _absorb(
            carry,
            new_bonds[site],
            channels[site],
            left,
            False,
            at(data, offset),
            size,
            right,
            at(values, first),
            at(entries, 4 * first),
            count,
            out,
            joined,
            padded(m),
            room,
            work,
        )
        offset += left * size * right
        if site < sites - 1:
            multiply(joined, padded(m), factors, matrix, n, m, padded(rank), LOWER)
            factors = at(factors, padded(m) * padded(rank))
            limit = math.sqrt(max(tolerance * tolerance - dropped, 0.0) / (sites - 1 - site))
            kept, residual, weight = split(matrix, n, rank, limit, max_bond, rows, columns, rest, work)
            dropped += residual * residual
            rounding += UNIT_ROUNDOFF * (2.0 + math.sqrt(n + m)) * weight
            new_bonds[site + 1] = kept
            multiply(rows, padded(n), joined, carry, kept, n, padded(m), PLAIN)
            for i in range(n):
                for k in range(0, kept, LANES):  # each row overwrites the overhang of the one before
                    store(space, end + i * kept + k, load(columns, i * padded(min(n, rank)) + k))
            end += n * kept

    for i in range(n):
        space[end + i] = read(joined, i * LANES)
    conclude(space, end, end + n, math.sqrt(dropped), rounding)
    return end + n


def observe(
    sites: int,
    data: Pointer,
    bonds: Pointer,
    sizes: Pointer,
    marked: int,
    weights: Pointer,
    space: Pointer,
    capacity: int,
) -> int:
    """See ``Backend.observe``. ``space`` receives the sum and the norm. Returns as ``sweep`` does."""
    room = offset = 0
    for site in range(sites):
        room = max(room, padded(bonds[site]) * max(sizes[site] * padded(bonds[site + 1]), bonds[site]))
        offset += bonds[site] * sizes[site] * bonds[site + 1]
    if capacity < 5 * room:
        return -5 * room
    sums = space  # over every index right of the bond
    gram, core, work, flipped = at(space, room), at(space, 2 * room), at(space, 3 * room), at(space, 4 * room)
    clear(sums, LANES)
    clear(gram, LANES)
    sums[0] = gram[0] = 1.0
    squared = 0.0
    for site in range(sites - 1, -1, -1):
        left, size, right = bonds[site], sizes[site], bonds[site + 1]
        wide = padded(right)
        offset -= left * size * right
        _pad_rows(at(data, offset), left * size, right, right, 1, core)
        if site == marked:  # the sites further left are orthonormal, so the norm ends here
            for a in range(left):
                combine(weights, 1, at(core, a * size * wide), wide, size, at(core, a * wide), wide)
            size = 1
            multiply(core, wide, gram, work, left, right, wide, PLAIN)
            squared = dot(work, core, left * wide)
        elif site > marked:
            multiply(core, wide, gram, work, left * size, right, wide, PLAIN)
            clear(at(core, left * size * wide), (padded(left) - left) * size * wide)
            transpose(core, size * wide, flipped, padded(left), left, size * wide)
            multiply(work, size * wide, flipped, gram, left, size * wide, padded(left), PLAIN)
        clear(work, padded(left))
        for a in range(left):
            for s in range(size):
                work[a] += dot(at(core, (a * size + s) * wide), sums, wide)
        for j in range(0, padded(left), LANES):
            store(sums, j, load(work, j))
    space[1] = math.sqrt(max(squared, 0.0))
    return 2
