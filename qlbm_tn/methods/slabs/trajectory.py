"""The course of a leap: from its first position or a checkpoint, slab after slab, on bases that follow the field.

A slab is taken again if it costs more than it is allowed: shorter if time is the cause, and on finer bases if space is.
After a slab, a basis changes if it is close to failing, or if a much smaller one would do.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import Misfit, TooLargeError, adapt_axis, axes_from_descriptions, fit_axis
from qlbm_tn.bases.given import GivenField
from qlbm_tn.loading.fields import LoadedField
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.refinement import CarriedState, Memory, Refinement
from qlbm_tn.methods.slabs.residual import Part, Residual, Trial
from qlbm_tn.methods.slabs.slab import SHORTEST_SLAB, Account, Allowance, Charge, Pace, Slab, Spent, added
from qlbm_tn.methods.slabs.solver import SlabSolver
from qlbm_tn.methods.slabs.step import ROUNDING, TIME, BasisStep
from qlbm_tn.problem.drives import drives
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.ledger import Ledger, log_level_change
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, exp, to_host
from qlbm_tn.tensor.kronecker import along, frobenius, slice_norms

# Parts of a slab's allowance: the most for time and for space, and for what the solver leaves.
_FOR_TIME, _FOR_SPACE, _FOR_SOLVING, _FOR_SOLVING_A_MEDIUM = 0.6, 0.5, 0.02, 0.05
_MOST_REFINEMENTS = 40
# Where splines have cells of one node, the populations ring for so many steps, and a slab would only fail.
_RINGING = 24
# Diffusion sets the pace while the flow has carried an edge less than the root of so many times D t.
_DIFFUSING = 20.0
# Parts of the budget: for the initial field, and for a state that is taken over, whose truncation has left it rough.
_START, _TAKING_OVER = 0.002, 0.03

# phi at equilibrium, or phi, each m and each j. None stands for zeros.
Fields = Sequence[GivenField | None]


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
        self._review_at, self._iterations, self._has_edges = 0, 0, False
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
                self._pace, self._review_at, self._has_edges = Pace(), 0, False
            elif self._time < self._model.problem.steps:
                self._review_bases(trial)

    @property
    def _span(self) -> range:
        return self._account.span(self._time)

    def _shortest_slab(self) -> int:
        """The single steps that take as long as a slab like the last. Work is counted in a step's fixed cost."""
        sizes, iterations = [basis.size for basis in self._step.axes], self._iterations
        work, setting_up = 4e-7 * math.prod(sizes) * sum(sizes), 3e-6 * sum(size**3 for size in sizes)
        return max(SHORTEST_SLAB, int((12 + iterations / 3 + work * (40 + 5 * iterations) + setting_up) / (1 + work)))

    def _find_slab(self) -> Trial:
        steps_left, guess = self._span.stop - self._time, None
        length = refinements = hardest = 0
        longest = 0.5 / max(self._account.stability.damped_log_growth, 1e-300)
        self._has_edges |= any(not one.complete and np.diff(one.breaks).min() == 1 for one in self._step.axes)
        longest = 1 if self._has_edges and self._time - self._span.start < _RINGING else longest
        while True:
            slab = Slab(self._time, self._pace.next_length(steps_left, self._shortest_slab(), longest))
            trial = self._try_slab(slab, guess if slab.length == length else None)
            length, floor, guess = slab.length, trial.load(ROUNDING), None
            if slab.length > 1 and not trial.load(TIME) <= max(_FOR_TIME, floor):
                self._pace.fail(slab.length, min(1e30, trial.load(TIME)), self._shortest_slab())
            elif sum(trial.space_loads) > max(_FOR_SPACE, 2 * floor) and refinements < _MOST_REFINEMENTS:
                refinements += 1
                refinement = Refinement(self._step, self._memory, trial, self._state, self._time, self._has_edges)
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
            ends = model.size([frobenius(field[0]) + slab.size * frobenius(field[1:]) for field in path])
            parts.append(Part(ROUNDING, Charge(2 * slab.noise * ends / allowed.remembered)))
        return Trial(slab, allowed, path, parts, following, jump, iterations)

    def _book_slab(self, trial: Trial) -> Stretch:
        slab, account, axes, xp = trial.slab, self._account, self._step.axes, self._xp
        terms = slice_norms(trial.path[0], 0) / trial.allowed.linear
        load = trial.load(TIME) / max(trial.load(ROUNDING) / _FOR_TIME, 1.0)
        # In a medium, the preconditioner knows the whole flow, so a longer slab takes hardly more iterations.
        iterations = 0 if self._model.varies else trial.iterations
        age, problem = slab.start - self._span.start, self._model.problem
        speed = max(span.speed for span in problem.velocity_ranges)
        diffusing = self._has_edges and speed**2 * age < _DIFFUSING * problem.diffusivity
        self._pace.succeed(age, slab.length, load, terms, iterations, diffusing)
        charge, before, length = added(part.charge for part in trial.parts), account.spent, self._pace.length

        def at(steps: int) -> Position:
            state = trial.following
            if state is None:
                state = along(xp.asarray(slab.after(steps)[None]), trial.path, 1)[:, 0]
            spent = account.after(before, slab, charge, trial.jump, steps)
            return Position(slab.start + steps, axes, state, spent, length)

        self._time, _, self._state, account.spent, _ = at(slab.length)
        self.counts["slabs" if slab.length > 1 else "plain_steps"] += 1
        return Stretch(slab, at, self._step, trial.path, trial.allowed)

    def _review_bases(self, trial: Trial) -> None:
        if trial.slab.length == 1 and self._time < max(self._review_at, self._span.start + SHORTEST_SLAB):
            return
        if due := self._time >= self._review_at:
            self._review_at = 2 * self._time - self._span.start
        refinement = Refinement(self._step, self._memory, trial, self._state, self._time, self._has_edges)
        with contextlib.suppress(TooLargeError):  # the present bases may still do
            if axes := refinement.after_success(due):
                self._move_state(refinement.carried, axes)

    def _move_state(self, carried: CarriedState, axes: list[Axis]) -> None:
        self._state, lost = carried.moved(axes)
        self._account.spent = self._account.spent._replace(linear=self._account.spent.linear + lost)
        self._use_bases(axes)


