"""The course of a leap: slab after slab, on bases that follow the field.

A slab is taken again if it costs more than it is allowed: shorter if time is the cause, and on finer bases if space is.
After a slab, a basis changes if it is close to failing, or if a much smaller one would do.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import TooLargeError
from qlbm_tn.methods.slabs.account import Account, Allowance, Charge, Spent, added
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.refinement import CarriedState, Memory, Refinement
from qlbm_tn.methods.slabs.residual import Part, Residual, Trial
from qlbm_tn.methods.slabs.slab import SHORTEST_SLAB, Pace, Slab, steps_for_a_slab
from qlbm_tn.methods.slabs.solver import SlabSolver
from qlbm_tn.methods.slabs.step import ROUNDING, TIME, BasisStep
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import along, frobenius, slice_norms

# Parts of a slab's allowance: the most for time and for space, and for what the solver leaves.
_FOR_TIME, _FOR_SPACE, _FOR_SOLVING, _FOR_SOLVING_A_MEDIUM = 0.6, 0.5, 0.02, 0.05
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
    step: BasisStep
    path: Array
    allowed: Allowance


class Trajectory:
    """It books its errors in ``account``. ``counts`` says how much work it has done."""

    def __init__(self, model: Model, memory: Memory, account: Account, start: Position, xp: Any) -> None:
        self._model, self._memory, self._account, self._xp = model, memory, account, xp
        self._time, self._state, self._pace = start.time, xp.asarray(start.state), Pace(start.slab_length)
        self._review_at, self._iterations = 0, 0
        self.counts = {"modes": 0, "slabs": 0, "plain_steps": 0, "repeated": 0, "bases": 0, "iterations": 0}
        self._use_bases(start.axes)

    def _use_bases(self, axes: Sequence[Axis]) -> None:
        self._step = BasisStep(self._model, axes, self._xp)
        self._solver = SlabSolver(self._step)
        self.counts["bases"] += 1
        self.counts["modes"] = max(self.counts["modes"], math.prod(basis.size for basis in axes))

    def stretches(self) -> Iterator[Stretch]:
        """To the last step. Raises ``TooLargeError`` if the bases outgrow the memory before that."""
        while self._time < self._model.problem.steps:
            trial = self._find_slab()
            stretch = self._book_slab(trial)
            yield stretch
            if self._time == self._span.start:  # after a jump the field has edges again, as at the start
                self._pace, self._review_at = Pace(), 0
            elif self._time < self._model.problem.steps:
                self._review_bases(trial)

    @property
    def _span(self) -> range:
        return self._account.span(self._time)

    def _shortest_slab(self) -> int:
        return max(SHORTEST_SLAB, steps_for_a_slab([basis.size for basis in self._step.axes], self._iterations))

    def _find_slab(self) -> Trial:
        steps_left, guess = self._span.stop - self._time, None
        length = refinements = hardest = 0
        longest = 0.5 / max(self._account.stability.damped_log_growth, 1e-300)
        while True:
            slab = Slab(self._time, self._pace.next_length(steps_left, self._shortest_slab(), longest))
            trial = self._try_slab(slab, guess if slab.length == length else None)
            length, floor, guess = slab.length, trial.load(ROUNDING), None
            if slab.length > 1 and not trial.load(TIME) <= max(_FOR_TIME, floor):
                self._pace.fail(slab.length, min(1e30, trial.load(TIME)), self._shortest_slab())
            elif sum(trial.space_loads) > max(_FOR_SPACE, 2 * floor) and refinements < _MOST_REFINEMENTS:
                refinements += 1
                refinement = Refinement(self._step, self._memory, trial, self._state, self._time)
                axes = refinement.after_failure(coarsen=refinements == 1)
                guess = refinement.carried.moved_path(trial.path, axes)
                self._move_state(refinement.carried, axes)
            else:
                return trial._replace(iterations=max(trial.iterations, hardest))
            hardest = trial.iterations if guess is not None else 0
            self.counts["repeated"] += 1

    def _try_slab(self, slab: Slab, guess: Array | None) -> Trial:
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
        return Trial(slab, allowed, path, parts, following, jump, iterations)

    def _book_slab(self, trial: Trial) -> Stretch:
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

    def _review_bases(self, trial: Trial) -> None:
        if trial.slab.length == 1 and self._time < max(self._review_at, self._span.start + SHORTEST_SLAB):
            return
        if due := self._time >= self._review_at:
            self._review_at = 2 * self._time - self._span.start
        refinement = Refinement(self._step, self._memory, trial, self._state, self._time)
        with contextlib.suppress(TooLargeError):  # the present bases may still do
            if axes := refinement.after_success(due):
                self._move_state(refinement.carried, axes)

    def _move_state(self, carried: CarriedState, axes: list[Axis]) -> None:
        self._state, lost = carried.moved(axes)
        self._account.spent = self._account.spent._replace(linear=self._account.spent.linear + lost)
        self._use_bases(axes)
