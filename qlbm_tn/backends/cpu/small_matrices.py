"""Compiled products of small matrices, given as bare pointers to rows.

A row's ``width`` is its length padded with zeros to a whole number of vector registers.
"""

from typing import Any

from qlbm_tn.backends.cpu.jit import helper
from qlbm_tn.backends.cpu.simd import (
    LANES,
    Pointer,
    at,
    by_length,
    fma,
    keep_rolled,
    lane_sum,
    load,
    load_some,
    plus,
    run_of,
    splat,
    store,
    transpose_tile,
)
from qlbm_tn.backends.cpu.stages import ENTRY
from qlbm_tn.backends.cpu.vectors import clear


@helper("i(i)")
def padded(length: int) -> int:
    return (length + LANES - 1) & -LANES


@helper("i(i)")
def run_length(left: int) -> int:
    """How many of the columns that are left to take at once: up to three registers, and never one after three."""
    return 2 * LANES if left == 4 * LANES else min(left, 3 * LANES)


@helper("d(DDi)")
def dot(a: Pointer, b: Pointer, width: int) -> float:
    total = splat(0.0)
    for j in range(0, width, LANES):
        total = fma(load(a, j), load(b, j), total)
    return lane_sum(total)


@helper("d(Dii)")
def squared(matrix: Pointer, rows: int, width: int) -> float:
    """The sum of the squares. The rows are in effect rounded up to a multiple of four."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for j in range(0, (rows + 3 & -4) * width, 4 * LANES):
        a, b, c, d = load(matrix, j), load(matrix, j + LANES), load(matrix, j + 2 * LANES), load(matrix, j + 3 * LANES)
        s0, s1, s2, s3 = fma(a, a, s0), fma(b, b, s1), fma(c, c, s2), fma(d, d, s3)
    return lane_sum(plus(plus(s0, s1), plus(s2, s3)))


@helper("v(Di)")
def identity(out: Pointer, side: int) -> None:
    clear(out, side * padded(side))
    for k in range(side):
        out[k * padded(side) + k] = 1.0


@helper("v(DiiiD)")
def pad_rows(source: Pointer, stride: int, rows: int, length: int, out: Pointer) -> None:
    width = padded(length)
    for j in range(0, width, LANES):
        for i in range(rows):
            keep_rolled()
            store(out, i * width + j, load_some(source, i * stride + j, length - j))


@helper("v(DiDiii)")
def transpose(matrix: Pointer, stride: int, out: Pointer, out_stride: int, rows: int, columns: int) -> None:
    """Whole tiles are moved, so both counts are in effect padded."""
    for j in range(0, columns, LANES):
        for i in range(0, rows, LANES):
            transpose_tile(at(matrix, i * stride + j), stride, at(out, j * out_stride + i), out_stride)


@helper("v(DiDiiDi)")
def combine(factors: Pointer, step: int, matrix: Pointer, stride: int, rows: int, out: Pointer, width: int) -> None:
    """``out = factors[::step] @ matrix``."""
    for j in range(0, width, LANES):
        s0 = s1 = splat(0.0)
        for half in range(rows >> 1):
            keep_rolled()
            i = 2 * half
            s0 = fma(splat(factors[i * step]), load(matrix, i * stride + j), s0)
            s1 = fma(splat(factors[i * step + step]), load(matrix, i * stride + stride + j), s1)
        if rows & 1:
            s0 = fma(splat(factors[(rows - 1) * step]), load(matrix, (rows - 1) * stride + j), s0)
        store(out, j, plus(s0, s1))


@by_length
def _multiply_run(registers: int) -> Any:
    load, store, splat, fma, _ = run_of(registers)

    @helper("v(DiiDiDiii)")
    def columns(
        a: Pointer, down: int, along: int, b: Pointer, width: int, out: Pointer, stride: int, rows: int, inner: int
    ) -> None:
        for i in range(0, rows, 4):
            s0 = s1 = s2 = s3 = splat(0.0)
            f, row = at(a, i * down), b
            for _ in range(inner):
                keep_rolled()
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
    a: Pointer,
    down: int,
    along: int,
    b: Pointer,
    width: int,
    out: Pointer,
    stride: int,
    rows: int,
    inner: int,
    lower: bool,
) -> None:
    """``out = a @ b``, where a[i, k] lies at ``i * down + k * along``. If ``lower``, b is lower triangular.

    The rows are in effect rounded up to a multiple of four.
    """
    j = 0
    while j < width:
        length, first = run_length(width - j), j if lower else 0
        f, u, target = at(a, first * along), at(b, first * width + j), at(out, j)
        _multiply_run(length, (f, down, along, u, width, target, stride, rows, inner - first))
        j += length


@by_length
def scatter(registers: int) -> Any:
    load, store, splat, fma, _ = run_of(registers)

    @helper("v(DiDiiiDiiiIDi)")
    def columns(
        a: Pointer,
        along: int,
        b: Pointer,
        rows: int,
        inner: int,
        full: int,
        out: Pointer,
        width: int,
        spread: int,
        length: int,
        entries: Pointer,
        values: Pointer,
        count: int,
    ) -> None:
        """Add ``a.T @ b``, times the value of each entry, to every ``spread``-th row of ``out`` in its channel.

        A channel has ``length`` columns, as b has. The padding of a and of b adds zeros to whatever follows. After
        its first ``full`` rows, a.T is upper triangular.
        """
        stride, wide = spread * width, padded(length)
        for i in range(0, rows, 4):
            s0 = s1 = s2 = s3 = splat(0.0)
            first = max(i - full, 0)
            f, row = at(a, first * along + i), at(b, first * wide)
            for _ in range(first, inner):
                keep_rolled()
                u = load(row, 0)
                s0, s1 = fma(splat(f[0]), u, s0), fma(splat(f[1]), u, s1)
                s2, s3 = fma(splat(f[2]), u, s2), fma(splat(f[3]), u, s3)
                f, row = at(f, along), at(row, wide)
            for entry in range(count):
                keep_rolled()
                value, index = splat(values[entry]), at(entries, ENTRY * entry)
                target = at(out, i * stride + index[1] * width + index[3] * length)
                store(target, 0, fma(value, s0, load(target, 0)))
                store(target, stride, fma(value, s1, load(target, stride)))
                store(target, 2 * stride, fma(value, s2, load(target, 2 * stride)))
                store(target, 3 * stride, fma(value, s3, load(target, 3 * stride)))

    return columns
