"""method="march": the flagged branch of the dilated state as an MPS, step by step."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.dense.grid import stepping_seconds
from qlbm_tn.errors import DeviceMemoryError, NotApplicableError, PerformanceWarning, warn
from qlbm_tn.growth.magnification import USEFUL_GROWTH, Weighting, growth_watch, magnification, marched_growth
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.quantities.face_fluxes import FaceFluxes, Sources, flux_gain
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.records import History
from qlbm_tn.results.snapshot import MpsPopulations
from qlbm_tn.run.budget import Budget, Stepper, in_lockstep, require_certifiable, rounding_floor, typical_rounding
from qlbm_tn.run.driver import Outcome, Recorder
from qlbm_tn.run.inputs import Inputs, only_sampled
from qlbm_tn.run.ledger import Ledger, Reached, Reading, Route, States, nothing_left, read_at_nodes, read_field
from qlbm_tn.scheme import dynamics
from qlbm_tn.scheme.dynamics import Injections, StepFactors
from qlbm_tn.support.display import activity
from qlbm_tn.support.memory import machine_memory
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import orthonormalisation_allowance, simplify
from qlbm_tn.tensor.product import DeviceState, Multiplier

# The weights of a growth bound may take this long, and are good enough at this growth.
_WEIGHTING_SECONDS, _ENOUGH_GROWTH = 2.0, 300.0
_WIDE, _VERY_WIDE = 48, 256
_LITTLE_ROUNDING = 0.05


def rounding_per_step(inputs: Inputs) -> float:
    problem = inputs.problem
    sweeps = 1 + (not problem.uniform_velocity) + 3 * bool(problem.obstacle) + bool(inputs.driven)
    return typical_rounding(len(inputs.layout.sites), inputs.settings.dtype) * sweeps


def least_seconds(inputs: Inputs) -> float:
    """A low estimate of the time, for which nothing is loaded. Bonds grow as a non-uniform flow winds the field up."""
    problem = inputs.problem
    per_site = TIMINGS.march_uniform
    if not problem.uniform_velocity:
        speed = max(span.high - span.low for span in problem.velocity_ranges)
        per_site = TIMINGS.march_varying * min(1 + 4 * speed * problem.steps / max(problem.shape), 10) ** 2
    per_site *= 10 ** (bool(problem.obstacle) + (len(problem.shape) == 3))
    per_site += TIMINGS.march_drive * len(inputs.drives)
    per_site += TIMINGS.march_reading * inputs.settings.keeps_series * (1 + 2 * len(closed_faces(problem)))
    if not problem.steady:
        separates = dynamics.flow_modes(problem.with_steps(min(problem.steps, 2)))
        per_site += TIMINGS.march_mode if separates else TIMINGS.march_rebuild
    per_site += TIMINGS.march_rebuild * sum(drive.loaded_steps for drive in inputs.drives) / (problem.steps or 1)
    setting_up = 7 * TIMINGS.march_setup + TIMINGS.rough_array * inputs.rough_nodes  # any run costs seven sites
    return setting_up + (problem.steps - inputs.first_step) * len(inputs.layout.sites) * per_site


def seconds(inputs: Inputs) -> float:
    """An estimate that also counts the bonds of the operators and of the fields, which it loads."""
    problem, sizes = inputs.problem, inputs.layout.sizes(inputs.problem.lattice.size)
    fields = [inputs.field.state, *(field.state for drive, field in inputs.loaded_drives if drive.place == "source")]
    varying: list[MPS | MPO] = [inputs.flow.equilibrium, *([inputs.flow.rates.kept] if inputs.flow.rates else [])]
    full = np.array([min(math.prod(sizes[:site]), math.prod(sizes[site:])) for site in range(len(sizes) + 1)], float)
    widest = np.max([chain.bonds for chain in (*fields, *varying)], axis=0)
    # A field that starts away from most of the obstacles takes on only a part of their bond.
    state = np.minimum(widest + np.maximum(widest, inputs.fluid.bonds if inputs.fluid else 0.0), full)
    varying += [inputs.fluid] * 2 if inputs.fluid else []
    rank = np.minimum(3 * state, full)
    products = [3 * state, *(state * chain.bonds for chain in varying)]
    each = TIMINGS.march_product * sum(float(product @ np.minimum(product, rank) ** 2) for product in products)
    if inputs.fluid:
        each += TIMINGS.march_obstacle * float((state * inputs.fluid.bonds) @ rank)
    setting_up = TIMINGS.march_setup * len(sizes) * (1 if problem.uniform_velocity else 2.5)
    return least_seconds(inputs) + setting_up + (problem.steps - inputs.first_step + 1) * each


def _rounding_allows(inputs: Inputs) -> bool:
    return inputs.settings.epsilon >= rounding_floor(inputs.problem.steps, rounding_per_step(inputs))


def offer(inputs: Inputs) -> float:
    if not _rounding_allows(inputs):
        raise NotApplicableError("march", "rounding over so many single steps would exceed epsilon")
    return least_seconds(inputs)


def prepare(inputs: Inputs) -> Route:
    return Route(_states, seconds(inputs) if _rounding_allows(inputs) else least_seconds(inputs))


def _states(ledger: Ledger) -> States:
    march = March(ledger)
    if ledger.inputs.earlier:
        yield march.reached(march.stepper.state, 0.0)
    for state, dropped in march.stepper:
        yield march.reached(state, dropped)


class March:
    """One march, from step 0 or from where an earlier run ended. Its ``stepper`` gives h at each step.

    It may spend a ``share`` of epsilon.
    """

    def __init__(self, ledger: Ledger, share: float = 1.0) -> None:
        self._ledger, inputs = ledger, ledger.inputs
        settings = dataclasses.replace(inputs.settings, epsilon=share * inputs.settings.epsilon)
        problem, rounding = inputs.problem, rounding_per_step(inputs)
        require_certifiable(settings.epsilon, problem.steps, rounding, settings.dtype)
        tolerance = 1e-3 * inputs.epsilon_at_start * inputs.norms.later / (problem.steps + 1)
        with activity("building the operators"):
            drives, accuracy = inputs.loaded_drives, inputs.drive_accuracy
            injections = Injections(inputs.dynamics, inputs.fluid, drives, tolerance, accuracy)
        if inputs.flow.rates and not inputs.flow.rates.proved:
            ledger.add_caveats(only_sampled("diffusivity"))
        start = self._start()
        most = min(USEFUL_GROWTH, settings.epsilon / (30 * rounding * (problem.steps + 4)))
        weighting = Weighting(most, _ENOUGH_GROWTH, _WEIGHTING_SECONDS + least_seconds(inputs))

        def trial() -> float:
            shapes = [start.to_mps() if inputs.earlier else inputs.start.state]
            shapes += [injections.constant.state] if injections.constant else []
            return marched_growth(inputs.dynamics, inputs.fluid, inputs.backend, shapes)

        grows = magnification(problem, inputs.step_bounds, most, weighting, trial)
        self._watch = growth_watch(problem, inputs.norms.most) if grows.caveat else None
        log_level = functools.partial(inputs.norms.log_level, problem.decay) if problem.decay else None
        ledger.note_growth(grows)
        factor = grows.factor * inputs.dynamics.gain
        # At one steady tolerance, a uniform flow keeps the trails of its own truncations, and its bonds creep up.
        # Under a cap, what the larger steps spend could be missed by the others.
        alternating = inputs.flow.uniform and problem.periodic and not inputs.driven and not settings.max_bond
        budget = Budget(settings, problem.steps, grows.log_growth, rounding * factor, inputs.reserve, alternating)
        self.budget = ledger.budget = budget
        unit, steps = inputs.reference_norm / factor, self._steps(injections)
        if earlier := inputs.earlier:
            moved = earlier.populations.weighted()[0].error
            moved += 2 * orthonormalisation_allowance(earlier.state) * start.norm
            inherited = ledger.inherit(inputs.reference_norm) + (moved and moved / unit)
            self.budget.resume(earlier.step, inherited, log_level(earlier.step) if log_level else 0.0)
        else:
            to_equilibrium = StepFactors([Multiplier(simplify(inputs.flow.start()))], inputs.flow.defect)
            steps = itertools.chain([to_equilibrium], steps)
            self.budget.prepay(inputs.loading_error * factor)
        self._sources: Sources = []  # of the latest step
        self._reader, self._warned = Reader(ledger), False
        self._repeats = problem.steady and not inputs.driven and not settings.keeps_series
        self._probe = inputs.layout.centre, inputs.flow.weights
        self.stepper = Stepper(start, steps, self.budget, unit, ledger.placement, self._probe, log_level)

    def _start(self) -> DeviceState:
        """The initial field, or the earlier run's h. The weights of h may change with the number of steps."""
        inputs, backend = self._ledger.inputs, self._ledger.placement.stepper
        if (earlier := inputs.earlier) is None:
            return DeviceState.load(backend, inputs.field.state)
        reweighted = np.diag(earlier.state_weights / inputs.flow.weights)
        return DeviceState.load(backend, earlier.state.map_site(inputs.layout.centre, reweighted))

    def _steps(self, injections: Injections) -> Iterator[StepFactors]:
        inputs = self._ledger.inputs
        # An Adder needs the centre at the last site, and a sweep in two arms charges up to twice the rounding.
        arms = not inputs.driven and self.budget.for_rounding < _LITTLE_ROUNDING
        steps = inputs.dynamics.steps(inputs.first_step, arms)
        for step, added in zip(steps, injections.steps(inputs.first_step), strict=False):
            for key in step.sampled + added.sampled:
                self._ledger.add_caveats(f"{key} was only sampled at some steps")
            self._sources = added.sources
            yield step._replace(factors=[*step.factors, *added.adders]) if added.adders else step

    def same_until(self) -> int:
        """The last step to which the next one repeats itself, and before which nobody needs a state."""
        inputs, step = self._ledger.inputs, self.budget.step
        if not self._repeats or step < 0:
            return step
        last = inputs.problem.steps - self._ledger.readings.wanted(inputs.problem.steps)
        return min([last, *(stop for stop in inputs.settings.snapshots if stop > step)])

    def passed(self, steps: History) -> float:
        """Enter all but the last of these in the history. Returns the dropped norm of that one, for ``reached``."""
        step, bond, dropped, bound, mass, norm = (column[:-1] for column in vars(steps).values())
        mass = mass * self._ledger.inputs.problem.capacity_unit
        self._ledger.observer.extend(History(step, bond, dropped, bound + self._ledger.read_out, mass, norm))
        return float(steps.dropped_norm[-1])

    def reached(self, state: DeviceState, dropped: float) -> Reached:
        """What the stepper has just given, for the driver."""
        ledger, step, bound = self._ledger, self.budget.step, self.budget.bound
        mass, norm = state.observe(self._probe)
        if self._watch:
            self._watch(step, norm)
        if state.bond >= _WIDE and not (state.backend.fused or self._warned):
            self._warned = _warn_of_width(ledger, state.bond, step)
        reading = self._reader.read(step, state.to_mps, bound, self._sources)
        return Reached(
            *(step, state.bond, dropped, bound, mass * ledger.inputs.problem.capacity_unit, norm),
            snapshot=lambda: ledger.snapshot(step, state.to_mps(), bound),
            rescue=lambda: ledger.snapshot(step, state.moved(get_backend("cpu")).to_mps(), bound),
            reading=reading,
        )


