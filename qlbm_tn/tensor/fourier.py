"""Between an MPS and a box of its Fourier modes, on a grid of any size. Transforms here are unitary."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.support.floats import Array, allowance, norm
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.kronecker import unfolded
from qlbm_tn.tensor.layout import Arm, Layout
from qlbm_tn.tensor.mosaic import Separated, joined


@dataclass(frozen=True)
class Band:
    """The modes with frequency up to ``reach`` in size on each axis. Arrays of them are in FFT order."""

    shape: tuple[int, ...]
    reach: tuple[int, ...]

    @staticmethod
    def within(shape: Sequence[int], reach: Sequence[float] | Array) -> "Band":
        return Band(tuple(shape), tuple(min(math.ceil(k), n // 2) for k, n in zip(reach, shape, strict=True)))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(min(2 * k + 1, n) for k, n in zip(self.reach, self.shape, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    def whole(self, axis: int) -> bool:
        return self.reach[axis] == self.shape[axis] // 2

    @property
    def frequencies(self) -> tuple[Array, ...]:
        """An open mesh of integers."""
        return np.ix_(*map(_frequencies, self.counts))

    @property
    def wavenumbers(self) -> Array:
        """(axis, mode): radians a node, for the modes in C order."""
        lines = [2 * np.pi * m / n for m, n in zip(self.frequencies, self.shape, strict=True)]
        return np.array(np.broadcast_arrays(*lines)).reshape(len(lines), -1)

    @functools.cached_property
    def opposite(self) -> Array:
        """For each mode in C order, the place of the one with the opposite frequency."""
        return np.ravel_multi_index([-m for m in self.frequencies], self.counts, mode="wrap").ravel()

    def take(self, values: Array, source: "Band") -> Array:
        """``values``, whose last axis lists the modes of ``source``, padded or cropped to this band."""
        return resized(values.reshape(*values.shape[:-1], *source.counts), self.counts).reshape(*values.shape[:-1], -1)


def _frequencies(count: int) -> Array:
    return (np.arange(count) + count // 2) % count - count // 2


def resized(values: Array, counts: Sequence[int]) -> Array:
    """Pad or crop the last axes, which are in FFT order."""
    common = np.ix_(*(_frequencies(min(pair)) for pair in zip(values.shape[-len(counts) :], counts, strict=True)))
    result = np.zeros((*values.shape[: -len(counts)], *counts), dtype=values.dtype)
    index: Any = (..., *common)
    result[index] = values[index]
    return result


def _transform(arm: Arm, frequencies: Array) -> Array:
    """(mode, channel)."""
    rows = np.broadcast_to(arm.start + 0j, (len(frequencies), len(arm.start)))
    for level, core in enumerate(arm.cores, 1):
        turns = frequencies / 2**level % 1
        rows = (rows @ core[:, 0] + np.exp(-2j * np.pi * turns)[:, None] * (rows @ core[:, 1])) / math.sqrt(2)
    return rows


class Spectrum:
    """The Fourier modes of a real scalar field that is not zero, divided by its norm."""

    def __init__(self, state: MPS, layout: Layout) -> None:
        self._layout = layout
        self._arms, self._centre, self.rounding = Separated.of(state, layout)

    def coefficients(self, band: Band) -> Array:
        """In C order, within ``rounding`` in the 2-norm."""
        values = self._centre
        for arm, count in zip(self._arms, band.counts, strict=True):
            values = np.tensordot(values, _transform(arm, _frequencies(count)), (0, 1))
        return values.ravel()

    def reach(self, axis: int, tolerance: float, most: int) -> int | None:
        """An estimate of the frequency past which ``tolerance`` is left on this axis. None if it is above ``most``."""
        half, trial = self._layout.shape[axis] // 2, 16
        while True:
            trial = min(2 * trial, half)
            powers = np.sum(
                np.abs(_transform(self._arms[axis], np.arange(trial + 1)) @ unfolded(self._centre, axis)) ** 2, 1
            )
            tails = np.append(2 * np.cumsum(powers[:0:-1])[::-1], 0.0)
            found = int(np.argmax(tails <= tolerance**2))
            if trial == half or (found <= trial // 2 and 1 - powers[0] - tails[0] <= tolerance**2 + 1e-13):
                return found if found <= most else None
            if trial >= 2 * most:
                return None

    def tail(self, band: Band, axis: int) -> float:
        """A bound on the norm of the modes outside ``band`` on this axis."""
        if band.whole(axis):
            return 0.0
        line, across = Band((band.shape[axis],), (band.reach[axis],)), unfolded(self._centre, axis)
        inside = _transform(self._arms[axis], _frequencies(line.size)) @ across
        kept, error = synthesise(inside.T, line, 0.0)
        difference = MPS(Layout(line.shape).assemble([self._arms[axis]], across)) - kept
        return difference.norm() + error + 2 * orthonormalisation_allowance(difference)


def _sides(band: Band) -> list[int]:
    """Of the coarse grid on which the modes are sampled."""
    return [min(n, 1 << count.bit_length()) for n, count in zip(band.shape, band.counts, strict=True)]


def synthesis_bytes(band: Band, fields: int) -> int:
    """The memory that ``synthesise`` takes for its samples: three complex arrays, and a real one."""
    return 56 * fields * math.prod(_sides(band))


def synthesise(coefficients: Array, band: Band, tolerance: float) -> Approximation:
    """The real part of the fields ``coefficients[centre, mode]`` as an MPS, within about the absolute ``tolerance``."""
    sides = _sides(band)
    padded = resized(coefficients.reshape(-1, *band.counts), sides)
    tensor = np.moveaxis(np.fft.ifftn(padded, axes=range(1, padded.ndim), norm="ortho").real, 0, -1)
    layout = Layout(band.shape)
    state, error = joined(tensor, [*map(_BandLimited, sides, layout.bits)], layout, tolerance)
    return Approximation(state, error + 4 * allowance(math.prod(sides).bit_length()) * norm(coefficients))


class _BandLimited(NamedTuple):
    """The ``Halving`` of evenly spaced samples. A finer bit shifts them by a fraction of their spacing."""

    samples: int
    bits: int

    def expanded(self, coefficients: Array) -> Array:
        return coefficients

    def halved(self, columns: Array, bit: int) -> Array:
        if self.samples << bit >= 1 << self.bits:
            return columns.reshape(len(columns) // 2, -1)
        turn = np.exp(2j * np.pi * np.arange(self.samples // 2 + 1) / 2 ** (self.bits - bit))[:, None]
        shifted = np.fft.irfft(np.fft.rfft(columns, axis=0) * turn, self.samples, axis=0)
        return np.hstack([columns, shifted]) / math.sqrt(2)
