"""A closed form as an MPS, exact but for the rounding of its entries."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.expression.series import TURN, Series, phase
from qlbm_tn.loading.bounded import BoundedField, Norms
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.layout import Arm, Layout
from qlbm_tn.tensor.mps import MPS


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
    size = float(np.linalg.norm(coefficients, axis=0).sum())
    return MPS(layout.assemble(arms, np.moveaxis(centre.real, 0, -1))), 2 * UNIT_ROUNDOFF * (
        4 + sum(layout.bits)
    ) * size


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
