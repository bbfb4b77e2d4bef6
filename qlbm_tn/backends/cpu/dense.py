"""Calling the fused dense kernel, on a run of cells for each thread."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from qlbm_tn.backends.base import MOST_RUNS, DenseStep
from qlbm_tn.backends.blas import allowed_threads
from qlbm_tn.backends.cpu import native
from qlbm_tn.support.floats import Array

# The cells whose links and lines are worked out together.
BLOCK = 128
# Below this many cells for each thread, handing work over costs more than it saves.
_CELLS_PER_THREAD = 2**16
# A buffer of more values than this will have left the caches by the next step.
_CACHED_VALUES = 2**21


def _aligned_zeros(size: int) -> Array:
    raw = np.zeros(size + 8)
    return raw[-raw.ctypes.data % 64 // 8 :][:size]


class ThreadedKernel:
    """See ``DenseKernel``."""

    def __init__(self, step: DenseStep) -> None:
        cells, blocks = len(step.fluid), -(-len(step.fluid) // BLOCK)
        large = step.buffer_size > _CACHED_VALUES
        constants = len(step.weights) // 2, step.slopes.shape[1], int(step.transposed), int(large)
        self._kernel = native.load("dense_compiled", "dense_step", "DDiDiiiIBDiDiIDIIIDD", *constants)
        self.buffers = _aligned_zeros(step.buffer_size), _aligned_zeros(step.buffer_size)
        threads = max(1, min(allowed_threads(), cells // _CELLS_PER_THREAD))
        self._parts = list(pairwise(min(BLOCK * (blocks * k // threads), cells) for k in range(threads + 1)))
        self._pool = ThreadPoolExecutor(max(1, threads - 1))
        self._factors, self._sums, self._runs = np.zeros(len(step.lines)), np.zeros((MOST_RUNS, threads, 3)), 0
        link_starts = np.searchsorted(step.owners, BLOCK * np.arange(blocks + 1))
        # The kernel only gets addresses, so the arrays must be held here.
        self._held: list[Any] = [
            *(step.stride, step.offsets, step.fluid, step.numbers, len(step.lines), step.fields, cells, step.lines),
            *(self._factors, link_starts, step.targets, step.origins, step.gains, step.amounts),
        ]
        self._arguments = [item if isinstance(item, int) else item.ctypes.data for item in self._held]
        self._addresses = [array.ctypes.data for array in (*self.buffers, self._sums)]

    def _run_part(self, part: int, old: int, linked: bool) -> None:
        sums = self._addresses[2] + 24 * (self._runs * len(self._parts) + part)
        self._kernel(self._addresses[old], self._addresses[1 - old], linked, sums, *self._parts[part], *self._arguments)

    def run(self, old: int, factors: Sequence[float], linked: bool) -> None:
        assert self._runs < MOST_RUNS
        self._factors[:] = factors
        others = [self._pool.submit(self._run_part, part, old, linked) for part in range(1, len(self._parts))]
        self._run_part(0, old, linked)
        for other in others:
            other.result()
        self._runs += 1

    def sums(self) -> Array:
        runs, self._runs = self._runs, 0
        return self._sums[:runs].sum(axis=1)

    def close(self) -> None:
        self._pool.shutdown()
