"""Searching a grid that is too large to visit for the largest value of a field."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from qlbm_tn.problem.sources import probes
from qlbm_tn.support.floats import Array

_CLIMBERS, _ROUNDS = 32, 3


def highest(values_at: Callable[[Array], Array], shape: Sequence[int], seeds: Array) -> float:
    """The best of some even nodes and of the ``seeds`` climb to a peak, by steps that halve."""
    even = np.stack(np.broadcast_arrays(*probes(shape)), axis=-1).reshape(-1, len(shape))
    nodes = np.concatenate([group[np.argsort(values_at(group))[-_CLIMBERS:]] for group in (even, seeds)])
    moves, last = np.array([*itertools.product((0, -1, 1), repeat=len(shape))]), np.array(shape) - 1
    for _, bit in itertools.product(range(_ROUNDS), reversed(range(max(shape).bit_length()))):
        near = (nodes[:, None] + (moves << bit)).clip(0, last)
        values = values_at(near.reshape(-1, len(shape))).reshape(len(nodes), -1)
        nodes = near[np.arange(len(nodes)), values.argmax(axis=1)]
    return float(values.max())
