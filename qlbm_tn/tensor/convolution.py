"""Periodic shifts and convolutions as exact MPOs. Their channels hold the carry of a binary addition."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.floats import Array
from qlbm_tn.tensor.layout import Arm, Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS


def _adder() -> Array:
    """(carry out, out, in, addend, carry in)."""
    table = np.zeros((2, 2, 2, 2, 2))
    for digits in np.ndindex(2, 2, 2):
        table[(*divmod(sum(digits), 2), *digits)] = 1.0
    return table


def shift(layout: Layout, offsets: Sequence[int]) -> MPO:
    """Move a scalar field from x to x + offsets."""
    adder = _adder()
    arms = [
        Arm(np.ones(2), [adder[:, :, :, (offset >> bit) & 1] for bit in reversed(range(bits))])
        for offset, bits in zip(offsets, layout.bits, strict=True)
    ]
    centre = np.zeros((*[2] * len(arms), 1, 1))
    centre.flat[0] = 1.0
    return MPO(layout.assemble(arms, centre))


def convolution(kernel: MPS, window: Layout, layout: Layout) -> MPO:
    """A scalar field into the sum over d of ``kernel[i, d]`` field(x - d), where d runs over the ``window``."""
    adder = _adder()
    parts, middle = window.split(kernel)
    arms = []
    for axis, (part, bits) in enumerate(zip(parts, layout.bits, strict=True)):
        cores = [adder[:, :, :, 0]] * (bits - len(part.cores))
        for core in part.cores:
            cores.append(np.einsum("adb,coidk->caoikb", core, adder).reshape(2 * len(core), 2, 2, -1))
        arms.append(Arm(np.ones(2), cores))
        middle = np.concatenate([middle, np.zeros_like(middle)], axis=axis)  # nothing is carried into the finest bit
    return MPO(layout.assemble(arms, middle[..., None]), kernel.exponent)
