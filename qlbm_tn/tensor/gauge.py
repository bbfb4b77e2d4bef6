"""Scaling an operator's channels so that a sweep can bound what it drops on the way left.

Cut an MPO at a bond. Channel k leaves an operator O_k on the left, and an orthonormal state leaves an
isometry X. What the sweep drops at that bond is multiplied by the row [O_1 X, O_2 X, ...], whose norm is at
most the root of the sum of |O_k X|^2. Each channel is scaled by a power of two, which is exact, to bring its
bound into (1/2, 1].
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qlbm_tn.support.floats import Array, split_scale, times_power_of_two
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS

_MOST_PATTERNS = 1024
# A bound this far above the operator's root-mean-square singular value is not worth using.
_LOOSE = 64.0


def log10_frobenius(cores: Sequence[Array]) -> float:
    """The logarithm of the Frobenius norm of the MPO with these cores."""
    return MPS(core.reshape(len(core), -1, core.shape[-1]) for core in cores).log10_norm()


class Gauged(NamedTuple):
    """An operator, equal to the original, and the norm bound left of each of its bonds."""

    operator: MPO
    left_norms: Array

    @property
    def norm_bound(self) -> float:
        """The bound at the last bond, which is that of the whole operator."""
        return times_power_of_two(float(self.left_norms[-1]), self.operator.exponent)

    def is_loose(self) -> bool:
        """Whether cancellation between channels, which absolute values cannot see, has spoilt the bounds."""
        columns = min(sum(map(math.log10, sizes)) for sizes in (self.operator.in_sizes, self.operator.out_sizes))
        return log10_frobenius(self.operator.cores) - columns / 2 < math.log10(self.left_norms[-1] / _LOOSE)


class _Tracker(Protocol):
    def advance(self, site: int, core: Array) -> Array:
        """Take in one more site. Returns a norm bound for each channel on its right."""

    def rescale(self, factors: Array) -> None:
        """Follow a scaling of those channels."""


class _SchurTest:
    """|O_k|^2 is at most its largest absolute row sum times its largest absolute column sum.

    The sums of all rows are summarised by one vector over the channels for each pattern of zeros. Keeping the
    patterns apart sees that a shift's carry and its absence never meet in one row.
    """

    def __init__(self) -> None:
        self._sums = [np.ones((1, 1)), np.ones((1, 1))]

    def advance(self, site: int, core: Array) -> Array:
        size = np.abs(core)
        for side, summed in enumerate((size.sum(axis=2), size.sum(axis=1))):
            patterns: dict[bytes, Array] = {}
            for row in (self._sums[side] @ summed.reshape(len(core), -1)).reshape(-1, core.shape[-1]):
                key = (row > 0).tobytes()
                patterns[key] = np.maximum(patterns.get(key, row), row)
            sums = np.array(list(patterns.values()))
            self._sums[side] = sums if len(sums) <= _MOST_PATTERNS else sums.max(axis=0, keepdims=True)
        return np.sqrt(self._sums[0].max(axis=0)) * np.sqrt(self._sums[1].max(axis=0))

    def rescale(self, factors: Array) -> None:
        self._sums = [sums * factors for sums in self._sums]


class _OnState:
    """|O_k X|^2 is at most the largest absolute row sum of its Gram matrix."""

    def __init__(self, state: Sequence[Array]) -> None:
        self._state = state
        self._gram: Array = np.ones((1, 1, 1, 1))  # (a, k, a', k')

    def advance(self, site: int, core: Array) -> Array:
        own = self._state[site]
        gram = np.tensordot(self._gram, own, (2, 0))  # (a, k, k', in', b')
        gram = np.tensordot(gram, core, ((2, 3), (0, 2)))  # (a, k, b', out, l')
        gram = np.tensordot(core.conj(), gram, ((0, 1), (1, 3)))  # (in, l, a, b', l')
        self._gram = np.tensordot(own.conj(), gram, ((0, 1), (2, 0)))  # (b, l, b', l')
        squares = np.einsum("akbk->ak", np.abs(self._gram)).max(axis=0)
        # A Gram matrix resolves nothing below 1e-8 of its terms, so no bound may fall that far.
        return np.sqrt(squares) + 1e-6 * np.abs(core).sum(axis=(0, 1, 2))

    def rescale(self, factors: Array) -> None:
        self._gram = self._gram * factors[:, None, None] * factors


class Scaled(NamedTuple):
    """Cores from the left end on. Their last channels, times ``undo`` and 2**exponent, are those of the originals."""

    cores: list[Array]
    left_norms: Array
    bounds: Array  # on the norm of each of the last channels
    undo: Array
    exponent: int


def scale_channels(originals: Sequence[Array], state: Sequence[Array] | None = None) -> Scaled:
    """As ``gauge``, for cores whose last bond may be open."""
    tracker: _Tracker = _SchurTest() if state is None else _OnState(state)
    cores, left_norms, exponent = [], [1.0], 0
    undo = bounds = powers = np.ones(1)
    for site, original in enumerate(originals):
        core, shift = split_scale(original * undo[:, None, None, None])
        bounds = tracker.advance(site, core)
        alive = bounds > 2.0**-900
        powers = np.exp2(np.ceil(np.log2(np.where(alive, bounds, 1.0)) - 1e-12))  # a power stays one if rounded up
        tracker.rescale(alive / powers)
        cores.append(core * (alive / powers))
        left_norms.append(float(np.linalg.norm(bounds / powers)) if alive.any() else 1.0)
        undo = powers * alive
        exponent += shift
    return Scaled(cores, np.array(left_norms), bounds / powers, undo, exponent)


def gauge(operator: MPO, state: Sequence[Array] | None = None) -> Gauged:
    """Scale the channels for any state or, more tightly, for the one with these left-orthonormal cores."""
    cores, left_norms, _, undo, exponent = scale_channels(operator.cores, state)
    return Gauged(MPO(cores, operator.exponent + exponent + round(math.log2(undo[0] or 1.0))), left_norms)
