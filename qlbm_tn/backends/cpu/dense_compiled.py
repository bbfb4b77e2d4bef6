"""The classical scheme, fused: one pass over memory applies the links, streams, sums and collides.

See ``DenseStep``.
"""

from collections.abc import Callable

from qlbm_tn.backends.base import LINES, OPPOSITE_LINE, OWN_LINE, SOURCE_LINE
from qlbm_tn.backends.cpu.dense import BLOCK
from qlbm_tn.backends.cpu.simd import (
    LANES,
    Pointer,
    at,
    fence,
    fma,
    lane_sum,
    load,
    load_flags,
    minus,
    plus,
    splat,
    stack_strip,
    store,
    store_past_caches,
    times,
)


def dense_step(pairs: int, axes: int, transposed: int) -> Callable[..., int]:
    """For a lattice with so many pairs of opposite directions. As constants, they let the compiler unroll its loops."""

    def step(
        old: Pointer,
        new: Pointer,
        linked: int,
        sums: Pointer,
        first: int,
        last: int,
        stride: int,
        offsets: Pointer,
        fluid: Pointer,
        numbers: Pointer,
        count: int,
        fields: Pointer,
        field_stride: int,
        lines: Pointer,
        factors: Pointer,
        link_starts: Pointer,
        targets: Pointer,
        origins: Pointer,
        gains: Pointer,
        amounts: Pointer,
        large: int,
    ) -> int:
        local, table = stack_strip(), at(numbers, 1 + LINES)  # the lines on a block, and the row of each direction
        for line in range(LINES):
            for k in range(0, min(BLOCK, last - first), LANES):
                store(local, line * BLOCK + k, splat(numbers[1 + line]))
        mass = squares = weighted = zero = splat(0.0)
        for start in range(first, last, BLOCK):
            size = min(BLOCK, last - start)
            for link in range(link_starts[start // BLOCK], link_starts[start // BLOCK + 1] if linked else 0):
                old[targets[link]] += gains[link] * old[origins[link]] + amounts[link]
            for field in range(count):
                values, own_line = at(fields, field * field_stride + start), at(local, lines[field] * BLOCK)
                factor, fresh = splat(factors[field]), field == 0 or lines[field] != lines[field - 1]
                for k in range(0, size, LANES):
                    store(own_line, k, fma(factor, load(values, k), zero if fresh else load(own_line, k)))
            for k in range(0, size, LANES):
                cell, inside = start + k, load_flags(fluid, start + k)
                own, opposite = load(local, OWN_LINE * BLOCK + k), load(local, OPPOSITE_LINE * BLOCK + k)
                even, odd = minus(splat(1.0), plus(own, opposite)), minus(splat(1.0), minus(own, opposite))
                source, kept = load(local, SOURCE_LINE * BLOCK + k), times(inside, splat(numbers[0]))
                rest = load(old, cell)
                phi, size_of_g = rest, times(rest, times(rest, splat(table[1])))
                relaxed = times(times(even, splat(table[0])), rest)
                for pair in range(pairs):
                    i = 2 * pair + 1
                    forth = load(old, i * stride + cell - offsets[i])
                    back = load(old, (i + 1) * stride + cell + offsets[i])
                    phi = plus(phi, plus(forth, back))
                    size_of_g = fma(forth, times(forth, splat(table[5 * i + 1])), size_of_g)
                    size_of_g = fma(back, times(back, splat(table[5 * i + 6])), size_of_g)
                    if transposed:
                        drift = zero
                        for axis in range(axes):
                            drift = fma(splat(table[5 * i + 2 + axis]), load(local, axis * BLOCK + k), drift)
                        relaxed = fma(times(even, splat(table[5 * i])), plus(forth, back), relaxed)
                        relaxed = fma(times(odd, drift), minus(forth, back), relaxed)
                phi = times(phi, inside)
                mass, squares, weighted = plus(mass, phi), fma(phi, phi, squares), fma(size_of_g, inside, weighted)

                # What each direction gains is ``shared`` times its weight, and ``carried`` times its drift.
                own, opposite = times(own, kept), times(opposite, kept)
                shared = fma(times(kept, even), phi, source)
                carried = times(times(kept, odd), phi)
                if transposed:
                    shared = fma(kept, relaxed, source)
                rest = fma(plus(own, opposite), rest, shared if transposed else times(shared, splat(table[0])))
                if large:
                    store_past_caches(new, cell, rest)
                else:
                    store(new, cell, rest)
                for pair in range(pairs):
                    i = 2 * pair + 1
                    forth = load(old, i * stride + cell - offsets[i])
                    back = load(old, (i + 1) * stride + cell + offsets[i])
                    gained, drift = shared if transposed else times(shared, splat(table[5 * i])), zero
                    for axis in range(axes):
                        if not transposed and (axis == pair or pair >= axes):
                            drift = fma(splat(table[5 * i + 2 + axis]), load(local, axis * BLOCK + k), drift)
                    drift = times(drift, carried)
                    ahead = fma(own, forth, fma(opposite, back, plus(gained, drift)))
                    behind = fma(own, back, fma(opposite, forth, minus(gained, drift)))
                    if large:
                        store_past_caches(new, i * stride + cell, ahead)
                        store_past_caches(new, (i + 1) * stride + cell, behind)
                    else:
                        store(new, i * stride + cell, ahead)
                        store(new, (i + 1) * stride + cell, behind)
        fence()
        sums[0], sums[1], sums[2] = lane_sum(mass), lane_sum(squares), lane_sum(weighted)
        return 0

    return step
