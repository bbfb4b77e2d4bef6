"""The steps of any problem, as factors ready for a device, and what the sources and the faces add to h in each."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import Backend
from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.expression.evaluation import NEGLIGIBLE, evaluate
from qlbm_tn.expression.tree import ONE, Node, as_node, in_time, total
from qlbm_tn.loading.fields import LoadedField, load_coefficient, load_field
from qlbm_tn.loading.geometry import held_field, solid_pieces
from qlbm_tn.problem.drives import Drive
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Source
from qlbm_tn.scheme.flow import Balancing, Flow, as_component, balancing, cheapest, largest_ratio
from qlbm_tn.scheme.streaming import streaming, transport
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor import compress as compression, indicator
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import Approximation, add, merge_repeats, orthonormalisation_allowance, simplify
from qlbm_tn.tensor.indicator import constant, local, widened
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import Adder, DeviceState, Multiplier, apply_in_turn, in_arms, multipliers

_MOST_MODES = 32
MOST_STEPS = 2**24


class Mode(NamedTuple):
    velocity: list[Source]
    factors: Array  # at the steps from 0 on
    error: float  # of any factor


def flow_modes(problem: Problem) -> list[Mode] | None:
    """None if time cannot be pulled out of the expressions, or if float64 cannot hold its factors well."""
    shape, count = problem.shape, len(problem.shape)
    groups: dict[Node, list[list[Node]]] = {ONE: [[] for _ in shape]}
    for axis, source in enumerate(problem.velocity):
        if source.shape == shape:
            continue
        terms = in_time(source.tree, count) if isinstance(source, Formula) else None
        if terms is None:
            return None
        for space, time in terms:
            groups.setdefault(time, [[] for _ in shape])[axis].append(space)
    if len(groups) > _MOST_MODES or problem.steps > MOST_STEPS:
        return None
    found, times = [], np.arange(problem.steps + 1)
    for time, parts in groups.items():
        velocity = [
            own if time is ONE and own.shape == shape else Formula(own.key, shape, None, total(trees or [as_node(0)]))
            for own, trees in zip(problem.velocity, parts, strict=True)
        ]
        factors, errors = evaluate(time, [times] * (count + 1), relative=1e-12, most_balls=2**14)
        found.append(Mode(velocity, np.broadcast_to(factors, times.shape), float(errors.max())))
    peaks = ((float(np.abs(mode.factors).max()), mode.error) for mode in found)
    return found if all(peak < 1e100 and error <= 1e-11 * peak + NEGLIGIBLE for peak, error in peaks) else None


class StepFactors(NamedTuple):
    """Factors in the order that they apply, and the operator-norm error of the first."""

    factors: Sequence[Multiplier | Adder]
    defect: float
    sampled: tuple[str, ...] = ()  # the components of the velocity whose error is only an estimate


class Dynamics:
    """``flow`` is that of any one step, and ``tolerance`` the aim for the velocity at the others."""

    def __init__(self, problem: Problem, flow: Flow, tolerance: float, backend: Backend) -> None:
        self.problem, self.flow = problem, flow
        self._tolerance, self._backend = tolerance, backend
        self._moves, gain = transport(problem.scheme, solid_pieces(problem, flow.layout))
        self.gain = gain * largest_ratio(problem)

    @functools.cached_property
    def _streaming(self) -> list[Multiplier]:
        return multipliers([simplify(move) for move in self._moves])

    @functools.cached_property
    def _first_balancing(self) -> Balancing | None:
        return balancing(self.problem.frozen(0), self._tolerance)

    def _with_transport(self, collision: StepFactors, time: int) -> StepFactors:
        """The whole step that starts at ``time``."""
        problem, flow, scaling = self.problem, self.flow, self._first_balancing
        if scaling and time and not problem.steady:
            scaling = balancing(problem.frozen(time), self._tolerance)
        if not scaling:
            return collision._replace(factors=[*collision.factors, *self._streaming])
        collision_norm = 1 + 2 * float(np.linalg.norm(flow.high / flow.weights))
        factors = [*collision.factors, Multiplier(simplify(scaling.operator)), *self._streaming]
        defect = collision.defect + collision_norm * scaling.error
        return StepFactors(factors, defect, collision.sampled + scaling.sampled)

    @property
    def transport_varies(self) -> bool:
        """Whether a balanced face passes on a part of a source that changes with time."""
        return bool(not self.problem.steady and self._first_balancing)

    def transported(self, given: Approximation, tolerance: float, time: int) -> Approximation:
        """An addition to h after the collision at ``time``, as one after the streaming."""
        factors, defect, _ = self._with_transport(StepFactors([], 0.0), time)
        moved = apply_in_turn(factors, DeviceState.load(self._backend, given.state), tolerance, None)
        error = given.error + (orthonormalisation_allowance(given.state) + defect) * given.state.norm()
        return Approximation(moved.state.to_mps(), self.gain * (error + moved.dropped + moved.rounding))

    def steps(self, first: int = 0, arms: bool = True) -> Iterator[StepFactors]:
        """Without the injection, from the step that starts at time ``first`` to the last.

        With ``arms``, the factors are cut in two where that pays.
        """
        problem, flow = self.problem, self.flow
        if problem.steady:
            collision, defect = flow.collision(problem), flow.collision_defect(problem)
            if len(self._moves) == 1 and not self._first_balancing:
                factors = cheapest(collision, self._moves[0])
                step = StepFactors(in_arms(factors, flow.layout.centre) if arms else multipliers(factors), defect)
            else:
                step = self._with_transport(StepFactors(multipliers([simplify(collision)]), defect), 0)
            return itertools.repeat(step, problem.steps - first)
        modes, times = flow_modes(problem), range(first, problem.steps)
        return map(self._with_transport, self._combined(modes, first) if modes else map(self._rebuilt, times), times)

    def _rebuilt(self, time: int) -> StepFactors:
        flow = Flow.load(self.problem.frozen(time), self._tolerance)
        collision = multipliers([simplify(flow.collision(self.problem))])
        return StepFactors(collision, flow.collision_defect(self.problem), flow.estimated)

    def _combined(self, modes: Sequence[Mode], first: int) -> Iterator[StepFactors]:
        """The collision is linear in the velocity, so each mode's part is built once, and a step only mixes them."""
        problem, lattice, layout = self.problem, self.problem.lattice, self.flow.layout
        at_rest = dataclasses.replace(self.flow, equilibrium=constant(layout.sizes(), layout.centre, lattice.weights))
        parts = [at_rest.keeping(problem) + at_rest.relaxing(problem)]
        peaks = [float(np.abs(mode.factors).max()) or 1.0 for mode in modes]
        error, sampled = np.zeros(lattice.size), set()
        for mode, peak in zip(modes, peaks, strict=True):
            drift = constant(layout.sizes(), layout.centre, np.zeros(lattice.size))
            for source, slopes in zip(mode.velocity, peak * lattice.slopes.T, strict=True):
                field = load_coefficient(source, self._tolerance / (peak * len(modes)))
                drift = drift + as_component(field, peak, lattice).map_site(layout.centre, slopes[:, None])
                doubt = field.error.largest + (4 * UNIT_ROUNDOFF + mode.error / peak) * field.size.largest
                error += np.abs(slopes) * doubt
                sampled.update([source.key] * (not field.proved))
            parts.append(dataclasses.replace(self.flow, equilibrium=merge_repeats(drift)).relaxing(problem))
        size = len(parts) * lattice.size
        blocks = [local(layout, np.eye(size, lattice.size, -k * lattice.size)) @ part for k, part in enumerate(parts)]
        (stack,) = multipliers([simplify(functools.reduce(lambda a, b: merge_repeats(a + b), blocks))])
        defect = dataclasses.replace(self.flow, error=error).collision_defect(problem)
        for time in range(first, problem.steps):
            weights = np.array([1.0, *(mode.factors[time] / peak for mode, peak in zip(modes, peaks, strict=True))])
            yield StepFactors([stack.combined(layout.centre, weights)], defect, tuple(sorted(sampled)))


