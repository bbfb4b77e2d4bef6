"""A scalar field as an MPS that carries bounds on its error, and the arithmetic that keeps them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlbm_tn.support.floats import UNIT_ROUNDOFF
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS


class Norms(NamedTuple):
    """A pair of bounds. Initial fields need the 2-norm, and coefficients of operators the largest entry."""

    largest: float
    two: float

    def plus(self, other: "Norms") -> "Norms":
        return Norms(self.largest + other.largest, self.two + other.two)

    def scaled(self, factor: float) -> "Norms":
        return Norms(self.largest * factor, self.two * factor)

    def pointwise(self, other: "Norms") -> "Norms":
        return Norms(self.largest * other.largest, min(self.two * other.largest, self.largest * other.two))

    def outer(self, other: "Norms") -> "Norms":
        return Norms(self.largest * other.largest, self.two * other.two)

    @staticmethod
    def everywhere(largest: float, layout: Layout) -> "Norms":
        return Norms(largest, largest * math.sqrt(math.prod(layout.padded)))


@dataclass(frozen=True)
class BoundedField:
    """``size`` bounds the state, counting terms that cancel, and ``error`` its distance from the true field.

    Scalars go into the centre core, so that equal arms stay equal bit for bit and ``simplify`` can merge them.
    """

    state: MPS
    layout: Layout
    size: Norms
    error: Norms
    proved: bool = True

    def __add__(self, other: "BoundedField") -> "BoundedField":
        return BoundedField(
            self.state + other.state,
            self.layout,
            self.size.plus(other.size),
            self.error.plus(other.error),
            self.proved and other.proved,
        )

    def __mul__(self, other: "BoundedField") -> "BoundedField":
        error = self.error.pointwise(other.size.plus(other.error)).plus(self.size.pointwise(other.error))
        size = self.size.pointwise(other.size)
        state = MPO.diagonal(self.state) @ other.state
        rounding = size.scaled(len(state) * UNIT_ROUNDOFF)
        return BoundedField(state, self.layout, size, error.plus(rounding), self.proved and other.proved)

    def scaled(self, factor: float) -> "BoundedField":
        state = self.state.map_site(self.layout.centre, np.array([[factor]]))
        error = self.error.plus(self.size.scaled(2 * UNIT_ROUNDOFF)).scaled(abs(factor))
        return BoundedField(state, self.layout, self.size.scaled(abs(factor)), error, self.proved)

    @staticmethod
    def outer(factors: Sequence["BoundedField"], layout: Layout) -> "BoundedField":
        """The product of one field on a line for each axis."""
        size, error = Norms(1.0, 1.0), Norms(0.0, 0.0)
        for factor in factors:
            error = error.outer(factor.size.plus(factor.error)).plus(size.outer(factor.error))
            size = size.outer(factor.size)
        parts = [factor.layout.split(factor.state) for factor in factors]
        centre = functools.reduce(np.multiply.outer, [middle[:, 0] for _, middle in parts])
        cores = layout.assemble([arms[0] for arms, _ in parts], centre[..., None])
        state = MPS(cores, sum(factor.state.exponent for factor in factors))
        error = error.plus(size.scaled(UNIT_ROUNDOFF))
        return BoundedField(state, layout, size, error, all(factor.proved for factor in factors))
