"""What every method starts from, and the size of all that enters. Each part is worked out once, when it is wanted."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlbm_tn.backends.base import Backend
from qlbm_tn.backends.placement import Placement
from qlbm_tn.errors import InputError
from qlbm_tn.growth.bounds import Growth, StepBounds, step_bounds
from qlbm_tn.growth.magnification import likely_growth
from qlbm_tn.loading.fields import NORM_RANGE, LoadedField, load_field, require_in_range
from qlbm_tn.loading.geometry import fluid_mask
from qlbm_tn.loading.sampling import is_rough
from qlbm_tn.problem.drives import Drive, drives
from qlbm_tn.problem.probing import Targets
from qlbm_tn.problem.problem import FIELD_KEYS, Problem
from qlbm_tn.problem.scheme import Scheme
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import SCAN_LIMIT, Source
from qlbm_tn.quantum.algorithm import log_alpha, require_encoding
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import READOUT_SHARE, Snapshot
from qlbm_tn.scheme.dynamics import Dynamics, LoadedDrive, load_drive
from qlbm_tn.scheme.flow import Flow, coefficient_ranges, largest_ratio
from qlbm_tn.support.display import activity
from qlbm_tn.tensor import readout
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance, simplify
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import DeviceState, Multiplier

# A level falls no faster than this, so that a state fits in a float before and after a step.
_FASTEST_DECAY = 600.0
# Those of a steady state are loaded as if their errors grew this much.
_STEADY_GROWTH = 1e4
# A leap reads its probes and its quantities at this many even intervals.
_PROBED_STEPS = 128


def as_value(problem: Problem, drive: Drive) -> float:
    """What turns the field of a drive into the source, or the fixed value, that counts in the reference norm."""
    if drive.place == "source":
        return 1.0
    if drive.place == "obstacle":
        return 1 / (2 * problem.lattice.moving_weight)
    return abs(problem.boundary[drive.place[0]][drive.place[1]].law.injected) / 2


def gain(problem: Problem, drive: Drive) -> float:
    """A bound on what a field of norm 1 adds to |g|."""
    spread = math.sqrt(float((problem.lattice.weights / coefficient_ranges(problem)[0]).max()))
    return 2 * spread * as_value(problem, drive) * (largest_ratio(problem) if drive.place == "source" else 1.0)


@dataclass(frozen=True)
class InputNorms:
    """``inflow`` is what the source and the faces add to |g| in their largest step.

    A moving drive counts with its size at its ``typical_steps``. So these norms set units, and no bound rests on them.
    """

    initial: float
    reference: float
    inflow: float
    later: float  # the part of ``reference`` that enters after step 0

    @staticmethod
    def of(problem: Problem, initial: float, drives: Sequence[tuple[Drive, float]]) -> "InputNorms":
        """From the 2-norms of the initial field and of the field of each drive."""
        sizes = (math.sqrt(len(one.during)) * one.peak * size * as_value(problem, one) for one, size in drives)
        later = math.hypot(*sizes)
        reference = math.hypot(initial, later)
        if not reference and any(one.may_move_mass for one, _ in drives):  # its size was only seen at some steps
            require_no_cancellation(math.inf, reference)
        require_in_range(reference, "initial, with any source and fixed value," if drives else "initial")
        return InputNorms(initial, reference, sum(one.peak * size * gain(problem, one) for one, size in drives), later)

    def most(self, step: int) -> float:
        """The most that |g| should be at ``step``, were there no growth."""
        return self.initial + step * self.inflow

    def log_level(self, decay: float, step: int) -> float:
        """The logarithm of what decay has left of the reference norm at ``step``. What enters later counts in full."""
        if not self.later:
            return -min(decay, _FASTEST_DECAY) * step
        left = math.hypot(self.initial * math.exp(-decay * step), self.later, NORM_RANGE[0])
        return min(math.log(left) - math.log(self.reference), 0.0)


def require_no_cancellation(loading_error: float, reference_norm: float) -> None:
    if loading_error > reference_norm:
        cause = "cancels to within rounding, or lies inside obstacles, so no error is small beside it"
        raise InputError(f"initial or source {cause}. Write it more simply.")


@dataclass(frozen=True, eq=False)
class Inputs:
    """``earlier`` is a run of the same case that this one continues.

    Where epsilon is relative to the result, ``working_epsilon`` is this attempt's budget relative to the input.
    """

    problem: Problem
    asked: Settings
    earlier: Result | None = None
    working_epsilon: float | None = None

    def __post_init__(self) -> None:
        self.settings.require_snapshots_within(self.problem.steps)
        require_encoding(self.problem, self.settings)
        if not self.targets.columns and self.settings.relative_to == "quantities":
            raise InputError('relative_to = "quantities" needs the setting "quantities". Name some, or use "result".')

    @functools.cached_property
    def settings(self) -> Settings:
        """Those that a method works to."""
        return dataclasses.replace(self.asked, epsilon=self.working_epsilon or self.asked.epsilon)

    @functools.cached_property
    def scheme(self) -> Scheme:
        return self.problem.scheme

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.problem.shape)

    @property
    def entries(self) -> list[Source]:
        return [entry for key in FIELD_KEYS for entry in getattr(self.problem, key)]

    @functools.cached_property
    def rough_nodes(self) -> int:
        """Of those of its arrays that no MPS could compress."""
        return sum(entry.given.size for entry in self.entries if is_rough(entry))

    def new_placement(self) -> Placement:
        return Placement(self.settings.device, self.settings.dtype, [entry.given for entry in self.entries])

    @functools.cached_property
    def backend(self) -> Backend:
        """Where the fields are loaded, in float64."""
        return self.new_placement().exact

    @property
    def first_step(self) -> int:
        return self.earlier.step if self.earlier else 0

    @functools.cached_property
    def step_bounds(self) -> StepBounds:
        with activity("bounding the growth of errors"):
            return step_bounds(self.problem)

    @property
    def growth(self) -> Growth:
        """A steady state takes no steps in which an error could grow."""
        return Growth(math.nan, math.nan) if self.problem.steady_state else self.step_bounds.growth

    @property
    def epsilon_at_start(self) -> float:
        """The error at step 0 that could grow to epsilon."""
        growth = _STEADY_GROWTH if self.problem.steady_state else likely_growth(self.problem, self.step_bounds)
        return self.settings.epsilon / growth

    @functools.cached_property
    def fluid(self) -> MPS | None:
        return fluid_mask(self.problem.obstacle, self.layout)

    @functools.cached_property
    def field(self) -> LoadedField:
        return load_field(self.problem.initial, self.layout, min(self.epsilon_at_start / 50, 1e-8), self.fluid)

    @property
    def drive_accuracy(self) -> float:
        return min(self.epsilon_at_start / (50 * math.sqrt(self.problem.steps + 1)), 1e-8)

    @functools.cached_property
    def drives(self) -> list[Drive]:
        return drives(self.problem)

    @functools.cached_property
    def loaded_drives(self) -> list[LoadedDrive]:
        return [load_drive(self.problem, drive, self.fluid, self.drive_accuracy) for drive in self.drives]

    @property
    def driven(self) -> bool:
        """Whether anything enters after step 0."""
        return bool(self.drives)

    @functools.cached_property
    def stops(self) -> list[int]:
        """The steps that even a leap has to stop at."""
        steps, count = self.problem.steps, _PROBED_STEPS * self.settings.keeps_series
        return sorted({*self.settings.snapshots, steps, *(steps * k // count for k in range(count))})

    @functools.cached_property
    def targets(self) -> Targets:
        return Targets.of(self.problem, self.settings)

    @functools.cached_property
    def weights(self) -> list[LoadedField]:
        """On the host, those of each sum of the ``targets``."""

        def fluid_nodes(nodes: list[range]) -> float:
            if self.fluid is None:
                return math.prod(map(len, nodes))
            return round(readout.moment(self.fluid, self.layout, nodes, np.zeros(len(nodes)), [0] * len(nodes)))

        found = []
        for one in self.targets.sums:
            state, error, estimated = load_field([one.weight], self.layout, self.weight_accuracy, self.fluid)
            factor = one.factor(fluid_nodes)
            found.append(LoadedField(state.to_host() * factor, error * factor, estimated))
        return found

    @property
    def weight_accuracy(self) -> float:
        return min(self.settings.epsilon / 1e3, 1e-10)

    @property
    def _sampled(self) -> tuple[str, ...]:
        keys = (key for _, field in self.loaded_drives for key in field.estimated)
        return (*(() if self.earlier else self.field.estimated), *keys)

    def continuing(self, earlier: Result) -> "Inputs":
        """For a method that takes this run over. What does not depend on the start is not worked out again."""
        following = dataclasses.replace(self, earlier=earlier)
        shared = ("step_bounds", "fluid", "flow", "drives", "loaded_drives")
        following.__dict__.update({name: self.__dict__[name] for name in shared if name in self.__dict__})
        return following

    @property
    def earlier_initial_norm(self) -> float | None:
        if self.earlier is None:
            return None
        return float(self.earlier.history.norm[0]) if drives(self.earlier.problem) else self.earlier.reference_norm

    @functools.cached_property
    def norms(self) -> InputNorms:
        """Of the fields as they were loaded into an MPS."""
        known = self.earlier_initial_norm
        initial, error = (self.field.state.norm(), self.field.error) if known is None else (known, 0.0)
        norms = InputNorms.of(self.problem, initial, [(one, field.state.norm()) for one, field in self.loaded_drives])
        error += sum(drive.peak * field.error * as_value(self.problem, drive) for drive, field in self.loaded_drives)
        if (sampled := self._sampled) and error > norms.reference:
            raise InputError(
                f"{sampled[0]} is too rough for an MPS: it has too many nodes to visit, and no interpolation comes "
                "near it. Use a smoother formula, or a smaller grid."
            )
        require_no_cancellation(error, norms.reference)
        return norms

    @property
    def reference_norm(self) -> float:
        return self.norms.reference

    @property
    def loading_error(self) -> float:
        """Relative, with one pass to take the field in and one to read it out."""
        if not self.reference_norm:
            return 0.0
        return self.field.error / self.reference_norm + 2 * orthonormalisation_allowance(self.field.state)

    @property
    def _velocity_tolerance(self) -> float:
        return self.epsilon_at_start / (50 * (self.problem.steps + 1))

    @functools.cached_property
    def flow(self) -> Flow:
        """At step 0."""
        return Flow.load(self.problem.frozen(0), self._velocity_tolerance)

    def flow_at(self, step: int) -> Flow:
        if self.problem.steady or not step:
            return self.flow
        return Flow.load(self.problem.frozen(step), self._velocity_tolerance)

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.problem, self.flow, self._velocity_tolerance, self.backend)

    @functools.cached_property
    def start(self) -> Approximation:
        """h at step 0, over the reference norm."""
        field = DeviceState.load(self.backend, self.field.state * (1 / (self.reference_norm or 1.0)))
        equilibrate = Multiplier(simplify(self.flow.start()))
        state, dropped, rounding = equilibrate.apply(field, self.epsilon_at_start / 1e3)
        bound = self.reference_norm and self.loading_error + dropped + rounding + self.flow.defect
        return Approximation(state.to_mps(), bound)

    @functools.cached_property
    def reserve(self) -> float:
        """The part of epsilon that is kept for g and psi. They need sqrt(a_i), which is exact in uniform flow alone."""
        exact = self.flow.uniform and not self.flow.error.any()
        return 0.0 if exact or not self.reference_norm else READOUT_SHARE * self.settings.epsilon

    @functools.cached_property
    def caveats(self) -> tuple[str, ...]:
        """Why the error of a loaded field is only an estimate, if it is."""
        sampled = self._sampled + self.flow.estimated + tuple(key for one in self.weights for key in one.estimated)
        return tuple(map(only_sampled, sampled))


def only_sampled(key: str) -> str:
    return f"{key} has no constructive form and more than 2^{SCAN_LIMIT.bit_length() - 1} nodes, so it was only sampled"


def log10_success_probability(inputs: Inputs, norms: InputNorms, last: Snapshot, log10_amplitude: float) -> float:
    """From log10 of |g| at the last step, and the alpha of the encoding."""
    problem, settings = inputs.problem, inputs.settings
    if (most := norms.most(last.step)) == 0:  # nothing is lost to other branches
        return 0.0
    if settings.encoding == "paper" and (size := 10.0**log10_amplitude):  # the norm of psi
        omega = problem.omega
        log10_amplitude = math.log10(math.hypot(math.sqrt(omega) * size, math.sqrt(1 - omega) * last.phi.norm()))
    each_step = log_alpha(problem, inputs.growth, settings.encoding, settings.amplification != "none")
    return min(0.0, 2 * (log10_amplitude - math.log10(most) - last.step * each_step / math.log(10)))
