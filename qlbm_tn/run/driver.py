"""The one driver. It records the states of any method, keeps checkpoints, rescues a run, and settles its outcome."""

import contextlib
import dataclasses
import functools
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends import blas
from qlbm_tn.errors import AccuracyWarning, BudgetError, BudgetWarning, DeviceMemoryError, InputError, Interrupted, warn
from qlbm_tn.problem.methods import Method, named
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import Samples
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.kinds import RESULT_TYPES
from qlbm_tn.results.quantities import Quantity
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.inputs import Inputs, log10_success_probability
from qlbm_tn.run.ledger import Ledger, Reached, Reading, Route, nothing_left, read_field
from qlbm_tn.support.values import Finite, read
from qlbm_tn.writers.atomic import require_writable

GivesUp = Callable[[int, float], bool]
# A result is worth a warning if its field may be wrong by this part of itself, and by more than epsilon.
_NOTABLE_ERROR = 0.01
_KINDS = {"input": "error bound", "result": "relative error bound", "quantities": "largest relative bound"}
# One attempt tightens the field's error by this factor at most. A quantity whose sign is still open when that error is
# this part of epsilon is taken to be zero.
_DEEPEST = 1e-4
_LARGE_ARRAY = 2**22


def tightening(quantities: Iterable[Quantity], epsilon: float, field_error: float) -> float | None:
    """The factor by which the relative error of a field should fall, for its quantities to meet epsilon.

    None if they all do, or if those that do not are too near to zero.
    """
    lost = field_error <= _DEEPEST * epsilon
    open_ = [one.relative_bound for one in quantities if one.value and one.relative_bound > epsilon]
    worst = max((bound for bound in open_ if bound < 1 or not lost), default=0.0)
    return max(0.6 * epsilon / worst, _DEEPEST) if worst else None


def miss(result: Any, settings: Settings, cause: str, bound: float, step: int | None = None, steps: int = 0) -> None:
    """Raise ``BudgetError`` or, unless the settings are strict, warn."""
    kind = _KINDS[settings.relative_to]
    when = "" if step is None else f" at step {step} of {steps}"
    message = f"epsilon = {settings.epsilon:g} cannot be met: {cause}. The {kind} is {bound:.3g}{when}."
    if settings.strict:
        raise BudgetError(message, result)
    warn(message, BudgetWarning)


class Outcome(NamedTuple):
    """``worst`` is the largest bound of the result and its snapshots, and ``cause`` the reason if that is too large."""

    result: Result
    worst: float
    cause: str

    @property
    def bound(self) -> float:
        """The one that epsilon is to hold."""
        return self.worst if self.result.settings.relative_to == "input" else self.result.held_bound

    @property
    def met(self) -> bool:
        return self.bound <= self.result.settings.epsilon and self.result.step == self.result.problem.steps

    def next_working_epsilon(self, working: float) -> float | None:
        """What an attempt after this one, which had the budget ``working``, should have. None if none would help."""
        result = self.result
        wanted, size = result.settings.epsilon / 2, result.phi.norm() / (result.reference_norm or 1.0)
        if result.step < result.problem.steps or self.worst > 2 * working:  # it did not even keep to its own budget
            loosen = wanted * size > 2 * working and result.settings.relative_to == "result"
            return wanted * size if loosen else None
        if result.population_bound * result.reference_norm < 1e-290:  # the field has underflowed
            return None
        if result.settings.relative_to == "quantities":
            factor = tightening(result.quantities.values(), result.settings.epsilon, result.relative_error_bound)
            return factor and factor * min(working, 2 * result.population_bound)
        # The bound follows the budget, unless most of that was left unspent.
        factor = min(wanted * size / result.population_bound, 0.5)
        return working * max(min(factor, 1.0 if result.problem.decay else wanted * size / working), 1e-6)

    def settled(self) -> Result:
        """The result, with any warnings that it deserves. Raises ``BudgetError`` if it missed its budget."""
        result, settings = self.result, self.result.settings
        if not self.met:
            miss(result, settings, self._explain_miss(), self.bound, result.step, result.problem.steps)
        elif result.relative_error_bound > max(_NOTABLE_ERROR, settings.epsilon) and settings.relative_to == "input":
            warn(_shrunk(result), AccuracyWarning)
        if not result.certified:
            reasons = "; ".join(result.estimates)
            warn(f"the result is not certified, and its bound is only an estimate: {reasons}.", AccuracyWarning)
        return result

    def _explain_miss(self) -> str:
        result = self.result
        working = result.facts.working_epsilon
        if result.settings.relative_to == "quantities" and result.quantities:
            name, worst = max(result.quantities.items(), key=lambda pair: pair[1].relative_bound)
            if worst.relative_bound >= 1 and result.relative_error_bound <= _NOTABLE_ERROR:
                return (
                    f'the quantity "{name}" is {worst.value:.2g} +/- {worst.bound:.2g}, which may be zero, so it has '
                    'no relative bound. Set relative_to = "result", and read its bound as an absolute one'
                )
            return f'the quantity "{name}" is {worst}, and a closer field was out of reach: {self.cause}'
        if working is None or result.step < result.problem.steps or self.worst > 2 * working:
            return self.cause
        size = result.phi.norm() / result.reference_norm
        return (
            f"the field has shrunk to {size:.2g} of the reference norm, where float64 cannot certify that part of it. "
            'Raise epsilon, use fewer steps, or set relative_to = "input"'
        )


