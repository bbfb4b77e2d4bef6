"""Mass near a face that holds a value is a small flux out through it, by Hardy's inequality. See docs/steady.md."""

import numpy as np

from qlbm_tn.backends.linalg import triangle
from qlbm_tn.methods.leap.step import Step
from qlbm_tn.support.floats import Array, allowance
from qlbm_tn.tensor.discrete import rule
from qlbm_tn.tensor.kronecker import along, frobenius, slice_norms


class Drain:
    """The faces of ``axis`` on these ``sides`` hold values. Its methods bound a flux that drains a mass."""

    def __init__(self, step: Step, axis: int, sides: list[int]) -> None:
        self._step, self.axis, basis = step, axis, step.axes[axis]
        points = rule(basis.breaks, basis.terms)
        self._reaches = 2.0 * np.min(
            [(basis.breaks[1:], basis.length - basis.breaks[:-1])[side] for side in sides], axis=0
        )
        self._factor = triangle(basis.weighted(points) * self._reaches[basis.cells(points.anchors), None])
        # The flux of each function alone, and what the rounding of the factor could hide of it.
        self.weights = np.linalg.norm(self._factor, axis=0)
        self._doubt = basis.noise * self._reaches.max() + allowance(basis.size) * self.weights.max()

    @staticmethod
    def of(step: Step) -> "Drain | None":
        """Along the axis on which such a face is nearest."""
        held = [[side for side in (0, 1) if pair[side].rule == "value"] for pair in step.model.problem.boundary]
        lengths = {axis: step.axes[axis].length / len(sides) for axis, sides in enumerate(held) if sides}
        return Drain(step, axis := min(lengths, key=lengths.__getitem__), held[axis]) if lengths else None

    def _weighted(self, field: Array, matrix: Array) -> Array:
        return along(self._step.xp.asarray(matrix), field, self.axis + 1)

    def of_field(self, mass: Array) -> float:
        """For one field of a path."""
        return frobenius(self._weighted(mass, self._factor)) + self._doubt * frobenius(mass)

    def of_rounding(self, axis: int, stack: Array) -> float:
        """For the rounding of the differences along ``axis``, which act on ``stack``."""
        basis = self._step.axes[axis]
        errors = basis.differences.rounding
        if axis != self.axis:  # a matrix errs alike on every line, and its products err independently
            sizes = sum(
                slice_norms(self._weighted(stack, one), axis + 1) for one in (self._factor, np.diag(self.weights))
            )
            sizes = sizes + self._doubt * slice_norms(stack, axis + 1)
        else:
            sizes, by_cell = slice_norms(stack, axis + 1), basis.differences.cell_rounding
            if by_cell is None:
                errors = errors * self._reaches.max()
            else:
                products = np.linalg.norm((self.weights + self._doubt)[:, None] * basis.differences.matrix, axis=0)
                errors = np.linalg.norm(self._reaches[:, None] * by_cell, axis=0) + allowance(basis.size) * products
        return float(np.linalg.norm(errors * sizes))
