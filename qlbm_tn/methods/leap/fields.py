"""The state of a leap into other bases, and into an MPS."""

import functools
from collections.abc import Sequence

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import Misfit
from qlbm_tn.methods.leap.given import ABOVE_ROUNDING
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.methods.leap.terms import StateFields
from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance
from qlbm_tn.tensor.arms import joined
from qlbm_tn.tensor.compress import Approximation
from qlbm_tn.tensor.kronecker import along, along_each, frobenius, sketched
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mosaic import PiecewiseHalving


class CarriedState:
    """A state on the bases ``axes``, on its way to others."""

    def __init__(self, state: Array, axes: Sequence[Axis], model: Model) -> None:
        self._state, self._axes, self._model = state, axes, model
        self._sketch = functools.cache(lambda axis: sketched(state[0], axis, 16))
        self._taken = functools.lru_cache(maxsize=8)(lambda axis, basis: basis.taking(axes[axis]))

    def misfit(self, axis: int, tolerances: Array, basis: Axis) -> Misfit:
        """An estimate for phi, in units of the tolerance of each cell."""
        (matrix, leak), lines = self._taken(axis, basis), self._sketch(axis)
        least = max(ABOVE_ROUNDING * (basis.noise + self._axes[axis].noise) * frobenius(lines), 1e-150)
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
                squares += [frobenius(along(xp.asarray(leak.factor(xp)), field, axis)) ** 2 for field in state]
            noise += 2 * axes[axis].noise + self._axes[axis].noise + allowance(axes[axis].size)
        lost = np.sqrt(squares) + noise * np.array([*map(frobenius, state)])
        return along_each({axis + 1: matrix for axis, matrix in matrices.items()}, state), self._model.size(
            lost.tolist()
        )


def as_mps(state: Array, axes: Sequence[Axis], model: Model, weights: Array, tolerance: float) -> Approximation:
    """The MPS of h, where f_i = weights[i] h_i, within about the absolute ``tolerance``."""
    phi, m, j = StateFields.of(to_host(state))
    sums = m + model.pair_weight * phi
    f = [model.problem.lattice.rest_weight * phi - m.sum(axis=0)]
    f += [(total + sign * current) / 2 for total, current in zip(sums, j, strict=True) for sign in (1, -1)]
    h = np.stack(f, axis=-1) / weights
    halvings = [PiecewiseHalving(basis.mosaic, basis.weighted(basis.mosaic.rule)) for basis in axes]
    found = joined(h, halvings, Layout(model.problem.shape), tolerance)
    noise = sum(basis.noise for basis in axes) + 8 * UNIT_ROUNDOFF / float(weights.min())
    return Approximation(found.state, found.error * (1 + 1e-9) + noise * frobenius(h))
