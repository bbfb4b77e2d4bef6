"""A field that is given as an MPS, projected on bases."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.linalg import triangle
from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import Misfit
from qlbm_tn.loading.fields import LoadedField
from qlbm_tn.support.floats import Array, allowance
from qlbm_tn.tensor.kronecker import along_each, unfolded
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mosaic import ArmPieces, Separated

# No fit is asked to be closer than this many times the rounding of its basis.
ABOVE_ROUNDING = 4.0


class Projection(NamedTuple):
    """Coefficients, with bounds on what the bases leave out along each axis, and on the error from other causes."""

    coefficients: Array
    misfits: list[Misfit]
    rounding: float

    @property
    def error(self) -> float:
        return math.hypot(*(misfit.error for misfit in self.misfits)) + self.rounding


class GivenField:
    """An initial field or a source that is not zero, in the given ``unit``."""

    def __init__(self, field: LoadedField, layout: Layout, unit: float) -> None:
        self._separated = Separated.of(field.state, layout)
        self.size, self._error = field.state.norm() / unit, field.error / unit
        self._weights = [triangle(unfolded(self._separated.centre, axis).T).T for axis in range(len(layout.shape))]
        self._pieces = functools.cache(lambda k, terms: ArmPieces(self._separated.arms[k], self._weights[k], terms))
        self._along = functools.lru_cache(maxsize=8)(self._project_axis)

    @property
    def largest(self) -> float:
        """A bound on the norm of the field that it stands for."""
        return self.size + self._error

    def _project_axis(self, axis: int, basis: Axis) -> tuple[Array, Misfit]:
        mosaic = basis.mosaic
        (values, remainders), own = self._pieces(axis, basis.terms).on(mosaic), basis.weighted(mosaic.rule)
        matrix = own.T @ values
        squares = remainders + np.bincount(mosaic.blocks, (((values - own @ matrix) @ self._weights[axis]) ** 2).sum(1))
        in_cells = np.bincount(basis.cells(mosaic.starts), squares) * self.size**2
        columns = matrix @ self._weights[axis] * self.size
        return matrix, Misfit(in_cells, basis.roughness(columns), np.linalg.norm(columns, axis=1))

    def misfit(self, axis: int, tolerance: float, basis: Axis) -> Misfit:
        """In units of ``tolerance``."""
        misfit = self._along(axis, basis)[1]
        tolerance = max(tolerance, ABOVE_ROUNDING * (basis.noise + self._separated.rounding) * self.size)
        return misfit.over(tolerance)

    def projected(self, axes: Sequence[Axis]) -> Projection:
        matrices, misfits = zip(*(self._along(axis, basis) for axis, basis in enumerate(axes)), strict=True)
        coefficients = along_each(dict(enumerate(matrices)), self._separated.centre) * self.size
        noise = 2 * self._separated.rounding + sum(2 * basis.noise + allowance(basis.size) for basis in axes)
        return Projection(coefficients, list(misfits), self._error + noise * self.size)
