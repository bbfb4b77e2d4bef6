"""Compiled products of small matrices, given as bare pointers to rows.

A row's ``width`` is its length padded with zeros to a whole number of vector registers.
"""

from typing import Any

from qlbm_tn.backends.cpu import simd
from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import LANES, Ptr, at, fma, load, plus, splat, store
from qlbm_tn.backends.cpu.stages import ENTRY
from qlbm_tn.backends.cpu.vectors import clear


@helper("i(i)")
def padded(length: int) -> int:
    return (length + LANES - 1) & -LANES


@helper("d(DDi)")
def dot(a: Ptr, b: Ptr, width: int) -> float:
    total = splat(0.0)
    for j in range(0, width, LANES):
        total = fma(load(a, j), load(b, j), total)
    return simd.lane_sum(total)


@helper("d(Dii)")
def squared(matrix: Ptr, rows: int, width: int) -> float:
    """The sum of the squares. The rows are in effect rounded up to a multiple of four."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for j in range(0, (rows + 3 & -4) * width, 4 * LANES):
        a, b, c, d = load(matrix, j), load(matrix, j + LANES), load(matrix, j + 2 * LANES), load(matrix, j + 3 * LANES)
        s0, s1, s2, s3 = fma(a, a, s0), fma(b, b, s1), fma(c, c, s2), fma(d, d, s3)
    return simd.lane_sum(plus(plus(s0, s1), plus(s2, s3)))


@helper("v(Di)")
def identity(out: Ptr, side: int) -> None:
    clear(out, side * padded(side))
    for k in range(side):
        out[k * padded(side) + k] = 1.0


@helper("v(DiiiD)")
def pad_rows(source: Ptr, stride: int, rows: int, length: int, out: Ptr) -> None:
    width = padded(length)
    for j in range(0, width, LANES):
        for i in range(rows):
            simd.keep_rolled()
            store(out, i * width + j, simd.load_some(source, i * stride + j, length - j))


@helper("v(DiDiii)")
def transpose(matrix: Ptr, stride: int, out: Ptr, out_stride: int, rows: int, columns: int) -> None:
    """Whole tiles are moved, so both counts are in effect padded."""
    for j in range(0, columns, LANES):
        for i in range(0, rows, LANES):
            simd.transpose_tile(at(matrix, i * stride + j), stride, at(out, j * out_stride + i), out_stride)


@helper("v(DiDiiDi)")
def combine(factors: Ptr, step: int, matrix: Ptr, stride: int, rows: int, out: Ptr, width: int) -> None:
    """``out = factors[::step] @ matrix``."""
    for j in range(0, width, LANES):
        s0 = s1 = splat(0.0)
        for half in range(rows >> 1):
            simd.keep_rolled()
            i = 2 * half
            s0 = fma(splat(factors[i * step]), load(matrix, i * stride + j), s0)
            s1 = fma(splat(factors[i * step + step]), load(matrix, i * stride + stride + j), s1)
        if rows & 1:
            s0 = fma(splat(factors[(rows - 1) * step]), load(matrix, (rows - 1) * stride + j), s0)
        store(out, j, plus(s0, s1))


@simd.by_length
def _multiply(registers: int) -> Any:
    load, store, splat, fma, _ = simd.run_of(registers)

    @helper("v(iDiiDiDiiib)")
    def columns(
        j: int, a: Ptr, down: int, along: int, b: Ptr, width: int, out: Ptr, stride: int, rows: int, n: int, lower: bool
    ) -> None:
        first = j if lower else 0
        a, b, out = at(a, first * along), at(b, first * width + j), at(out, j)
        for i in range(0, rows, 4):
            s0 = s1 = s2 = s3 = splat(0.0)
            f, row = at(a, i * down), b
            for _ in range(first, n):
                simd.keep_rolled()
                u = load(row, 0)
                s0, s1 = fma(splat(f[0]), u, s0), fma(splat(f[down]), u, s1)
                s2, s3 = fma(splat(f[2 * down]), u, s2), fma(splat(f[3 * down]), u, s3)
                f, row = at(f, along), at(row, width)
            store(out, i * stride, s0)
            store(out, (i + 1) * stride, s1)
            store(out, (i + 2) * stride, s2)
            store(out, (i + 3) * stride, s3)

    return columns


@helper("v(DiiDiDiiib)")
def multiply(
    a: Ptr, down: int, along: int, b: Ptr, width: int, out: Ptr, stride: int, rows: int, inner: int, lower: bool
) -> None:
    """``out = a @ b``, where a[i, k] lies at ``i * down + k * along``. If ``lower``, b is lower triangular.

    The rows are in effect rounded up to a multiple of four.
    """
    _multiply(0, width, (a, down, along, b, width, out, stride, rows, inner, lower))


@simd.by_length
def scatter(registers: int) -> Any:
    load, store, splat, fma, _ = simd.run_of(registers)

    @helper("v(iDiDiiiDiiiIDi)")
    def columns(
        j: int, a: Ptr, along: int, b: Ptr, rows: int, inner: int, full: int,
        out: Ptr, width: int, spread: int, length: int, entries: Ptr, values: Ptr, count: int,
    ) -> None:  # fmt: skip
        """Add ``a.T @ b``, times the value of each entry, to every ``spread``-th row of ``out`` in its channel.

        A channel has ``length`` columns, as b has. The padding of a and of b adds zeros to whatever follows. After
        its first ``full`` rows, a.T is upper triangular.
        """
        stride, wide, b, out = spread * width, padded(length), at(b, j), at(out, j)
        for i in range(0, rows, 4):
            s0 = s1 = s2 = s3 = splat(0.0)
            first = max(i - full, 0)
            f, row = at(a, first * along + i), at(b, first * wide)
            for _ in range(first, inner):
                simd.keep_rolled()
                u = load(row, 0)
                s0, s1 = fma(splat(f[0]), u, s0), fma(splat(f[1]), u, s1)
                s2, s3 = fma(splat(f[2]), u, s2), fma(splat(f[3]), u, s3)
                f, row = at(f, along), at(row, wide)
            for entry in range(count):
                simd.keep_rolled()
                value, index = splat(values[entry]), at(entries, ENTRY * entry)
                target = at(out, i * stride + index[1] * width + index[3] * length)
                store(target, 0, fma(value, s0, load(target, 0)))
                store(target, stride, fma(value, s1, load(target, stride)))
                store(target, 2 * stride, fma(value, s2, load(target, 2 * stride)))
                store(target, 3 * stride, fma(value, s3, load(target, 3 * stride)))

    return columns
