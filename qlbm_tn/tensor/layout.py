"""Which site of a chain holds which bit of a grid. No other module decides that.

    x coarse ... x fine -- centre -- y fine ... y coarse -- z fine ... z coarse

Each axis is an arm whose finest bit faces the centre. The centre holds the direction of a population, and has size 1
in a scalar field, so that fields, states and operators all have the same sites. An axis whose length is not a power
of two is padded to one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlbm_tn.support.arrays import namespace
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.chain import direct_sum
from qlbm_tn.tensor.mps import MPS


class Arm(NamedTuple):
    """The cores of one axis, from its coarsest bit to its finest, with the last bond left open."""

    start: Array  # closes the first core's left bond
    cores: Sequence[Array]

    @property
    def width(self) -> int:
        return self.cores[-1].shape[-1] if self.cores else len(self.start)

    @staticmethod
    def join(arms: Sequence["Arm"]) -> "Arm":
        """One arm that offers the channels of all ``arms``, in order."""
        cores = [direct_sum(group) for group in zip(*(arm.cores for arm in arms), strict=True)]
        return Arm(np.concatenate([arm.start for arm in arms]), cores)


def beside(bond: int, core: Array) -> Array:
    """``core`` with a further bond, the more significant one, running past it."""
    wide = np.einsum("ab,k...l->ak...bl", np.eye(bond), core)
    return wide.reshape(bond * len(core), *core.shape[1:-1], -1)


@dataclass(frozen=True)
class Layout:
    """The order of sites for a grid of one, two or three axes."""

    shape: tuple[int, ...]

    @cached_property
    def bits(self) -> tuple[int, ...]:
        return tuple((length - 1).bit_length() for length in self.shape)

    @property
    def padded(self) -> tuple[int, ...]:
        return tuple(2**bits for bits in self.bits)

    @property
    def centre(self) -> int:
        """The site that holds the direction."""
        return self.bits[0]

    @cached_property
    def sites(self) -> tuple[tuple[int, int] | None, ...]:
        """(axis, bit) for each site, where bit 0 is the finest, and None for the centre."""
        left = [(0, bit) for bit in reversed(range(self.bits[0]))]
        right = [(axis, bit) for axis in range(1, len(self.shape)) for bit in range(self.bits[axis])]
        return (*left, None, *right)

    def sizes(self, centre: int = 1) -> tuple[int, ...]:
        return tuple(2 if site else centre for site in self.sites)

    def assemble(self, arms: Sequence[Arm], centre: Array) -> list[Array]:
        """The cores of a chain. ``centre`` has one axis for each arm's open bond, then the physical legs."""
        x, y, z = list(arms) + [Arm(np.ones(1), [])] * (3 - len(arms))
        middle = centre.reshape(x.width, y.width, z.width, *centre.shape[len(arms) :])
        middle = np.moveaxis(middle, (2, 1), (-2, -1))
        # The channels of z run past the sites of y.
        cores = [*x.cores, middle.reshape(*middle.shape[:-2], -1)]
        cores += [beside(z.width, core.swapaxes(0, -1)) for core in reversed(y.cores)]
        cores[-1] = cores[-1].reshape(*cores[-1].shape[:-1], z.width, -1) @ y.start
        cores += [core.swapaxes(0, -1) for core in reversed(z.cores)]
        cores[0] = np.tensordot(x.start, cores[0], 1)[None]
        cores[-1] = (cores[-1] @ z.start)[..., None]
        return cores

    def limbs(self, state: MPS) -> list[list[Array]]:
        """The cores of x, y and z, each from coarse to fine. The coarse end of y is bonded to the fine end of z."""
        turn = self.centre + 1 + sum(self.bits[1:2])
        right = state.cores[self.centre + 1 : turn], state.cores[turn:]
        return [list(state.cores[: self.centre]), *([core.swapaxes(0, -1) for core in part[::-1]] for part in right)]

    def split(self, state: MPS) -> tuple[list[Arm], Array]:
        """The inverse of ``assemble``, leaving out the state's exponent. In 3D the arm of y is wide."""
        state = state.to_host()
        x, y, z = self.limbs(state)
        link = state.bonds[len(state) - len(z)]
        arms = [Arm(np.ones(1), x), Arm(np.eye(link).ravel(), [beside(link, core) for core in y]), Arm(np.ones(1), z)]
        middle = np.einsum("asc,bz->abczs", state.cores[self.centre], np.eye(link))
        widths = [arm.width for arm in arms[: len(self.shape)]]
        return arms[: len(self.shape)], middle.reshape(*widths, -1)

    def coarse_first(self, state: MPS, axis: int) -> MPS:
        """``state`` or its mirror image, whichever meets the bits of ``axis`` coarsest first."""
        return state.mirrored() if axis else state

    def site_order(self, centre: int = 1) -> Array:
        """For each index of a chain's vector, the index of that entry in a C array ``[centre, x, y, z]``."""
        count = centre * math.prod(self.shape)
        return self.to_vector(np.arange(count).reshape(centre, *self.shape))

    def to_vector(self, array: Array) -> Array:
        """Reorder an array ``[centre, x, y, z]`` into the vector that a chain stands for, with zeros as padding."""
        if array.shape[1:] != self.padded:
            whole = namespace(array).zeros((len(array), *self.padded), array.dtype)
            whole[tuple(map(slice, array.shape))] = array
            array = whole
        ends = np.cumsum(self.bits)
        order = [0 if site is None else int(ends[site[0]]) - site[1] for site in self.sites]
        return array.reshape(len(array), *[2] * sum(self.bits)).transpose(order).ravel()

    def nodes(self, digits: Array) -> Array:
        """The (m, d) nodes that rows of site values point at."""
        nodes = np.zeros((len(digits), len(self.shape)), dtype=np.int64)
        for column, site in enumerate(self.sites):
            if site:
                nodes[:, site[0]] |= digits[:, column].astype(np.int64) << site[1]
        return nodes

    def digits(self, nodes: Array) -> Array:
        """The site values of (m, d) nodes, with 0 at the centre."""
        zero = np.zeros(len(nodes), dtype=np.int64)
        return np.stack([(nodes[:, site[0]] >> site[1]) & 1 if site else zero for site in self.sites], axis=1)