class LoadedDrive(NamedTuple):
    """``field`` is that of a typical step.

    For obstacles it has the directions, and holds what each population gains.
    """

    drive: Drive
    field: LoadedField


def load_drive(
    problem: Problem, drive: Drive, fluid: MPS | None, tolerance: float, step: int | None = None
) -> LoadedDrive:
    """At ``step``, or else where it is found to be largest."""
    layout = Layout(drive.shape)
    if drive.place == "obstacle":
        values = held_field(problem, layout)
        assert values is not None and fluid is not None
        amounts = values.map_site(layout.centre, 2 * problem.lattice.weights[:, None])
        try:
            gained = indicator.masked(streaming(problem.scheme, faces=False) @ amounts, fluid, layout)
        except InputError:  # the product would not fit in memory
            reason = "the curved edge of an obstacle with a value is too long for an MPS on this grid"
            remedy = 'Use a coarser grid or boxes, or method "dense" with enough max_memory.'
            raise NotApplicableError("march", reason, remedy) from None
        return LoadedDrive(drive, LoadedField(*compression.compress(gained, 0.0, compression.term_norm(gained)), ()))
    if drive.place != "source" and isinstance(level := drive.entries[0], Formula) and level.tree.op == "number":
        state = constant(layout.sizes(), layout.centre, np.array([level.tree.value]))
        if len(drive.entries) == 1:
            return LoadedDrive(drive, LoadedField(indicator.without_padding(state, layout), 0.0, ()))
    mask, steps = fluid if drive.place == "source" else None, drive.typical_steps() if step is None else [step]
    fields = [load_field(drive.at(time), layout, tolerance, mask) for time in steps]
    return LoadedDrive(drive, max(fields, key=lambda field: field.state.norm()))


