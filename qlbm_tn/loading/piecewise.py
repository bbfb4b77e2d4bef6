"""A function of one coordinate as piecewise Taylor polynomials, with a proved error.

The axis is halved wherever the remainder, enclosed over the whole block, is too large. Every node lies in a
block that was enclosed, so a hill five nodes wide cannot hide on an axis of 2^40.
"""

import math
from typing import NamedTuple

import numpy as np
from flint import arb

from qlbm_tn.expression.enclosure import enclose, exact, magnitude, span, taylor, value_at
from qlbm_tn.expression.evaluation import NEGLIGIBLE
from qlbm_tn.expression.tree import Node
from qlbm_tn.loading.bounded import BoundedField, Norms
from qlbm_tn.support.floats import UNIT_ROUNDOFF, allowance
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.polynomials import Piece, piecewise_arm

_DEGREE = 24
_MOST_BLOCKS = 1024


class NotFiniteError(Exception):
    """The function is NaN or infinite at the coordinate ``args[0]``."""


class _Block(NamedTuple):
    piece: Piece
    error: float  # at any node of the block
    floor: float  # no true value is smaller in size than this


def _fit(tree: Node, start: int, size: int) -> _Block:
    ball = span(start, start + size - 1)
    values = enclose(tree, [ball]) if size > 1 else value_at(tree, [start])
    coefficients, error = [values], 0.0
    if magnitude(values) == math.inf:
        error = math.inf
        if magnitude(value_at(tree, [start])) == math.inf:
            raise NotFiniteError(start)
    if size > 1 and magnitude(values.rad()) > 0 and (over := taylor(tree, ball, size / 2, _DEGREE + 2)):
        remainder, count = min((magnitude(term), count) for count, term in enumerate(over) if count)
        if remainder < magnitude(values.rad()):
            around = taylor(tree, arb(start + (size - 1) / 2), size / 2, count)
            if around:
                coefficients, error = around, remainder
    rounded = np.array([float(term) for term in coefficients])
    if error == math.inf or not np.isfinite(rounded).all():
        return _Block(Piece(start, size, np.zeros(1)), math.inf, 0.0)
    error += sum(magnitude(term.rad()) for term in coefficients)
    floor = abs(float(rounded[0])) - sum(map(abs, rounded[1:].tolist())) - error
    return _Block(Piece(start, size, rounded), error, max(floor, 0.0))


def piecewise_field(tree: Node, length: int, tolerance: float | None) -> BoundedField | None:
    """The ``taylor_blocks`` as an MPS."""
    blocks = taylor_blocks(tree, length, tolerance)
    return _assemble(blocks, length, (tolerance or 0.0) / 2) if blocks else None


@exact()
def taylor_blocks(tree: Node, length: int, tolerance: float | None, most: int = _MOST_BLOCKS) -> list[_Block] | None:
    """Within the absolute ``tolerance`` at every node or, given None, to rounding in the 2-norm.

    Returns None if that takes more than ``most`` blocks.
    """
    sizes = [1 << bit for bit in reversed(range(length.bit_length())) if length >> bit & 1]
    blocks = [_fit(tree, length & -2 * size, size) for size in sizes]
    while True:
        if tolerance is None:
            errors = [block.error * math.sqrt(block.piece.size) for block in blocks]
            allowed = UNIT_ROUNDOFF * math.hypot(*(b.floor * math.sqrt(b.piece.size) for b in blocks))
            allowed /= math.sqrt(len(blocks))
        else:
            errors = [block.error for block in blocks]
            allowed = max(tolerance / 2, UNIT_ROUNDOFF * max(block.floor for block in blocks))
        # A single node cannot be halved, so its error stands.
        errors = [
            error * (block.piece.size > 1 or error == math.inf) for block, error in zip(blocks, errors, strict=True)
        ]
        if max(errors) <= max(allowed, NEGLIGIBLE):
            return blocks
        # Until the bulk of the function is found its size is unknown, so only the worst blocks are halved.
        worst = max(errors) * 1e-6
        refined = []
        for block, error in zip(blocks, errors, strict=True):
            start, half = block.piece.start, block.piece.size // 2
            split = error > allowed and error >= worst
            refined += [_fit(tree, start, half), _fit(tree, start + half, half)] if split else [block]
        blocks = refined
        if len(blocks) > most:
            return None


def _assemble(blocks: list[_Block], length: int, tolerance: float) -> BoundedField:
    layout = Layout((length,))
    sizes = [float(np.abs(block.piece.coefficients).sum()) for block in blocks]

    def norms(values: list[float]) -> Norms:
        weighted = (value * math.sqrt(block.piece.size) for value, block in zip(values, blocks, strict=True))
        return Norms(max(values), math.hypot(*weighted))

    arm, dropped = piecewise_arm([block.piece for block in blocks], layout.bits[0], tolerance)
    error = norms([block.error + allowance(_DEGREE) * size for block, size in zip(blocks, sizes, strict=True)])
    state = MPS(layout.assemble([arm], np.ones((1, 1))))
    return BoundedField(state, layout, norms(sizes), error.plus(Norms.everywhere(dropped, layout)))
