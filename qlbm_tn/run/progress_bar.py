"""The progress bar of a run, and what is shown until its first step."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TextIO

from qlbm_tn.support.activity import current_activity

# A set-up that is quicker than this is not mentioned.
_QUIET_SECONDS = 2.0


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
            if (seconds := time.monotonic() - self._began) > _QUIET_SECONDS and (
                self._live or shown != current_activity()
            ):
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
            self._steady = progress.fraction is not None
            options |= {"unit": "%", "bar_format": "{l_bar}{bar}| {elapsed}{postfix}"} if self._steady else {}
            total = 100 if self._steady else progress.steps
            self._bar = tqdm(total=total, initial=progress.step, dynamic_ncols=self._live, **options)
        done = progress.step if not self._steady else 100 if progress.step else round(99 * progress.fraction)
        if done < self._bar.n:  # another attempt has begun
            self._bar.reset()
        self._bar.set_postfix_str(f"bond {progress.bond}, bound {progress.error_bound:.1e}", refresh=False)
        self._bar.update(done - self._bar.n)
        if self._callback:
            self._callback(progress)
