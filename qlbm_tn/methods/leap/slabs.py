"""The leap in any smooth flow, with faces, sources and decay: its first bases, its growth, and the states of a run."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from qlbm_tn.errors import NotApplicableError
from qlbm_tn.expression.parser import parse
from qlbm_tn.loading.fields import LoadedField, load_field
from qlbm_tn.methods import magnification
from qlbm_tn.methods.leap import resuming
from qlbm_tn.methods.leap.account import Account, Spent, Stability
from qlbm_tn.methods.leap.bases.axis import Axis
from qlbm_tn.methods.leap.bases.choice import MOST_REACH, Misfit, TooLargeError, adapted, first_axis, fitted
from qlbm_tn.methods.leap.cost import expected_seconds, expected_sizes
from qlbm_tn.methods.leap.fields import GivenField, as_mps
from qlbm_tn.methods.leap.forming import formed_state, log_level
from qlbm_tn.methods.leap.memory import Memory
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.methods.leap.slab import SHORTEST_SLAB, Slab
from qlbm_tn.methods.leap.stability import estimated_stability, proved_stability
from qlbm_tn.methods.leap.step import ROUNDING, Step
from qlbm_tn.methods.leap.trajectory import Position, Trajectory
from qlbm_tn.methods.magnification import Magnification
from qlbm_tn.problem.sources import Formula
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.inputs import USEFUL_GROWTH, Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.probability import log10_success_probability
from qlbm_tn.run.route import Reached, Route, States
from qlbm_tn.support.arrays import to_host
from qlbm_tn.tensor.kronecker import along_each, frobenius, slice_norms

# Parts of epsilon: for the trajectory, and for turning a state into an MPS. And of the former, for its first state.
_TRAJECTORY, _CONVERSION, _START = 0.8, 0.15, 0.002
# A trial for the growth of errors is held to this part of its field.
_TRIAL_TOLERANCE, _MARGIN = 0.1, 4.0


class SlabLeap:
    def __init__(self, inputs: Inputs) -> None:
        """Raises ``InputError``, with the reason, if the flow or the fields are too rough."""
        self._inputs, problem, settings = inputs, inputs.problem, inputs.settings
        self._model = Model.of(problem, inputs.driven, inputs.reference_norm)
        # Splines count the rounding of u phi as a flux, which at a huge Peclet number only waves can avoid.
        only_waves = 1e-11 * math.sqrt(problem.regime.peclet) > settings.epsilon and all(self._model.bandwidths)
        self._memory = Memory(settings.max_memory, 2**13 if only_waves else MOST_REACH)
        self._initial, self._source = self._given(inputs.field), self._given(inputs.source)
        try:
            self._axes = self._first_axes(self._initial, self._source, _TRAJECTORY * inputs.epsilon_at_start)
        except TooLargeError:
            reason = f"initial or source has too much detail for max_memory = {settings.max_memory:g} GiB"
            raise NotApplicableError("leap", reason) from None

    def _given(self, field: LoadedField) -> GivenField | None:
        return GivenField(field, self._inputs.layout, self._inputs.reference_norm) if field.state.norm() else None

    def _first_axes(self, initial: GivenField | None, source: GivenField | None, budget: float) -> list[Axis]:
        problem, limits, axes = self._inputs.problem, self._memory.limits, []
        for axis, (length, (low, _)) in enumerate(zip(problem.shape, problem.boundary, strict=True)):
            tolerances = ((initial, _START * budget), (source, 10 * _START * budget / (problem.steps + 1)))
            needs = [functools.partial(field.misfit, axis, tolerance) for field, tolerance in tolerances if field]
            axes.append(fitted(first_axis(length, low.law.wraps, limits), needs, limits, coarsen=True))
        self._memory.require(axes)
        while initial and (finer := self._holding_currents(initial, axes, 5 * _START * budget)):
            axes = [finer.get(axis, basis) for axis, basis in enumerate(axes)]
            self._memory.require(axes)
        return axes

    def _holding_currents(self, initial: GivenField, axes: list[Axis], tolerance: float) -> dict[int, Axis]:
        """Finer bases for the axes along which u phi, the first j, leaves these by more than ``tolerance``."""
        step, phi, finer = Step(self._model, axes, None, np), initial.projected(axes).coefficients, {}
        leaks = [leak for part in self._model.velocity for leak in step.left_out(part, phi[None], Slab(0, 1))]
        allowed = max(tolerance / self._model.per_pair, 4 * sum(size for cause, size, _ in leaks if cause == ROUNDING))
        for axis, basis in enumerate(axes):
            own = [(size, where) for cause, size, where in leaks if cause == axis + 1 and where]
            if (load := sum(size for size, _ in own) / allowed) > 1:
                squares = np.sum([size * (shares := where()) / (shares.sum() or 1.0) for size, where in own], axis=0)
                misfit = Misfit(squares * load**2 / squares.sum(), squares, slice_norms(phi, axis))
                if (following := adapted(basis, misfit, 0.4, self._memory.limits)).size > basis.size:
                    finer[axis] = following
        return finer

    def route(self) -> Route:
        sizes = expected_sizes(self._model, self._axes)
        outgrows = None if self._memory.holds(sizes) else "the filaments would outgrow max_memory in a leap"
        return Route(self._states, expected_seconds(self._model, self._axes, sizes), outgrows)

    def _start(self, model: Model, initial: GivenField | None, axes: list[Axis]) -> Position:
        """At step 0, where j is the projection of u phi."""
        step, phi, error = Step(model, axes, None, np), np.zeros([basis.size for basis in axes]), 0.0
        if initial:
            projection = initial.projected(axes)
            phi, error = projection.coefficients, projection.error
        for part in model.velocity:
            error += model.per_pair * sum(size for _, size, _ in step.left_out(part, phi[None], Slab(0, 1)))
        return Position(0, axes, step.at_equilibrium(phi, 0), Spent(error))

    def _growth(self) -> tuple[Stability, Magnification]:
        inputs = self._inputs
        most = min(USEFUL_GROWTH, inputs.settings.epsilon / 1e-12)
        grows = magnification.proved(inputs, most)
        if grows is None and inputs.growth_may_be_estimated:
            return estimated_stability(self._model), magnification.estimated(inputs, self._trial)
        return proved_stability(self._model, inputs.step_bounds), Magnification(0.0)

    def _trial(self) -> float:
        """Leap coarsely with a level field and nothing injected, and watch its norm.

        Errors grow where the flow piles mass up, which a positive field shows best. It falls to zero at a fixed value.
        """
        inputs, problem = self._inputs, self._inputs.problem
        ramps = [
            f"(1 - ({place})^8)"
            for name, pair in zip("xyz", problem.boundary, strict=False)
            for face, place in zip(pair, (f"1 - ({name} + 0.5)/N{name}", f"({name} + 0.5)/N{name}"), strict=True)
            if face.law.injected
        ]
        shape = Formula("initial", problem.shape, None, parse("initial", "*".join(ramps) or "1", problem.shape))
        loaded = load_field([shape], inputs.layout, 1e-8)
        field = GivenField(loaded, inputs.layout, loaded.state.norm())
        faces = [[face._replace(injected=0.0) for face in pair] for pair in self._model.faces]
        model, largest = dataclasses.replace(self._model, faces=faces), 1.0
        stability = estimated_stability(model)
        start = self._start(model, field, self._first_axes(field, None, _TRIAL_TOLERANCE))
        account = Account(stability, _TRIAL_TOLERANCE, problem.steps, problem.steady, start.spent)
        with contextlib.suppress(TooLargeError):  # the run itself will then stop too
            for slab, at in Trajectory(model, None, self._memory, account, start, inputs.backend.xp).stretches():
                sizes = [frobenius(at(max(slab.length * part // 3, 1)).state[0]) for part in (1, 2, 3)]
                largest = max(largest, *sizes)
                account.budget = _TRIAL_TOLERANCE * largest
                if not 1e-2 < sizes[-1] < 1e30:
                    break
        return _MARGIN * largest

    def _states(self, ledger: Ledger) -> States:
        inputs, model, settings, steps = self._inputs, self._model, self._inputs.settings, self._inputs.problem.steps
        ledger.details["route"] = "slabs"
        ledger.add_caveats(*(f"the series of {key} was only checked on samples" for key in model.sampled))
        stability, grows = self._growth()
        grows.note(ledger)
        position = resuming.restored(ledger) if inputs.earlier else self._start(model, self._initial, self._axes)
        budget = _TRAJECTORY * settings.epsilon / grows.factor
        account = Account(stability, budget, steps, inputs.problem.steady, position.spent)
        trajectory = Trajectory(model, self._source, self._memory, account, position, inputs.backend.xp)
        wanted = sorted({step for step in (*settings.snapshots, steps) if step > position.time}, reverse=True)
        reporter, counts = _Reporter(ledger, model, account, grows.factor), resuming.earlier_counts(inputs)
        pending = inputs.earlier is not None
        if not pending:
            yield formed_state(ledger, 0, *inputs.start)
        try:
            for slab, at in trajectory.stretches():
                if pending:
                    yield reporter.passing(position)
                ledger.details |= {
                    name: max(count, counts.get(name, 0)) if name == "modes" else count + counts.get(name, 0)
                    for name, count in trajectory.counts.items()
                }
                position = at(slab.length)
                pending = slab.length > 1 or position.time % SHORTEST_SLAB == 0
                while wanted and wanted[-1] <= position.time:
                    pending = pending and wanted[-1] < position.time
                    yield reporter.formed(at(wanted.pop() - slab.start))
                if settings.strict and account.overrun(position.time, budget / _TRAJECTORY):
                    break
        except TooLargeError:
            ledger.shortfall = (
                f"the filaments or fronts need more than {position.state[0].size:,} modes, which is all that "
                f"max_memory = {settings.max_memory:g} GiB holds. Raise max_memory or epsilon, or use fewer steps"
            )
        if position.time > reporter.last_formed or (inputs.earlier and not reporter.last_formed):
            yield reporter.formed(position)


class _Reporter:
    """Turns positions into states for the driver. Errors are taken to grow by ``factor`` beyond what is booked."""

    def __init__(self, ledger: Ledger, model: Model, account: Account, factor: float) -> None:
        self._ledger, self._model, self._account, self._factor = ledger, model, account, factor
        self.last_formed = 0

    def _bound(self, position: Position) -> float:
        return self._factor * self._account.bound(position.spent)

    def _as_state(self, position: Position) -> Reached:
        inputs = self._ledger.inputs
        tolerance = _CONVERSION * inputs.settings.epsilon
        state, dropped = as_mps(position.state, position.axes, self._model, inputs.flow.weights, tolerance)
        formed = formed_state(self._ledger, position.time, state, self._bound(position) + dropped, dropped)
        return formed._replace(log10_probability=self._probability(position))

    def _probability(self, position: Position) -> Callable[[Snapshot], float] | None:
        """Where the state is so near equilibrium that |g| is |phi|, the amplitudes need not be formed."""
        inputs, norms = self._ledger.inputs, [*map(frobenius, position.state)]
        step = Step(self._model, position.axes, None, np)
        excess = to_host(position.state) - step.at_equilibrium(to_host(position.state[0]), position.time)
        off_equilibrium = self._model.off_equilibrium([0.0, *map(frobenius, excess[1:])])
        if off_equilibrium**2 > inputs.settings.epsilon / 100 * norms[0] * min(norms[0], 1.0) or not norms[0]:
            return None
        size = (
            math.log10(norms[0]) + math.log10(inputs.reference_norm) + log_level(inputs, position.time) / math.log(10)
        )
        return lambda last: log10_success_probability(inputs, inputs.norms, last, size)

    def formed(self, position: Position) -> Reached:
        resuming.keep(self._ledger, position)
        self.last_formed = position.time
        return self._as_state(position)

    def passing(self, position: Position) -> Reached:
        """Its MPS is only formed if it is asked for."""
        inputs, phi = self._ledger.inputs, position.state[0]
        resuming.keep(self._ledger, position)
        level = math.exp(log_level(inputs, position.time))
        mass = along_each({axis: basis.one[None] for axis, basis in enumerate(position.axes)}, to_host(phi)).item()
        mass, size = (level * inputs.reference_norm * amount for amount in (mass, frobenius(phi)))
        formed = functools.cache(lambda: self._as_state(position).snapshot())
        return Reached(
            position.time,
            0,
            0.0,
            level * self._bound(position),
            mass,
            size,
            formed,
            formed,
            self._probability(position),
        )
