"""Where arrays live and kernels run. Nothing outside this package knows Numba or CuPy."""

import functools
import re

from qlbm_tn.backends.base import Backend
from qlbm_tn.errors import DeviceError, InputError


def get_backend(device: str = "cpu") -> Backend:
    """The back end for ``"cpu"``, ``"cuda"``, ``"cuda:N"`` or ``"auto"``."""
    if device in ("cpu", "auto"):
        return _cpu()
    if isinstance(device, str) and re.fullmatch(r"cuda(:\d+)?", device):
        raise DeviceError(f'device = "{device}": this release has no CUDA back end. Use "cpu" or "auto".')
    raise InputError(f'device = {device!r} is not a device. Use "cpu", "cuda", "cuda:N" or "auto".')


@functools.cache
def _cpu() -> Backend:
    from qlbm_tn.backends.cpu import CpuBackend

    return CpuBackend()
