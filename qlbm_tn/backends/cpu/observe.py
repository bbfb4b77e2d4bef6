"""The sum and the norm of a state after one site is contracted, as one compiled call."""

import math

from qlbm_tn.backends.cpu.simd import LANES, Ptr, at, load, store
from qlbm_tn.backends.cpu.small_matrices import combine, dot, identity, multiply, pad_rows, padded, transpose
from qlbm_tn.backends.cpu.vectors import clear


def observe(
    sites: int, data: Ptr, bonds: Ptr, sizes: Ptr, centre: int, marked: int, weights: Ptr, space: Ptr, capacity: int
) -> int:
    """See ``Backend.observe``. The cores right of ``centre`` are right-orthonormal.

    ``space`` receives the sum and the norm. Returns as ``sweep_compiled.sweep`` does.
    """
    room = offset = 0
    for site in range(sites):
        left, right = padded(bonds[site]), padded(bonds[site + 1])
        room = max(room, left * max(sizes[site] * right, left), right * right)
        offset += bonds[site] * sizes[site] * bonds[site + 1]
    if capacity < 5 * room:
        return -5 * room
    sums = space  # over every index right of the bond
    gram, core, work, flipped = at(space, room), at(space, 2 * room), at(space, 3 * room), at(space, 4 * room)
    clear(sums, LANES)
    sums[0], squared = 1.0, 0.0
    for site in range(sites - 1, -1, -1):
        left, size, right = bonds[site], sizes[site], bonds[site + 1]
        wide = padded(right)
        offset -= left * size * right
        pad_rows(at(data, offset), right, left * size, right, core)
        if site == centre:
            identity(gram, right)
        if marked <= site <= centre:
            clear(at(core, left * size * wide), (padded(left) - left) * size * wide)
        if site == marked:  # the sites further left are orthonormal, so the norm ends here
            for a in range(left):
                combine(weights, 1, at(core, a * size * wide), wide, size, at(core, a * wide), wide)
            size = 1
            multiply(core, wide, 1, gram, wide, work, wide, left, right, False)
            squared = dot(work, core, left * wide)
        elif marked < site <= centre:
            multiply(core, wide, 1, gram, wide, work, wide, padded(left) * size, right, False)
            transpose(core, size * wide, flipped, padded(left), left, size * wide)
            multiply(work, size * wide, 1, flipped, padded(left), gram, padded(left), left, size * wide, False)
        clear(work, padded(left))
        for a in range(left):
            for s in range(size):
                work[a] += dot(at(core, (a * size + s) * wide), sums, wide)
        for j in range(0, padded(left), LANES):
            store(sums, j, load(work, j))
    space[1] = math.sqrt(max(squared, 0.0))
    return 2
