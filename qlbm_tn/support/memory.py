"""Refusing an allocation that cannot fit, before it is tried."""

import contextlib
import os
from pathlib import Path

from qlbm_tn.errors import InputError

_ASSUMED = 16 * 2**30


def machine_memory() -> int:
    """Bytes of physical memory, or the limit of the container or of this process if that is lower."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, OSError, ValueError):
        limits = [_ASSUMED]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(limit - _in_use(column), 0))
    return min(limits)


def _in_use(column: int) -> int:
    """The bytes that this process has already taken, by one column of statm."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[column]) * os.sysconf("SC_PAGE_SIZE")
    except (OSError, ValueError):
        return 0


def require_memory(size: int, what: str, advice: str, device_bytes: int | None = None) -> None:
    """Raise ``InputError`` if ``size`` bytes are more than three quarters of the machine's memory, or of a device's."""
    if size > 2**26 and size > 0.75 * (total := device_bytes or machine_memory()):
        gibibytes = float(min(size >> 20, 10**300)) / 1024
        place = "the GPU" if device_bytes else "this process"
        raise InputError(f"{what} needs {gibibytes:.3g} GiB, and {place} can have {total / 2**30:.3g} GiB. {advice}")
