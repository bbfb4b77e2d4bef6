"""Refusing an allocation that cannot fit, before it is tried."""

import os
from pathlib import Path

from qlbm_tn.errors import InputError

_ASSUMED = 16 * 2**30


def machine_memory() -> int:
    """Bytes of physical memory, or the container's limit if that is lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        total = _ASSUMED
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(size: int, what: str, advice: str, device_bytes: int | None = None) -> None:
    """Raise ``InputError`` if ``size`` bytes are more than three quarters of the machine's memory, or of a device's."""
    if size > 2**26 and size > 0.75 * (total := device_bytes or machine_memory()):
        gibibytes = float(min(size >> 20, 10**300)) / 1024
        place = "the GPU" if device_bytes else "this machine"
        raise InputError(f"{what} needs {gibibytes:.3g} GiB, and {place} has {total / 2**30:.3g} GiB. {advice}")
