"""The steady state on the bases of a leap, which are refined until its bound is within epsilon."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import MOST_REACH, TooLargeError, adapt_axis, fit_axis, graded_axis
from qlbm_tn.errors import NotApplicableError
from qlbm_tn.growth.bounds import Stability, streaming_norm
from qlbm_tn.growth.local_norms import outward_range
from qlbm_tn.growth.magnification import capacity_factor
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.refinement import CarriedState, Memory, misfit_of, vectors_kept
from qlbm_tn.methods.slabs.reporter import CONVERSION, BasisGauges, as_mps
from qlbm_tn.methods.slabs.residual import Drain, Residual, Trial
from qlbm_tn.methods.slabs.slab import Allowance, Spent, Standstill, added
from qlbm_tn.methods.slabs.solver import SlabSolver
from qlbm_tn.methods.slabs.step import ROUNDING, TIME, BasisStep
from qlbm_tn.methods.slabs.trajectory import Position
from qlbm_tn.methods.steady import common
from qlbm_tn.methods.steady.gains import Gains, is_sealed, steady_gains
from qlbm_tn.problem.probing import closed_faces, held_faces
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.quantities.balance import Dissipation
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.snapshot import MpsPopulations
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger, Reached, Reading, Route, States
from qlbm_tn.support.display import activity
from qlbm_tn.support.floats import Array, allowance
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.compress import compress
from qlbm_tn.tensor.indicator import without_padding
from qlbm_tn.tensor.kronecker import frobenius

# The part of epsilon for the state on its bases, and the parts of that which new bases and the solver aim at.
_STATE, _SPACE_AIM, _SOLVER_AIM = 0.8, 0.25, 0.1
_MOST_REFINEMENTS, _MOST_CYCLES = 30, 12
# The first bases hold each source to this part of it.
_FIRST_FIT = 1e-3
# And their cells next to a face are this part of the depth of its layer.
_LAYER = 0.5


class BasisSolve:
    """Raises ``InputError`` if the flow is too rough, or if there is no single steady state."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._unit, problem = inputs, inputs.reference_norm or 1.0, inputs.problem
        self._sealed = is_sealed(problem)
        if self._sealed and problem.scheme.has(Feature.CAPACITY):
            raise NotApplicableError("leap", "the grid keeps its mass, and has a capacity that varies")
        model = Model.of(problem, True, self._unit, inputs.loaded_drives, inputs.settings.epsilon / 10)
        self._memory = Memory(inputs.settings.max_memory, MOST_REACH, vectors_kept(model, steady=True), 1)
        # A corrector belongs to a path in time. Growth is bounded as finely as it would be for a run to the end.
        self._model = dataclasses.replace(model, problem=problem.until_settled(), bandwidths=[None] * len(model.faces))
        gains, factor = steady_gains(self._model, self._sealed), capacity_factor(problem)
        self.gains = Gains(factor * gains.linear, factor * gains.before, factor * gains.after, gains.caveat)
        self._slab = Standstill(self.gains.linear, 1e-3 / self.gains.linear * self._sealed)
        try:
            self._axes = self._first_axes()
        except TooLargeError:
            reason = f"a source or a face has too much detail for max_memory = {inputs.settings.max_memory:g} GiB"
            raise NotApplicableError("leap", reason, 'Use method "dense".') from None
        if self._sealed:
            self._require_balance()

    def route(self) -> Route:
        functions = math.prod(2 * basis.size for basis in self._axes)
        return Route(self._states, TIMINGS.steady_bases + TIMINGS.steady_function * functions)

    def _first_axes(self) -> list[Axis]:
        problem, limits, axes = self._model.problem, self._memory.limits, []
        for axis, edges in enumerate(self._edges()):
            length, wraps, cuts = problem.shape[axis], not self._model.faces[axis], self._model.interfaces[axis]
            basis = graded_axis(length, wraps, edges, limits, cuts) if edges else self._model.first_axis(axis, limits)
            needs = [functools.partial(field.misfit, axis, _FIRST_FIT * field.size) for field, *_ in self._model.pulses]
            axes.append(fit_axis(basis, needs, limits))
        self._memory.require(axes)
        return axes

    def _edges(self) -> list[dict[int, float]]:
        """On each axis, the places at which the field is steep, each with the size of the cells that it needs.

        A flow makes layers at the faces. Where the values on the faces jump, the field is singular.
        """
        problem = self._model.problem
        edges: list[dict[int, float]] = [{} for _ in problem.shape]
        speed = max(span.speed for span in problem.velocity_ranges)
        for axis, side in closed_faces(problem) if speed else ():
            length, outward = problem.shape[axis], outward_range(problem, axis, side)[1]
            diffusivity = problem.diffusivity
            depth = min(diffusivity / max(outward, 1e-300), math.sqrt(diffusivity * max(problem.shape) / speed))
            edges[axis] |= {side * length: _LAYER * depth} if depth < length / 8 else {}
        faces = held_faces(problem)
        for axis, side in faces:
            profile = self._model.faces[axis][side].profile
            for other, line in (item for one in (profile.products if profile else ()) for item in one.lines.items()):
                if jumps := line.jumps() if len(line.breaks) <= line.breaks[-1] else []:
                    edges[other] |= dict.fromkeys(jumps, 1.0)
                    edges[axis][side * problem.shape[axis]] = 1.0
        for axis, cuts in enumerate(self._model.interfaces):
            others = [(k, side) for k, side in closed_faces(problem) if k != axis]
            patched = [(k, side) for k, side in others if len(problem.boundary[k][side].parts) > 1]
            if patched or sum(map(bool, self._model.interfaces)) > 1:  # the edges of a patch or of a box
                edges[axis] |= dict.fromkeys(cuts, 1.0)
            for other, side in patched if cuts else ():
                edges[other][side * problem.shape[other]] = 1.0
        for pair in itertools.combinations(faces, 2):
            first, second = (problem.boundary[axis][side] for axis, side in pair)
            if pair[0][0] != pair[1][0] and not (first.profile or second.profile) and first.value != second.value:
                for axis, side in pair:
                    edges[axis][side * problem.shape[axis]] = 1.0
        return edges

    def _require_balance(self) -> None:
        inputs, amounts = self._inputs, []
        for drive, field in inputs.loaded_drives:
            law = None if isinstance(drive.place, str) else inputs.problem.boundary[drive.place[0]][drive.place[1]].law
            weight = law.injected * inputs.problem.lattice.moving_weight if law else 1.0
            total = MpsField(field.state, type(inputs.layout)(drive.shape)).sum()
            amounts.append(weight * np.array([total, field.state.norm() * math.sqrt(math.prod(drive.shape))]))
        gained, moved = sum(amounts, np.zeros(2))
        if abs(gained) > common.BALANCED * moved:
            raise common.unbalanced(gained / moved)

    def _allowance(self, error: float) -> Allowance:
        """One whose ``load`` is the bound of a charge, over ``error``."""
        _, before, after, _ = self.gains
        stability = Stability(0.0, 0.0, (before, after), math.inf, streaming_norm(self._model.problem))
        return Allowance(error, error * math.sqrt(self._slab.length), self._slab.length, stability, False, 1.0)

    def _measure(self, step: BasisStep, path: Array, error: float) -> Trial:
        allowed, inside = self._allowance(error), -step.increment(path, self._slab)
        parts = Residual(step, self._slab, allowed, path, inside, Drain.of(step)).parts()
        return Trial(self._slab, allowed, path, [*parts])

    def _mean(self) -> float:
        """The coefficient of the constant function of norm 1, in a grid that keeps its mass."""
        inputs = self._inputs
        mass = MpsField(inputs.field.state, inputs.layout).sum()
        return mass / math.sqrt(math.prod(inputs.problem.shape)) / self._unit

    def _level(self, step: BasisStep) -> Array:
        """A level field of norm 1, as a path."""
        phi = step.ones(self._slab)[0] / math.sqrt(math.prod(self._model.problem.shape))
        return step.at_equilibrium(phi, 0)[:, None]

    def _solve_on_bases(self, step: BasisStep, path: Array, relative: float) -> tuple[Array, int]:
        """Until what is left would add that part of phi to the bound, or rounding stops it. Also counts iterations."""
        slab, solver, gains, least = self._slab, SlabSolver(step), self.gains, math.inf
        level, drain = self._level(step) if self._sealed else None, Drain.of(step)
        # GMRES makes that norm of the mass small which the bound charges.
        drained = (gains.before + gains.after) * self._model.per_pair * drain.weights if drain else np.full(1, np.inf)
        after = len(step.axes) - 1 - (drain.axis if drain else 0)
        weights = step.xp.asarray(np.minimum(drained, gains.linear).reshape(-1, *[1] * after))
        for _ in range(_MOST_CYCLES):
            if level is not None:
                path = path + (self._mean() - float((level[0] * path[0]).sum())) * level
            inside, size = -step.increment(path, slab), frobenius(path[0])
            cost = frobenius(weights * inside[0]) + 4 * gains.before * frobenius(inside[1:])
            if cost <= relative * size or not cost < least / 2:
                break
            least, reduction = cost, max(relative * size / cost / 3, 1e-7)
            path = path - solver.correction(slab, inside, (weights, 4 * gains.before), reduction)
        return path, solver.iterations

    def _error(self, step: BasisStep, trial: Trial) -> float:
        """The bound on the error of its state, in the norm of g."""
        error = trial.allowed.linear * sum(trial.load(cause) for cause in range(ROUNDING, len(step.axes) + 1))
        if not self._sealed:
            return error
        # The error is bounded up to a multiple of the steady state of a level field, which its mass then fixes.
        level, size = self._level(step), frobenius(trial.path[0])
        plain = self._measure(BasisStep(self._model.undriven, step.axes, step.xp, False), level, 1.0)
        noise = sum(basis.noise + allowance(basis.size) for basis in step.axes)
        uneven = sum(plain.load(cause) for cause in range(ROUNDING, len(step.axes) + 1)) + 0.1
        missed = abs(float((level[0] * trial.path[0]).sum()) - self._mean()) + 2 * noise * size
        missed += self._inputs.loading_error * self._inputs.reference_norm / self._unit
        if not (uneven < 1 or self.gains.caveat):
            return math.inf
        return (error + missed) / math.sqrt(1 - min(uneven, 0.99) ** 2) + error * uneven

    def _finer_axes(self, step: BasisStep, trial: Trial) -> list[Axis]:
        aim, axes = max(_SPACE_AIM, trial.load(ROUNDING) / 4) / len(step.axes), list(step.axes)
        for axis, (basis, load) in enumerate(zip(step.axes, trial.space_loads, strict=True)):
            if load > 1.5 * aim and not basis.complete:
                axes[axis] = adapt_axis(basis, misfit_of(trial, axis, basis), aim, self._memory.limits)
        self._memory.require(axes)
        return axes

    @functools.cached_property
    def _gauges(self) -> tuple[BasisGauges, Dissipation | None]:
        return BasisGauges(self._inputs, self._model), Dissipation.of(self._model.problem, bool(self.gains.caveat))

    def _reading(self, step: BasisStep, trial: Trial, error: float, keep: bool = False) -> Reading:
        (gauges, dissipation), position = self._gauges, Position(0, step.axes, trial.path[:, 0], Spent())
        sizes = gauges.plain_sizes(error := min(error, 1e100))
        if dissipation:
            residual = added(part.charge for part in trial.parts).times(self._model.problem.capacity_gain)
            sizes = dissipation.sizes(sizes._replace(change=0.0), residual, self._model.decay)
        still = np.zeros(position.state.shape[1:]), 0.0
        return gauges.reading((position, position), (sizes, error), still, self._unit, keep)

    def _refine_until_met(self, ledger: Ledger, xp: Any) -> tuple[BasisStep, Trial, float]:
        """The last state, and the bound on its error."""
        goal, axes, relative, iterations = common.Goal(ledger, _STATE), self._axes, 1.0, 0
        path = xp.zeros((2 * len(axes) + 1, 1, *(basis.size for basis in axes)))
        ledger.shortfall = common.ROUNDING_COSTS_MORE
        for refinements in range(_MOST_REFINEMENTS):
            epsilon = goal.epsilon
            step = BasisStep(self._model, axes, xp, damping=False)
            aim = _SOLVER_AIM * max(epsilon, min(relative / 1e3, 0.1))
            path, count = self._solve_on_bases(step, path, aim)
            size = frobenius(path[0])
            trial = self._measure(step, path, epsilon * size or 1e-300)
            space = sum(trial.space_loads)
            if trial.load(TIME) + space > 1 and space < 0.8 and aim > _SOLVER_AIM * epsilon:
                path, more = self._solve_on_bases(step, path, _SOLVER_AIM * epsilon)
                trial, count = self._measure(step, path, epsilon * size), count + more
            error, iterations = self._error(step, trial), iterations + count
            ledger.details |= {"modes": path[0].size, "bases": refinements + 1, "iterations": iterations}
            common.report(ledger, relative := error / (size or 1e-300))
            if goal.reached(error, size, functools.partial(self._reading, step, trial, error)):
                break
            if tighter := goal.epsilon < epsilon:
                trial = self._measure(step, path, goal.epsilon * size)
            try:
                axes = self._finer_axes(step, trial)
            except TooLargeError:
                ledger.shortfall = (
                    f"the layers of the field need more than {path[0].size:,} modes, which is all that max_memory = "
                    f"{self._inputs.settings.max_memory:g} GiB holds. Raise max_memory or epsilon"
                )
                break
            if (axes == step.axes and not tighter) or refinements == _MOST_REFINEMENTS - 1:
                break
            path = CarriedState(path[:, 0], step.axes, self._model).moved_path(path, axes)
        return step, trial, error

    def _states(self, ledger: Ledger) -> States:
        inputs, model, unit = self._inputs, self._model, self._unit
        ledger.details["route"] = "bases"
        ledger.add_caveats(*filter(None, [self.gains.caveat]), *model.caveats)
        with activity("solving for the steady state"):
            step, trial, error = self._refine_until_met(ledger, inputs.backend.xp)
        state, reading = trial.path[:, 0], self._reading(step, trial, error, ledger.readings.wants_profiles(1))
        tolerance = CONVERSION * inputs.settings.epsilon * frobenius(state[0])
        h, dropped = as_mps(state, step.axes, model, inputs.flow.weights, tolerance)
        if (cap := inputs.settings.max_bond) and h.max_bond > cap:
            h, lost = compress(h, 0.0, max_bond=cap)
            dropped, ledger.shortfall = dropped + lost, f"max_bond = {cap} is too small. Raise max_bond or epsilon"
        populations = MpsPopulations(without_padding(h * unit, inputs.layout), inputs.flow)
        error = unit * (error + dropped)
        reference = common.reference_norm(populations.combine(np.ones(len(inputs.flow.low))).norm(), error)
        snapshot = ledger.snapshot_of(1, populations, error and error / reference, reference, inputs.caveats)
        reached = Reached.of(snapshot, h.max_bond, dropped and unit * dropped / reference)
        yield reached._replace(log10_probability=lambda _: math.nan, reading=reading)
