"""The sweep's share of the rate at which this machine multiplies large matrices, both on one thread."""

import functools
from collections.abc import Iterator

import numpy as np

import qlbm_tn as qt
from common import Row, hill, interleaved_seconds
from qlbm_tn.backends import blas
from qlbm_tn.backends.cpu import CpuBackend
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.tensor.product import DeviceState, Multiplier


def _householder(rows: int, columns: int, steps: int) -> float:
    return sum(4.0 * (rows - step) * (columns - step) for step in range(steps))


def operations(operator: qt.MPO, state: qt.MPS, product: qt.MPS) -> float:
    """Of the textbook products and reflections of a sweep. Padding, pivots and applying the MPO are left out."""
    total, rank = 0.0, 1  # the rows of the triangular factor on the right
    for w, old, new in reversed(list(zip(operator.cores, state.cores, product.cores, strict=True))):
        (left, size, right), (kept_left, _, kept) = old.shape, new.shape
        columns, far_columns, rows = w.shape[0] * left, w.shape[-1] * right, kept_left * size
        triangle, next_rank = rank * far_columns - rank * (rank - 1) / 2, min(size * rank, columns)
        total += 2 * triangle * size * left + _householder(size * rank, columns, next_rank)
        total += 2 * rows * (columns * right + triangle + far_columns * kept)
        total += _householder(rows, rank, min(kept, rank)) + _householder(rows, kept, kept)
        rank = next_rank
    return total


def share() -> Iterator[Row]:
    """On a random operator without zeros, of the shape of a uniform step. The step itself gains from its zeros."""
    backend, problem, random = CpuBackend(paired_from=np.inf), hill(16, "uniform", 1), np.random.default_rng(0)
    step, square = Flow.load(problem, 1e-12).step(problem)[0], random.random((768, 768))
    full = qt.MPO(random.standard_normal(core.shape) for core in step.cores)
    for bond in (10, 32, 64, 128):
        bonds = [1, *[bond] * (len(step.cores) - 1), 1]
        cores = (random.standard_normal((bonds[k], w.shape[2], bonds[k + 1])) for k, w in enumerate(step.cores))
        state = DeviceState.load(backend, qt.MPS(cores).right_orthonormal())
        calls = {
            name: functools.partial(backend.sweep, Multiplier(operator).loaded(state)[0], state.handle, 0.0, bond)
            for name, operator in (("full", full), ("step", step))
        }
        work = operations(full, state.to_mps(), qt.MPS(backend.cores(calls["full"]().state)))
        with blas.one_thread():
            seconds = interleaved_seconds({**calls, "matmul": lambda: square @ square})
        rate = 2 * len(square) ** 3 / seconds["matmul"]
        row = {"bond": bond, "matmul_gflops": rate / 1e9, "ratio": work / seconds["full"] / rate}
        yield row | {"gain_from_zeros": seconds["full"] / seconds["step"]}
