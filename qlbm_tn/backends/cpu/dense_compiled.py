"""The classical scheme, fused: one pass over memory applies the links, streams, sums and collides.

See ``DenseStep``.
"""

from collections.abc import Callable

from qlbm_tn.backends.base import LINES, OPPOSITE_LINE, OWN_LINE, SOURCE_LINE
from qlbm_tn.backends.cpu import simd
from qlbm_tn.backends.cpu.dense import BLOCK
from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import LANES, Ptr, at, fma, load, minus, plus, splat, store, times

# After the lines, a block's local space holds what every direction of a cell needs.
_SHARED, _CARRIED, _OWN, _OPPOSITE = (BLOCK * row for row in range(LINES, LINES + 4))


@helper("D(iDiDiIDi)")
def _line(line: int, local: Ptr, count: int, fields: Ptr, stride: int, lines: Ptr, factors: Ptr, size: int) -> Ptr:
    """Where its values on a block are. A sum of fields is formed in ``local``, which otherwise holds the constant."""
    found, fresh = at(local, line * BLOCK), True
    for field in range(count):
        if lines[field] == line:
            values, factor = at(fields, field * stride), splat(factors[field])
            if fresh and factors[field] == 1.0 and (field == count - 1 or lines[field + 1] != line):
                return values
            for k in range(0, size, LANES):
                store(found, k, fma(factor, load(values, k), splat(0.0) if fresh else load(found, k)))
            fresh = False
    return found


def dense_step(pairs: int, axes: int, transposed: int, large: int) -> Callable[..., int]:
    """For a lattice with so many pairs of opposite directions, and for a grid that is ``large`` beside the caches.

    As constants, these let the compiler unroll its loops.
    """
    put = simd.store_past_caches if large else store

    def step(
        old: Ptr, new: Ptr, linked: int, sums: Ptr, first: int, last: int,
        stride: int, offsets: Ptr, fluid: Ptr, numbers: Ptr,
        count: int, fields: Ptr, cells: int, lines: Ptr, factors: Ptr,
        link_starts: Ptr, targets: Ptr, origins: Ptr, gains: Ptr, amounts: Ptr,
    ) -> int:  # fmt: skip
        local, table = simd.stack_strip(), at(numbers, 1 + LINES)  # the table has a row of 5 for each direction
        for line in range(LINES):
            for k in range(0, min(BLOCK, last - first), LANES):
                store(local, line * BLOCK + k, splat(numbers[1 + line]))
        keep, rest_weight, one = splat(numbers[0]), splat(table[0]), splat(1.0)
        mass = squares = weighted = splat(0.0)
        for start in range(first, last, BLOCK):
            size, here, there, block = min(BLOCK, last - start), at(old, start), at(new, start), at(fields, start)
            for link in range(link_starts[start // BLOCK], link_starts[start // BLOCK + 1] if linked else 0):
                old[targets[link]] += gains[link] * old[origins[link]] + amounts[link]
            sources = _line(SOURCE_LINE, local, count, block, cells, lines, factors, size)
            owns = _line(OWN_LINE, local, count, block, cells, lines, factors, size)
            opposites = _line(OPPOSITE_LINE, local, count, block, cells, lines, factors, size)
            ux = _line(0, local, count, block, cells, lines, factors, size)
            uy = _line(1, local, count, block, cells, lines, factors, size) if axes > 1 else ux
            uz = _line(2, local, count, block, cells, lines, factors, size) if axes > 2 else ux

            # Each direction gains ``shared`` times its weight, and ``carried`` times its drift.
            for k in range(0, size, LANES):
                inside, own, opposite = simd.load_flags(fluid, start + k), load(owns, k), load(opposites, k)
                even, odd = minus(one, plus(own, opposite)), minus(one, minus(own, opposite))
                phi = rest = load(here, k)
                if large:
                    simd.prefetch(here, k + BLOCK)
                    simd.prefetch(sources, k + BLOCK)
                size_of_g, relaxed = times(rest, times(rest, splat(table[1]))), times(times(even, rest_weight), rest)
                for pair in range(pairs):
                    i = 2 * pair + 1
                    forth, back = load(here, i * stride + k - offsets[i]), load(here, (i + 1) * stride + k + offsets[i])
                    phi = plus(phi, plus(forth, back))
                    size_of_g = fma(fma(forth, forth, times(back, back)), splat(table[5 * i + 1]), size_of_g)
                    if transposed:
                        drift = fma(splat(table[5 * i + 3]), load(uy, k), times(splat(table[5 * i + 2]), load(ux, k)))
                        drift = times(odd, fma(splat(table[5 * i + 4]), load(uz, k), drift))
                        relaxed = fma(times(even, splat(table[5 * i])), plus(forth, back), relaxed)
                        relaxed = fma(drift, minus(forth, back), relaxed)
                phi, kept = times(phi, inside), times(keep, inside)
                mass, squares, weighted = plus(mass, phi), fma(phi, phi, squares), fma(size_of_g, inside, weighted)
                shared = fma(kept, relaxed if transposed else times(even, phi), load(sources, k))
                own, opposite = times(own, kept), times(opposite, kept)
                store(local, _SHARED + k, shared)
                store(local, _CARRIED + k, splat(0.0) if transposed else times(times(kept, odd), phi))
                store(local, _OWN + k, own)
                store(local, _OPPOSITE + k, opposite)
                put(there, k, fma(plus(own, opposite), rest, shared if transposed else times(shared, rest_weight)))

            for pair in range(pairs):
                i = 2 * pair + 1
                forths, backs = at(here, i * stride - offsets[i]), at(here, (i + 1) * stride + offsets[i])
                weight, axis = one if transposed else splat(table[5 * i]), pair if pair < axes else 0
                along, slope, across = (ux, uy, uz)[axis], splat(table[5 * i + 2 + axis]), splat(table[5 * i + 3])
                for k in range(0, size, LANES):
                    if large:
                        simd.prefetch(forths, k + BLOCK)
                        simd.prefetch(backs, k + BLOCK)
                        simd.prefetch(along, k + BLOCK)
                    drift = times(slope, load(along, k))
                    drift = times(fma(across, load(uy, k), drift) if pair >= axes else drift, load(local, _CARRIED + k))
                    forth, back, gained = load(forths, k), load(backs, k), times(weight, load(local, _SHARED + k))
                    own, opposite = load(local, _OWN + k), load(local, _OPPOSITE + k)
                    put(there, i * stride + k, fma(own, forth, fma(opposite, back, plus(gained, drift))))
                    put(there, (i + 1) * stride + k, fma(own, back, fma(opposite, forth, minus(gained, drift))))
        simd.fence()
        sums[0], sums[1], sums[2] = simd.lane_sum(mass), simd.lane_sum(squares), simd.lane_sum(weighted)
        return 0

    return step