class Reader:
    """Reads the targets of a run from its h. It must be shown the step before any that it reads, too."""

    def __init__(self, ledger: Ledger) -> None:
        self._inputs, self._readings = ledger.inputs, ledger.readings
        self._before: tuple[Callable[[], MPS], float] | None = None

    @functools.cached_property
    def _fluxes(self) -> FaceFluxes:
        return FaceFluxes(self._inputs.problem, self._inputs.targets.patches, self._inputs.fluid)

    def read(self, step: int, state: Callable[[], MPS], bound: float, sources: Sources = ()) -> Reading | None:
        """None where no reading is wanted."""
        inputs, earlier, self._before = self._inputs, self._before, (state, bound)
        if not self._readings.wanted(step):
            return None
        h = state().to_host()
        phi = MpsPopulations(h, inputs.flow, inputs.fluid).combine(np.ones(len(inputs.flow.low)))
        assert isinstance(phi, MpsField)
        values, bounds = read_field(inputs, phi, error := bound * inputs.reference_norm)
        fluxes = flux_bounds = np.zeros(len(inputs.targets.patches))
        profiled, last = self._readings.wants_profiles(step), None
        if earlier and len(fluxes):
            before, flow = earlier[0]().to_host(), inputs.flow_at(step - 1)
            own = earlier[1] * inputs.reference_norm + flow.collision_defect(inputs.problem) * before.norm()
            each, crossed = flux_gain(inputs.problem) * (own + 3 * error), (flow, before, h, sources)
            fluxes, flux_bounds = self._fluxes.measured(*crossed), each * self._fluxes.norms
            # The bounds have room for this tolerance.
            last = read_at_nodes(each, self._fluxes.profiles(*crossed, error / 4) if profiled else ())
        elif profiled:
            last = nothing_left(inputs.problem)
        return Reading(np.append(values, fluxes), np.append(bounds, flux_bounds), error, last)


