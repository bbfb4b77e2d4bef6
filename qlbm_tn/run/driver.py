"""The one driver. It records the states of any method, keeps checkpoints, and rescues a run."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

import numpy as np

from qlbm_tn.backends import blas
from qlbm_tn.errors import DeviceMemoryError
from qlbm_tn.problem.methods import Method
from qlbm_tn.problem.sources import Samples
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.kinds import RESULT_TYPES
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.checkpoint import Checkpoints, CheckpointSaver
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.outcome import Outcome
from qlbm_tn.run.probability import log10_success_probability
from qlbm_tn.run.readings import Reading, nothing_left, read_field
from qlbm_tn.run.route import Reached, Route

_LARGE_ARRAY = 2**22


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
            ledger.observer.record(*state[:3], state.bound + ledger.read_out, state.mass, state.norm, state.snapshot)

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
        return self._assembled(self._last, self._last.snapshot())

    def rescued(self) -> Result | None:
        """The last good state, moved to the host."""
        state = self._last
        return self._assembled(state, state.rescue()) if state and state.rescue else None

    def finished(self) -> Outcome:
        ledger, result = self._ledger, self.result()
        own = [snapshot.error_bound for step, snapshot in result.snapshots.items() if step > self._inherited]
        cause = ledger.shortfall or (ledger.budget.shortfall() if ledger.budget else "raise it")
        return Outcome(result, max([result.error_bound, *own]), cause)

    def _assembled(self, state: Reached, last: Snapshot) -> Result:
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
    ledger: Ledger,
    route: Route,
    recorder: Recorder,
    checkpoints: Checkpoints | None = None,
    gives_up: Callable[[int, float], bool] | None = None,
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
