"""An operator cut at its centre, so that a sweep can truncate each arm without looking at the other.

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
from qlbm_tn.support.floats import Array, split_scale
from qlbm_tn.tensor.gauge import Scaled, log10_frobenius, scale_channels
from qlbm_tn.tensor.mpo import MPO

# The least share that a channel asks for, against the largest. It keeps the rows of a stand-in finite.
_LEAST_SHARE = 1e-12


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
