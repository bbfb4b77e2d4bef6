"""Polynomials as arms.

A polynomial on a block of nodes is written in t = (x - middle) / (size / 2), which lies in (-1, 1) and is 0 on a
block of one node. Each bit picks a half of the block, and the core re-expands the polynomial on that half.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.layout import Arm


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