class Added(NamedTuple):
    """What one step adds, and its sources as (factor, field)."""

    adders: list[Adder]
    sources: list[tuple[float, LoadedField]]
    sampled: tuple[str, ...] = ()


class Injections:
    """Each addition is within about the absolute ``tolerance``.

    Fields that move are loaded to the relative ``accuracy``.
    """

    def __init__(
        self, dynamics: Dynamics, fluid: MPS | None, drives: Sequence[LoadedDrive], tolerance: float, accuracy: float
    ) -> None:
        problem = self._problem = dynamics.problem
        self._dynamics, self._flow, self._fluid = dynamics, dynamics.flow, fluid
        self._tolerance, self._accuracy = tolerance, accuracy
        present = [one for one in drives if one.drive.moving or one.field.state.norm() or one.field.error]
        self._constant = [one for one in present if one.drive.constant(problem.steps) and not self._rebuilt(one.drive)]
        self._others = [one for one in present if not any(one is other for other in self._constant)]
        parts = [part for one in self._constant for part in self._parts(one, 0)]
        self.constant = add(parts, 0.0) if parts else None

    def _rebuilt(self, drive: Drive) -> bool:
        return drive.moving or (drive.place == "source" and self._dynamics.transport_varies)

    def _parts(self, loaded: LoadedDrive, time: int) -> list[Approximation]:
        (drive, (state, error, _)), layout = loaded, self._flow.layout
        amounts = self._problem.lattice.weights / self._flow.weights
        if drive.place == "obstacle":
            scales = 1 / self._flow.weights
            return [Approximation(state.map_site(layout.centre, np.diag(scales)), error * float(scales.max()))]
        if drive.place == "source":
            spread = state.map_site(layout.centre, amounts[:, None]), error * float(np.linalg.norm(amounts))
            return [self._dynamics.transported(Approximation(*spread), self._tolerance, time)]
        values, parts = widened(state.to_host(), Layout(drive.shape), layout), []
        for direction, nodes, _, shares, _ in self._problem.scheme.crossings():
            if (share := shares.get(drive.place)) and all(nodes):
                part = indicator.masked(values, indicator.box(layout, nodes), layout)
                part = part if self._fluid is None else indicator.masked(part, self._fluid, layout)
                column = np.diag(amounts)[:, direction, None]
                entering = part.map_site(layout.centre, column) * share
                parts.append(Approximation(entering, error * abs(share) * float(column.sum())))
        return parts

    def _of_one(self, loaded: LoadedDrive, first: int) -> Iterator[Added]:
        drive, adder = loaded.drive, None
        for time, (factor, doubt) in enumerate(drive.factors(first), first):
            if not factor and not doubt:
                yield Added([], [])
                continue
            if drive.moving:
                loaded = load_drive(self._problem, drive, self._fluid, self._accuracy, time)
            if adder is None or self._rebuilt(drive):
                adder = Adder(*add(self._parts(loaded, time), 0.0))
            sources = [(factor, loaded.field)] * (drive.place == "source")
            yield Added([adder.scaled(factor, doubt)], sources, loaded.field.estimated)

    def steps(self, first: int) -> Iterator[Added]:
        """From the step that starts at ``first``, without end."""
        sources = [(1.0, field) for drive, field in self._constant if drive.place == "source"]
        constant = itertools.repeat(Added([Adder(*self.constant)] if self.constant else [], sources))
        if not self._others:
            return constant
        each = zip(constant, *(self._of_one(one, first) for one in self._others), strict=False)
        return (Added(*(functools.reduce(operator.add, own) for own in zip(*parts, strict=True))) for parts in each)