def fields_of(earlier: Snapshot, unit: float) -> tuple[Fields, float]:
    """With the error of forming them, in the norm of g."""
    (h, error), weights = earlier.populations.weighted()
    lattice, layout = earlier.problem.lattice, earlier.layout
    forth, back = np.eye(lattice.size)[1::2], np.eye(lattice.size)[2::2]
    rows = [np.ones(lattice.size), *(forth + back - 2 * lattice.moving_weight), *(forth - back)]
    states = [h.to_host().map_site(layout.centre, (row * weights)[None]) for row in rows]
    fields = [GivenField(LoadedField(state, 0.0, ()), layout, unit) if state.norm() else None for state in states]
    return fields, (error + 16 * len(rows) * UNIT_ROUNDOFF / float(weights.min()) * h.norm()) / unit


def first_axes(model: Model, fields: Fields, budget: float, memory: Memory) -> list[Axis]:
    """Raises ``TooLargeError`` if they do not fit."""
    problem, share, axes = model.problem, _START if len(fields) == 1 else _TAKING_OVER / len(fields), []
    tolerances = [(field, share * budget) for field in fields if field]
    tolerances += [
        (field, 10 * _START * budget / (len(during) + 1) / (line.largest if line else 1.0))
        for field, line, during in model.pulses
    ]
    for axis in range(len(problem.shape)):
        needs = [functools.partial(field.misfit, axis, tolerance) for field, tolerance in tolerances]
        axes.append(fit_axis(model.first_axis(axis, memory.limits), needs, memory.limits, coarsen=True))
    memory.require(axes)
    initial = fields[0] if len(fields) == 1 else None
    while initial and (finer := _holding_currents(model, initial, axes, 5 * _START * budget, memory)):
        axes = [finer.get(axis, basis) for axis, basis in enumerate(axes)]
        memory.require(axes)
    return axes


