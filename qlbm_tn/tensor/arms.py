"""An MPS as one arm of orthonormal functions for each axis, with their coefficients at the centre, and back."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qlbm_tn.backends.linalg import share, split_svd
from qlbm_tn.support.floats import FACTORISATION, UNIT_ROUNDOFF, Array, allowance, norm, scale
from qlbm_tn.tensor.compress import Approximation, compress, orthonormalisation_allowance
from qlbm_tn.tensor.layout import Arm, Layout
from qlbm_tn.tensor.mps import MPS


def orthonormal(arm: Arm) -> tuple[Arm, Array]:
    """An arm whose channels are orthonormal functions, and the matrix that restores the given ones."""
    cores, carry = [], arm.start[None]
    for core in arm.cores:
        joined = np.tensordot(carry, core, 1)
        basis, carry = np.linalg.qr(joined.reshape(-1, core.shape[2]))
        cores.append(basis.reshape(len(joined), 2, -1))
    return Arm(np.ones(1), cores), carry


class Separated(NamedTuple):
    """A real scalar field that is not zero, over its norm, to within ``rounding``."""

    arms: list[Arm]
    centre: Array
    rounding: float

    @staticmethod
    def of(state: MPS, layout: Layout) -> "Separated":
        given, centre = layout.split(state.to_host().left_orthonormal())
        arms = []
        for axis, arm in enumerate(given):
            functions, carry = orthonormal(arm)
            arms.append(functions)
            centre = np.moveaxis(np.tensordot(carry, centre, (1, axis)), 0, axis)
        rounding = orthonormalisation_allowance(state) * (2 + math.sqrt(state.max_bond))
        return Separated(arms, centre[..., 0] / norm(centre), rounding)


class Halving(Protocol):
    """Functions on an axis, in orthonormal coordinates, from which the bits of a node are peeled off, finest first.

    Each step keeps norms, so every cut has orthonormal environments although the fine grid is never formed.
    """

    def expanded(self, coefficients: Array) -> Array:
        """(coordinate, function), from the coefficients of the functions in the axis's basis."""

    def halved(self, columns: Array, bit: int) -> Array:
        """The columns on the even nodes beside those on the odd nodes, once all finer bits are gone."""


def joined(tensor: Array, halvings: Sequence[Halving], layout: Layout, tolerance: float) -> Approximation:
    """The MPS of the coefficients ``tensor[x, y, z, centre]``, within about the absolute ``tolerance``."""
    exponent = math.frexp(norm(tensor))[1]
    tensor, arms, error = scale(tensor, -exponent), [], 0.0
    each = min(math.ldexp(tolerance, min(-exponent, 900)), 1.0) / (len(halvings) + 3 * (len(halvings) == 3))
    for axis, (halving, bits) in enumerate(zip(halvings, layout.bits, strict=True)):
        moved = np.moveaxis(tensor, axis, 0)
        arm, rest, lost = _arm(moved.reshape(len(moved), -1), halving, bits, each)
        tensor = np.moveaxis(rest.reshape(-1, *moved.shape[1:]), 0, axis)
        arms.append(arm)
        error += lost
    state = MPS(layout.assemble(arms, tensor), exponent)
    if len(arms) < 3:
        return Approximation(state, math.ldexp(error, exponent))
    state, dropped = compress(state, 3 * each / (norm(tensor) or 1.0))  # the bonds of y are products of two ranks
    return Approximation(state, math.ldexp(error, exponent) + dropped)


def _arm(coefficients: Array, halving: Halving, bits: int, tolerance: float) -> tuple[Arm, Array, float]:
    """Columns of coefficients as an orthonormal arm of ``bits`` bits times a matrix, and the error."""
    weight, dropped, rounding = float(np.linalg.norm(coefficients)), 0.0, 0.0

    def cut(matrix: Array, cuts_left: int) -> tuple[Array, Array]:
        nonlocal dropped, rounding
        limit = max(share(tolerance, dropped, cuts_left), 8 * UNIT_ROUNDOFF * weight)
        basis, rest, lost = split_svd(matrix.T, limit)
        dropped = math.hypot(dropped, lost)
        rounding += FACTORISATION * allowance(sum(matrix.shape)) * weight
        return rest.T, basis.T

    left, columns = cut(coefficients, bits + 1)
    left, cores = halving.expanded(left), []
    for bit in range(bits):
        left, core = cut(halving.halved(left, bit), bits - bit)
        cores.append(core.reshape(len(core), 2, -1))
    arm, carry = orthonormal(Arm(left[0], cores[::-1]))
    return arm, carry @ columns, dropped + 1.25 * rounding
