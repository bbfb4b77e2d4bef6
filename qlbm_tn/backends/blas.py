"""How many threads a run may use, and holding BLAS to one during a run."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: dict[bool, Any] = {}  # the last holder to leave lifts them, the latest first
_holders = 0


def allowed_threads() -> int:
    """The cores of this process, or fewer where OMP_NUM_THREADS or NUMBA_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = (os.environ.get(name, "").partition(",")[0].strip() for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return min([cores, *(int(count) for count in asked if count.isdecimal() and int(count))])


def share_cores(processes: int) -> None:
    """Hold this process, for good, to its part of the threads."""
    share = max(1, allowed_threads() // processes)
    os.environ["OMP_NUM_THREADS"] = str(share)
    for library in _controller(True).lib_controllers:
        library.set_num_threads(min(share, library.num_threads))


@functools.cache
def _controller(with_scipy: bool) -> Any:
    """It sees only the libraries that are loaded when it is made."""
    from threadpoolctl import ThreadpoolController

    if with_scipy:
        import scipy.linalg  # noqa: F401
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread(needs_scipy: bool = True) -> Iterator[None]:
    """NumPy and SciPy each bring a BLAS, and their two pools of spinning threads starve each other.

    Without ``needs_scipy``, SciPy is held only if it is loaded: its import takes as long as a short run.
    """
    global _holders
    with_scipy = needs_scipy or "scipy.linalg" in sys.modules
    with _lock:
        if with_scipy not in _limits:
            _limits[with_scipy] = _controller(with_scipy).limit(limits=1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _limits and not _holders:
                _limits.popitem()[1].restore_original_limits()
