"""The classical scheme on any lattice, with faces, obstacles and sources: collide into a buffer, then pull from it."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.backends.base import DenseStep
from qlbm_tn.backends.cpu.jit import kernel
from qlbm_tn.support.floats import Array


@kernel
def _collide(
    f: Array,
    out: Array,
    velocity: Array,
    source: Array,
    weights: Array,
    slopes: Array,
    same: float,
    cross: float,
    keep: float,
) -> None:
    """All on a flat list of nodes. An empty ``source`` is none."""
    count, nodes = f.shape
    excess, balanced = np.empty(count), np.empty(count)
    for node in range(nodes):
        phi = 0.0
        for i in range(count):
            phi += f[i, node]
        for i in range(count):
            a = weights[i]
            for axis in range(len(velocity)):
                a += slopes[i, axis] * velocity[axis, node]
            balanced[i] = a * phi
            excess[i] = f[i, node] - balanced[i]
        added = source[node] if len(source) else 0.0
        for i in range(count):
            opposite = 0 if i == 0 else i + 1 if i % 2 else i - 1
            out[i, node] = keep * (balanced[i] + same * excess[i] + cross * excess[opposite]) + weights[i] * added


@kernel
def _pull(
    collided: Array,
    f: Array,
    velocity: Array,
    solid: Array,
    shape: Array,
    moves: Array,
    weights: Array,
    slopes: Array,
    ranks: Array,
    terms: Array,
) -> tuple[float, float]:
    """``shape``, ``moves``, ``ranks`` and ``terms`` always have three axes. An empty ``solid`` is none."""
    count, nodes = f.shape
    place = np.zeros(3, np.int64)
    offsets = (moves[:, 0] * shape[1] + moves[:, 1]) * shape[2] + moves[:, 2]
    mass = squares = 0.0
    for node in range(nodes):
        inner = True
        for axis in range(3):
            inner &= ranks[axis, 0] < 0 or 0 < place[axis] < shape[axis] - 1
        phi = 0.0
        for j in range(count):
            origin, top, deciding, copied, reflected, injected = node - offsets[j], 0, 0, 1.0, 0.0, 0.0
            if not inner:
                origin = 0
                for axis in range(3):
                    at = place[axis] - moves[j, axis]
                    if not 0 <= at < shape[axis]:
                        side = 0 if at < 0 else 1
                        rank = ranks[axis, side]
                        at = at % shape[axis] if rank == 0 else place[axis]
                        if rank == 1:
                            copied *= terms[axis, side, 0]
                        if rank > top:
                            top, deciding, reflected, injected = rank, 0, 0.0, 0.0
                        if rank == top:
                            deciding += 1
                            reflected += terms[axis, side, 0]
                            injected += terms[axis, side, 1]
                    origin = origin * shape[axis] + at
            back = collided[0 if j == 0 else j + 1 if j % 2 else j - 1, node]
            if len(solid) and solid[node]:
                value = 0.0
            elif top > 1:
                if top == 2:
                    drift = 0.0
                    for axis in range(len(velocity)):
                        drift += slopes[j, axis] * velocity[axis, node]
                    reflected *= (weights[j] + drift) / (weights[j] - drift)
                value = (weights[j] * injected + reflected * back) / deciding
            elif top == 1:
                value = copied * collided[j, origin]
            elif len(solid) and solid[origin]:
                value = back
            else:
                value = collided[j, origin]
            f[j, node] = value
            phi += value
        mass += phi
        squares += phi * phi
        for axis in (2, 1, 0):
            place[axis] += 1
            if place[axis] < shape[axis]:
                break
            place[axis] = 0
    return mass, squares


class GeneralLattice:
    """See ``DenseLattice``."""

    def __init__(self, scheme: DenseStep, populations: Array, velocity: Sequence[Array]) -> None:
        self._scheme, self._f = scheme, np.array(populations, order="C").reshape(len(populations), -1)
        self._collided, self._velocity = np.empty_like(self._f), np.empty((len(scheme.shape), *scheme.shape))
        self._solid = np.zeros(0, bool) if scheme.solid is None else np.ascontiguousarray(scheme.solid).ravel()
        self._source = np.zeros(0) if scheme.source is None else np.ascontiguousarray(scheme.source).ravel()
        self._tables = scheme.tables()
        self._use(velocity)

    def _use(self, velocity: Sequence[Array]) -> None:
        for own, given in zip(self._velocity, velocity, strict=True):
            own[...] = given

    def step(self, next_velocity: Sequence[Array] | None = None) -> tuple[float, float]:
        scheme, (shape, moves, ranks, terms) = self._scheme, self._tables
        velocity = self._velocity.reshape(len(scheme.shape), -1)
        _collide(
            self._f, self._collided, velocity, self._source, scheme.weights, scheme.slopes, *scheme.mixing, scheme.keep
        )
        sums = _pull(
            self._collided, self._f, velocity, self._solid, shape, moves, scheme.weights, scheme.slopes, ranks, terms
        )
        if next_velocity is not None:
            self._use(next_velocity)
        return sums

    def populations(self) -> Array:
        return self._f.reshape(-1, *self._scheme.shape).copy()

    def close(self) -> None:
        """It holds no threads."""
