"""Where arrays live and kernels run. Nothing outside this package imports Numba or CuPy."""

import functools
import re
from typing import Any

from qlbm_tn.backends.base import Backend, FusedBackend
from qlbm_tn.errors import DeviceError, InputError
from qlbm_tn.support.floats import on_device


def get_backend(device: str = "cpu", dtype: str = "float64") -> Backend:
    """For ``"cpu"``, ``"cuda"`` or ``"cuda:N"``. ``"auto"`` starts on the CPU, which always computes in float64."""
    if device in ("cpu", "auto"):
        return _cpu()
    named = re.fullmatch(r"cuda(?::(\d{1,4}))?", device) if isinstance(device, str) else None
    if not named:
        raise InputError(f'device = {device!r} is not a device. Use "cpu", "cuda", "cuda:N" or "auto".')
    from qlbm_tn.backends.cuda.loader import open_device

    try:
        return _cuda(*open_device(None if named[1] is None else int(named[1])), dtype)
    except DeviceError as error:
        raise DeviceError(f'device = "{device}": {error}') from None


def holder(array: Any) -> Backend:
    """The back end of the place where ``array`` lives."""
    return device_holder(array) if on_device(array) else _cpu()


def device_holder(array: Any) -> FusedBackend:
    import cupy

    return _cuda(cupy, array.device.id, "float64")


@functools.cache
def _cpu() -> Backend:
    from qlbm_tn.backends.cpu import CpuBackend

    backend = CpuBackend()
    backend.patience = 2.0  # a leap only sweeps a few times, to load its fields and to form its result
    return backend


@functools.cache
def _cuda(cupy: Any, index: int, dtype: str) -> FusedBackend:
    from qlbm_tn.backends.cuda import CudaBackend

    return CudaBackend(cupy, index, dtype)
