"""The route of a leap by slabs: its estimate, its growth of errors, and the states of a run."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.bases.axis import Axis, Waves
from qlbm_tn.bases.choice import MOST_REACH, TooLargeError
from qlbm_tn.bases.given import GivenField
from qlbm_tn.errors import NotApplicableError
from qlbm_tn.expression.parser import parse
from qlbm_tn.growth.bounds import Stability, estimated_stability, proved_stability, weighted_stability
from qlbm_tn.growth.magnification import MARGIN, USEFUL_GROWTH, Magnification, Weighting, capacity_factor, magnification
from qlbm_tn.loading.fields import load_field
from qlbm_tn.methods.slabs import trajectory
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.refinement import Memory, vectors_kept
from qlbm_tn.methods.slabs.reporter import Reporter
from qlbm_tn.methods.slabs.slab import SHORTEST_SLAB, Account
from qlbm_tn.methods.slabs.trajectory import Position, Trajectory, first_axes, first_position
from qlbm_tn.problem.sources import Formula
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger, Route, States, formed_state, log_level
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.kronecker import frobenius

# The functions that a spline needs for each doubling of the distance from a face.
_AN_OCTAVE = 3
# The estimate is in doubt where the slabs that the flow keeps short take this many times as long as the others.
_MOSTLY_MOVING = 3.0
# The part of epsilon for the trajectory.
_TRAJECTORY = 0.8
# The history has an entry after each slab, and after so many single steps.
_RECORDED_STEPS = 16
# A trial for the growth of errors is held to this part of its field.
_TRIAL_TOLERANCE = 0.1
# The weights of a growth bound may take this long. Under a larger growth, slabs would give way to single steps.
_WEIGHTING_SECONDS, _MOST_WEIGHTED = 3.0, 300.0


def _has_inflow(model: Model) -> bool:
    """Whether a face injects, which starts a front as sharp as one node."""
    return any(face.injected or face.profile for pair in model.faces for face in pair)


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
        held = sum(face.rule == "value" or bool(face.injects) for face in problem.boundary[axis]) * _has_inflow(model)
        graded = _AN_OCTAVE * basis.length.bit_length() * held
        sizes.append(min(max(basis.size, drawn_out) + graded, basis.length))
    return sizes


def expected_seconds(model: Model, axes: Sequence[Axis], sizes: Sequence[float], steps: int) -> tuple[float, float]:
    """For the first ``steps``: of the slabs that grow while edges diffuse, and of those that the flow keeps short.

    One of those moves the field by a few times its finest scale, which grows as it diffuses.
    """
    problem, sharpest, moving = model.problem, math.inf, 0.0
    for basis, span in zip(axes, problem.velocity_ranges, strict=True):
        finest = basis.length / basis.size if isinstance(basis, Waves) else float(np.diff(basis.breaks).min())
        finest = 1.0 if _has_inflow(model) else finest
        spread = math.sqrt(4 * finest**2 + 2 * problem.diffusivity * steps) - 2 * finest
        sharpest, moving = min(sharpest, finest), moving + span.speed * spread / problem.diffusivity / 4
    growing = 2 + math.log2(steps + 1) / 6 + math.log2(1 + problem.diffusivity * steps / sharpest**2) / 2
    products, volume = 2 + sum(len(part.products) for part in model.velocity), math.prod(sizes)
    each = TIMINGS.slab_fixed + TIMINGS.slab_entry * volume
    each += TIMINGS.slab_product * (products * volume * sum(sizes) + max(sizes) ** 3)
    each += model.varies * (TIMINGS.slab_medium + TIMINGS.slab_medium_entry * volume)
    most, spans = steps / SHORTEST_SLAB, len(model.cuts) - 1 or 1
    iterating = TIMINGS.slab_iterating + TIMINGS.slab_iterating_entry * volume
    return spans * (TIMINGS.slab_run + min(growing, most) * each), min(moving, most) * (each + iterating)


class SlabLeap:
    def __init__(self, inputs: Inputs) -> None:
        """Raises ``InputError`` if the flow is too rough, and ``TooLargeError`` if the fields are."""
        self._inputs, problem, settings = inputs, inputs.problem, inputs.settings
        self._model = Model.of(problem, inputs.driven, inputs.reference_norm, inputs.loaded_drives, settings.epsilon)
        # Splines count the rounding of u phi as a flux, which at a huge Peclet number only waves can avoid.
        only_waves = 1e-11 * math.sqrt(problem.regime.peclet) > settings.epsilon and all(self._model.bandwidths)
        self._memory = Memory(settings.max_memory, 2**13 if only_waves else MOST_REACH, vectors_kept(self._model))
        self._level = math.exp(log_level(inputs, inputs.first_step))
        if inputs.earlier and not inputs.earlier.checkpoint:
            if self._level < 1e-100:
                raise NotApplicableError("leap", "the field has all but decayed")
            self._fields, self._forming_error = trajectory.fields_of(
                inputs.earlier, inputs.reference_norm * self._level
            )
        else:
            given = inputs.field.state.norm() and not inputs.earlier
            self._fields = [GivenField(inputs.field, inputs.layout, inputs.reference_norm) if given else None]
        budget = _TRAJECTORY * inputs.epsilon_at_start / capacity_factor(problem)
        self._axes = first_axes(self._model, self._fields, budget, self._memory)

    def route(self) -> Route:
        sizes = expected_sizes(self._model, self._axes)
        outgrows = None if self._memory.holds(sizes) else "the filaments would outgrow max_memory in a leap"
        seconds = functools.partial(expected_seconds, self._model, self._axes, sizes)
        growing, moving = seconds(self._inputs.problem.steps)
        doubt = "how fine its fronts will get" if moving > _MOSTLY_MOVING * growing else None
        doubt = "how hard its materials are to solve for" if self._model.varies else doubt

        def states(ledger: Ledger) -> States:
            ledger.observer.work_done = lambda step: sum(seconds(step)) / (growing + moving)
            return self._states(ledger)

        return Route(states, growing + moving, outgrows, doubt=doubt)

    def _start(self, ledger: Ledger, factor: float) -> Position:
        inputs = self._inputs
        if not inputs.earlier:
            return first_position(self._model, self._fields, self._axes)
        if inputs.earlier.checkpoint:
            return trajectory.restored_position(ledger, factor)
        spent = ledger.inherit(inputs.reference_norm) / self._level + self._forming_error
        position = first_position(self._model, self._fields, self._axes, inputs.first_step, spent)
        if position.spent.linear * factor > _TRAJECTORY / 2 * inputs.epsilon_at_start:
            raise NotApplicableError("leap", "the run has spent too much of its budget")
        return position

    def _growth(self) -> tuple[Stability, Magnification]:
        problem, bounds, decay = self._inputs.problem, self._inputs.step_bounds, self._model.decay
        most = min(USEFUL_GROWTH, self._inputs.settings.epsilon / 1e-12)
        weighting = Weighting(weighted := min(most, _MOST_WEIGHTED), weighted / 3, _WEIGHTING_SECONDS)
        grows = magnification(problem, bounds, most, weighting, self._trial)
        if grows.kind == "proved":
            return proved_stability(problem, decay, bounds), grows
        if grows.kind == "weighted":
            return weighted_stability(problem, decay, float(grows.log_growth)), grows
        return estimated_stability(problem, decay), grows

    def _trial(self) -> float:
        """Leap coarsely with a level field and nothing injected, and watch its norm.

        Errors grow where the flow piles mass up, which a positive field shows best. It falls to zero at a fixed value.
        """
        inputs, problem = self._inputs, self._inputs.problem
        ramps = [
            f"(1 - ({place})^8)"
            for name, pair in zip("xyz", problem.boundary, strict=False)
            for face, place in zip(pair, (f"1 - ({name} + 0.5)/N{name}", f"({name} + 0.5)/N{name}"), strict=True)
            if face.law.injected and not face.law.conducts
        ]
        shape = Formula("initial", problem.shape, None, parse("initial", "*".join(ramps) or "1", problem.shape))
        loaded = load_field([shape], inputs.layout, 1e-8)
        field = GivenField(loaded, inputs.layout, loaded.state.norm())
        model, largest = self._model.undriven, 1.0
        stability = estimated_stability(problem, model.decay)
        start = first_position(model, [field], first_axes(model, [field], _TRIAL_TOLERANCE, self._memory))
        account = Account(stability, _TRIAL_TOLERANCE, model.cuts, model.steady, start.spent)
        with contextlib.suppress(TooLargeError):  # the run itself will then stop too
            for slab, at, *_ in Trajectory(model, self._memory, account, start, inputs.backend.xp).stretches():
                sizes = [frobenius(at(max(slab.length * part // 3, 1)).state[0]) for part in (1, 2, 3)]
                largest = max(largest, *sizes)
                account.budget = _TRIAL_TOLERANCE * largest
                if not 1e-2 < sizes[-1] < 1e30:
                    break
        return MARGIN * largest

    def _states(self, ledger: Ledger) -> States:
        inputs, model, settings, steps = self._inputs, self._model, self._inputs.settings, self._inputs.problem.steps
        ledger.details["route"] = "slabs"
        ledger.add_caveats(*model.caveats)
        stability, grows = self._growth()
        ledger.note_growth(grows)
        position = self._start(ledger, grows.factor)
        budget = _TRAJECTORY * settings.epsilon / grows.factor
        account = Account(stability, budget, model.cuts, model.steady, position.spent)
        course = Trajectory(model, self._memory, account, position, inputs.backend.xp)
        wanted, kept = [step for step in reversed(inputs.stops) if step > position.time], {*settings.snapshots, steps}
        reporter, counts = Reporter(ledger, model, account, grows), inputs.earlier.details if inputs.earlier else {}
        pending = inputs.earlier is not None
        if not pending:
            yield formed_state(ledger, 0, *inputs.start)
        try:
            for stretch in course.stretches():
                slab, at = stretch[:2]
                if pending:
                    yield reporter.passing(position)
                for name, count in course.counts.items():
                    ledger.details[name] = (max if name == "modes" else sum)([count, counts.get(name, 0)])
                previous, position = position, at(slab.length)
                pending = slab.length > 1 or position.time % _RECORDED_STEPS == 0
                while wanted and wanted[-1] <= position.time:
                    pending = pending and wanted[-1] < position.time
                    step = wanted.pop()
                    reached = (reporter.formed if step in kept else reporter.passing)(at(step - slab.start))
                    if ledger.readings.wanted(step):
                        reached = reached._replace(reading=reporter.reading(previous, stretch, step - slab.start))
                    yield reached
                if settings.strict and account.overrun(position.time, budget / _TRAJECTORY):
                    break
        except TooLargeError:
            ledger.facts.outgrew_memory = True
            ledger.shortfall = (
                f"the filaments or fronts need more than {position.state[0].size:,} modes, which is all that "
                f"max_memory = {settings.max_memory:g} GiB holds. Raise max_memory or epsilon, or use fewer steps"
            )
        if position.time > reporter.last_formed or (inputs.earlier and not reporter.last_formed):
            yield reporter.formed(position)
