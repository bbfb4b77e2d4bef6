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

from qlbm_tn.support.floats import Array, namespace
from qlbm_tn.tensor.chain import MPS, direct_sum


class Arm(NamedTuple):
    """The cores of one axis, from its coarsest bit to its finest, with the last bond left open.

    Attributes:
        start: the vector that closes the left bond of the first core.
        cores: one for each bit.
    """

    start: Array
    cores: Sequence[Array]

    @property
    def width(self) -> int:
        """The dimension of the open bond."""
        return self.cores[-1].shape[-1] if self.cores else len(self.start)

    @staticmethod
    def join(arms: Sequence["Arm"]) -> "Arm":
        """Put arms side by side.

        Args:
            arms: of the same length.

        Returns:
            One arm that offers the channels of all, in order.
        """
        cores = [direct_sum(group) for group in zip(*(arm.cores for arm in arms), strict=True)]
        return Arm(np.concatenate([arm.start for arm in arms]), cores)


def beside(bond: int, core: Array) -> Array:
    """``core`` with a further bond, the more significant one, running past it."""
    wide = np.einsum("ab,k...l->ak...bl", np.eye(bond), core)
    return wide.reshape(bond * len(core), *core.shape[1:-1], -1)


@dataclass(frozen=True)
class Layout:
    """The order of the sites of an MPS on a grid: one for each bit of each coordinate, and a centre for the direction.

    Attributes:
        shape: the nodes on each of one, two or three axes.
    """

    shape: tuple[int, ...]

    @cached_property
    def bits(self) -> tuple[int, ...]:
        """The number of sites of each axis."""
        return tuple((length - 1).bit_length() for length in self.shape)

    @property
    def padded(self) -> tuple[int, ...]:
        """The shape, with each axis raised to a power of two."""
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
        """List the dimensions of the sites.

        Args:
            centre: that of the centre. All others are 2.

        Returns:
            One for each site.
        """
        return tuple(2 if site else centre for site in self.sites)

    def assemble(self, arms: Sequence[Arm], centre: Array) -> list[Array]:
        """Join arms into a chain.

        Args:
            arms: one for each axis.
            centre: has one axis for each arm's open bond, and then the physical legs.

        Returns:
            The cores of the chain.
        """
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
        """Sort the cores of a state by their axis. The coarse end of y is bonded to the fine end of z.

        Args:
            state: an MPS in this layout.

        Returns:
            The cores of x, y and z, each from coarse to fine.
        """
        turn = self.centre + 1 + sum(self.bits[1:2])
        right = state.cores[self.centre + 1 : turn], state.cores[turn:]
        return [list(state.cores[: self.centre]), *([core.swapaxes(0, -1) for core in part[::-1]] for part in right)]

    def split(self, state: MPS) -> tuple[list[Arm], Array]:
        """Undo ``assemble``. In 3D the arm of y is wide.

        Args:
            state: an MPS in this layout, whose exponent is left out.

        Returns:
            The arms and the centre.
        """
        state = state.to_host()
        x, y, z = self.limbs(state)
        link = state.bonds[len(state) - len(z)]
        arms = [Arm(np.ones(1), x), Arm(np.eye(link).ravel(), [beside(link, core) for core in y]), Arm(np.ones(1), z)]
        middle = np.einsum("asc,bz->abczs", state.cores[self.centre], np.eye(link))
        widths = [arm.width for arm in arms[: len(self.shape)]]
        return arms[: len(self.shape)], middle.reshape(*widths, -1)

    def coarse_first(self, state: MPS, axis: int) -> MPS:
        """Turn a state so that the bits of one axis come coarsest first.

        Args:
            state: an MPS in this layout.
            axis: 0, 1 or 2.

        Returns:
            ``state`` or its mirror image.
        """
        return state.mirrored() if axis else state

    def site_order(self, centre: int = 1) -> Array:
        """Relate the vector of a chain to an array ``[centre, x, y, z]`` in C order.

        Args:
            centre: the dimension of the centre.

        Returns:
            For each index of the vector, that of the same entry of the array.
        """
        count = centre * math.prod(self.shape)
        return self.to_vector(np.arange(count).reshape(centre, *self.shape))

    def to_vector(self, array: Array) -> Array:
        """Reorder an array into the vector that a chain stands for.

        Args:
            array: indexed ``[centre, x, y, z]``.

        Returns:
            The vector, with zeros as padding.
        """
        if array.shape[1:] != self.padded:
            whole = namespace(array).zeros((len(array), *self.padded), array.dtype)
            whole[tuple(map(slice, array.shape))] = array
            array = whole
        ends = np.cumsum(self.bits)
        order = [0 if site is None else int(ends[site[0]]) - site[1] for site in self.sites]
        return array.reshape(len(array), *[2] * sum(self.bits)).transpose(order).ravel()

    def nodes(self, digits: Array) -> Array:
        """Turn the values of sites into nodes.

        Args:
            digits: one row for each point, with a value for each site.

        Returns:
            An array of shape (points, axes).
        """
        nodes = np.zeros((len(digits), len(self.shape)), dtype=np.int64)
        for column, site in enumerate(self.sites):
            if site:
                nodes[:, site[0]] |= digits[:, column].astype(np.int64) << site[1]
        return nodes

    def digits(self, nodes: Array) -> Array:
        """Turn nodes into the values of sites.

        Args:
            nodes: an array of shape (points, axes).

        Returns:
            One row for each point, with 0 at the centre.
        """
        zero = np.zeros(len(nodes), dtype=np.int64)
        return np.stack([(nodes[:, site[0]] >> site[1]) & 1 if site else zero for site in self.sites], axis=1)
