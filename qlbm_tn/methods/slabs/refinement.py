"""Which bases a leap or a steady solve takes next, from what its last residual cost and from the memory that it has."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import BasisLimits, Misfit, TooLargeError, adapt_axis, fit_axis
from qlbm_tn.bases.given import ABOVE_ROUNDING
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.residual import Trial
from qlbm_tn.methods.slabs.slab import STAGES, Charge
from qlbm_tn.methods.slabs.solver import RESTARTS, STEADY_RESTARTS
from qlbm_tn.methods.slabs.step import ROUNDING, BasisStep
from qlbm_tn.support.floats import Array, allowance, namespace
from qlbm_tn.tensor.kronecker import along, along_each, frobenius, sketched, slice_norms

# For each square of the size of an axis: its values at Gauss points, and the complex matrices of a short slab.
_AXIS_BYTES = 2400
# The copies of a path that the solver and the residual hold at once.
_PATHS = 8
# Parts of a slab's allowance: what a new basis aims at, and what moving the state to it may cost.
_SPACE_AIM, _FOR_MOVING = 0.08, 0.02
# A basis gives way to one of less than this part of its size. Rounding comes from the finest functions, so any
# smaller basis is worth having where that has a notable load, which is so many times the load of the basis.
_WORTH_COARSENING, _NOTABLE_ROUNDING, _MOSTLY_ROUNDING = 0.82, 0.02, 50.0
# Knots are laid where the flow will carry the detail of the field within so many slabs.
_SLABS_AHEAD = 2.0


def vectors_kept(model: Model, steady: bool = False) -> int:
    """By GMRES, counted in fields."""
    of_phi, of_all = STEADY_RESTARTS if steady else RESTARTS
    return of_all * (2 * len(model.faces) + 1) if model.varies else of_phi


class Memory(NamedTuple):
    """``reach`` is the highest frequency before waves give way to splines. GMRES keeps ``vectors`` of ``stages``."""

    gibibytes: float
    reach: int
    vectors: int = RESTARTS[0]
    stages: int = STAGES

    @property
    def limits(self) -> BasisLimits:
        return BasisLimits(int(math.sqrt(self.gibibytes * 2**30 / _AXIS_BYTES)), self.reach)

    def holds(self, sizes: Sequence[float]) -> bool:
        centre = 8 * self.stages * (self.vectors + _PATHS * (2 * len(sizes) + 1)) * math.prod(sizes)
        return centre + _AXIS_BYTES * sum(size * size for size in sizes) <= self.gibibytes * 2**30

    def require(self, axes: Sequence[Axis]) -> None:
        if not self.holds([basis.size for basis in axes]):
            raise TooLargeError


class CarriedState:
    """A state on the bases ``axes``, on its way to others."""

    def __init__(self, state: Array, axes: Sequence[Axis], model: Model) -> None:
        self._state, self._axes, self._model = state, axes, model
        self._sketch = functools.cache(lambda axis: sketched(state[0], axis, 16))
        self._taken = functools.lru_cache(maxsize=8)(lambda axis, basis: basis.taking(axes[axis], namespace(state)))

    def misfit(self, axis: int, tolerances: Array, basis: Axis) -> Misfit:
        """An estimate for phi, in units of the tolerance of each cell."""
        (matrix, leak), lines = self._taken(axis, basis), self._sketch(axis)
        least = max(ABOVE_ROUNDING * (basis.noise + self._axes[axis].noise) * frobenius(lines), 1e-150)
        squares = leak.squares(lines) if leak else np.zeros(len(basis.breaks) - 1)
        columns = matrix @ lines
        found = Misfit(squares, basis.roughness(columns), np.linalg.norm(columns, axis=1))
        return found.over(np.maximum(tolerances, least))

    def _matrices(self, axes: Sequence[Axis]) -> dict[int, Array]:
        """For each axis that changes, from the old coefficients to the new."""
        xp = namespace(self._state)
        changed = [axis for axis, basis in enumerate(axes) if basis is not self._axes[axis]]
        return {axis: xp.asarray(self._taken(axis, axes[axis]).matrix) for axis in changed}

    def moved_path(self, path: Array, axes: Sequence[Axis]) -> Array:
        """A path on ``axes``, as a guess for the solver."""
        return along_each({axis + 2: matrix for axis, matrix in self._matrices(axes).items()}, path)

    def moved(self, axes: Sequence[Axis]) -> tuple[Array, float]:
        """The state on ``axes``, and a bound on the change of g."""
        state, matrices, xp = self._state, self._matrices(axes), namespace(self._state)
        squares, noise = np.zeros(len(state)), 0.0
        for axis in matrices:
            if leak := self._taken(axis, axes[axis]).leak:
                squares += [frobenius(along(xp.asarray(leak.factor(xp)), field, axis)) ** 2 for field in state]
            noise += 2 * axes[axis].noise + self._axes[axis].noise + allowance(axes[axis].size)
        lost = np.sqrt(squares) + noise * np.array([*map(frobenius, state)])
        moved = along_each({axis + 1: matrix for axis, matrix in matrices.items()}, state)
        return moved, self._model.size(lost.tolist())


def misfit_of(trial: Trial, axis: int, basis: Axis) -> Misfit:
    """In units of the allowance of a ``trial``."""
    squares = trial.squared_loads(axis, len(basis.breaks) - 1)
    return Misfit(squares, 0 * squares, slice_norms(trial.path[0], axis + 1))


class Refinement:
    """The bases that a ``trial`` from ``state`` asks for, where the state is to go on from the step ``time``.

    The ``fronts`` of a field that began with edges get their knots laid ahead of them.
    """

    def __init__(self, step: BasisStep, memory: Memory, trial: Trial, state: Array, time: int, fronts: bool) -> None:
        self._model, self._axes, self._memory, self._trial, self._fronts = step.model, step.axes, memory, trial, fronts
        self._state, self._time, self.carried = state, time, CarriedState(state, step.axes, step.model)
        self._aim = max(_SPACE_AIM, trial.load(ROUNDING) / 2) / len(step.axes)  # for the load of one axis

    def after_failure(self, coarsen: bool) -> list[Axis]:
        """Finer bases for the axes that cost too much."""
        failing = [axis for axis, load in enumerate(self._trial.space_loads) if load > 3 * self._aim]
        return self._fit_proposals({axis: self._adapted_axis(axis, coarsen) for axis in failing})

    def after_success(self, due: bool) -> list[Axis] | None:
        """Other bases, if one is close to failing or a much smaller one would do. When ``due``, all are looked at."""
        proposed, rounding = {}, self._trial.load(ROUNDING)
        for axis, (basis, load) in enumerate(zip(self._axes, self._trial.space_loads, strict=True)):
            pressing, idle = load > 4 * self._aim, rounding > max(_NOTABLE_ROUNDING, _MOSTLY_ROUNDING * load)
            if pressing or due or (not basis.complete and load < 2 * self._aim):
                following = self._adapted_axis(axis, coarsen=True)
                following = self._fit_to_state(axis, following) if following.size < basis.size else following
                if pressing or following.size < (1.0 if idle else _WORTH_COARSENING) * basis.size:
                    proposed[axis] = following
        return self._fit_proposals(proposed) if proposed else None

    def _fit_proposals(self, proposed: dict[int, Axis]) -> list[Axis]:
        axes = [self._fit_to_state(k, proposed[k]) if k in proposed else basis for k, basis in enumerate(self._axes)]
        self._memory.require(axes)
        return axes

    def _adapted_axis(self, axis: int, coarsen: bool) -> Axis:
        basis, limits = self._axes[axis], self._memory.limits
        if basis.complete:
            return self._model.first_axis(axis, limits) if coarsen else basis
        rough = basis.roughness(sketched(self._state[0], axis)) * (self._aim / self._tolerances(axis, basis)) ** 2
        slab, speeds = self._trial.slab, self._model.problem.velocity_ranges[axis]
        steps = _SLABS_AHEAD * slab.length * (self._fronts and 2 * slab.length < slab.start)
        drift = steps * min(speeds.low, 0.0), steps * max(speeds.high, 0.0)
        misfit = misfit_of(self._trial, axis, basis)._replace(rough=rough, drift=drift)
        return adapt_axis(basis, misfit, self._aim, limits, coarsen)

    def _tolerances(self, axis: int, basis: Axis) -> Array:
        """How much of the state each cell of ``basis`` may lose. The jump is charged, and a like leak will follow."""
        model, allowed = self._model, self._trial.allowed
        wavenumbers = np.minimum(np.pi / np.diff(basis.breaks), 2.0)
        fluxes = model.problem.diffusivity * wavenumbers + model.speeds(axis, basis.breaks) / 2
        as_flux = allowed.load(allowed.cheapest([Charge(0.0, model.per_pair, model.per_pair)]))
        loads = fluxes * np.minimum(wavenumbers * allowed.load(Charge(1.0)), as_flux)
        return np.minimum(_FOR_MOVING * allowed.linear, 2 * self._aim / loads)

    def _fit_to_state(self, axis: int, basis: Axis) -> Axis:
        """``basis``, refined until it holds the state and the source."""
        allowed = self._trial.allowed
        needs = [lambda new: self.carried.misfit(axis, self._tolerances(axis, new), new)]
        for field, line, during in self._model.pulses:
            if self._time in during:
                tolerance = self._aim * allowed.linear / allowed.remembered / (line.largest if line else 1.0)
                needs.append(functools.partial(field.misfit, axis, tolerance))
        return fit_axis(basis, needs, self._memory.limits)
