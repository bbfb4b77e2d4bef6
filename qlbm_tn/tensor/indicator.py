"""Exact chains: fields that are the same at every node, sets of nodes, and periodic shifts and convolutions."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import merge_repeats
from qlbm_tn.tensor.layout import Arm, Layout


def constant(sizes: Sequence[int], centre: int, values: Array) -> MPS:
    """The state that holds ``values`` at every node."""
    return MPS(np.ones((1, size, 1)) for size in sizes).with_core(centre, values[None, :, None])


def local(layout: Layout, matrix: Array) -> MPO:
    """The operator that applies ``matrix`` to the directions of every node."""
    return MPO.identity(layout.sizes()).with_core(layout.centre, matrix[None, :, :, None])


def widened(state: MPS, thin: Layout, layout: Layout) -> MPS:
    """A field on ``thin``, repeated along the axes on which that has one node."""
    own, cores, bond = dict(zip(thin.sites, state.cores, strict=True)), [], 1
    for site in layout.sites:
        cores.append(own.get(site, np.repeat(np.eye(bond)[:, None], 2, axis=1)))
        bond = cores[-1].shape[2]
    return MPS(cores, state.exponent)


def closed_arm(left: Array, cores: Sequence[Array], right: Array) -> Arm:
    """An arm with a single open channel."""
    if not cores:
        return Arm(np.array([left @ right]), [])
    return Arm(left, [*cores[:-1], (cores[-1] @ right)[..., None]])


def interval(nodes: range, bits: int) -> Arm:
    """1 on ``nodes``. A channel says whether the coarser bits are level with those of each end."""
    cores = []
    for bit in reversed(range(bits)):
        core, low, high = np.zeros((2, 2, 2, 2, 2)), nodes.start >> bit & 1, (nodes.stop - 1) >> bit & 1
        for at_low, at_high, digit in np.ndindex(2, 2, 2):
            if not ((at_low and digit < low) or (at_high and digit > high)):
                core[at_low, at_high, digit, at_low & (digit == low), at_high & (digit == high)] = 1.0
        cores.append(core.reshape(4, 2, 4))
    return closed_arm(np.eye(4)[3] * (nodes.start < nodes.stop), cores, np.ones(4))


def _adder() -> Array:
    """(carry out, out, in, addend, carry in)."""
    table = np.zeros((2, 2, 2, 2, 2))
    for digits in np.ndindex(2, 2, 2):
        table[(*divmod(sum(digits), 2), *digits)] = 1.0
    return table


def adder_core(addend: int = 0) -> Array:
    """(carry out, out, in, carry in): one bit of a sum. With the addend 0, a carry into the finest bit adds 1."""
    return _adder()[:, :, :, addend]


def box(layout: Layout, ranges: Sequence[range]) -> MPS:
    arms = [interval(nodes, bits) for nodes, bits in zip(ranges, layout.bits, strict=True)]
    return merge_repeats(MPS(layout.assemble(arms, np.ones((1,) * (len(arms) + 1)))))


def masked(state: MPS, mask: MPS, layout: Layout) -> MPS:
    """``state`` times a scalar field, exactly."""
    return as_diagonal(mask, layout, np.eye(state.sizes[layout.centre])) @ state


def as_diagonal(field: MPS, layout: Layout, matrix: Array) -> MPO:
    """The diagonal of a scalar field, times ``matrix`` on the directions."""
    diagonal = MPO.diagonal(field)
    return diagonal.with_core(layout.centre, diagonal.cores[layout.centre] * matrix[..., None])


def without_padding(state: MPS, layout: Layout) -> MPS:
    """``state`` with zeros beyond the ends of the grid."""
    return state if layout.shape == layout.padded else masked(state, box(layout, [*map(range, layout.shape)]), layout)


def points(layout: Layout, nodes: Array) -> MPS:
    """1 at the (m, d) ``nodes``. A channel stands for the prefixes that the same suffixes complete."""
    if not len(nodes):
        return box(layout, [range(0)] * len(layout.shape))
    prefix, count, children = np.zeros(len(nodes), dtype=np.int64), 1, []
    for site, size in zip(layout.sites, layout.sizes(), strict=True):
        longer = prefix * size + ((nodes[:, site[0]] >> site[1]) & 1 if site else 0)
        present = np.bincount(longer, minlength=count * size) > 0
        numbers = np.cumsum(present) - 1
        children.append(np.where(present, numbers, -1).reshape(count, size).astype(np.int32))
        prefix, count = numbers[longer], int(numbers[-1]) + 1
    classes, width, cores = np.zeros(count, dtype=np.int64), 1, []
    for table in reversed(children):
        leads = np.where(table < 0, width, classes[table])
        _, first, classes = np.unique(leads @ (width + 1) ** np.arange(table.shape[1]), True, True)
        cores.append(np.eye(width + 1)[leads[first], :width])
        width = len(first)
    return MPS(cores[::-1])


def shift(layout: Layout, offsets: Sequence[int]) -> MPO:
    """Move a scalar field from x to x + offsets."""
    digits = [[at >> bit & 1 for bit in reversed(range(bits))] for at, bits in zip(offsets, layout.bits, strict=True)]
    arms = [closed_arm(np.ones(2), [*map(adder_core, own)], np.eye(2)[0]) for own in digits]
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
