"""The paper's classical scheme, fused: one pass over memory streams, sums and collides.

The buffers hold populations after collision. A step pulls them from the neighbours, which gives f and
phi of the new time, and collides at once.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from qlbm_tn.backends.base import DenseStep
from qlbm_tn.backends.blas import allowed_threads
from qlbm_tn.backends.cpu.jit import kernel, unsigned
from qlbm_tn.support.floats import Array

# Below this many nodes for each thread, handing work over costs more than it saves.
_NODES_PER_THREAD = 2**16


@kernel
def _step_line(
    old: Array, new: Array, drift: Array, weights: Array, omega: float, start: int, stop: int
) -> tuple[float, float]:
    """D1Q3 on nodes ``start`` to ``stop``. Index 0 and the last are ghosts of the far ends."""
    rest, moving, one = weights[0], weights[1], unsigned(1)
    uniform = len(drift) == 1
    mass = squares = 0.0
    for x in range(unsigned(start + 1), unsigned(stop + 1)):
        f0, f1, f2 = old[0, x], old[1, x - one], old[2, x + one]
        phi = f0 + f1 + f2
        relaxed = (1.0 - omega) * phi
        d = drift[0] if uniform else drift[x - one]
        new[0, x] = omega * f0 + rest * relaxed
        new[1, x] = omega * f1 + (moving + d) * relaxed
        new[2, x] = omega * f2 + (moving - d) * relaxed
        mass += phi
        squares += phi * phi
    return mass, squares


@kernel
def _step_plane(
    old: Array,
    new: Array,
    drift_x: Array,
    drift_y: Array,
    weights: Array,
    omega: float,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """D2Q5 on rows ``start`` to ``stop``. Each row has a ghost at either end; a drift has one row or all."""
    rest, moving, one = weights[0], weights[1], unsigned(1)
    rows, length = old.shape[1], old.shape[2] - 2
    phi = np.empty(length)
    mass = squares = 0.0
    for x in range(start, stop):
        f0, f1, f2 = old[0, x], old[1, (x - 1) % rows], old[2, (x + 1) % rows]
        f3, f4 = old[3, x], old[4, x]
        dx, dy = drift_x[x % len(drift_x)], drift_y[x % len(drift_y)]
        g0, g1, g2, g3, g4 = new[0, x], new[1, x], new[2, x], new[3, x], new[4, x]
        # Short loops over a row that stays in cache vectorise; one loop over twelve arrays does not.
        for y in range(unsigned(length)):
            total = f0[y + one] + f1[y + one] + f2[y + one] + f3[y] + f4[y + one + one]
            mass += total
            squares += total * total
            phi[y] = (1.0 - omega) * total
        for y in range(unsigned(length)):
            g0[y + one] = omega * f0[y + one] + rest * phi[y]
        for y in range(unsigned(length)):
            g1[y + one] = omega * f1[y + one] + (moving + dx[y]) * phi[y]
            g2[y + one] = omega * f2[y + one] + (moving - dx[y]) * phi[y]
        for y in range(unsigned(length)):
            g3[y + one] = omega * f3[y] + (moving + dy[y]) * phi[y]
            g4[y + one] = omega * f4[y + one + one] + (moving - dy[y]) * phi[y]
        g3[0] = g3[length]
        g4[length + 1] = g4[1]
    return mass, squares


class CompiledLattice:
    """See ``DenseLattice``. Slabs along x go to threads, which the kernels let run side by side."""

    def __init__(self, scheme: DenseStep, populations: Array, velocity: Sequence[Array]) -> None:
        self._weights, self._omega, self._slope = scheme.weights, scheme.mixing[0], scheme.slopes[1, 0]
        self._shape = scheme.shape
        self._start: Array | None = populations
        self._use(velocity)
        self._current = np.empty((len(populations), *scheme.shape[:-1], scheme.shape[-1] + 2))
        self._previous = np.empty_like(self._current)
        phi = populations.sum(axis=0)
        for direction, f in enumerate(populations):
            drift = scheme.moves[direction].sum() * self._drift[(direction - 1) // 2]
            self._current[direction, ..., 1:-1] = (
                self._omega * f + (1 - self._omega) * (self._weights[direction] + drift) * phi
            )
        self._wrap()
        self._kernel = _step_line if phi.ndim == 1 else _step_plane
        threads = max(1, min(allowed_threads(), phi.size // _NODES_PER_THREAD, len(phi)))
        self._slabs = list(pairwise(len(phi) * k // threads for k in range(threads + 1)))
        self._pool = ThreadPoolExecutor(max(1, threads - 1))

    def _use(self, velocity: Sequence[Array]) -> None:
        self._drift = [
            np.array(np.broadcast_to(self._slope * u, (len(u), *self._shape[1:])), order="C") for u in velocity
        ]

    def _wrap(self) -> None:
        self._current[-2, ..., 0] = self._current[-2, ..., -2]
        self._current[-1, ..., -1] = self._current[-1, ..., 1]

    def step(self, next_velocity: Sequence[Array] | None = None) -> tuple[float, float]:
        if next_velocity is not None:
            self._use(next_velocity)
        self._current, self._previous = self._previous, self._current
        arguments = (self._previous, self._current, *self._drift, self._weights, self._omega)
        others = [self._pool.submit(self._kernel, *arguments, *slab) for slab in self._slabs[1:]]
        parts = [self._kernel(*arguments, *self._slabs[0]), *(other.result() for other in others)]
        if self._kernel is _step_line:
            self._wrap()
        self._start = None
        return sum(part[0] for part in parts), sum(part[1] for part in parts)

    def populations(self) -> Array:
        if self._start is not None:
            return self._start.copy()
        result = self._previous[..., 1:-1].copy()
        for direction in range(1, len(result)):
            result[direction] = np.roll(result[direction], 1 if direction % 2 else -1, (direction - 1) // 2)
        return result

    def close(self) -> None:
        self._pool.shutdown()
