"""Launching kernels/dense.cu."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import MOST_RUNS, DenseStep
from qlbm_tn.backends.cuda.loader import Kernels, blocks_for
from qlbm_tn.support.floats import Array


class DeviceKernel:
    """See ``DenseKernel``."""

    def __init__(self, xp: Any, kernels: Kernels, step: DenseStep) -> None:
        assert not step.transposed
        self._xp, self._kernels, self._step = xp, kernels, step
        self.buffers = xp.zeros(step.buffer_size), xp.zeros(step.buffer_size)
        self._links = xp.asarray(step.targets), xp.asarray(step.origins), step.gains, step.amounts, len(step.targets)
        self._tables = [*map(xp.asarray, (step.offsets, step.fluid, step.numbers, step.lines))]
        self._sums, self._runs = xp.empty((MOST_RUNS, blocks_for(len(step.fluid)), 3)), 0
        self._factors: tuple[list[float] | None, Array] = None, self._sums

    def run(self, old: int, factors: Sequence[float], linked: bool) -> None:
        step, launch, before, after = self._step, self._kernels.launch, self.buffers[old], self.buffers[1 - old]
        if self._factors[0] != list(factors):
            self._factors = list(factors), self._xp.asarray(np.array(factors, float))
        if linked and len(step.targets):
            launch("dense", "follow_links", blocks_for(len(step.targets)), before, *self._links)
        sizes = len(step.weights), len(step.fluid), step.stride, len(step.lines)
        arrays = before, after, *self._tables, step.fields, self._factors[1], self._sums[self._runs]
        launch("dense", "stream_and_collide", self._sums.shape[1], *arrays, *sizes)
        self._runs += 1

    def sums(self) -> Array:
        runs, self._runs = self._runs, 0
        return self._sums[:runs].sum(axis=1).get()

    def close(self) -> None:
        """It holds no threads."""