def _holding_currents(model: Model, field: GivenField, axes: list[Axis], aim: float, memory: Memory) -> dict[int, Axis]:
    """Finer bases for the axes along which u phi, the first j, leaves these by more than ``aim``."""
    step, phi, finer = BasisStep(model, axes, np), field.projected(axes).coefficients, {}
    leaks = [leak for part in model.velocity for leak in step.left_out(part, phi[None], Slab(0, 1))]
    allowed = max(aim / model.per_pair, 4 * sum(size for cause, size, _ in leaks if cause == ROUNDING))
    for axis, basis in enumerate(axes):
        own = [(size, where) for cause, size, where in leaks if cause == axis + 1 and where]
        if (load := sum(size for size, _ in own) / allowed) > 1:
            squares = np.sum([size * (shares := where()) / (shares.sum() or 1.0) for size, where in own], axis=0)
            misfit = Misfit(squares * load**2 / squares.sum(), squares, slice_norms(phi, axis))
            if (following := adapt_axis(basis, misfit, 0.4, memory.limits)).size > basis.size:
                finer[axis] = following
    return finer


def first_position(model: Model, fields: Fields, axes: list[Axis], time: int = 0, spent: float = 0.0) -> Position:
    zeros, projections = np.zeros([basis.size for basis in axes]), [field and field.projected(axes) for field in fields]
    state = np.array([projection.coefficients if projection else zeros for projection in projections])
    errors = [projection.error if projection else 0.0 for projection in projections]
    if len(fields) > 1:
        return Position(time, axes, state, Spent(spent + model.size(errors)))
    step = BasisStep(model, axes, np)
    leaked = sum(size for part in model.velocity for _, size, _ in step.left_out(part, state, Slab(time, 1)))
    return Position(time, axes, step.at_equilibrium(state[0], time), Spent(spent + errors[0] + model.per_pair * leaked))


def keep_checkpoint(ledger: Ledger, position: Position, bound: float) -> None:
    """``bound`` is the error of the position. A finished run keeps nothing, as it has no budget left to go on with."""
    account = np.array([*position.spent, min(position.slab_length, 2**62), bound], float)
    arrays = {"coefficients": to_host(position.state), "account": account}
    arrays |= {f"basis_{axis}": basis.description for axis, basis in enumerate(position.axes)}
    ledger.checkpoint = arrays if position.time < ledger.inputs.problem.steps else {}


def restored_position(ledger: Ledger, factor: float) -> Position:
    """For a run whose errors are taken to grow by ``factor`` beyond what is booked."""
    inputs, earlier = ledger.inputs, ledger.inputs.earlier
    assert earlier is not None
    ledger.inherit(inputs.reference_norm)
    arrays = earlier.checkpoint
    scale = earlier.reference_norm / inputs.reference_norm * math.exp(log_level_change(earlier, inputs.problem))
    axes = axes_from_descriptions(inputs.problem, [arrays[f"basis_{k}"] for k in range(len(inputs.problem.shape))])
    state = arrays["coefficients"].reshape(-1, *(basis.size for basis in axes)) * scale
    linear, before, after = (arrays["account"][:3] * scale).tolist()
    growths = [(facts.estimated_growth, facts.weighted_growth) for facts in (earlier.facts, ledger.facts)]
    # The account only holds under the stability by which it was booked. Otherwise its whole bound is one plain error.
    if earlier.problem.steps != inputs.problem.steps or growths[0] != growths[1]:
        whole = arrays["account"][4] if len(arrays["account"]) > 4 else _bound_of_position(earlier)
        counted = min(factor, growths[0][0] or 1.0) if growths[1][0] else 1.0
        linear, before, after = float(whole) * scale / counted, 0.0, 0.0
    # Another machine may round the bases differently.
    linear += 8 * sum(basis.noise + 1e-16 for basis in axes) * float(np.linalg.norm(state))
    return Position(earlier.step, axes, state, Spent(linear, before, after), int(arrays["account"][3]))


def _bound_of_position(earlier: Result) -> float:
    """From a file whose account does not hold it. The bound of the result includes it, times the level."""
    return earlier.population_bound * exp(0.0 if drives(earlier.problem) else earlier.problem.decay * earlier.step)
