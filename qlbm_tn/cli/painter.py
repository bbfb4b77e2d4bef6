"""Drawing in a second process, which loads Matplotlib while the run goes on.

That load takes as long as a short run does. Without a second process the picture is drawn in this one.
"""

import contextlib
import gc
import io
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from qlbm_tn.errors import Error


def _serve(connection: Any, path: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    from matplotlib.figure import Figure

    from qlbm_tn.writers.figures import save_picture

    rehearsal = Figure(figsize=(1, 1))
    rehearsal.add_subplot().imshow([[0.0]])
    rehearsal.savefig(io.BytesIO(), format="png")
    with contextlib.suppress(EOFError):
        shown = connection.recv()
        try:
            save_picture(shown, path)
        except Error as error:
            connection.send(error)
        else:
            connection.send(None)


@contextlib.contextmanager
def painter(path: Path) -> Iterator[Callable[[Any], None]]:
    """A function that saves a ``Picture`` to ``path``."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, path), daemon=True)

    def paint(shown: Any) -> None:
        try:
            ours.send(shown)
            failure = ours.recv()
        except (EOFError, OSError):
            from qlbm_tn.writers.figures import save_picture

            save_picture(shown, path)
        else:
            if failure is not None:
                raise failure

    with ours:
        with theirs, contextlib.suppress(OSError):
            process.start()
        try:
            yield paint
        finally:
            if process.pid is not None:
                process.terminate()
                process.join()
