"""Interpolating a function that can only be sampled. Its error is an estimate, never a bound.

One pass from left to right picks, at each bond, the prefixes that span the function on the suffixes of a set of
probe nodes. Nodes where the result is worst then join the probes. A feature that no sample meets is missed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlbm_tn.support.floats import Array, norm, split_scale
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.readout import values_at

MOST_RANK = 192
_SCOUTS = 2**16
_CHECKS = 2**12
_PROBES = 256
_ROUNDS = 5


class Interpolation(NamedTuple):
    state: MPS
    largest_error: float  # at the nodes that were checked
    mean_square_error: float  # its root, at fresh random nodes


def interpolate(given: Callable[[Array], Array], layout: Layout, tolerance: float) -> Interpolation:
    """Approximate the ``given`` function of (m, d) nodes to about ``tolerance`` times its root mean square."""
    random = np.random.default_rng(0)

    def function(nodes: Array) -> Array:  # the padding repeats the last node
        return given(np.minimum(nodes, np.array(layout.shape) - 1))

    def draw(count: int) -> Array:
        return random.integers(layout.shape, size=(count, len(layout.shape)))

    scouts = draw(_SCOUTS)
    seen = function(scouts)
    notable = scouts[np.argsort(-np.abs(seen - np.median(seen)))[:_CHECKS]]
    probes = np.vstack([draw(_PROBES), notable[:_PROBES], notable[:: _CHECKS // _PROBES]])
    target = tolerance * norm(seen) / math.sqrt(_SCOUTS)
    cut = tolerance / len(layout.sites)
    for _ in range(_ROUNDS):
        state = _fit(function, layout, probes, max(cut, 1e-14))
        checks = np.vstack([draw(_CHECKS), notable])
        errors = np.abs(values_at(state, layout, checks) - function(checks))
        found = Interpolation(state, float(errors.max()), norm(errors[:_CHECKS]) / math.sqrt(_CHECKS))
        if found.mean_square_error <= target or state.max_bond >= MOST_RANK:
            break
        probes = np.vstack([probes, checks[np.argsort(-errors)[:_PROBES]]])
        cut /= 4
    return found


def _fit(function: Callable[[Array], Array], layout: Layout, probes: Array, cut: float) -> MPS:
    import scipy.linalg

    suffixes = layout.digits(probes)
    unit = layout.nodes(np.eye(len(layout.sites), dtype=np.int64))  # what each site adds to a node
    prefixes = np.zeros((1, len(layout.shape)), dtype=np.int64)
    cores = []
    for site, size in enumerate(layout.sizes()):
        rows = (prefixes[:, None] + np.arange(size)[:, None] * unit[site]).reshape(-1, len(layout.shape))
        if site == len(layout.sites) - 1:
            last, exponent = split_scale(function(rows))
            cores.append(last.reshape(-1, size, 1))
            break
        suffixes[:, site] = 0
        columns = np.unique(layout.nodes(suffixes), axis=0)
        samples = function((columns[:, None] + rows).reshape(-1, len(layout.shape))).reshape(len(columns), -1)
        triangle, order = scipy.linalg.qr(split_scale(samples)[0], mode="r", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        rank = min(max(1, int(np.sum(pivots > cut * pivots[0]))), MOST_RANK)
        weights = np.zeros((len(rows), rank))
        if pivots[0]:
            weights[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        cores.append(weights.reshape(-1, size, rank))
        prefixes = rows[order[:rank]]
    return MPS(cores, exponent)
