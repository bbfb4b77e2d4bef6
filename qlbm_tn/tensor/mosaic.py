"""Polynomials on blocks of nodes: their exact sums, and the way to and from the arms of an MPS.

A polynomial on a block of nodes is written in t = (x - middle) / (size / 2), which lies in (-1, 1) and is 0 on a
block of one node. Each bit picks a half of the block, and the core re-expands the polynomial on that half.

On n integers from 0, the variable is xi = (2x - (n - 1)) / n. The polynomials that are orthonormal in the mean over
those integers are Gram's, and their zeros are the points of a Gauss rule for that sum.

The coordinates of a function on a block are its values at the block's Gauss points, times the roots of their weights.
They are orthonormal, and so are the maps between a block and its halves, or its even and odd nodes.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qlbm_tn.backends.linalg import share, split_svd, triangle
from qlbm_tn.support.floats import FACTORISATION, UNIT_ROUNDOFF, Array, allowance, norm, scale
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import Approximation, compress, orthonormalisation_allowance
from qlbm_tn.tensor.layout import Arm, Layout


class Piece(NamedTuple):
    """A polynomial on a block whose size is a power of two and divides its start."""

    start: int
    size: int
    coefficients: Array


@functools.cache
def halving_core(terms: int) -> Array:
    """(power, bit, power): substitutes t = (t' - 1) / 2 or (t' + 1) / 2. No sum of sizes grows under it."""
    core = np.zeros((terms, 2, terms))
    for power in range(terms):
        for lower in range(power + 1):
            weight = math.comb(power, lower) / 2**power
            core[power, :, lower] = (-1) ** (power - lower) * weight, weight
    core.flags.writeable = False
    return core


def piecewise_arm(pieces: Sequence[Piece], bits: int, tolerance: float = 0.0) -> tuple[Arm, float]:
    """The function that equals each of the disjoint ``pieces`` on its block, and is zero elsewhere.

    A bond has a channel for each power of t, then one for each block that is still to be divided. High powers
    fade as blocks shrink, and are dropped while that changes no value by more than ``tolerance`` in all.
    Returns the arm, whose open bond has one channel, and the bound on what was dropped.
    """
    pieces = [piece for piece in pieces if piece.coefficients.any()]
    terms = max((len(piece.coefficients) for piece in pieces), default=1)
    arriving: dict[int, dict[int, Array]] = defaultdict(dict)
    for start, size, coefficients in pieces:
        arriving[size][start // size] = np.pad(coefficients, (0, terms - len(coefficients)))

    cores: list[Array] = []
    blocks: list[int] = []
    sizes = np.zeros(terms)  # a bound on each coefficient, over all blocks of the level
    dropped, kept = 0.0, 0
    for level in range(bits + 1):
        size = 2 ** (bits - level)
        divided = sorted({piece.start // size for piece in pieces if piece.size < size})
        sizes = np.max([sizes @ halving_core(terms)[:, 1], *np.abs([*arriving[size].values()])], axis=0)
        tails = np.append(np.cumsum(sizes[::-1])[::-1], 0.0)
        powers = 1 if size == 1 else max(1, int(np.argmax(tails <= tolerance / (bits + 1))))
        dropped += float(tails[powers]) if size > 1 else 0.0
        sizes[powers:] = 0.0

        rows = {0: np.zeros(powers + len(divided))} if level == 0 else {}
        for block, coefficients in arriving[size].items():
            rows[block] = np.pad(coefficients[:powers], (0, len(divided)))
        for channel, block in enumerate(divided):
            rows[block] = np.eye(1, powers + len(divided), powers + channel)[0]
        if level == 0:
            first = rows[0]
        else:
            core = np.zeros((kept + len(blocks), 2, powers + len(divided)))
            core[:kept, :, :powers] = halving_core(terms)[:kept, :, :powers]
            for block, row in rows.items():
                core[kept + blocks.index(block // 2), block % 2] = row
            cores.append(core)
        blocks, kept = divided, powers
    return Arm(first, cores), dropped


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


def orthonormal(arm: Arm) -> tuple[Arm, Array]:
    """An arm whose channels are orthonormal functions, and the matrix that restores the given ones."""
    cores, carry = [], arm.start[None]
    for core in arm.cores:
        joined = np.tensordot(carry, core, 1)
        basis, carry = np.linalg.qr(joined.reshape(-1, core.shape[2]))
        cores.append(basis.reshape(len(joined), 2, -1))
    return Arm(np.ones(1), cores), carry


class Separated(NamedTuple):
    """A real scalar field that is not zero, over its norm, to within ``rounding``."""

    arms: list[Arm]
    centre: Array
    rounding: float

    @staticmethod
    def of(state: MPS, layout: Layout) -> "Separated":
        given, centre = layout.split(state.to_host().left_orthonormal())
        arms = []
        for axis, arm in enumerate(given):
            functions, carry = orthonormal(arm)
            arms.append(functions)
            centre = np.moveaxis(np.tensordot(carry, centre, (1, axis)), 0, axis)
        rounding = orthonormalisation_allowance(state) * (2 + math.sqrt(state.max_bond))
        return Separated(arms, centre[..., 0] / norm(centre), rounding)


class Halving(Protocol):
    """Functions on an axis, in orthonormal coordinates, from which the bits of a node are peeled off, finest first.

    Each step keeps norms, so every cut has orthonormal environments although the fine grid is never formed.
    """

    def expanded(self, coefficients: Array) -> Array:
        """(coordinate, function), from the coefficients of the functions in the axis's basis."""

    def halved(self, columns: Array, bit: int) -> Array:
        """The columns on the even nodes beside those on the odd nodes, once all finer bits are gone."""


