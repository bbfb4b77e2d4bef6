"""What a run records at each step, and what it shows to the caller's callback and on a progress bar."""

import array
import contextlib
import dataclasses
import math
import sys
import threading
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, TextIO, TypeVar

import numpy as np

from qlbm_tn.errors import Error
from qlbm_tn.results.records import History
from qlbm_tn.support.display import current_activity
from qlbm_tn.support.values import refusal

SnapshotT = TypeVar("SnapshotT")
Row = tuple[float, float, float, float]
# A set-up that is quicker than this is not mentioned.
_QUIET_SECONDS = 2.0


@dataclasses.dataclass(frozen=True)
class Progress(Generic[SnapshotT]):
    """The latest entry of a run's history, as a callback gets it.

    Attributes:
        step: the step that was reached.
        steps: those of the whole run.
        bond: the largest bond dimension, or 0 where there is no MPS.
        dropped_norm: what the step dropped, over the reference norm.
        error_bound: the bound so far.
        mass: the sum of phi.
        norm: the 2-norm of phi.
        snapshot: a function that returns the state itself. Call it before the callback returns.
        fraction: on the way to a steady state, the part of the work that is done. Such an entry has the step 0 and only
            a bound, and stays out of the history.
        done: in a leap, an estimate of the part of its work that is done. Its first steps take far the longest.
    """

    step: int
    steps: int
    bond: int
    dropped_norm: float
    error_bound: float
    mass: float
    norm: float
    snapshot: Callable[[], SnapshotT] = dataclasses.field(repr=False)
    fraction: float | None = None
    done: float | None = None


def require_callback(callback: object) -> None:
    if callback is not None and not callable(callback):
        raise refusal("callback", callback, "expected a function of one argument.")


class Observer(Generic[SnapshotT]):
    def __init__(
        self, steps: int, snapshots: Collection[int], callback: Callable[[Progress[SnapshotT]], Any] | None
    ) -> None:
        require_callback(callback)
        self._steps, self._wanted = steps, frozenset(snapshots)
        self._callback = callback
        self._counts, self._amounts = array.array("q"), array.array("d")
        self.snapshots: dict[int, SnapshotT] = {}
        self.work_done: Callable[[int], float | None] = lambda step: None

    @property
    def needs_every_state(self) -> bool:
        """Whether the callback might ask for a snapshot. One that never does can say so."""
        return self._callback is not None and getattr(self._callback, "takes_snapshots", True)

    def record(self, step: int, bond: int, row: Row, snapshot: Callable[[], SnapshotT]) -> None:
        """``row`` holds the dropped norm, the bound, the mass and the norm."""
        self._counts.extend((step, bond))
        self._amounts.extend(row)
        if step in self._wanted:
            self.snapshots[step] = snapshot()
        if self._callback:
            self._callback(Progress(step, self._steps, bond, *row, snapshot, done=self.work_done(step)))

    def announce(self, bound: float, fraction: float) -> None:
        """Tell the callback how far a steady solve has come."""

        def no_state() -> SnapshotT:
            raise Error("a steady solve has no state to show before its last entry, whose fraction is None.")

        if self._callback:
            self._callback(Progress(0, self._steps, 0, 0.0, bound, math.nan, math.nan, no_state, fraction))

    def carry_on(self, history: History, snapshots: Mapping[int, SnapshotT], scale: float) -> None:
        """Start from an earlier run's record. ``scale`` is its reference norm over the present one."""
        scaled = {"dropped_norm": scale * history.dropped_norm, "error_bound": scale * history.error_bound}
        self.extend(dataclasses.replace(history, **scaled))
        self.snapshots.update(snapshots)

    def extend(self, history: History) -> None:
        """Add steps that have passed."""
        amounts = history.dropped_norm, history.error_bound, history.mass, history.norm
        self._counts.frombytes(np.array([history.step, history.bond], np.int64).T.tobytes())
        self._amounts.frombytes(np.array(amounts, np.float64).T.tobytes())

    def history(self) -> History:
        return History(*np.array(self._counts).reshape(-1, 2).T, *np.array(self._amounts).reshape(-1, 4).T)


class _Forgiving:
    """A stream that drops what it cannot write, so that a progress bar never ends a run."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._stream.write(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._stream.flush()


class ProgressBar:
    """A callback that draws on standard error, and then calls ``callback``. It is used in a ``with`` block."""

    def __init__(self, callback: Callable[[Any], Any] | None = None) -> None:
        self._callback, self.takes_snapshots = callback, callback is not None
        self._bar: Any = None

    def __enter__(self) -> "ProgressBar":
        self._stream, self._live = _Forgiving(sys.stderr), sys.stderr.isatty() or "ipykernel" in sys.modules
        self._under_way, self._began = threading.Event(), time.monotonic()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_ticking()
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _tick(self) -> None:
        """In a log file each line stays, so there it only names each activity once."""
        shown = ""
        while not self._under_way.wait(0.5):
            seconds = time.monotonic() - self._began
            if seconds > _QUIET_SECONDS and (self._live or shown != current_activity()):
                shown = current_activity()
                self._stream.write(f"\r{f'{shown}: {seconds:.0f} s':60}" if self._live else f"{shown}\n")
                self._stream.flush()
        if shown and self._live:
            self._stream.write(f"\r{'':60}\r")

    def _stop_ticking(self) -> None:
        self._under_way.set()
        self._ticker.join()

    def __call__(self, progress: Any) -> None:
        if self._bar is None:  # not before the run is under way, so that a refusal stands alone
            from tqdm import tqdm

            self._stop_ticking()
            options = {"unit": "step", "miniters": 1, "mininterval": 0.1 if self._live else 30.0, "file": self._stream}
            self._in_percent = progress.fraction is not None or progress.done is not None
            if self._in_percent:
                options |= {"bar_format": "{l_bar}{bar}| {elapsed}<{remaining}{postfix}", "smoothing": 0.1}
            total, initial = (100, 0) if self._in_percent else (progress.steps, progress.step)
            self._bar = tqdm(total=total, initial=initial, dynamic_ncols=self._live, **options)
        part = progress.done or progress.fraction or progress.step / (progress.steps or 1)
        done = 100 * part if self._in_percent else progress.step
        if done < self._bar.n:  # another attempt has begun
            self._bar.reset()
        self._bar.set_postfix_str(f"bond {progress.bond}, bound {progress.error_bound:.1e}", refresh=False)
        self._bar.update(done - self._bar.n)
        if self._callback:
            self._callback(progress)
