"""Fields into the bases of a leap: from an MPS, or from other bases. And its state into an MPS."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.linalg import triangle
from qlbm_tn.loading.fields import LoadedField
from qlbm_tn.methods.leap.bases.axis import Axis
from qlbm_tn.methods.leap.bases.choice import Misfit
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance
from qlbm_tn.tensor.arms import Separated, joined
from qlbm_tn.tensor.compress import Approximation
from qlbm_tn.tensor.kronecker import along, along_each, frobenius, sketched, unfolded
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mosaic import ArmPieces, PiecewiseHalving

# No fit is asked to be closer than this many times the rounding of its basis.
_ABOVE_ROUNDING = 4.0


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
        self._pieces = functools.cache(self._pieces_of)
        self._along = functools.lru_cache(maxsize=8)(self._projected)

    def _pieces_of(self, axis: int, terms: int) -> ArmPieces:
        return ArmPieces(self._separated.arms[axis], self._weights[axis], terms)

    def _projected(self, axis: int, basis: Axis) -> tuple[Array, Misfit]:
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
        tolerance = max(tolerance, _ABOVE_ROUNDING * (basis.noise + self._separated.rounding) * self.size)
        return misfit.over(tolerance)

    def projected(self, axes: Sequence[Axis]) -> Projection:
        matrices, misfits = zip(*(self._along(axis, basis) for axis, basis in enumerate(axes)), strict=True)
        coefficients = along_each(dict(enumerate(matrices)), self._separated.centre) * self.size
        noise = 2 * self._separated.rounding + sum(2 * basis.noise + allowance(basis.size) for basis in axes)
        return Projection(coefficients, list(misfits), self._error + noise * self.size)


class CarriedState:
    """A state on the bases ``axes``, on its way to others."""

    def __init__(self, state: Array, axes: Sequence[Axis], model: Model) -> None:
        self._state, self._axes, self._model = state, axes, model
        self._sketch = functools.cache(lambda axis: sketched(state[0], axis, 16))
        self._taken = functools.lru_cache(maxsize=8)(lambda axis, basis: basis.taking(axes[axis]))

    def misfit(self, axis: int, tolerances: Array, basis: Axis) -> Misfit:
        """An estimate for phi, in units of the tolerance of each cell."""
        (matrix, leak), lines = self._taken(axis, basis), self._sketch(axis)
        least = max(_ABOVE_ROUNDING * (basis.noise + self._axes[axis].noise) * frobenius(lines), 1e-150)
        squares = leak.squares(lines) if leak else np.zeros(len(basis.breaks) - 1)
        columns = matrix @ lines
        return Misfit(squares, basis.roughness(columns), np.linalg.norm(columns, axis=1)).over(
            np.maximum(tolerances, least)
        )

    def matrices(self, axes: Sequence[Axis]) -> dict[int, Array]:
        """For each axis that changes, from the old coefficients to the new."""
        xp = namespace(self._state)
        changed = [axis for axis, basis in enumerate(axes) if basis is not self._axes[axis]]
        return {axis: xp.asarray(self._taken(axis, axes[axis]).matrix) for axis in changed}

    def moved(self, axes: Sequence[Axis]) -> tuple[Array, float]:
        """The state on ``axes``, and a bound on the change of g."""
        state, matrices, xp = self._state, self.matrices(axes), namespace(self._state)
        squares, noise = np.zeros(len(state)), 0.0
        for axis in matrices:
            if leak := self._taken(axis, axes[axis]).leak:
                squares += [frobenius(along(xp.asarray(leak.factor), field, axis)) ** 2 for field in state]
            noise += 2 * axes[axis].noise + self._axes[axis].noise + allowance(axes[axis].size)
        lost = np.sqrt(squares) + noise * np.array([*map(frobenius, state)])
        return along_each({axis + 1: matrix for axis, matrix in matrices.items()}, state), self._model.size(
            lost.tolist()
        )


def populations(state: Array) -> tuple[Array, Array, Array]:
    """phi, the m and the j of a state, on the host."""
    fields, count = to_host(state), len(state) // 2
    return fields[0], fields[1 : 1 + count], fields[1 + count :]


def as_mps(state: Array, axes: Sequence[Axis], model: Model, weights: Array, tolerance: float) -> Approximation:
    """The MPS of h, where f_i = weights[i] h_i, within about the absolute ``tolerance``."""
    phi, m, j = populations(state)
    sums = m + model.pair_weight * phi
    f = [model.problem.lattice.rest_weight * phi - m.sum(axis=0)]
    f += [(total + sign * current) / 2 for total, current in zip(sums, j, strict=True) for sign in (1, -1)]
    h = np.stack(f, axis=-1) / weights
    halvings = [PiecewiseHalving(basis.mosaic, basis.weighted(basis.mosaic.rule)) for basis in axes]
    found = joined(h, halvings, Layout(model.problem.shape), tolerance)
    noise = sum(basis.noise for basis in axes) + 8 * UNIT_ROUNDOFF / float(weights.min())
    return Approximation(found.state, found.error * (1 + 1e-9) + noise * frobenius(h))