def _shrunk(result: Result) -> str:
    size, relative = result.phi.norm() / result.reference_norm, result.relative_error_bound
    how = f"may be wrong by {relative:.0%}" if relative < 1 else "may be lost in the error"
    return (
        f"the field has shrunk to {size:.2g} of the reference norm, to which epsilon is relative. The field, and the "
        f'success probability that follows from it, {how}. Set relative_to = "result", or a smaller epsilon.'
    )


@dataclass(frozen=True)
class Checkpoints:
    """Where and how often a run is saved. Without a ``path`` its state is only handed to ``Interrupted``."""

    path: str | os.PathLike[str] | None
    seconds: float

    @staticmethod
    def read(method: Method, path: str | os.PathLike[str] | None, seconds: float) -> "Checkpoints":
        if not method.resumable:
            able = named(lambda other: other.resumable)
            raise InputError(f'checkpoint: a run of method "{method.name}" cannot be resumed. Only {able} can.')
        if path is not None:
            require_writable(path)
        return Checkpoints(path, read("checkpoint_every", seconds, Finite, "a number of seconds"))


class CheckpointSaver:
    """Saves one run when its interval has passed, and stops it at the end of a step after Ctrl-C or SIGTERM."""

    def __init__(self, checkpoints: Checkpoints) -> None:
        self._path, self._seconds = checkpoints.path, checkpoints.seconds
        self._saved_at: float | None = None
        self._signal: int | None = None

    def save_if_due(self, current: Callable[[], Result]) -> None:
        now = time.monotonic()
        self._saved_at = self._saved_at or now
        if self._signal is None and (self._path is None or now - self._saved_at < self._seconds):
            return
        result = current()
        saved = self._save(result)
        self._saved_at = time.monotonic()
        if self._signal is not None:
            raise Interrupted(result, self._signal, self._path if saved else None)

    def _save(self, result: Result) -> bool:
        """A full disk leaves the last checkpoint as it was, and is no reason to lose the run."""
        try:
            if self._path is not None:
                result.save(self._path)
        except InputError as error:
            warnings.warn(f"no checkpoint was written at step {result.step}: {error}", stacklevel=2)
            return False
        return self._path is not None

    def _on_signal(self, number: int, _: Any) -> None:
        if self._saved_at is None or self._signal is not None:  # there is no state yet, or the user insists
            raise KeyboardInterrupt
        self._signal = number

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = [signal.signal(number, self._on_signal) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, before, strict=True):
                signal.signal(number, handler or signal.SIG_DFL)


