"""The whole sweep as one compiled call, for bonds at which library overhead would dominate.

``sweep_lapack`` is the same algorithm in array form. Here a state is packed: its cores lie end to end in
one array, each in C order (left, physical, right). An operator is the list of its non-zero entries.

Inner loops index flat arrays with unsigned integers, which spares Numba's test for negative indices and
lets LLVM vectorise them.
"""

import math

import numpy as np

from qlbm_tn.backends.base import FIRST_PASS_SHARE
from qlbm_tn.backends.jit import helper, kernel, unsigned
from qlbm_tn.floats import UNIT_ROUNDOFF, Array

# Squared norms updated by subtraction are trusted until they have fallen by this factor.
_TRUSTED_FALL = 1e-11
# Products with fewer multiplications than this are quicker in a loop than through BLAS.
_BLAS_FROM = 400


@helper
def _multiply(a: Array, b: Array, out: Array, rows: int, inner: int, columns: int) -> None:
    """``out = a @ b`` on flat arrays."""
    if rows * inner * columns >= _BLAS_FROM:
        np.dot(
            a[: rows * inner].reshape(rows, inner),
            b[: inner * columns].reshape(inner, columns),
            out[: rows * columns].reshape(rows, columns),
        )
        return
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += a[unsigned(i * inner + k)] * b[unsigned(k * columns + j)]
            out[unsigned(i * columns + j)] = total


@helper
def _combine_rows(factors: Array, matrix: Array, out: Array, rows: int, columns: int) -> None:
    """``out = factors @ matrix``, four rows at a time."""
    m = unsigned(columns)
    for j in range(m):
        out[j] = 0.0
    whole = rows - rows % 4
    for i in range(0, whole, 4):
        f0, f1, f2, f3 = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        r0 = unsigned(i * columns)
        r1 = r0 + m
        r2 = r1 + m
        r3 = r2 + m
        for j in range(m):
            out[j] += f0 * matrix[r0 + j] + f1 * matrix[r1 + j] + f2 * matrix[r2 + j] + f3 * matrix[r3 + j]
    for i in range(whole, rows):
        f0 = factors[i]
        r0 = unsigned(i * columns)
        for j in range(m):
            out[j] += f0 * matrix[r0 + j]


@helper
def _squares(vector: Array, count: int) -> float:
    total = 0.0
    for j in range(unsigned(count)):
        total += vector[j] * vector[j]
    return total


@helper
def _transpose(matrix: Array, out: Array, rows: int, columns: int) -> None:
    for j in range(columns):
        for i in range(rows):
            out[unsigned(j * rows + i)] = matrix[unsigned(i * columns + j)]


@helper
def _orthogonalise(vector: Array, basis: Array, rank: int, n: int, work: Array) -> float:
    """Make ``vector`` orthogonal to the rows of ``basis``. Returns its norm, or 0 if it lies in their span."""
    before = _squares(vector, n)
    for _ in range(3):
        for k in range(rank):
            row = unsigned(k * n)
            total = 0.0
            for i in range(unsigned(n)):
                total += basis[row + i] * vector[i]
            work[k] = total
        _combine_rows(work, basis, work[rank:], rank, n)
        after = 0.0
        for i in range(unsigned(n)):
            vector[i] -= work[unsigned(rank) + i]
            after += vector[i] * vector[i]
        if after > 0.25 * before:
            return math.sqrt(after)
        before = after
    return 0.0


