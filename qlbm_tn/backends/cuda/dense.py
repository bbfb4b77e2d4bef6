"""Launching kernels/dense.cu."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import DenseStep
from qlbm_tn.backends.cuda.loader import THREADS, Kernels
from qlbm_tn.support.floats import Array

_MOST_BLOCKS = 4096


class DeviceLattice:
    """See ``DenseLattice``."""

    def __init__(
        self, xp: Any, kernels: Kernels, scheme: DenseStep, populations: Array, velocity: Sequence[Array]
    ) -> None:
        self._xp, self._kernels, self._scheme = xp, kernels, scheme
        self._f = xp.array(populations, dtype=np.float64, order="C")
        self._collided, self._velocity = xp.empty(self._f.shape), xp.empty((len(scheme.shape), *scheme.shape))
        self._solid, self._source = (
            xp.zeros(1, kind) if given is None else xp.ascontiguousarray(xp.asarray(given), kind)
            for given, kind in ((scheme.solid, np.bool_), (scheme.source, np.float64))
        )
        shape, moves, ranks, terms = scheme.tables()
        self._table, self._terms = (
            xp.asarray(np.concatenate([shape, ranks.ravel(), moves.ravel()])),
            xp.asarray(terms),
        )
        self._numbers = xp.asarray(
            np.concatenate([scheme.weights, scheme.slopes.ravel(), scheme.mixing, [scheme.keep]])
        )
        self._sums = xp.empty((min(-(-math.prod(scheme.shape) // THREADS), _MOST_BLOCKS), 2))
        self._use(velocity)

    def _use(self, velocity: Sequence[Array]) -> None:
        for axis, given in enumerate(velocity):
            self._velocity[axis] = self._xp.asarray(given)

    def step(self, next_velocity: Sequence[Array] | None = None) -> tuple[float, float]:
        scheme, launch, blocks = self._scheme, self._kernels.launch, len(self._sums)
        count, nodes = len(scheme.weights), math.prod(scheme.shape)
        source = self._source, int(scheme.source is not None)
        sizes = count, len(scheme.shape), nodes
        launch("dense", "collide", blocks, self._f, self._collided, self._velocity, *source, self._numbers, *sizes)
        faces = self._solid, int(scheme.solid is not None), self._table, self._numbers, self._terms
        launch("dense", "pull", blocks, self._collided, self._f, self._velocity, *faces, *sizes, self._sums)
        if next_velocity is not None:
            self._use(next_velocity)
        mass, squares = self._sums.get().sum(axis=0).tolist()
        return mass, squares

    def populations(self) -> Array:
        return self._f.copy()

    def close(self) -> None:
        """CuPy's pool takes the arrays back."""
