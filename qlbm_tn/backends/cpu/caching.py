"""What to say when compiled kernels cannot be kept."""

import functools

from qlbm_tn.errors import PerformanceWarning, warn


@functools.cache
def warn_of_cache(cause: str) -> None:
    """Once for each cause. The run goes on."""
    message = (
        f"compiled kernels cannot be kept ({cause}), so every process will compile them again. Set NUMBA_CACHE_DIR to "
        "a folder that can be written."
    )
    warn(message, PerformanceWarning)
