"""Periodic shifts and convolutions as exact MPOs. Their channels hold the carry of a binary addition."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.indicator import closed_arm
from qlbm_tn.tensor.layout import Layout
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
        closed_arm(np.ones(2), [adder[:, :, :, (offset >> bit) & 1] for bit in reversed(range(bits))], np.eye(2)[0])
        for offset, bits in zip(offsets, layout.bits, strict=True)
    ]
    return MPO(layout.assemble(arms, np.ones((1,) * (len(arms) + 2))))


def convolution(kernel: MPS, window: Layout, layout: Layout) -> MPO:
    """A scalar field into the sum over d of ``kernel[i, d]`` field(x - d), where d runs over the ``window``."""
    own, cores, bond = dict(zip(window.sites, kernel.cores, strict=True)), [], 1
    for site in layout.sites:
        core = own.get(site, np.einsum("ab,d->adb", np.eye(bond), [1.0, 0.0]))  # past the window, d has no bits
        bond = core.shape[2]
        if site is None:
            cores.append(core[:, :, None])
            continue
        axis, bit = site
        adder = _adder()[..., : 2 if bit else 1]  # nothing is carried into the finest bit
        adder = adder.sum(axis=0, keepdims=True) if bit == layout.bits[axis] - 1 else adder
        joined = np.einsum("adb,coidk->caoikb", core, adder.swapaxes(0, -1) if axis else adder)
        cores.append(joined.reshape(len(joined) * len(core), 2, 2, -1))
    return MPO(cores, kernel.exponent)