def joined(tensor: Array, halvings: Sequence[Halving], layout: Layout, tolerance: float) -> Approximation:
    """The MPS of the coefficients ``tensor[x, y, z, centre]``, within about the absolute ``tolerance``."""
    exponent = math.frexp(norm(tensor))[1]
    tensor, arms, error = scale(tensor, -exponent), [], 0.0
    each = min(math.ldexp(tolerance, min(-exponent, 900)), 1.0) / (len(halvings) + 3 * (len(halvings) == 3))
    for axis, (halving, bits) in enumerate(zip(halvings, layout.bits, strict=True)):
        moved = np.moveaxis(tensor, axis, 0)
        arm, rest, lost = _arm(moved.reshape(len(moved), -1), halving, bits, each)
        tensor = np.moveaxis(rest.reshape(-1, *moved.shape[1:]), 0, axis)
        arms.append(arm)
        error += lost
    state = MPS(layout.assemble(arms, tensor), exponent)
    if len(arms) < 3:
        return Approximation(state, math.ldexp(error, exponent))
    state, dropped = compress(state, 3 * each / (norm(tensor) or 1.0))  # the bonds of y are products of two ranks
    return Approximation(state, math.ldexp(error, exponent) + dropped)


def _arm(coefficients: Array, halving: Halving, bits: int, tolerance: float) -> tuple[Arm, Array, float]:
    """Columns of coefficients as an orthonormal arm of ``bits`` bits times a matrix, and the error."""
    weight, dropped, rounding = float(np.linalg.norm(coefficients)), 0.0, 0.0

    def cut(matrix: Array, cuts_left: int) -> tuple[Array, Array]:
        nonlocal dropped, rounding
        limit = max(share(tolerance, dropped, cuts_left), 8 * UNIT_ROUNDOFF * weight)
        basis, rest, lost = split_svd(matrix.T, limit)
        dropped = math.hypot(dropped, lost)
        rounding += FACTORISATION * allowance(sum(matrix.shape)) * weight
        return rest.T, basis.T

    left, columns = cut(coefficients, bits + 1)
    left, cores = halving.expanded(left), []
    for bit in range(bits):
        left, core = cut(halving.halved(left, bit), bits - bit)
        cores.append(core.reshape(len(core), 2, -1))
    arm, carry = orthonormal(Arm(left[0], cores[::-1]))
    return arm, carry @ columns, dropped + 1.25 * rounding


def _singly(terms: int) -> int:
    """On a block of up to this size the Gram polynomials would lose digits, so its nodes are the coordinates."""
    return max(16, terms * terms // 8)


def aligned_blocks(start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The start and the size of each of the fewest blocks, as in ``Piece``, that make up these nodes."""
    while start < stop:
        yield start, (size := min(start & -start or stop << 1, 1 << (stop - start).bit_length() - 1))
        start += size


class Mosaic:
    """The cells between ``breaks``, cut into blocks whose size is a power of two that divides their start."""

    def __init__(self, breaks: Array, terms: int) -> None:
        cells = itertools.pairwise(breaks.tolist())
        edges = [0, *(start + size for cell in cells for start, size in aligned_blocks(*cell))]
        self.terms, self.starts, self.sizes = terms, np.array(edges[:-1]), np.diff(edges)
        self.rule: Rule = rule(np.array(edges), terms, _singly(terms))
        self.blocks = np.searchsorted(self.starts, self.rule.anchors)  # of each coordinate


def _restricted(size: int, terms: int, places: Callable[[Array, int], Array]) -> Array:
    """(part, coordinate of a block of half the size, coordinate): the two parts whose nodes ``places`` gives."""
    (offsets, weights), (inner, inner_weights) = (gauss(n, terms, _singly(terms)) for n in (size, size // 2))
    if len(offsets) == size:
        return np.stack([np.eye(size)[places(inner, part).astype(int)] for part in (0, 1)])
    own = gram(size, terms, offsets) * np.sqrt(weights)[:, None] / size
    roots = np.sqrt(inner_weights)[:, None]
    return np.stack([gram(size, terms, places(inner, part)) * roots @ own.T for part in (0, 1)])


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
                blocks = columns[first : first + count].reshape(len(starts), -1, width)
                pairs = combs.reshape(-1, combs.shape[2]) @ blocks
            rows.append(pairs.reshape(-1, 2 * width))
            halved.setdefault(max(size // 2, 1), []).append(coarse)
            first += count
        self._starts = {size: np.concatenate(parts) for size, parts in halved.items()}
        return np.concatenate(rows)
