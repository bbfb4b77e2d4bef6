"""How many threads a run may use, and holding BLAS to one during a sweep."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each sweep that is running; the first holds the limit


def allowed_threads() -> int:
    """The cores of this process, or fewer where OMP_NUM_THREADS or NUMBA_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = (os.environ.get(name, "").partition(",")[0].strip() for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return min([cores, *(int(count) for count in asked if count.isdecimal() and int(count))])


def share_cores(processes: int) -> None:
    """Hold this process, for good, to its part of the threads."""
    share = max(1, allowed_threads() // processes)
    os.environ["OMP_NUM_THREADS"] = str(share)
    for library in _controller().lib_controllers:
        library.set_num_threads(min(share, library.num_threads))


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are already loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """NumPy and SciPy each bring a BLAS, and their two pools of spinning threads starve each other."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()