@helper
def _split(
    matrix: Array, n: int, m: int, limit: float, cap: int, basis: Array, rest: Array, work: Array
) -> tuple[int, float, float]:
    """Pivoted Gram-Schmidt on the columns of the (n, m) ``matrix``, until the residual is within ``limit``.

    Fills ``basis`` (rank, n) and ``rest`` (rank, m), and leaves the residual in ``matrix``. Returns the
    rank, the norm of the residual, which is summed from its entries, and the norm of the matrix.
    """
    norms = work[:m]
    spare = work[m:]
    cap = min(cap, n, m)
    rank = 0
    weight = -1.0
    target = limit * limit
    while True:
        for j in range(unsigned(m)):
            norms[j] = 0.0
        for i in range(n):
            row = unsigned(i * m)
            for j in range(unsigned(m)):
                norms[j] += matrix[row + j] * matrix[row + j]
        total = 0.0
        for j in range(unsigned(m)):
            total += norms[j]
        if weight < 0.0:
            weight = math.sqrt(total)
            target = max(target, 4.0 * UNIT_ROUNDOFF * UNIT_ROUNDOFF * total)
        if rank >= cap or (rank > 0 and total <= target):
            return rank, math.sqrt(total), weight

        first = rank
        enough = max(target, _TRUSTED_FALL * total)
        while rank < cap:
            pivot = 0
            largest = -1.0
            for j in range(m):
                if norms[unsigned(j)] > largest:
                    largest = norms[unsigned(j)]
                    pivot = j
            vector = basis[rank * n :]
            for i in range(n):
                vector[unsigned(i)] = matrix[unsigned(i * m + pivot)]
            for k in range(first, rank):
                factor = rest[k * m + pivot]
                row = unsigned(k * n)
                for i in range(unsigned(n)):
                    vector[i] -= factor * basis[row + i]
            length = _orthogonalise(vector, basis, rank, n, spare)
            if length == 0.0:
                if rank > 0:
                    break
                for i in range(n):  # a zero matrix still needs one unit vector
                    vector[i] = 0.0
                vector[0] = length = 1.0
            inverse = 1.0 / length
            for i in range(unsigned(n)):
                vector[i] *= inverse
            found = rest[rank * m :]
            _combine_rows(vector, matrix, found, n, m)
            rank += 1
            left_over = 0.0
            for j in range(unsigned(m)):
                norms[j] -= found[j] * found[j]
                left_over += norms[j]
            if left_over <= enough:
                break
        if rank == first:
            return rank, math.sqrt(total), weight

        _transpose(basis[first * n :], spare[n * m :], rank - first, n)
        _multiply(spare[n * m :], rest[first * m :], spare, n, rank - first, m)
        for j in range(unsigned(n * m)):
            matrix[j] -= spare[j]


