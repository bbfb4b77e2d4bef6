"""A scalar field as an MPS with bounds on its error: their arithmetic, closed forms, and piecewise polynomials.

The axis is halved wherever the remainder, enclosed over the whole block, is too large. Every node lies in a
block that was enclosed, so a hill five nodes wide cannot hide on an axis of 2^40.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import arb

from qlbm_tn.expression.enclosure import enclose, exact, magnitude, span, taylor, value_at
from qlbm_tn.expression.evaluation import NEGLIGIBLE
from qlbm_tn.expression.series import TURN, Series, phase
from qlbm_tn.expression.tree import Node
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.layout import Arm, Layout
from qlbm_tn.tensor.mosaic import Piece, piecewise_arm

_DEGREE = 24
_MOST_BLOCKS = 1024


class Norms(NamedTuple):
    """A pair of bounds. Initial fields need the 2-norm, and coefficients of operators the largest entry."""

    largest: float
    two: float

    def plus(self, other: "Norms") -> "Norms":
        return Norms(self.largest + other.largest, self.two + other.two)

    def scaled(self, factor: float) -> "Norms":
        return Norms(self.largest * factor, self.two * factor)

    def pointwise(self, other: "Norms") -> "Norms":
        return Norms(self.largest * other.largest, min(self.two * other.largest, self.largest * other.two))

    def outer(self, other: "Norms") -> "Norms":
        return Norms(self.largest * other.largest, self.two * other.two)

    @staticmethod
    def everywhere(largest: float, layout: Layout) -> "Norms":
        return Norms(largest, largest * math.sqrt(math.prod(layout.padded)))


@dataclass(frozen=True)
class BoundedField:
    """``size`` bounds the state, counting terms that cancel, and ``error`` its distance from the true field.

    Scalars go into the centre core, so that equal arms stay equal bit for bit and ``simplify`` can merge them.
    """

    state: MPS
    layout: Layout
    size: Norms
    error: Norms
    proved: bool = True

    def __add__(self, other: "BoundedField") -> "BoundedField":
        size, error = self.size.plus(other.size), self.error.plus(other.error)
        return BoundedField(self.state + other.state, self.layout, size, error, self.proved and other.proved)

    def __mul__(self, other: "BoundedField") -> "BoundedField":
        error = self.error.pointwise(other.size.plus(other.error)).plus(self.size.pointwise(other.error))
        size = self.size.pointwise(other.size)
        state = MPO.diagonal(self.state) @ other.state
        rounding = size.scaled(len(state) * UNIT_ROUNDOFF)
        return BoundedField(state, self.layout, size, error.plus(rounding), self.proved and other.proved)

    def scaled(self, factor: float) -> "BoundedField":
        state = self.state.map_site(self.layout.centre, np.array([[factor]]))
        error = self.error.plus(self.size.scaled(2 * UNIT_ROUNDOFF)).scaled(abs(factor))
        return BoundedField(state, self.layout, self.size.scaled(abs(factor)), error, self.proved)

    @staticmethod
    def outer(factors: Sequence["BoundedField"], layout: Layout) -> "BoundedField":
        """The product of one field on a line for each axis."""
        size, error = Norms(1.0, 1.0), Norms(0.0, 0.0)
        for factor in factors:
            error = error.outer(factor.size.plus(factor.error)).plus(size.outer(factor.error))
            size = size.outer(factor.size)
        parts = [factor.layout.split(factor.state) for factor in factors]
        centre = functools.reduce(np.multiply.outer, [middle[:, 0] for _, middle in parts])
        cores = layout.assemble([arms[0] for arms, _ in parts], centre[..., None])
        state = MPS(cores, sum(factor.state.exponent for factor in factors))
        error = error.plus(size.scaled(UNIT_ROUNDOFF))
        return BoundedField(state, layout, size, error, all(factor.proved for factor in factors))


def _wave_arm(frequency: int, terms: int, bits: int) -> Arm:
    """Open channels (power, cos or sin) for t^power times the wave. A constant wave has no sine."""
    binomials = np.array([[math.comb(q, p) for q in range(terms)] for p in range(terms)], dtype=float)
    gaps = np.maximum(np.arange(terms) - np.arange(terms)[:, None], 0)
    cores = []
    for level in range(bits):
        # Each bit moves t by 2^-(level + 1), down or up.
        powers = np.stack([binomials * (sign * 0.5 ** (level + 1)) ** gaps for sign in (-1, 1)], axis=1)
        turn = complex(phase(frequency << (bits - 1 - level)))
        rotations = np.array([np.eye(2), [[turn.real, turn.imag], [-turn.imag, turn.real]]])
        rotations = rotations if frequency else rotations[:, :1, :1]
        core = np.einsum("pbq,bcs->pcbqs", powers, rotations)
        cores.append(core.reshape(terms * rotations.shape[1], 2, -1))
    return Arm(np.eye(1, terms * (2 if frequency else 1))[0], cores)


def series_field(series: Series, layout: Layout) -> BoundedField:
    """Each axis gets one block of channels for each frequency, shared by all the terms that have it."""
    terms = series.terms or {((0, 0),) * len(layout.shape): 0.0}
    arms: list[Arm] = []
    vectors: list[dict[tuple[int, int], Array]] = []
    for axis, bits in enumerate(layout.bits):
        arm, lookup = _axis_basis(sorted({key[axis] for key in terms}), bits)
        arms.append(arm)
        vectors.append(lookup)
    centre = np.zeros([arm.width for arm in arms])
    for key, value in terms.items():
        factors = [lookup[part] for lookup, part in zip(vectors, key, strict=True)]
        centre += (complex(value) * functools.reduce(np.multiply.outer, factors)).real
    turning = sum(bits for axis, bits in enumerate(layout.bits) if any(key[axis][0] for key in terms))
    error = series.error + 2 * UNIT_ROUNDOFF * (4 + turning) * series.size
    state = MPS(layout.assemble(arms, centre[..., None]))
    return BoundedField(state, layout, Norms.everywhere(series.size, layout), Norms.everywhere(error, layout))


def waves_state(coefficients: Array, periods: Sequence[int], layout: Layout) -> tuple[MPS, float]:
    """The real sums of coefficients[centre, k] exp(2 pi i k . x / periods), and their rounding at any node.

    The wave k = 0 is in the middle of each axis, and the periods are powers of two.
    """
    arms, centre = [], coefficients
    for side, period, bits in zip(coefficients.shape[1:], periods, layout.bits, strict=True):
        parts = [((k - side // 2) * (TURN // period) % TURN, 0) for k in range(side)]
        arm, lookup = _axis_basis(parts, bits)
        arms.append(arm)
        centre = np.tensordot(centre, [lookup[part] for part in parts], (1, 0))
    rounding = 2 * UNIT_ROUNDOFF * (4 + sum(layout.bits)) * float(np.linalg.norm(coefficients, axis=0).sum())
    return MPS(layout.assemble(arms, np.moveaxis(centre.real, 0, -1))), rounding


def _axis_basis(parts: Sequence[tuple[int, int]], bits: int) -> tuple[Arm, dict[tuple[int, int], Array]]:
    """One arm for these (frequency, power) pairs, and the complex vector that picks each from its channels."""
    terms: dict[int, int] = {}
    for frequency, power in parts:
        positive = min(frequency, TURN - frequency)
        terms[positive] = max(terms.get(positive, 0), power + 1)
    blocks = [_wave_arm(frequency, count, bits) for frequency, count in terms.items()]
    offsets = dict(zip(terms, np.cumsum([0, *(block.width for block in blocks)]), strict=False))
    arm = Arm.join(blocks)
    lookup = {}
    for frequency, power in parts:
        positive = min(frequency, TURN - frequency)
        wave = [1, 1j if frequency == positive else -1j] if frequency else [1]
        vector = lookup[frequency, power] = np.zeros(arm.width, dtype=complex)
        vector[offsets[positive] + power * len(wave) :][: len(wave)] = wave
    return arm, lookup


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
        errors = [size * (one.piece.size > 1 or size == math.inf) for one, size in zip(blocks, errors, strict=True)]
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


def piecewise_field(tree: Node, length: int, tolerance: float | None) -> BoundedField | None:
    """The ``taylor_blocks`` as an MPS."""
    if not (blocks := taylor_blocks(tree, length, tolerance)):
        return None
    layout, sizes = Layout((length,)), [float(np.abs(block.piece.coefficients).sum()) for block in blocks]

    def norms(values: list[float]) -> Norms:
        weighted = (value * math.sqrt(block.piece.size) for value, block in zip(values, blocks, strict=True))
        return Norms(max(values), math.hypot(*weighted))

    arm, dropped = piecewise_arm([block.piece for block in blocks], layout.bits[0], (tolerance or 0.0) / 2)
    error = norms([block.error + allowance(_DEGREE) * size for block, size in zip(blocks, sizes, strict=True)])
    state = MPS(layout.assemble([arm], np.ones((1, 1))))
    return BoundedField(state, layout, norms(sizes), error.plus(Norms.everywhere(dropped, layout)))
