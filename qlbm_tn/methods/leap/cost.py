"""Rough estimates of how large the bases of a leap will grow, and of how long it will take."""

import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.bases.axis import Axis, Waves
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.methods.leap.slab import SHORTEST_SLAB

# The seconds of a slab: whatever its size, and for each multiplication of one matrix along every axis.
_A_SLAB, _A_PRODUCT = 0.03, 1e-7
# The functions that a spline needs for each doubling of the distance from a face.
_AN_OCTAVE = 3


def _speeds(model: Model) -> list[float]:
    return [max(-span.low, span.high) for span in model.problem.velocity_ranges]


def expected_sizes(model: Model, axes: Sequence[Axis]) -> list[float]:
    """Shear draws a field out into filaments, until diffusion stops it. A face with a value needs graded knots."""
    problem = model.problem
    sizes = []
    for axis, (basis, faces) in enumerate(zip(axes, model.faces, strict=True)):
        # Filaments only form along an axis on which the velocity changes. Between walls it makes half a wave.
        # One component that changes along the axis draws the field out about half as fast as two would.
        spans = [
            span.high - span.low
            for span, part in zip(problem.velocity_ranges, model.velocity, strict=True)
            if any(axis in product.lines for product in part.products)
        ]
        strain = math.pi * sum(spans) / max(problem.shape) / (4 if faces else 2 if len(spans) == 1 else 1)
        finest = basis.length * math.sqrt(12 * strain / problem.diffusivity) / math.pi
        drawn_out = min(basis.size + 40 * strain * problem.steps, finest)
        graded = _AN_OCTAVE * basis.length.bit_length() * sum(bool(face.injected or face.profile) for face in faces)
        sizes.append(min(max(basis.size, drawn_out) + graded, basis.length))
    return sizes


def expected_seconds(model: Model, axes: Sequence[Axis], sizes: Sequence[float]) -> float:
    """A slab moves the field by a few times its finest scale, which grows as it diffuses."""
    problem = model.problem
    spread, slabs = 2 * problem.diffusivity * problem.steps, 2 + math.log2(problem.steps + 1) / 3
    for basis, speed in zip(axes, _speeds(model), strict=True):
        finest = basis.length / basis.size if isinstance(basis, Waves) else float(np.diff(basis.breaks).min())
        slabs += speed * (math.sqrt(4 * finest**2 + spread) - 2 * finest) / problem.diffusivity / 4
    products = 2 + sum(len(part.products) for part in model.velocity)
    each = _A_SLAB + _A_PRODUCT * products / 4 * (math.prod(sizes) * sum(sizes) + max(sizes) ** 3 / 4)
    return (0.5 + min(slabs, problem.steps / SHORTEST_SLAB) * each) * (len(model.cuts) - 1 or 1)


def steps_for_a_slab(sizes: Sequence[int], iterations: int) -> int:
    """The single steps that take as long as a slab with so many iterations. Work is counted in a step's fixed cost."""
    work, setting_up = 4e-7 * math.prod(sizes) * sum(sizes), 3e-6 * sum(size**3 for size in sizes)
    return int((12 + iterations / 3 + work * (40 + 5 * iterations) + setting_up) / (1 + work))
