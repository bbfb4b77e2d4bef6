"""The numbers that a user reports, each with its bound, in the case's own units."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.units import Units
from qlbm_tn.support.values import read_choice, read_count, refusal
from qlbm_tn.tensor import readout
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS

_MOST_PARTS = 2**14


class Quantity(NamedTuple):
    """A number in the case's own units.

    Attributes:
        value: the number.
        bound: how far it may be from that of the exact LBM.
        certified: False if that bound is only an estimate.
    """

    value: float
    bound: float
    certified: bool


def read_face(problem: Problem, face: str) -> tuple[str, int]:
    """The axis and the side of a face such as "y-"."""
    names = [axis + side for axis in "xyz"[: len(problem.shape)] for side in "-+"]
    axis, side = tuple(read_choice("face", face, names))
    return axis, "-+".index(side)


def in_parts(problem: Problem, axis: str, density: MPS, whole: Quantity, parts: int) -> list[Quantity]:
    """From what left each node of a face in a step, and from the ``whole`` of that in lattice units.

    The bound of a face goes with the root of its nodes. A node on the border of two parts is shared between them.
    """
    length, (dx, dt) = problem.shape["yx".index(axis)], problem.units or Units()
    if (count := read_count("parts", parts, 1)) > (most := min(length, _MOST_PARTS)):
        raise refusal("parts", parts, f"this face takes up to {most:,}.")
    layout, unit = Layout((length,)), dx * dx / dt

    def total(first: int, stop: int) -> float:
        return readout.moment(density, layout, [range(first, stop)], np.zeros(1), [0]) if first < stop else 0.0

    found = []
    for low, high in itertools.pairwise(Fraction(k * length, count) for k in range(count + 1)):
        first, stop = math.ceil(low), math.floor(high)
        value = total(first, stop) + float(first - low) * total(math.floor(low), first)
        value += float(high - stop) * total(stop, math.ceil(high))
        found.append(Quantity(unit * value, unit * whole.bound / math.sqrt(count), whole.certified))
    return found
