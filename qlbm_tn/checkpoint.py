"""Keeping a long run safe: saving it at intervals, and when it is told to stop."""

import contextlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from qlbm_tn.errors import InputError, Interrupted
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.observer import Progress
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.output.atomic import require_writable
from qlbm_tn.problem.values import Finite, read

RESUMABLE = ("march", "dense")


class Keeper:
    """Watches each step of a job. Without a ``path`` it saves nothing, and only hands the state to ``Interrupted``."""

    def __init__(self, job: Job, method: str, path: str | os.PathLike[str] | None, seconds: float) -> None:
        if method not in RESUMABLE:
            raise InputError(f'checkpoint: a run of method "{method}" cannot be resumed. Only "march" and "dense" can.')
        if path is not None:
            require_writable(path)
        self._job, self._method, self._path = job, method, path
        self._seconds = read("checkpoint_every", seconds, Finite, "a number of seconds")
        self._saved_at: float | None = None
        self._signal: int | None = None
        job.observer.watchers.append(self._watch)

    def _watch(self, progress: Progress[Snapshot]) -> None:
        now = time.monotonic()
        self._saved_at = self._saved_at or now
        due = self._path is not None and now - self._saved_at >= self._seconds
        if (self._signal is None and not due) or progress.step == progress.steps:
            return
        result: Result = self._job.result(progress.snapshot(), self._method)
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
    def _listening(self) -> Iterator[None]:
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = [signal.signal(number, self._on_signal) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, before, strict=True):
                signal.signal(number, handler or signal.SIG_DFL)

    def run(self, run: Callable[[], Result]) -> Result:
        with self._listening():
            return run()
