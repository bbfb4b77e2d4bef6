"""One run in the making: what every method starts from, worked out once, and how it ends."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from qlbm_tn.backends import get_backend
from qlbm_tn.errors import InputError
from qlbm_tn.floats import exp
from qlbm_tn.lbm.flow import Flow
from qlbm_tn.lbm.growth import Growth, step_growth
from qlbm_tn.lbm.loading import LoadedField, load_field, require_in_range
from qlbm_tn.methods.observer import Observer, Progress
from qlbm_tn.methods.populations import TrainPopulations
from qlbm_tn.methods.result import READOUT_SHARE, Result, Snapshot
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import SCAN_LIMIT
from qlbm_tn.quantum.algorithm import log_alpha, require_encoding
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.product import Multiplier, Resident
from qlbm_tn.tensor.simplify import simplify


class Job:
    def __init__(
        self, problem: Problem, settings: Settings, callback: Callable[[Progress[Snapshot]], Any] | None = None
    ) -> None:
        settings.require_snapshots_within(problem.steps)
        require_encoding(problem, settings)
        self.problem, self.settings, self.layout = problem, settings, Layout(problem.shape)
        self.observer = Observer(problem.steps, settings.snapshots, callback)
        self.backend = get_backend(settings.device)
        self.reason = "it was asked for"
        self._started = time.perf_counter()

    @functools.cached_property
    def growth(self) -> Growth:
        return step_growth(self.problem)

    @property
    def epsilon_at_start(self) -> float:
        """The error at step 0 that could grow to epsilon."""
        return self.settings.epsilon / min(exp(self.growth.log_step_norm * self.problem.steps), 1e30)

    @functools.cached_property
    def field(self) -> LoadedField:
        return load_field(self.problem.initial, self.layout, min(self.epsilon_at_start / 50, 1e-8))

    @functools.cached_property
    def reference_norm(self) -> float:
        norm = self.field.state.norm()
        require_in_range(norm)
        if self.field.error > norm:
            raise InputError(
                "initial cancels to within rounding, so no error is small beside it. Write it more simply."
            )
        return norm

    @property
    def loading_error(self) -> float:
        """Relative, with one pass to take the field in and one to read it out."""
        if not self.reference_norm:
            return 0.0
        return self.field.error / self.reference_norm + 2 * orthonormalisation_allowance(self.field.state)

    @functools.cached_property
    def flow(self) -> Flow:
        return Flow.load(self.problem, self.epsilon_at_start / (50 * (self.problem.steps + 1)))

    @functools.cached_property
    def start(self) -> Approximation:
        """h at step 0, over the reference norm."""
        field = Resident.load(self.backend, self.field.state * (1 / (self.reference_norm or 1.0)))
        equilibrate = Multiplier(self.backend, simplify(self.flow.start()))
        state, dropped, rounding = equilibrate.apply(field, self.epsilon_at_start / 1e3)
        bound = self.reference_norm and self.loading_error + dropped + rounding + self.flow.defect
        return Approximation(state.to_mps(), bound)

    @property
    def reserve(self) -> float:
        """The part of epsilon that is kept for psi. It needs sqrt(a_i), which is exact in uniform flow alone."""
        return READOUT_SHARE * self.settings.epsilon * (self.problem.tau > 1 and not self.flow.uniform)

    @functools.cached_property
    def estimates(self) -> tuple[str, ...]:
        """Why the bound is only an estimate, if it is."""
        limit = f"2^{SCAN_LIMIT.bit_length() - 1}"
        reasons = [
            f"{key} has no constructive form and more than {limit} nodes, so it was only sampled"
            for key in self.field.estimated + self.flow.estimated
        ]
        return (*reasons, *([] if self.growth.proved else ["the growth factor of the flow comes from samples"]))

    def snapshot(self, step: int, state: MPS, bound: float) -> Snapshot:
        """From the MPS of h."""
        populations = TrainPopulations(state, self.flow)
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
            log10_probability = self._probability(last, amplitude_norm or last.amplitudes().norm())
        result = kind(
            **{field.name: getattr(last, field.name) for field in fields(last)},
            method=method,
            reason=self.reason,
            device=self.backend.name,
            history=history,
            snapshots=self.observer.snapshots,
            growth=self.growth,
            log10_success_probability=log10_probability,
            seconds=time.perf_counter() - self._started,
            details=details or {},
            tensors=tensors or {},
        )
        result.__dict__.update(last.__dict__)  # with whatever the snapshot has already worked out
        return result

    def _probability(self, last: Snapshot, amplitude_norm: float) -> float:
        if last.reference_norm == 0:  # nothing is lost to other branches
            return 0.0
        if amplitude_norm == 0:
            return -math.inf
        if self.settings.encoding == "paper":  # the norm of psi
            omega = self.problem.omega
            amplitude_norm = math.hypot(math.sqrt(omega) * amplitude_norm, math.sqrt(1 - omega) * last.phi.norm())
        each_step = log_alpha(self.problem, self.growth, self.settings.encoding, self.settings.amplification != "none")
        shrinkage = math.log(amplitude_norm / last.reference_norm) - last.step * each_step
        return min(0.0, 2 * shrinkage / math.log(10))
