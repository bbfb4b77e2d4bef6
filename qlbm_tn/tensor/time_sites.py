"""The paper's L Psi = F, with time as further sites.

    x coarse ... x fine -- direction -- time, high bit first -- y fine ... y coarse

Row 0 is h(0). Rows 1 to T are h(t) - B h(t - 1) = 0, and rows T + 1 to 2T copy h(T). Any further rows hold zero.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbm_tn.support.floats import Array, scale
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.chain import MPO, MPS, Chain
from qlbm_tn.tensor.compress import merge_repeats, simplify
from qlbm_tn.tensor.layout import beside
from qlbm_tn.tensor.readout import left_factor, rows_through, without_sites

_CHUNK = 512


@dataclass(frozen=True)
class TimeSites:
    """The bits of time, put before the site ``place`` of a chain in space."""

    steps: int
    place: int
    low_first: bool = False

    @property
    def bits(self) -> int:
        return max(1, (2 * self.steps).bit_length())

    def _ordered(self, chain: MPS) -> MPS:
        return chain.mirrored() if self.low_first else chain

    def interval(self, start: int, stop: int) -> MPS:
        """1 where start <= t < stop."""
        first, cores = indicator.interval(range(start, stop), self.bits)
        return self._ordered(merge_repeats(MPS([np.tensordot(first, cores[0], 1)[None], *cores[1:]])))

    def advance(self, start: int, stop: int) -> MPO:
        """The sum of |t + 1><t| over start <= t < stop."""
        cores = [indicator.adder_core()] * self.bits
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., 1:]
        increment = MPO(cores).mirrored() if self.low_first else MPO(cores)
        return merge_repeats(increment @ MPO.diagonal(self.interval(start, stop)))

    def cores(self, space: Chain, time: Chain) -> list[Array]:
        """Of the Kronecker product, which carries the bond of ``space`` through the sites of ``time``."""
        wide = [beside(space.bonds[self.place], core) for core in time.cores]
        return [*space.cores[: self.place], *wide, *space.cores[self.place :]]

    def held(self, state: MPS, start: int, stop: int) -> MPS:
        """``state`` at each of these times, and zero at the others."""
        return MPS(self.cores(state, self.interval(start, stop)), state.exponent)

    def system(self, step: MPO) -> MPO:
        """L, exactly."""
        same, count = MPO.identity(step.in_sizes), self.steps
        in_time = MPO.identity([2] * self.bits) - self.advance(count, 2 * count)
        terms = [(same, merge_repeats(in_time)), (step, -self.advance(0, count))]
        first, second = (MPO(self.cores(space, time), space.exponent + time.exponent) for space, time in terms)
        return simplify(first + second)

    def _digits(self, time: Any) -> Sequence[Any]:
        digits = [time >> bit & 1 for bit in range(self.bits)]
        return digits if self.low_first else digits[::-1]

    def at(self, history: MPS, time: int) -> MPS:
        """One time of a state in space and time."""
        digits = enumerate(self._digits(time), self.place)
        return without_sites(history, {site: history.cores[site][:, digit] for site, digit in digits})

    def masked(self, history: MPS, start: int, stop: int) -> MPS:
        """``history`` with all other times set to zero."""
        space = MPO.identity(history.sizes[: self.place] + history.sizes[self.place + self.bits :])
        return MPO(self.cores(space, MPO.diagonal(self.interval(start, stop)))) @ history

    def _through(self, state: MPS, left: Array, times: Array) -> Array:
        """``left`` times the cores of each time: (time, row, bond)."""
        rows = np.broadcast_to(left, (len(times), *left.shape))
        for core, digits in zip(state.cores[self.place :], self._digits(times), strict=False):
            rows = np.where(digits[:, None, None], rows @ core[:, 1], rows @ core[:, 0])
        return rows

    def sums_and_norms(self, state: MPS, times: Array) -> tuple[Array, Array]:
        """Of the state at each of ``times``."""
        state = state.right_orthonormal().to_host()
        total, ends, factor = np.ones((1, 1)), np.ones(1), left_factor(state.cores[: self.place])
        for core in state.cores[: self.place]:
            total = total @ core.sum(axis=1)
        for core in reversed(state.cores[self.place + self.bits :]):
            ends = core.sum(axis=1) @ ends
        sums, norms = [], []
        for start in range(0, len(times), _CHUNK):
            rows = self._through(state, np.vstack([total, factor]), times[start : start + _CHUNK])
            sums.append(rows[:, 0] @ ends)
            norms.append(np.linalg.norm(rows[:, 1:], axis=(1, 2)))
        return scale(np.concatenate(sums), state.exponent), scale(np.concatenate(norms), state.exponent)

    def series(self, state: MPS, digits: Array, times: Array) -> Array:
        """The values, indexed [time, point], where the sites of space hold the rows of ``digits``."""
        state = state.to_host()
        left = rows_through(state.cores[: self.place], digits[:, : self.place])
        right = rows_through(state.mirrored().cores[: digits.shape[1] - self.place], digits[:, self.place :][:, ::-1])
        values = np.empty((len(times), len(digits)))
        for start in range(0, len(times), _CHUNK):
            rows = self._through(state, left, times[start : start + _CHUNK])
            values[start : start + _CHUNK] = (rows * right).sum(axis=2)
        return scale(values, state.exponent)


def log_inverse_row(log_growth: float, step: int) -> float:
    """A bound on the norm of block row ``step`` <= T of the inverse of L: the root of the sum of alpha^(2k)."""
    if log_growth <= 0:
        return math.log(step + 1) / 2
    return log_growth * step + math.log(math.expm1(-2 * log_growth * (step + 1)) / math.expm1(-2 * log_growth)) / 2


def log_inverse_norm(log_growth: float, steps: int) -> float:
    """A bound on the norm of the inverse of the padded L: its 2T + 1 block diagonals each have norm up to Gamma."""
    return math.log(2 * steps + 1) + log_growth * steps