class Recorder:
    """Turns the states of one run into its result. ``spent`` is the time that planning it took."""

    def __init__(self, ledger: Ledger, method: Method, reason: str, spent: float = 0.0) -> None:
        self._ledger, self._method, self._reason = ledger, method, reason
        inputs = ledger.inputs
        self._started = time.perf_counter() - spent - (inputs.earlier.seconds if inputs.earlier else 0.0)
        self._inherited = inputs.earlier.step if inputs.earlier else -1  # the history already holds this step
        self._last: Reached | None = None

    def record(self, state: Reached) -> None:
        ledger, fresh = self._ledger, state.step > self._inherited
        if fresh and (reading := state.reading or self._read(state)):
            ledger.readings.add(state.step, reading)
            if ledger.inputs.settings.quantities:
                state = state._replace(snapshot=functools.partial(self._with_quantities, state.snapshot, reading))
        self._last = state
        if fresh:
            row = state.dropped, state.bound + ledger.read_out, state.mass, state.norm
            ledger.observer.record(state.step, state.bond, row, state.snapshot)

    def _with_quantities(self, formed: Callable[[], Snapshot], reading: Reading) -> Snapshot:
        snapshot = formed()
        snapshot.quantities.update(self._ledger.readings.quantities(reading, snapshot.certified))
        return snapshot

    def _read(self, state: Reached) -> Reading | None:
        """From a state that has been formed, where nothing has crossed a face."""
        inputs, readings = self._ledger.inputs, self._ledger.readings
        if not (state.bond and readings.wanted(state.step)):
            return None
        if state.step and inputs.reference_norm and not readings.only_walls:
            return None
        snapshot, zeros = state.snapshot(), [0.0] * len(inputs.targets.patches)
        assert isinstance(snapshot.phi, MpsField)
        values, bounds = read_field(inputs, snapshot.phi, error := snapshot.population_bound * snapshot.reference_norm)
        last = nothing_left(inputs.problem) if readings.wants_profiles(state.step) else None
        return Reading(np.array(values + zeros), np.array(bounds + zeros), error, last)

    def result(self) -> Result:
        """The run as it stands."""
        assert self._last is not None
        return self._assemble_result(self._last, self._last.snapshot())

    def rescued(self) -> Result | None:
        """The last good state, moved to the host."""
        state = self._last
        return self._assemble_result(state, state.rescue()) if state and state.rescue else None

    def finished(self) -> Outcome:
        ledger, result = self._ledger, self.result()
        own = [snapshot.error_bound for step, snapshot in result.snapshots.items() if step > self._inherited]
        cause = ledger.shortfall or (ledger.budget.shortfall() if ledger.budget else "raise it")
        return Outcome(result, max([result.error_bound, *own]), cause)

    def _assemble_result(self, state: Reached, last: Snapshot) -> Result:
        ledger, inputs = self._ledger, self._ledger.inputs
        history, moves = ledger.observer.history(), ledger.placement.moves
        history.error_bound[-1] = last.error_bound
        if state.log10_probability:
            probability = state.log10_probability(last)
        else:
            probability = log10_success_probability(inputs, inputs.norms, last, last.amplitudes().state.log10_norm())
        result = RESULT_TYPES[self._method.result_type](
            **{field.name: getattr(last, field.name) for field in dataclasses.fields(last)},
            method=self._method.name,
            reason=self._reason,
            device=ledger.placement.name,
            history=history,
            snapshots=dict(ledger.observer.snapshots),
            growth=inputs.growth,
            log10_success_probability=probability,
            seconds=time.perf_counter() - self._started,
            facts=dataclasses.replace(ledger.facts),
            checkpoint=ledger.checkpoint,
            details=ledger.facts.known() | ledger.details | ({"device_moves": [*moves]} if moves else {}),
            tensors=dict(ledger.tensors),
            readings=ledger.readings.series(),
        )
        result.__dict__.update(last.__dict__ | result.__dict__)  # with whatever the snapshot has already worked out
        return result


def blas_threads(runs: Iterable[Inputs]) -> AbstractContextManager[None]:
    """Threads only cost time on the small matrices of a run, but they help to compress a large array."""
    large = any(isinstance(one, Samples) and one.given.size >= _LARGE_ARRAY for run in runs for one in run.entries)
    return contextlib.nullcontext() if large else blas.one_thread(needs_scipy=False)


def drive(
    ledger: Ledger, route: Route, recorder: Recorder, checkpoints: Checkpoints | None, gives_up: GivesUp | None
) -> Outcome:
    """Take ``route`` to its end, or until ``gives_up`` says so, given a step and the method's own seconds so far."""
    inputs, saver = ledger.inputs, CheckpointSaver(checkpoints) if checkpoints else None
    with saver.listening() if saver else contextlib.nullcontext(), blas_threads([inputs]):
        try:
            with inputs.backend.guarded(), contextlib.closing(route.states(ledger)) as states:
                seconds, resumed = 0.0, time.perf_counter()
                for state in states:
                    seconds += time.perf_counter() - resumed
                    recorder.record(state)
                    if not state.passed and state.step < inputs.problem.steps:
                        if saver:
                            saver.save_if_due(recorder.result)
                        if gives_up and gives_up(state.step, seconds):
                            break
                    resumed = time.perf_counter()
                return recorder.finished()
        except DeviceMemoryError as error:
            error.result = recorder.rescued()
            raise
