"""method="dense": the classical LBM on plain arrays, with the rounding that it charges."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import MOST_RUNS, Backend
from qlbm_tn.dense.cells import Cells, Links, find_links
from qlbm_tn.dense.grid import DenseGrid, stepping_seconds
from qlbm_tn.dense.terms import MOST_MODES, DriveArrays, FlowTerms
from qlbm_tn.errors import Error, NotApplicableError
from qlbm_tn.growth import magnification as growth
from qlbm_tn.growth.local_norms import representatives
from qlbm_tn.growth.magnification import Magnification, Weighting, growth_watch, is_proved_within, magnification
from qlbm_tn.loading.fields import NORM_RANGE, held_values, require_in_range, summed, velocity_at
from qlbm_tn.problem.probing import Patch, closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.problem.sources import Formula
from qlbm_tn.quantities.face_fluxes import flux_gain
from qlbm_tn.results.snapshot import ArrayPopulations, Snapshot, compression_allowance
from qlbm_tn.run.budget import Budget, require_certifiable
from qlbm_tn.run.inputs import InputNorms, Inputs, as_value, gain, log10_success_probability, require_no_cancellation
from qlbm_tn.run.ledger import Ledger, Reached, Reading, Route, States, nothing_left, read_at_nodes
from qlbm_tn.scheme.flow import coefficient_ranges, coefficient_rounding, largest_ratio
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance, norm, scale, times_power_of_two, to_host
from qlbm_tn.support.memory import machine_memory, require_memory
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import from_vector, orthonormalisation_allowance
from qlbm_tn.tensor.layout import Layout

# Steps are taken without a look at them until they have updated this many nodes.
_UPDATES_AT_ONCE = 2**25


class Gauges:
    """It reads from the buffer that the present populations were pulled from."""

    def __init__(self, inputs: Inputs, cells: Cells, links: Links, xp: Any) -> None:
        problem, (stencils, sums, patches, _), lattice = inputs.problem, inputs.targets, inputs.problem.lattice
        self._problem, self._cells, self._xp, self._points = problem, cells, xp, len(stencils.nodes)
        places = cells.of(stencils.flat.T).reshape(stencils.weights.shape)
        starts = np.arange(lattice.size) * cells.stride - cells.offsets
        self._probes = xp.asarray(places[..., None] + starts), xp.asarray(stencils.weights * cells.fluid[places])

        fluid, self._weights, self._sizes = cells.view(cells.fluid), [], []
        for one in sums:
            values, error = summed([one.weight], problem.shape, np, inputs.weight_accuracy)
            factor = one.factor(lambda nodes: int(fluid[tuple(slice(n.start, n.stop) for n in nodes)].sum()))
            self._weights.append(xp.asarray(values := values * fluid * factor))
            self._sizes.append((norm(values), error * factor + 4 * allowance(fluid.size) * norm(values)))

        # Mass only passes the links through a face, and those from an obstacle that is held at a value.
        passing = links.crossed.any(axis=(0, 1)) | (links.gains == -1)
        self._crossed, self._nodes = links.crossed[..., passing], cells.nodes(links.owners[passing])
        self._solids = (self._nodes - lattice.directions[links.directions[passing]].T) % np.c_[problem.shape,]
        shares = np.array([*map(self._shares, patches)])
        leaving = lattice.opposite[links.directions] * cells.stride + links.owners
        parts = leaving[passing], links.targets(cells)[passing], shares
        self._faces = [*map(xp.asarray, parts)] if patches else None
        pairs = zip(patches, shares, strict=True)
        self._patch_norms = [patch.region.norm if patch.face else norm(own) for patch, own in pairs]

    def _shares(self, patch: Patch) -> Array:
        faces = self._crossed.sum(axis=(0, 1))
        own = self._crossed[patch.face] / np.maximum(faces, 1) if patch.face else faces == 0
        nodes = self._nodes if patch.face else self._solids
        return np.asarray(own * math.prod(patch.region.shares(axis, row) for axis, row in enumerate(nodes)))

    def read(self, buffer: Array) -> Array:
        """The value of each target."""
        found = [(buffer[self._probes[0]].sum(axis=2) * self._probes[1]).sum(axis=1)]
        if self._weights:
            phi = sum(self._cells.pulled(buffer, direction) for direction in range(self._problem.lattice.size))
            found.append(self._xp.stack([(weight * phi).sum() for weight in self._weights]))
        if self._faces:
            leaving, entering, shares = self._faces
            found.append(shares @ (buffer[leaving] - buffer[entering]))
        return self._xp.concatenate(found)

    def bounds(self, size: float, error: float, face: float) -> Array:
        """Of those, for a phi of this ``size`` and ``error``. ``face`` is the error of what leaves, in the 2-norm."""
        sums = [own * error + doubt * (size + error) for own, doubt in self._sizes]
        return np.array([*[error] * self._points, *sums, *(face * own for own in self._patch_norms)])

    def profiles(self, buffer: Array) -> list[MPS]:
        """What left each node of the faces of a plane."""
        assert self._faces is not None
        leaving, entering, shares = self._faces
        found = []
        left = to_host(shares * (buffer[leaving] - buffer[entering]))
        for (axis, _), amounts in zip(closed_faces(self._problem), left, strict=False):
            layout = Layout((self._problem.shape[1 - axis],))
            line = np.bincount(self._nodes[1 - axis], amounts, layout.padded[0]).astype(float)
            found.append(from_vector(line, layout.sizes(), 0.0).state)
        return found


def memory_needed(inputs: Inputs) -> int:
    problem, count = inputs.problem, len(inputs.problem.shape)
    fields = count * (1 if problem.steady else MOST_MODES) + len(inputs.drives) + 2 * bool(problem.varying_diffusivity)
    fields += (count**2 + 8) * bool(problem.medium and not problem.medium.is_scalar)
    arrays = (4 + len(inputs.settings.snapshots)) * problem.lattice.size + 2 * fields + 2
    return 8 * math.prod(length + 1 for length in problem.shape) * arrays


def require_room(inputs: Inputs, backend: Backend) -> None:
    what = f'method "dense" on shape {inputs.problem.shape}'
    require_memory(memory_needed(inputs), what, 'Use method "march".', backend.memory)


class StepError:
    """The error of a step relative to |g|, given those of the velocity and of the rates."""

    def __init__(self, problem: Problem) -> None:
        low, high = coefficient_ranges(problem)
        self._root, self._compression = math.sqrt(low.min()), compression_allowance(problem.shape, low, high)
        self._low, self._slopes, self._rounding = low, abs(problem.lattice.slopes), coefficient_rounding(problem)
        self._sensitivity = np.linalg.norm(problem.lattice.slopes.T / low**0.5, axis=1)
        # Each population takes about eight roundings a step, on terms up to |omega| + |1 - omega| <= 3 times |g|.
        self._arithmetic = UNIT_ROUNDOFF * (24 + 2 / self._root) * (2 if problem.extensions else 1)
        # A balanced face divides by an a_i, and may then multiply every error of the step.
        balanced = any(law.balanced for pair in problem.boundary for face in pair for law in face.laws)
        self.face_gain = 2 * largest_ratio(problem) ** 2 if balanced else 1.0

    def of_read_out(self, velocity_errors: Sequence[float]) -> float:
        """The error of turning f into g, relative to |g|. That divides by the root of each a_i, which has errors."""
        return self._compression + float(((self._rounding + self._slopes @ velocity_errors) / self._low).max())

    def __call__(self, velocity_errors: Sequence[float], mixing_error: float) -> float:
        velocity = 4 * float(self._sensitivity @ velocity_errors)
        return (self._arithmetic + velocity + 2 * mixing_error / self._root) * self.face_gain


class DenseRun:
    """The grid holds f in units of ``mantissa * 2**exponent``.

    Where nothing enters, decay only shrinks that unit, so the field never underflows on the grid.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, inputs = ledger, ledger.inputs
        problem, first = inputs.problem, inputs.first_step
        backend = ledger.placement.for_dense(math.prod(problem.shape))
        xp = self._xp = backend.xp
        require_room(inputs, backend)

        cells = Cells(problem)
        links = find_links(problem.scheme, cells, held_values(problem))
        self._flow = FlowTerms(problem, first, xp)
        self._drives = [DriveArrays(drive, cells, links, xp, inputs.drive_accuracy) for drive in inputs.drives]
        f, initial, error = self._start(xp.asarray(cells.view(cells.fluid)))
        self._norms = InputNorms.of(problem, initial, [(one.drive, one.norm) for one in self._drives])
        reference = self._norms.reference
        entering_error = sum(one.error * as_value(problem, one.drive) for one in self._drives)
        require_no_cancellation(error + entering_error, reference)
        self._loading_error = error and error / reference
        self._gains = [gain(problem, one.drive) for one in self._drives]

        self._mantissa, self._exponent = 1.0, math.frexp(reference)[1]
        self._unit = math.ldexp(1.0, self._exponent) / (reference or math.inf)  # over the reference norm, at the start
        self._outer_decay = 0.0 if self._drives else problem.decay
        self._step_error = StepError(problem)
        self._grows = self._open_budget()
        terms = [*self._flow.terms, *(one.term(first, problem.steps, self._exponent) for one in self._drives)]
        keep = math.exp(self._outer_decay - problem.decay)
        self._grid = DenseGrid(backend, problem, cells, links, terms, scale(f, -self._exponent), keep)
        self._grid_step = first
        self._gauges = functools.cache(lambda: Gauges(inputs, cells, links, xp))
        self._flux_gain = flux_gain(problem)
        self._size_of_g = 0.0  # a bound, in the units of the grid

    def _start(self, fluid: Array) -> tuple[Array, float, float]:
        """f, the norm of the initial field, and the error of f in the norm of g."""
        inputs, xp = self._ledger.inputs, self._xp
        problem, earlier = inputs.problem, inputs.earlier
        if earlier is None:
            phi, error = summed(problem.initial, problem.shape, xp, min(inputs.epsilon_at_start / 50, 1e-8))
            phi *= fluid
            require_in_range(size := norm(phi))
            velocity, errors = velocity_at(problem, 0, xp)
            self._flow.velocity_errors[:] = map(max, errors, self._flow.velocity_errors)
            return problem.lattice.equilibrium(velocity) * phi, size, error
        initial = inputs.earlier_initial_norm or 0.0
        if isinstance(earlier.populations, ArrayPopulations):
            return xp.asarray(earlier.populations.values), initial, 0.0
        f = np.stack([earlier.population(direction).to_numpy() for direction in range(problem.lattice.size)])
        return xp.asarray(f), initial, 3 * orthonormalisation_allowance(earlier.state) * earlier.state.norm()

    def _rounding(self) -> float:
        return self._step_error(self._flow.velocity_errors, self._flow.mixing_error)

    def _likely_size(self) -> float:
        """A guess of the largest |g|, over the reference norm. A fixed value fills the grid, and all else adds up."""
        problem, size = self._ledger.inputs.problem, self._norms.initial
        for one in self._drives:
            place, count = one.drive.place, float(len(one.drive.during))
            if isinstance(place, tuple) and problem.boundary[place[0]][place[1]].rule == "value":
                count = min(count, 2 * math.sqrt(problem.shape[place[0]]))
            size += one.largest * as_value(problem, one.drive) * count
        return min(size / (self._norms.reference or math.inf), math.sqrt(problem.steps + 4)) or 1.0

    def _open_budget(self) -> Magnification:
        ledger, inputs = self._ledger, self._ledger.inputs
        problem, rounding = inputs.problem, self._rounding()
        most = inputs.settings.epsilon / (4 * rounding * (problem.steps + 4) * self._likely_size())
        most = max(most, growth.piling_limit(problem))  # a proof is never given up for a larger estimate
        if not is_proved_within(problem, inputs.step_bounds, most):
            require_certifiable(inputs.settings.epsilon, problem.steps, rounding)
        grows = magnification(problem, inputs.step_bounds, most, Weighting(most, most / 10, math.inf), None)
        ledger.note_growth(grows)
        self._budget = ledger.budget = Budget(inputs.settings, problem.steps, grows.log_growth, rounding * grows.factor)
        return grows

    def states(self) -> States:
        ledger, inputs, budget = self._ledger, self._ledger.inputs, self._budget
        with contextlib.closing(self._grid):
            ((mass, squares, weighted),) = self._grid.sums().tolist()
            self._size_of_g = math.sqrt(weighted)
            self._read_out = self._step_error.of_read_out(self._flow.velocity_errors)
            error = (4 * self._rounding() * self._size_of_g * self._unit + self._loading_error) * self._grows.factor
            if inputs.earlier:
                budget.resume(inputs.first_step, ledger.inherit(self._norms.reference) + error)
            else:
                budget.charge(0.0, error)
            values = None
            if ledger.readings.wanted(0):
                values = to_host(self._gauges().read(self._grid.buffer))
                values[inputs.targets.first_patch :] = 0.0
            yield self._report_step(mass, squares, values, 0.0)
            snapshots, watch = iter(inputs.settings.snapshots), growth_watch(inputs.problem, self._norms.most)
            at_once = min(_UPDATES_AT_ONCE // math.prod(inputs.problem.shape) + 1, MOST_RUNS)
            most, stop = 1 if ledger.observer.needs_every_state else at_once, -1
            for step in budget.steps_left():
                while stop < step:
                    stop = next(snapshots, inputs.problem.steps)
                for state in self._steps(range(step, min(step + most, stop + 1))):
                    if self._grows.caveat:
                        watch(state.step, state.norm)
                    yield state

    def _steps(self, steps: range) -> Iterator[Reached]:
        """The device is only read once they have all been taken."""
        budget, readings, read = self._budget, self._ledger.readings, {}
        for step in steps:
            self._grid.step()
            if readings.wanted(step):
                read[step] = self._gauges().read(self._grid.buffer)
        self._grid_step, sums = steps[-1], self._grid.sums().tolist()
        read = dict(zip(read, to_host(self._xp.stack(list(read.values()))), strict=True)) if read else {}
        rounding = self._rounding() * self._grows.factor
        self._read_out = self._step_error.of_read_out(self._flow.velocity_errors)
        added = sum(
            own * (rounding * one.largest + self._step_error.face_gain * one.error * self._grows.factor)
            for one, own in zip(self._drives, self._gains, strict=True)
        ) / (self._norms.reference or math.inf)
        for step, (mass, squares, weighted) in zip(steps, sums, strict=True):
            if self._outer_decay:
                self._mantissa, shift = math.frexp(self._mantissa * math.exp(-self._outer_decay))
                self._exponent += shift
            # Squares below the range of a float would hide what is left of g.
            before, earlier_bound, self._size_of_g = self._size_of_g, budget.bound, math.sqrt(weighted) + 1e-150
            amount = rounding * max(before, self._size_of_g) * self._unit + added
            budget.charge(0.0, amount, log_level=-self._outer_decay * (step - self._ledger.inputs.first_step))
            yield self._report_step(mass, squares, read.get(step), earlier_bound)

    def _in_units(self, amount: float) -> float:
        return times_power_of_two(self._mantissa * amount, self._exponent)

    def _report_step(self, mass: float, squares: float, values: Array | None, earlier_bound: float) -> Reached:
        step, bound, reference, reading = self._budget.step, self._budget.bound, self._norms.reference, None
        self._ledger.array_read_out = self._read_out * self._in_units(self._size_of_g) / (reference or math.inf)
        size = self._in_units(math.sqrt(squares))
        if values is not None:
            error, face, last = bound * reference, self._flux_gain * (earlier_bound + 3 * bound) * reference, None
            if self._ledger.readings.wants_profiles(step):
                lines = self._gauges().profiles(self._grid.buffer)
                lines = [MPS(line.cores, line.exponent + self._exponent) * self._mantissa for line in lines]
                last = read_at_nodes(face, lines) if step else nothing_left(self._ledger.inputs.problem)
            bounds = self._gauges().bounds(size, error, face)
            reading = Reading(scale(values * self._mantissa, self._exponent), bounds, error, last)
        row = step, 0, 0.0, bound, self._in_units(mass) * self._ledger.inputs.problem.capacity_unit, size
        snapshot = functools.partial(self._snapshot, step)
        return Reached(*row, snapshot, None, self._probability, reading, step < self._grid_step)

    def _snapshot(self, step: int) -> Snapshot:
        if step != self._grid_step:
            raise Error(f"the dense method has moved past step {step}: call snapshot() inside the callback.")
        problem, values = self._ledger.inputs.problem, self._grid.populations()
        values *= self._mantissa
        velocity = self._velocity(0 if problem.steady else step)
        populations = ArrayPopulations(scale(values, self._exponent), velocity, problem.lattice)
        return self._ledger.snapshot_of(step, populations, self._budget.bound, self._norms.reference)

    @functools.cached_property
    def _velocity(self) -> Callable[[int], list[Array]]:
        problem, xp = self._ledger.inputs.problem, self._xp
        return functools.lru_cache(maxsize=1)(lambda step: velocity_at(problem, step, xp)[0])

    def _probability(self, last: Snapshot) -> float:
        assert isinstance(last.populations, ArrayPopulations)
        size, log10_unit = last.populations.amplitude_norm(), 0.0
        if size < NORM_RANGE[0] and self._mantissa:  # decay has taken it out of the range of a float
            size = dataclasses.replace(last.populations, values=self._grid.populations()).amplitude_norm()
            log10_unit = math.log10(self._mantissa) + self._exponent * math.log10(2)
        log10_size = math.log10(size) + log10_unit if size else -math.inf
        return log10_success_probability(self._ledger.inputs, self._norms, last, log10_size)


def offer(inputs: Inputs) -> float:
    """Its estimate, where a dense run may stand in for an MPS without being asked for."""
    if inputs.settings.max_bond or inputs.settings.encoding == "paper":
        raise NotApplicableError("dense", "a dense run has no bonds and no encoding")
    if (needed := memory_needed(inputs)) > min(inputs.settings.max_memory * 2**30, machine_memory() / 2):
        raise NotApplicableError("dense", f"a dense run needs {needed / 2**30:.3g} GiB")
    return seconds(inputs)


def seconds(inputs: Inputs) -> float:
    problem, nodes = inputs.problem, math.prod(inputs.problem.shape)
    stepping = stepping_seconds(problem)
    setting_up = TIMINGS.dense_run + TIMINGS.dense_setup * nodes * problem.lattice.size
    setting_up += TIMINGS.dense_growth * math.prod(representatives(problem))
    if problem.uniform_velocity != (0.0,) * len(problem.shape) and problem.scheme.has(Feature.OBSTACLE):
        setting_up += stepping / 2  # for the weights of its growth
    setting_up += stepping * bool(problem.scheme.copying_axes)
    for drive in inputs.drives:
        stepping += (TIMINGS.formula_call + TIMINGS.formula_value * math.prod(drive.shape)) * drive.loaded_steps
    each = TIMINGS.dense_booking
    if not problem.steady:  # every step has its own growth
        each += (TIMINGS.formula_call + TIMINGS.formula_value * nodes) / 2
    for source in (source for source in problem.velocity if source.shape != problem.shape):
        each += nodes * TIMINGS.formula_value / (20 if isinstance(source, Formula) else 1)
    return setting_up + (stepping + each * problem.steps) * (1 - inputs.first_step / (problem.steps or 1))


def prepare(inputs: Inputs) -> Route:
    require_room(inputs, inputs.backend)
    least_rounding = StepError(inputs.problem)([0.0] * len(inputs.problem.shape), 0.0)
    require_certifiable(inputs.settings.epsilon, inputs.problem.steps, least_rounding)
    return Route(lambda ledger: DenseRun(ledger).states(), seconds(inputs))