@kernel
def sweep(
    values: Array,
    entries: Array,
    starts: Array,
    channels: Array,
    out_sizes: Array,
    left_norms: Array,
    data: Array,
    bonds: Array,
    in_sizes: Array,
    tolerance: float,
    max_bond: int,
) -> tuple[Array, Array, int, float, float, float]:
    """See ``Backend.sweep``. Returns data, bonds, exponent, norm, dropped norm and rounding allowance.

    Site j of the operator owns ``values[starts[j]:starts[j + 1]]``, and the same rows of ``entries`` hold
    their (left channel, out, in, right channel).
    """
    sites = len(in_sizes)
    middle_bonds = np.empty(sites + 1, np.int64)
    middle_starts = np.empty(sites, np.int64)
    room = total_room = offset = 0
    widest = 1
    for site in range(sites - 1, -1, -1):
        m = bonds[site] * channels[site]
        n = out_sizes[site] * widest
        room = max(room, n * m, bonds[site] * in_sizes[site] * channels[site + 1] * widest)
        middle_starts[site] = total_room
        widest = min(n, m)
        total_room += widest * n
        offset += bonds[site] * in_sizes[site] * bonds[site + 1]
    middle = np.empty(total_room)
    carry = np.empty(room)
    rest = np.empty(room)
    matrix = np.empty(room)
    work = np.empty(3 * room + 8)

    # Leftwards: multiply, and keep a right-orthonormal basis of the product.
    carry[0] = 1.0
    middle_bonds[sites] = 1
    carried = 1.0
    first_pass = rounding = 0.0
    for site in range(sites - 1, -1, -1):
        left, right, size = bonds[site], bonds[site + 1], in_sizes[site]
        width, rank = channels[site + 1], middle_bonds[site + 1]
        offset -= left * size * right
        _multiply(data[offset:], carry, work, left * size, right, width * rank)  # (a, in, k', r)
        m = left * channels[site]
        n = out_sizes[site] * rank
        for j in range(unsigned(n * m)):
            rest[j] = 0.0
        for entry in range(starts[site], starts[site + 1]):
            value = values[entry]
            source = (entries[entry, 2] * width + entries[entry, 3]) * rank
            target = entries[entry, 0] * n + entries[entry, 1] * rank
            for a in range(left):
                read = unsigned(source + a * size * width * rank)
                write = unsigned(target + a * channels[site] * n)
                for j in range(unsigned(rank)):
                    rest[write + j] += value * work[read + j]  # ((a, k), (out, r))
        reach = left_norms[site]
        if site == 0:
            for j in range(n):
                middle[middle_starts[0] + j] = rest[j]
            middle_bonds[0] = 1
            weight = math.sqrt(_squares(rest, n))
        else:
            _transpose(rest, matrix, m, n)
            limit = math.sqrt(max((FIRST_PASS_SHARE * tolerance) ** 2 - first_pass, 0.0) / site) / reach
            kept, residual, weight = _split(matrix, n, m, limit, m, middle[middle_starts[site] :], rest, work)
            first_pass += (reach * residual) ** 2
            middle_bonds[site] = kept
            _transpose(rest, carry, kept, m)  # (a, k, r)
        rounding += UNIT_ROUNDOFF * (2.0 + math.sqrt(right + rank)) * reach * max(weight, carried)
        carried = weight
    first_pass = math.sqrt(first_pass)

    # Rightwards: truncate against orthonormal environments.
    total_room = 0
    for site in range(sites):
        total_room += middle_bonds[site] * out_sizes[site] * middle_bonds[site + 1]
    result = np.empty(total_room)
    new_bonds = np.empty(sites + 1, np.int64)
    new_bonds[0] = new_bonds[sites] = 1
    rest[0] = 1.0
    allowed = max(tolerance - first_pass, 0.0) ** 2
    second_pass = 0.0
    offset = n = 0
    for site in range(sites):
        n = new_bonds[site] * out_sizes[site]
        m = middle_bonds[site + 1]
        core = middle[middle_starts[site] :]
        _multiply(rest, core, matrix, new_bonds[site], middle_bonds[site], out_sizes[site] * m)
        if site == sites - 1:
            break
        limit = math.sqrt(max(allowed - second_pass, 0.0) / (sites - 1 - site))
        kept, residual, weight = _split(matrix, n, m, limit, max_bond, carry, rest, work)
        second_pass += residual * residual
        rounding += UNIT_ROUNDOFF * (2.0 + math.sqrt(n + m)) * weight
        _transpose(carry, result[offset:], kept, n)
        new_bonds[site + 1] = kept
        offset += n * kept
    norm, exponent = math.frexp(math.sqrt(_squares(matrix, n)))
    for j in range(n):
        result[offset + j] = math.ldexp(matrix[j], -exponent)
    return result[: offset + n], new_bonds, exponent, norm, first_pass + math.sqrt(second_pass), rounding


@kernel
def observe(data: Array, bonds: Array, sizes: Array, marked: int, weights: Array) -> tuple[float, float]:
    """See ``Backend.observe``. The sites left of ``marked`` are orthonormal, so the norm skips them."""
    room = 1
    for site in range(len(sizes)):
        room = max(room, bonds[site] * sizes[site] * bonds[site + 1], bonds[site] * bonds[site])
    sums = np.empty(room)  # over every index right of the bond
    gram = np.empty(room)
    work = np.empty(room)
    other = np.empty(room)
    sums[0] = gram[0] = 1.0
    squared = 0.0
    offset = len(data)
    for site in range(len(sizes) - 1, -1, -1):
        left, size, right = bonds[site], sizes[site], bonds[site + 1]
        offset -= left * size * right
        core = data[offset:]
        if site == marked:
            for a in range(left):
                _combine_rows(weights, core[a * size * right :], other[a * right :], size, right)
            core, size = other, 1
            _multiply(core, gram, work, left, right, right)
            for j in range(unsigned(left * right)):
                squared += work[j] * core[j]
        elif site > marked:
            _multiply(core, gram, work, left * size, right, right)
            _transpose(core, other, left, size * right)
            _multiply(work, other, gram, left, size * right, left)
        for a in range(left):
            total = 0.0
            for s in range(size):
                row = unsigned((a * size + s) * right)
                for j in range(unsigned(right)):
                    total += core[row + j] * sums[j]
            work[a] = total
        for a in range(left):
            sums[a] = work[a]
    return sums[0], math.sqrt(max(squared, 0.0))
