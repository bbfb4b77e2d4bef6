"""Making an operator ready for a sweep: scaling its channels, and cutting it at its centre into two arms.

Cut an MPO at a bond. Channel k leaves an operator O_k on the left, and an orthonormal state leaves an
isometry X. What the sweep drops at that bond is multiplied by the row [O_1 X, O_2 X, ...], whose norm is at
most the root of the sum of |O_k X|^2. Each channel is scaled by a power of two, which is exact, to bring its
bound into (1/2, 1].

    left arm --k--[centre]--l-- right arm                left arm --k--[stand-in]
                     | s                                                   | (s, l)

For an out value s of the centre, the right arm adds up O_l v_l over its channels l, and n_l bounds the norm of O_l.
With any shares p_l that add up to 1, the square of that sum is at most the sum of n_l^2 |v_l|^2 / p_l. So a core that
puts n_l v_l / sqrt(p_l) in rows of their own can stand in for the centre and the right arm: what the left arm drops
from that chain is at least what it drops from the product.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import OperatorArm, TwoArms
from qlbm_tn.support.floats import Array, split_scale, times_power_of_two
from qlbm_tn.tensor.chain import MPO

_MOST_PATTERNS = 1024
# A bound this far above the operator's root-mean-square singular value is not worth using.
_LOOSE = 64.0
# The least share that a channel asks for, against the largest. It keeps the rows of a stand-in finite.
_LEAST_SHARE = 1e-12


def log10_frobenius(cores: Sequence[Array]) -> float:
    """The logarithm of the Frobenius norm of the MPO with these cores. It sees no less than 1e-8 of their terms."""
    gram, logarithm = np.ones((1, 1)), 0.0
    for core in cores:
        flat = core.reshape(-1, core.shape[-1])
        gram = flat.conj().T @ (gram @ core.reshape(len(core), -1)).reshape(flat.shape)
        if not (size := gram.trace().real) > 0:
            return -math.inf
        gram, logarithm = gram / size, logarithm + math.log10(size) / 2
    return logarithm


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


class _SchurTest:
    """|O_k|^2 is at most its largest absolute row sum times its largest absolute column sum.

    The sums of all rows are summarised by one vector over the channels for each pattern of zeros. Keeping the
    patterns apart sees that a shift's carry and its absence never meet in one row.
    """

    def __init__(self) -> None:
        self._sums = [np.ones((1, 1)), np.ones((1, 1))]

    def advance(self, site: int, core: Array) -> Array:
        """Take in one more site. Returns a norm bound for each channel on its right."""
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
    tracker = _SchurTest() if state is None else _OnState(state)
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


class Cut(NamedTuple):
    """The operator is ``arms`` times 2**exponent.

    ``excess`` is the factor by which a stand-in overstates the norm of the product with a random state.
    """

    arms: TwoArms
    centre: int
    exponent: int
    excess: float


def _arm(own: Scaled, centre: Array, other: Scaled) -> OperatorArm:
    """``centre`` has the bond to the ``own`` arm first."""
    parts = (centre * other.bounds).transpose(1, 3, 0, 2)  # (out, other channel, own channel, in)
    sizes = np.abs(parts * own.bounds[:, None]).reshape(*parts.shape[:2], -1)
    sizes = np.hypot.reduce(sizes, axis=2)
    asked = np.maximum(sizes, _LEAST_SHARE * sizes.max(axis=1, keepdims=True)) + 1e-300
    used = parts.any(axis=(2, 3))
    rows = (parts * np.sqrt((asked * used).sum(axis=1, keepdims=True) / asked)[..., None, None])[used]
    stand_in = rows.swapaxes(0, 1) if len(rows) else np.zeros_like(centre[:, :1, :, 0])
    return OperatorArm([*own.cores, stand_in[..., None]], own.left_norms)


def _log_gain(cores: Sequence[Array]) -> float:
    """The logarithm of the root-mean-square singular value."""
    return log10_frobenius(cores) - sum(math.log10(core.shape[2]) for core in cores) / 2


def cut(operator: MPO, centre: int) -> Cut:
    left = scale_channels(operator.cores[:centre])
    right = scale_channels([core.swapaxes(0, 3) for core in reversed(operator.cores[centre + 1 :])])
    middle, shift = split_scale(operator.cores[centre] * left.undo[:, None, None, None] * right.undo)
    arms = TwoArms(_arm(left, middle, right), middle, _arm(right, middle.swapaxes(0, 3), left))
    exponent = left.exponent + shift + right.exponent
    excess = max(_log_gain(arms.left.cores), _log_gain(arms.right.cores)) - _log_gain(operator.cores)
    return Cut(arms, centre, operator.exponent + exponent, 10 ** min(300.0, excess + exponent * math.log10(2)))
