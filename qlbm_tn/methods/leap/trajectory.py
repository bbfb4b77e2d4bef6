"""The course of a leap: slab after slab, on bases that follow the field.

A slab is taken again if it costs more than it is allowed: shorter if time is the cause, and on finer bases if space is.
After a slab, a basis changes if it is close to failing, or if a much smaller one would do.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import Misfit, TooLargeError, adapted, fitted
from qlbm_tn.methods.leap.account import Account, Allowance, Charge, Spent, added
from qlbm_tn.methods.leap.cost import steps_for_a_slab
from qlbm_tn.methods.leap.fields import CarriedState
from qlbm_tn.methods.leap.memory import Memory
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.methods.leap.pace import Pace
from qlbm_tn.methods.leap.residual import Part, Residual
from qlbm_tn.methods.leap.slab import SHORTEST_SLAB, Slab
from qlbm_tn.methods.leap.solver import SlabSolver
from qlbm_tn.methods.leap.step import ROUNDING, TIME, Step
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import along, along_each, frobenius, sketched, slice_norms

# Parts of a slab's allowance: the most for time and for space, and what a new basis aims at.
_FOR_TIME, _FOR_SPACE, _SPACE_AIM = 0.6, 0.5, 0.08
# The same for moving the state to new bases, and for what the solver leaves.
_FOR_MOVING, _FOR_SOLVING, _FOR_SOLVING_A_MEDIUM = 0.02, 0.01, 0.05
_WORTH_COARSENING = 0.82
_MOST_REFINEMENTS = 40


class Position(NamedTuple):
    """Where a trajectory stands. It can go on from here."""

    time: int
    axes: list[Axis]
    state: Array
    spent: Spent
    slab_length: int = SHORTEST_SLAB


class Stretch(NamedTuple):
    """An accepted slab, the position after any number of its steps, and what it was solved and measured with."""

    slab: Slab
    at: Callable[[int], Position]
    step: Step
    path: Array
    allowed: Allowance


class Trial(NamedTuple):
    slab: Slab
    allowed: Allowance
    path: Array
    following: Array | None  # the state after a single step
    jump: float
    iterations: int
    parts: list[Part]

    def load(self, cause: int) -> float:
        own = self.allowed.load(added(part.charge for part in self.parts if part.cause == cause))
        return own + self.jump / self.allowed.linear * (cause == TIME)

    @property
    def space_loads(self) -> list[float]:
        return [self.load(place) for place in range(1, self.path.ndim - 1)]

    def squared_loads(self, axis: int, cells: int) -> Array:
        """The squared load of an axis, shared among its cells."""
        squares, whole = np.zeros(cells), self.load(axis + 1)
        for cause, charge, where in self.parts:
            if cause == axis + 1 and where and (load := self.allowed.load(charge)) > 1e-3 * whole:
                shares = where()
                squares += load**2 * shares / (shares.sum() or 1.0)
        return squares * whole**2 / (squares.sum() or 1.0)


class Trajectory:
    """It books its errors in ``account``. ``counts`` says how much work it has done."""

    def __init__(self, model: Model, memory: Memory, account: Account, start: Position, xp: Any) -> None:
        self._model, self._memory, self._account, self._xp = model, memory, account, xp
        self._time, self._state, self._pace = start.time, xp.asarray(start.state), Pace(start.slab_length)
        self._review_at, self._iterations = 0, 0
        self.counts = {"modes": 0, "slabs": 0, "plain_steps": 0, "repeated": 0, "bases": 0, "iterations": 0}
        self._use(start.axes)

    def _use(self, axes: Sequence[Axis]) -> None:
        self._step = Step(self._model, axes, self._xp)
        self._solver = SlabSolver(self._step)
        self.counts["bases"] += 1
        self.counts["modes"] = max(self.counts["modes"], math.prod(basis.size for basis in axes))

    def stretches(self) -> Iterator[Stretch]:
        """To the last step. Raises ``TooLargeError`` if the bases outgrow the memory before that."""
        while self._time < self._model.problem.steps:
            trial = self._accepted()
            stretch = self._booked(trial)
            yield stretch
            if self._time == self._span.start:  # after a jump the field has edges again, as at the start
                self._pace, self._review_at = Pace(), 0
            elif self._time < self._model.problem.steps:
                self._review(trial)

    @property
    def _span(self) -> range:
        return self._account.span(self._time)

    def _shortest(self) -> int:
        return max(SHORTEST_SLAB, steps_for_a_slab([basis.size for basis in self._step.axes], self._iterations))

    def _accepted(self) -> Trial:
        steps_left, guess = self._span.stop - self._time, None
        length = refinements = hardest = 0
        longest = 0.5 / max(self._account.stability.damped_log_growth, 1e-300)
        while True:
            slab = Slab(self._time, self._pace.next_length(steps_left, self._shortest(), longest))
            trial = self._tried(slab, guess if slab.length == length else None)
            length, floor, guess = slab.length, trial.load(ROUNDING), None
            if slab.length > 1 and not trial.load(TIME) <= max(_FOR_TIME, floor):
                self._pace.fail(slab.length, min(1e30, trial.load(TIME)), self._shortest())
            elif sum(trial.space_loads) > max(_FOR_SPACE, 2 * floor) and refinements < _MOST_REFINEMENTS:
                refinements += 1
                carried = CarriedState(self._state, self._step.axes, self._model)
                guess = self._change_bases(trial, carried, self._refined(trial, coarsen=refinements == 1))
            else:
                return trial._replace(iterations=max(trial.iterations, hardest))
            hardest = trial.iterations if guess is not None else 0
            self.counts["repeated"] += 1

    def _tried(self, slab: Slab, guess: Array | None) -> Trial:
        step, model, allowed = self._step, self._model, self._account.allowance(slab)
        if slab.length == 1:
            path, jump, iterations = self._state[:, None], 0.0, 0
            following, inside = self._state + step.increment(path, slab)[:, 0], self._xp.zeros_like(path)
        else:
            aim = (_FOR_SOLVING_A_MEDIUM if model.varies else _FOR_SOLVING) * allowed.linear
            path, inside, gap, iterations = self._solver.solve(slab, self._state, aim, guess)
            self.counts["iterations"] += iterations
            self._iterations = iterations
            following, jump = None, model.size([*map(frobenius, gap)])
        parts = list(Residual(step, slab, allowed, path, inside).parts())
        if slab.length > 1:  # the polynomials are evaluated at both ends
            ends = (
                2 * slab.noise * model.size([frobenius(field[0]) + slab.size * frobenius(field[1:]) for field in path])
            )
            parts.append(Part(ROUNDING, Charge(ends / allowed.remembered)))
        return Trial(slab, allowed, path, following, jump, iterations, parts)

    def _booked(self, trial: Trial) -> Stretch:
        slab, account, axes, xp = trial.slab, self._account, self._step.axes, self._xp
        terms = slice_norms(trial.path[0], 0) / trial.allowed.linear
        load = trial.load(TIME) / max(trial.load(ROUNDING) / _FOR_TIME, 1.0)
        # In a medium, the preconditioner knows the whole flow, so a longer slab takes hardly more iterations.
        iterations = 0 if self._model.varies else trial.iterations
        self._pace.succeed(slab.start - self._span.start, slab.length, load, terms, iterations)
        charge, before, length = added(part.charge for part in trial.parts), account.spent, self._pace.length

        def at(steps: int) -> Position:
            state = trial.following
            if state is None:
                state = along(xp.asarray(slab.after(steps)[None]), trial.path, 1)[:, 0]
            return Position(
                slab.start + steps, axes, state, account.after(before, slab, charge, trial.jump, steps), length
            )

        self._time, _, self._state, account.spent, _ = at(slab.length)
        self.counts["slabs" if slab.length > 1 else "plain_steps"] += 1
        return Stretch(slab, at, self._step, trial.path, trial.allowed)

    def _aim(self, trial: Trial) -> float:
        """For the load of one axis."""
        return max(_SPACE_AIM, trial.load(ROUNDING) / 2) / len(self._step.axes)

    def _adapted(self, trial: Trial, axis: int, coarsen: bool) -> Axis:
        basis = self._step.axes[axis]
        if basis.complete:
            return self._model.first_axis(axis, self._memory.limits) if coarsen else basis
        aim, lines = self._aim(trial), sketched(self._state[0], axis)
        rough = basis.roughness(lines) * (aim / self._tolerances(trial, axis, basis.breaks)) ** 2
        misfit = Misfit(trial.squared_loads(axis, len(rough)), rough, slice_norms(trial.path[0], axis + 1))
        return adapted(basis, misfit, aim, self._memory.limits, coarsen)

    def _refined(self, trial: Trial, coarsen: bool) -> dict[int, Axis]:
        failing = [axis for axis, load in enumerate(trial.space_loads) if load > 3 * self._aim(trial)]
        return {axis: self._adapted(trial, axis, coarsen) for axis in failing}

    def _review(self, trial: Trial) -> None:
        if trial.slab.length == 1 and self._time < max(self._review_at, self._span.start + SHORTEST_SLAB):
            return
        if due := self._time >= self._review_at:
            self._review_at = 2 * self._time - self._span.start
        proposed, carried = {}, CarriedState(self._state, self._step.axes, self._model)
        try:
            for axis, (basis, load) in enumerate(zip(self._step.axes, trial.space_loads, strict=True)):
                pressing = load > 4 * self._aim(trial)
                if pressing or (due if basis.complete else load < 2 * self._aim(trial) or due):
                    following = self._adapted(trial, axis, coarsen=True)
                    following = (
                        self._holding(trial, carried, axis, following) if following.size < basis.size else following
                    )
                    if pressing or following.size < _WORTH_COARSENING * basis.size:
                        proposed[axis] = following
            if proposed:
                self._change_bases(trial, carried, proposed)
        except TooLargeError:  # the present bases may still do
            return

    def _tolerances(self, trial: Trial, axis: int, breaks: Array) -> Array:
        """How much of the state these cells may lose. The jump is charged, and a like leak will follow."""
        model, allowed = self._model, trial.allowed
        wavenumbers = np.minimum(np.pi / np.diff(breaks), 2.0)
        fluxes = model.problem.diffusivity * wavenumbers + model.speeds(axis, breaks) / 2
        as_flux = allowed.load(allowed.cheapest([Charge(0.0, model.per_pair, model.per_pair)]))
        loads = fluxes * np.minimum(wavenumbers * allowed.load(Charge(1.0)), as_flux)
        return np.minimum(_FOR_MOVING * allowed.linear, 2 * self._aim(trial) / loads)

    def _holding(self, trial: Trial, carried: CarriedState, axis: int, basis: Axis) -> Axis:
        """``basis``, refined until it holds the state and the source."""
        allowed = trial.allowed
        needs = [lambda new: carried.misfit(axis, self._tolerances(trial, axis, new.breaks), new)]
        for field, line, during in self._model.pulses:
            if self._time in during:
                tolerance = self._aim(trial) * allowed.linear / allowed.remembered / (line.largest if line else 1.0)
                needs.append(functools.partial(field.misfit, axis, tolerance))
        return fitted(basis, needs, self._memory.limits)

    def _change_bases(self, trial: Trial, carried: CarriedState, proposed: dict[int, Axis]) -> Array:
        """Move the state, and charge for that. Returns the path of ``trial`` on the new bases."""
        axes = list(self._step.axes)
        for axis, basis in proposed.items():
            axes[axis] = self._holding(trial, carried, axis, basis)
        self._memory.require(axes)
        self._state, lost = carried.moved(axes)
        self._account.spent = self._account.spent._replace(linear=self._account.spent.linear + lost)
        self._use(axes)
        return along_each({axis + 2: matrix for axis, matrix in carried.matrices(axes).items()}, trial.path)
