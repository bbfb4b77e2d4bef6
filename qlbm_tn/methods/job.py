"""One run in the making: what every method starts from, worked out once, and how it ends."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from qlbm_tn.backends.placement import Placement
from qlbm_tn.errors import InputError
from qlbm_tn.floats import Array, exp
from qlbm_tn.lbm.dynamics import Dynamics
from qlbm_tn.lbm.flow import Flow, coefficient_ranges
from qlbm_tn.lbm.geometry import fluid_mask
from qlbm_tn.lbm.growth import Growth, growth_by_step
from qlbm_tn.lbm.loading import LoadedField, load_field, require_in_range
from qlbm_tn.lbm.transport import face_norms
from qlbm_tn.methods.observer import Observer, Progress
from qlbm_tn.methods.populations import ArrayPopulations, TrainPopulations
from qlbm_tn.methods.result import READOUT_SHARE, Result, Snapshot
from qlbm_tn.problem.problem import FIELD_KEYS, Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import SCAN_LIMIT
from qlbm_tn.quantum.algorithm import log_alpha, require_encoding
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.indicator import without_padding
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.product import Multiplier, Resident
from qlbm_tn.tensor.simplify import simplify

# A larger proved growth factor would cost too many digits, and the bonds that go with them.
USEFUL_GROWTH = 1e5
# Where growth is only estimated, fields are loaded as if it were this.
_LIKELY_GROWTH = 100.0


class Job:
    """``earlier`` is a run of the same case that this one continues."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        callback: Callable[[Progress[Snapshot]], Any] | None = None,
        earlier: Result | None = None,
    ) -> None:
        settings.require_snapshots_within(problem.steps)
        require_encoding(problem, settings)
        if settings.dtype != "float64" and (
            settings.method not in ("auto", "march", "dilated") or settings.encoding != "tight"
        ):
            raise InputError(
                f'dtype = "{settings.dtype}" is for the methods "march" and "dilated", with encoding "tight".'
            )
        self.problem, self.settings, self.layout, self.earlier = problem, settings, Layout(problem.shape), earlier
        self.observer = Observer(problem.steps, settings.snapshots, callback)
        self.entries = [entry for key in FIELD_KEYS for entry in getattr(problem, key)]
        self.placement = Placement(settings.device, settings.dtype, [entry.given for entry in self.entries])
        self.backend, self.stepper = self.placement.exact, self.placement.stepper
        self._loading_errors = 0.0
        self.reason = "it was asked for"
        self.details: dict[str, Any] = {}
        self.doubts: tuple[str, ...] = earlier.estimates if earlier else ()
        self._started = time.perf_counter() - (earlier.seconds if earlier else 0.0)

    @functools.cached_property
    def growths(self) -> tuple[Growth, Array | None]:
        return growth_by_step(self.problem)

    @property
    def growth(self) -> Growth:
        return self.growths[0]

    @property
    def epsilon_at_start(self) -> float:
        """The error at step 0 that could grow to epsilon."""
        growth = exp(self.growth.log_step_norm * self.problem.steps)
        return self.settings.epsilon / (
            _LIKELY_GROWTH if self.may_estimate and growth > USEFUL_GROWTH else min(growth, 1e30)
        )

    @property
    def may_estimate(self) -> bool:
        """Whether growth is estimated where no useful bound is proved. In the paper's own scheme it never is."""
        return not self.problem.periodic or not self.problem.steady or bool(self.problem.magic)

    @functools.cached_property
    def fluid(self) -> MPS | None:
        return fluid_mask(self.problem, self.layout)

    @functools.cached_property
    def field(self) -> LoadedField:
        return load_field(self.problem.initial, self.layout, min(self.epsilon_at_start / 50, 1e-8), self.fluid)

    @functools.cached_property
    def source(self) -> LoadedField:
        tolerance = self.epsilon_at_start / (50 * math.sqrt(self.problem.steps + 1))
        return load_field(self.problem.source, self.layout, min(tolerance, 1e-8), self.fluid)

    @property
    def driven(self) -> bool:
        return bool(self.problem.source) or any(face_norms(self.problem))

    @functools.cached_property
    def initial_norm(self) -> float:
        if self.earlier:
            return float(self.earlier.history.norm[0]) if self.driven else self.earlier.reference_norm
        return self._loaded_norm(self.field)

    @functools.cached_property
    def source_norm(self) -> float:
        return self._loaded_norm(self.source) if self.problem.source else 0.0

    @functools.cached_property
    def reference_norm(self) -> float:
        """The norm of all that enters the run: the initial field, and the source and the fixed values at each step."""
        each_step = math.hypot(self.source_norm, *face_norms(self.problem))
        norm = math.hypot(self.initial_norm, math.sqrt(self.problem.steps) * each_step)
        require_in_range(norm, "initial, with any source and fixed value," if self.driven else "initial")
        if self._loading_errors > norm:
            raise InputError(
                "initial or source cancels to within rounding, or lies inside obstacles, so no error is small beside "
                "it. Write it more simply."
            )
        return norm

    def _loaded_norm(self, field: LoadedField) -> float:
        self._loading_errors += field.error
        return field.state.norm()

    def most_norm(self, step: int) -> float:
        """A bound on |g| at ``step``, were there no growth."""
        if not self.driven:
            return self.initial_norm
        spread = math.sqrt(float((self.problem.lattice.weights / coefficient_ranges(self.problem)[0]).max()))
        return self.initial_norm + 2 * step * spread * (self.source_norm + sum(face_norms(self.problem)))

    @property
    def loading_error(self) -> float:
        """Relative, with one pass to take the field in and one to read it out."""
        if not self.reference_norm:
            return 0.0
        return self.field.error / self.reference_norm + 2 * orthonormalisation_allowance(self.field.state)

    @functools.cached_property
    def inherited_bound(self) -> float:
        """That of the earlier run, in this one's terms. Its history and its snapshots are taken over too."""
        earlier = self.earlier
        assert earlier is not None
        scale = earlier.reference_norm / self.reference_norm if self.reference_norm else 1.0
        self.observer.carry_on(earlier.history, earlier.snapshots, scale)
        more = self.details.get("estimated_growth", 1.0) / earlier.details.get("estimated_growth", 1.0)
        return earlier.population_bound * scale * max(more, 1.0)

    @property
    def _velocity_tolerance(self) -> float:
        return self.epsilon_at_start / (50 * (self.problem.steps + 1))

    @functools.cached_property
    def flow(self) -> Flow:
        """At step 0."""
        return Flow.load(self.problem.frozen(0), self._velocity_tolerance)

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.problem, self.flow, self.fluid, self._velocity_tolerance, self.backend)

    @functools.cached_property
    def start(self) -> Approximation:
        """h at step 0, over the reference norm."""
        field = Resident.load(self.backend, self.field.state * (1 / (self.reference_norm or 1.0)))
        equilibrate = Multiplier(simplify(self.flow.start()))
        state, dropped, rounding = equilibrate.apply(field, self.epsilon_at_start / 1e3)
        bound = self.reference_norm and self.loading_error + dropped + rounding + self.flow.defect
        return Approximation(state.to_mps(), bound)

    @property
    def reserve(self) -> float:
        """The part of epsilon that is kept for psi. It needs sqrt(a_i), which is exact in uniform flow alone."""
        return READOUT_SHARE * self.settings.epsilon * (self.problem.tau > 1 and not self.flow.uniform)

    def doubt(self, *reasons: str) -> None:
        """Note why the bound is only an estimate."""
        self.doubts = tuple(dict.fromkeys((*self.doubts, *reasons)))

    @property
    def estimates(self) -> tuple[str, ...]:
        """Why the bound is only an estimate, if it is."""
        limit = f"2^{SCAN_LIMIT.bit_length() - 1}"
        sampled = (() if self.earlier else self.field.estimated) + self.source.estimated + self.flow.estimated
        self.doubt(
            *(f"{key} has no constructive form and more than {limit} nodes, so it was only sampled" for key in sampled)
        )
        if not self.growth.proved and "estimated_growth" not in self.details:
            self.doubt("the growth factor of the flow comes from samples")
        return self.doubts

    def snapshot(self, step: int, state: MPS, bound: float) -> Snapshot:
        """From the MPS of h."""
        steady = self.problem.steady or not step
        flow = self.flow if steady else Flow.load(self.problem.frozen(step), self._velocity_tolerance)
        populations = TrainPopulations(without_padding(state, self.layout), flow, self.fluid)
        return Snapshot(self.problem, self.settings, step, populations, bound, self.reference_norm, self.estimates)

    def result(
        self,
        last: Snapshot,
        method: str,
        details: dict[str, Any] | None = None,
        tensors: dict[str, MPS] | None = None,
        *,
        kind: type[Result] = Result,
        amplitude_norm: float | None = None,
        log10_probability: float | None = None,
    ) -> Any:
        """End the run at ``last``. The probability, if left out, follows from |g| and the encoding's alpha."""
        history = self.observer.history()
        if isinstance(last.populations, TrainPopulations) and self.reserve:
            history.error_bound[-1] = last.amplitudes().error_bound
        if log10_probability is None:
            log10_probability = self._probability(last, amplitude_norm or _amplitude_norm(last))
        result = kind(
            **{field.name: getattr(last, field.name) for field in fields(last)},
            method=method,
            reason=self.reason,
            device=self.placement.name,
            history=history,
            snapshots=dict(self.observer.snapshots),
            growth=self.growth,
            log10_success_probability=log10_probability,
            seconds=time.perf_counter() - self._started,
            details=self.details
            | (details or {})
            | ({"device_moves": [*self.placement.moves]} if self.placement.moves else {}),
            tensors=tensors or {},
        )
        result.__dict__.update(last.__dict__)  # with whatever the snapshot has already worked out
        return result

    def _probability(self, last: Snapshot, amplitude_norm: float) -> float:
        if (most := self.most_norm(last.step)) == 0:  # nothing is lost to other branches
            return 0.0
        if amplitude_norm == 0:
            return -math.inf
        if self.settings.encoding == "paper":  # the norm of psi
            omega = self.problem.omega
            amplitude_norm = math.hypot(math.sqrt(omega) * amplitude_norm, math.sqrt(1 - omega) * last.phi.norm())
        each_step = log_alpha(self.problem, self.growth, self.settings.encoding, self.settings.amplification != "none")
        return min(0.0, 2 * (math.log(amplitude_norm) - math.log(most) - last.step * each_step) / math.log(10))


def _amplitude_norm(last: Snapshot) -> float:
    dense = isinstance(last.populations, ArrayPopulations)
    return last.populations.amplitude_norm() if dense else last.amplitudes().norm()  # type: ignore[attr-defined]
