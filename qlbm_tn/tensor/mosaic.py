"""Piecewise polynomials on aligned blocks of nodes, to and from the arm of an MPS.

The coordinates of a function on a block are its values at the block's Gauss points, times the roots of their weights.
They are orthonormal, and so are the maps between a block and its halves, or its even and odd nodes.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from qlbm_tn.backends.linalg import triangle
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.discrete import Rule, gauss, gram, rule
from qlbm_tn.tensor.layout import Arm


def _singly(terms: int) -> int:
    """On a block of up to this size the Gram polynomials would lose digits, so its nodes are the coordinates."""
    return max(16, terms * terms // 8)


class Mosaic:
    """The cells between ``breaks``, cut into blocks whose size is a power of two that divides their start."""

    def __init__(self, breaks: Array, terms: int) -> None:
        edges = [0]
        for start, stop in itertools.pairwise(breaks.tolist()):
            while start < stop:
                start += min(start & -start or stop << 1, 1 << (stop - start).bit_length() - 1)
                edges.append(start)
        self.terms, self.starts, self.sizes = terms, np.array(edges[:-1]), np.diff(edges)
        self.rule: Rule = rule(np.array(edges), terms, _singly(terms))
        self.blocks = np.searchsorted(self.starts, self.rule.anchors)  # of each coordinate


def _restricted(size: int, terms: int, places: Callable[[Array, int], Array]) -> Array:
    """(part, coordinate of a block of half the size, coordinate): the two parts whose nodes ``places`` gives."""
    (offsets, weights), (inner, inner_weights) = (gauss(n, terms, _singly(terms)) for n in (size, size // 2))
    if len(offsets) == size:
        return np.stack([np.eye(size)[places(inner, part).astype(int)] for part in (0, 1)])
    own = gram(size, terms, offsets) * np.sqrt(weights)[:, None] / size
    return np.stack(
        [gram(size, terms, places(inner, part)) * np.sqrt(inner_weights)[:, None] @ own.T for part in (0, 1)]
    )


@functools.cache
def _halves(size: int, terms: int) -> Array:
    return _restricted(size, terms, lambda nodes, part: nodes + part * (size // 2))


@functools.cache
def _combs(size: int, terms: int) -> Array:
    return _restricted(size, terms, lambda nodes, part: 2 * nodes + part)


class ArmPieces:
    """The functions of an arm as polynomials of ``terms`` terms on any blocks, with what those leave out.

    That remainder is measured on the arm times the matrix ``weights``.
    """

    def __init__(self, arm: Arm, weights: Array, terms: int) -> None:
        self._arm = arm
        # For blocks of each size, from one node up: (channel, coordinate, function), and a factor of the remainder.
        self._levels = [(np.eye(arm.width)[:, None], np.zeros((arm.width, 1)))]
        for level, core in enumerate(reversed(arm.cores), 1):
            (finer, remainder), halves = self._levels[-1], _halves(2**level, terms)
            both = np.tensordot(core, finer, 1).reshape(len(core), -1, arm.width)
            halves = halves.reshape(both.shape[1], -1)
            smooth = halves.T @ both
            parts = core @ remainder, (both - halves @ smooth) @ weights
            self._levels.append((smooth, triangle(np.hstack([part.reshape(len(core), -1) for part in parts]).T).T))

    def on(self, mosaic: Mosaic) -> tuple[Array, Array]:
        """(coordinate, function), and the squared remainder on each block."""
        arm, bits = self._arm, len(self._arm.cores)
        values, remainders = np.empty((len(mosaic.blocks), arm.width)), np.empty(len(mosaic.sizes))
        channels = np.broadcast_to(arm.start, (len(mosaic.sizes), len(arm.start)))
        for level in range(bits, -1, -1):
            if (here := mosaic.sizes == 2**level).any():
                smooth, remainder = self._levels[level]
                values[here[mosaic.blocks]] = np.tensordot(channels[here], smooth, 1).reshape(-1, arm.width)
                remainders[here] = ((channels[here] @ remainder) ** 2).sum(axis=1)
            if level:
                core, digits = arm.cores[bits - level], mosaic.starts[:, None] >> level - 1 & 1
                channels = np.where(digits, channels @ core[:, 1], channels @ core[:, 0])
        return values, remainders


class PiecewiseHalving:
    """The ``Halving`` of a basis that has the coordinates ``basis`` on ``mosaic``. It serves once."""

    def __init__(self, mosaic: Mosaic, basis: Array) -> None:
        self._mosaic, self._basis = mosaic, basis
        self._starts = {int(size): mosaic.starts[mosaic.sizes == size] for size in np.unique(mosaic.sizes)}

    def expanded(self, coefficients: Array) -> Array:
        """The blocks are listed by size from here on."""
        return (self._basis @ coefficients)[np.argsort(self._mosaic.sizes[self._mosaic.blocks], kind="stable")]

    def halved(self, columns: Array, bit: int) -> Array:
        rows, width, first = [], columns.shape[1], 0
        halved: dict[int, list[Array]] = {}
        for size, starts in self._starts.items():
            if size == 1:  # two single nodes become one, and a node of the padding counts as zero
                coarse, places = np.unique(starts >> 1, return_inverse=True)
                pairs, count = np.zeros((len(coarse), 2, width)), len(starts)
                pairs[places, starts & 1] = columns[:count]
            else:
                combs, coarse = _combs(size, self._mosaic.terms).swapaxes(0, 1), starts >> 1
                count = len(starts) * combs.shape[2]
                pairs = combs.reshape(-1, combs.shape[2]) @ columns[first : first + count].reshape(
                    len(starts), -1, width
                )
            rows.append(pairs.reshape(-1, 2 * width))
            halved.setdefault(max(size // 2, 1), []).append(coarse)
            first += count
        self._starts = {size: np.concatenate(parts) for size, parts in halved.items()}
        return np.concatenate(rows)
