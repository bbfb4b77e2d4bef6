"""Which site of a chain holds which bit of a grid. No other module decides that.

    x coarse ... x fine -- centre -- y fine ... y coarse

Each axis is an arm that meets the centre at its finest bit. The centre holds the direction of a population,
and has size 1 in a scalar field, so that fields, states and operators all have the same sites.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlbm_tn.floats import Array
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


@dataclass(frozen=True)
class Layout:
    """The order of sites for a grid of one or two axes, each a power of two long."""

    shape: tuple[int, ...]

    @cached_property
    def bits(self) -> tuple[int, ...]:
        return tuple(length.bit_length() - 1 for length in self.shape)

    @property
    def centre(self) -> int:
        """The site that holds the direction."""
        return self.bits[0]

    @cached_property
    def sites(self) -> tuple[tuple[int, int] | None, ...]:
        """(axis, bit) for each site, where bit 0 is the finest, and None for the centre."""
        left = [(0, bit) for bit in reversed(range(self.bits[0]))]
        right = [(1, bit) for bit in range(sum(self.bits[1:]))]
        return (*left, None, *right)

    def sizes(self, centre: int = 1) -> tuple[int, ...]:
        return tuple(2 if site else centre for site in self.sites)

    def assemble(self, arms: Sequence[Arm], centre: Array) -> list[Array]:
        """The cores of a chain. ``centre`` has one axis for each arm's open bond, then the physical legs."""
        x = arms[0]
        y = arms[1] if len(arms) > 1 else Arm(np.ones(1), [])
        middle = np.moveaxis(centre, 1, -1) if len(arms) > 1 else centre[..., None]
        cores = [*x.cores, middle, *(core.swapaxes(0, -1) for core in reversed(y.cores))]
        cores[0] = np.tensordot(x.start, cores[0], 1)[None]
        cores[-1] = np.tensordot(cores[-1], y.start, 1)[..., None]
        return cores

    def split(self, state: MPS) -> tuple[list[Arm], Array]:
        """The inverse of ``assemble``, leaving out the state's exponent."""
        middle = np.moveaxis(state.cores[self.centre], -1, 1)
        x = Arm(np.ones(1), state.cores[: self.centre])
        if len(self.shape) == 1:
            return [x], middle[:, 0]
        y = Arm(np.ones(1), [core.swapaxes(0, -1) for core in reversed(state.cores[self.centre + 1 :])])
        return [x, y], middle

    def coarse_first(self, state: MPS, axis: int) -> MPS:
        """``state`` or its mirror image, whichever begins with the bits of ``axis``, coarsest first."""
        return state.mirrored() if axis else state

    def site_order(self, centre: int = 1) -> Array:
        """For each index of a chain's vector, the index of that entry in a C array ``[centre, x, y]``."""
        count = centre * math.prod(self.shape)
        return self.to_vector(np.arange(count).reshape(centre, *self.shape))

    def to_vector(self, array: Array) -> Array:
        """Reorder an array ``[centre, x, y]`` into the vector that a chain stands for."""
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