def _warn_of_width(ledger: Ledger, bond: int, step: int) -> bool:
    """Warn if the rest of the run will be long and the MPS no longer pays. Returns whether it did."""
    problem, nodes = ledger.inputs.problem, math.prod(ledger.inputs.problem.shape)
    each = TIMINGS.march_wide * bond**3
    if each * (problem.steps - step) <= 10:
        return False
    fits = 40 * problem.lattice.size * nodes < machine_memory()
    loses = each > 10 * stepping_seconds(problem) / problem.steps if fits else bond >= _VERY_WIDE
    if loses:
        ledger.details["wide_from"] = step
        remedy = 'method "dense" should be much faster' if fits else "a larger epsilon or smoother data would narrow it"
        width = f"the bond dimension is {bond} at step {step} of {problem.steps}"
        warn(f"{width}, and a step costs its cube: {remedy}.", PerformanceWarning)
    return loses


def run(runs: Sequence[Inputs]) -> list[Outcome]:
    ledgers = [Ledger(inputs) for inputs in runs]
    recorders = [Recorder(ledger, METHODS["march"], "it was asked for") for ledger in ledgers]
    marches = []
    for ledger in ledgers:
        with ledger.inputs.backend.guarded():
            marches.append(March(ledger))
    try:
        for index, state, taken in in_lockstep([one.stepper for one in marches], lambda k: marches[k].same_until()):
            with state.backend.guarded():
                dropped = marches[index].passed(taken) if isinstance(taken, History) else taken
                recorders[index].record(marches[index].reached(state, dropped))
    except DeviceMemoryError as error:
        error.result = [recorder.rescued() for recorder in recorders]
        raise
    return [recorder.finished() for recorder in recorders]
