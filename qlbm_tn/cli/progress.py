"""The progress bar of a run."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO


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


@contextlib.contextmanager
def progress_bar(quiet: bool) -> Iterator[Callable[[Any], None] | None]:
    if quiet or sys.stderr is None:
        yield None
        return
    from tqdm import tqdm

    # In a log file each refresh stays, so there they are rare.
    options = {"unit": "step", "miniters": 1, "mininterval": 0.1 if sys.stderr.isatty() else 30.0}
    options |= {"file": _Forgiving(sys.stderr), "dynamic_ncols": sys.stderr.isatty()}
    with contextlib.ExitStack() as stack:
        bars: list[Any] = []

        def show(progress: Any) -> None:
            if not bars:  # not before the run is under way, so that a refusal stands alone
                bars.append(stack.enter_context(tqdm(total=progress.steps, initial=progress.step, **options)))
            if progress.step < bars[0].n:  # another attempt has begun
                bars[0].reset()
            bars[0].set_postfix_str(f"bond {progress.bond}, bound {progress.error_bound:.1e}", refresh=False)
            bars[0].update(progress.step - bars[0].n)

        yield show
