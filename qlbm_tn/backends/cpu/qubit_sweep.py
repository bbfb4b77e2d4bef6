"""The compiled sweep for complex data: an operator on some qubits, times an MPS whose bonds are small.

Going left it makes the exact product orthonormal, and going right it truncates. Both use pivoted Gram-Schmidt.
"""

import math

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.qubit_chain import ROOM
from qlbm_tn.backends.cpu.simd import Ptr, at
from qlbm_tn.support.floats import UNIT_ROUNDOFF


@helper("d(Zi)")
def _square(vector: Ptr, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += vector[k].real ** 2 + vector[k].imag ** 2
    return total


@helper("z(ZZi)")
def _remove(unit: Ptr, vector: Ptr, length: int) -> complex:
    """Take the part along ``unit`` out of ``vector``, and return its coefficient."""
    along = 0j
    for k in range(length):
        along += unit[k].conjugate() * vector[k]
    for k in range(length):
        vector[k] -= along * unit[k]
    return along


@helper("idd(ZiidZZ)")
def _split(vectors: Ptr, count: int, length: int, limit: float, basis: Ptr, parts: Ptr) -> tuple[int, float, float]:
    """``vectors[j] = sum of parts[k, j] basis[k]``, but for a residual that is left in them.

    Returns the rank, the norm of that residual, and the norm of the vectors.
    """
    rank, weight = 0, math.sqrt(_square(vectors, count * length))
    target = max(limit, 2 * UNIT_ROUNDOFF * weight) ** 2
    while True:
        pivot, largest, total = 0, 0.0, 0.0
        for j in range(count):
            square = _square(at(vectors, j * length), length)
            total += square
            if square > largest:
                pivot, largest = j, square
        if (rank and total <= target) or rank == min(count, length):
            return rank, math.sqrt(total), weight
        unit = at(basis, rank * length)
        for k in range(length):
            unit[k] = vectors[pivot * length + k] if largest > 0 else 1.0 * (k == rank)
        for _ in range(2):
            for earlier in range(rank):
                _remove(at(basis, earlier * length), unit, length)
        size = math.sqrt(_square(unit, length))
        if rank and not size > 0.01 * math.sqrt(largest):  # it lies in the span, so all that is left is rounding
            return rank, math.sqrt(total), weight
        for k in range(length):
            unit[k] *= 1 / size
        for j in range(count):
            parts[rank * count + j] = _remove(unit, at(vectors, j * length), length)
        rank += 1


@helper("v(ZiiZiiZ)")
def _product(core: Ptr, left: int, right: int, gate: Ptr, near: int, far: int, out: Ptr) -> None:
    """``out[(a, k), out, (b, k')]``."""
    for k in range(2 * left * near * right * far):
        out[k] = 0j
    for entry in range(4 * near * far):
        value = gate[entry]
        if value != 0:
            k, o, i, other = entry // (4 * far), entry // (2 * far) % 2, entry // far % 2, entry % far
            for a in range(left):
                for b in range(right):
                    out[(((a * near + k) * 2 + o) * right + b) * far + other] += value * core[(2 * a + i) * right + b]


@helper("v(ZiiZiiiZ)")
def _multiply(a: Ptr, rows: int, inner: int, b: Ptr, columns: int, down: int, across: int, out: Ptr) -> None:
    """``out = a @ b``, where b has these strides."""
    for i in range(rows):
        for j in range(columns):
            total = 0j
            for k in range(inner):
                total += a[i * inner + k] * b[k * down + j * across]
            out[i * columns + j] = total


@helper("v(ZiiZ)")
def _transpose(matrix: Ptr, rows: int, columns: int, out: Ptr) -> None:
    for i in range(rows):
        for j in range(columns):
            out[j * rows + i] = matrix[i * columns + j]


def qubit_sweep(
    cores: Ptr, bonds: Ptr, space: Ptr, errors: Ptr, centre: int,
    first: int, count: int, gates: Ptr, channels: Ptr, tolerance: float, widest: int,
) -> int:  # fmt: skip
    """See ``QubitChain.apply``. Returns the largest new bond or, with nothing changed, 0 if a product is too wide."""
    last, offset = first + count - 1, 0
    for k in range(count):
        offset += 4 * channels[k] * channels[k + 1]
        if channels[k] * bonds[first + k] > widest:
            return 0
    product, vectors, parts, basis = space, at(space, ROOM), at(space, 2 * ROOM), at(space, 3 * ROOM)
    if count == 1:
        _product(at(cores, first * ROOM), bonds[first], bonds[first + 1], gates, 1, 1, product)
        _transpose(product, 1, 2 * bonds[first] * bonds[first + 1], at(cores, first * ROOM))
        errors[0], errors[1] = 0.0, 4 * UNIT_ROUNDOFF
        return 1

    start, stop = min(centre, first), max(centre, last)
    right = rank = bonds[stop + 1]
    rounding = 0.0
    for site in range(stop, start - 1, -1):
        core, left, near, far = at(cores, site * ROOM), bonds[site], 1, 1
        if first <= site <= last:
            near, far = channels[site - first], channels[site - first + 1]
            offset -= 4 * near * far
            _product(core, left, right, at(gates, offset), near, far, product)
        else:
            _transpose(core, 1, 2 * left * right, product)
        if site == stop:
            _transpose(product, 1, 2 * left * near * rank, vectors)
        else:
            _multiply(product, 2 * left * near, right * far, parts, rank, 1, right * far, vectors)
        if site == start:
            _transpose(vectors, 1, 2 * left * rank, core)
            break
        rank, residual, weight = _split(vectors, left * near, 2 * rank, 0.0, core, parts)
        summing = UNIT_ROUNDOFF * (6 + 2 * math.sqrt(left * near + right * far)) * max(weight, 1.0)
        rounding += 2 * math.sqrt(near) * (residual + summing)
        right, bonds[site] = left, rank

    dropped, largest = 0.0, 1
    for site in range(start, last):
        core = at(cores, site * ROOM)
        following = at(cores, (site + 1) * ROOM)
        rows = 2 * bonds[site]
        right = bonds[site + 1]
        _transpose(core, rows, right, vectors)
        limit = math.sqrt(max(tolerance * tolerance - dropped, 0.0) / (last - site)) if site >= first else 0.0
        rank, residual, _ = _split(vectors, right, rows, limit, basis, parts)
        _transpose(basis, rank, rows, core)
        _multiply(parts, rank, right, following, 2 * bonds[site + 2], 2 * bonds[site + 2], 1, product)
        _transpose(product, 1, 2 * rank * bonds[site + 2], following)
        dropped, largest, bonds[site + 1] = dropped + residual * residual, max(largest, rank), rank
        rounding += UNIT_ROUNDOFF * (6 + 2 * math.sqrt(rows + right))
    errors[0], errors[1] = math.sqrt(dropped), rounding
    return largest
