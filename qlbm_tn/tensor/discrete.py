"""Exact sums of polynomials over consecutive integers, however many there are.

On n integers from 0, the variable is xi = (2x - (n - 1)) / n. The polynomials that are orthonormal in the mean over
those integers are Gram's, and their zeros are the points of a Gauss rule for that sum.
"""

import functools
from typing import NamedTuple

import numpy as np

from qlbm_tn.support.floats import Array


class Rule(NamedTuple):
    """Points at ``anchors + offsets``, whose weights are ``roots`` squared.

    An anchor is the first node of the point's cell. Keeping it apart holds a point precisely on an axis of 2^40 nodes.
    """

    anchors: Array
    offsets: Array
    roots: Array


def _couplings(count: int, terms: int) -> Array:
    """The off-diagonal of the Jacobi matrix."""
    k = np.arange(1.0, terms)
    return k * np.sqrt((1 - (k / count) ** 2) / (4 * k * k - 1))


def gram(count: int, terms: int, offsets: Array) -> Array:
    """(point, degree): the first ``terms`` Gram polynomials of ``count`` integers."""
    xi, couplings = (2 * np.asarray(offsets, float) + 1) / count - 1, [0.0, *_couplings(count, terms)]
    values = [0 * xi, 0 * xi + 1]
    for degree in range(1, terms):
        values.append((xi * values[-1] - couplings[degree - 1] * values[-2]) / couplings[degree])
    return np.stack(values[1:], axis=-1)


def gram_difference(count: int, terms: int) -> Array:
    """The matrix that takes the Gram coefficients of p(x) to those of p(x + 1) - p(x), formed without cancellation."""
    couplings, spacing = _couplings(count, terms), 2 / count
    moved = np.diag(couplings, 1) + np.diag(couplings, -1) + spacing * np.eye(terms)
    columns = [np.zeros(terms)] * 2
    for degree, (before, after) in enumerate(zip([0.0, *couplings], couplings, strict=False)):
        columns.append((moved @ columns[-1] + spacing * np.eye(terms)[degree] - before * columns[-2]) / after)
    return np.stack(columns[1:], axis=-1)


@functools.lru_cache(maxsize=4096)
def gauss(count: int, points: int, singly: int = 0) -> tuple[Array, Array]:
    """Offsets and weights that sum a polynomial of degree below 2 ``points`` exactly.

    They are the integers themselves if there are few, or no more than ``singly``.
    """
    if count <= max(singly, 3 * points // 2):
        return np.arange(float(count)), np.ones(count)
    xi, vectors = np.linalg.eigh(np.diag(_couplings(count, points), -1))
    return (xi * count + count - 1) / 2, count * vectors[0] ** 2


def rule(breaks: Array, points: int, singly: int = 0) -> Rule:
    """The ``gauss`` rules of the cells between ``breaks``, end to end."""
    sizes, which = np.unique(np.diff(breaks), return_inverse=True)
    rules = [gauss(int(size), points, singly) for size in sizes]
    table = np.zeros((2, len(rules), max(len(weights) for _, weights in rules)))
    for row, pair in enumerate(rules):
        table[:, row, : len(pair[0])] = pair
    offsets, weights = table[:, which]
    used = weights > 0
    return Rule(breaks[np.nonzero(used)[0]], offsets[used], np.sqrt(weights[used]))


@functools.lru_cache(maxsize=1024)
def running_sum(count: int, points: int) -> Array:
    """The matrix that takes a polynomial at the points of ``gauss`` to its sum from 0 up to and with each point."""
    offsets, weights = gauss(count, points)
    if len(offsets) == count:
        return np.tri(count)
    values = gram(count, points + 1, np.append(offsets, 0.0))
    coefficients = values[:-1, :-1].T * weights / count
    sums = np.linalg.solve(gram_difference(count, points + 1)[:-1, 1:], coefficients)
    return (values[:-1, 1:] - values[-1, 1:]) @ sums + np.eye(points)
