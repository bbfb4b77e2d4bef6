"""Keeping a long run safe: saving it at intervals, and when it is told to stop."""

import contextlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from qlbm_tn.errors import InputError, Interrupted
from qlbm_tn.problem.methods import Method, named
from qlbm_tn.results.result import Result
from qlbm_tn.support.values import Finite, read
from qlbm_tn.writers.atomic import require_writable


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
