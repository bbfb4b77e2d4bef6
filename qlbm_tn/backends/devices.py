"""CuPy computes on the thread's current device, and refuses arrays from any other. These make the right one current.

The caller's own current device is put back afterwards.
"""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from qlbm_tn.support.floats import on_device

T = TypeVar("T")

_OPERATORS = ("__add__", "__sub__", "__mul__", "__rmul__", "__neg__", "__matmul__", "__getitem__", "__init__")


@contextlib.contextmanager
def current(cupy: Any, index: int) -> Iterator[None]:
    """CuPy's own ``with device`` forgets a device that the caller chose by ``use()``.

    Setting a device makes a context on it at once, which fails on a card that is exclusive and taken. So what is put
    back is the caller's context, which may be none.
    """
    runtime, driver = cupy.cuda.runtime, cupy.cuda.driver
    runtime.getDevice()  # this starts the driver
    before = driver.ctxGetCurrent()
    runtime.setDevice(index)
    try:
        yield
    finally:
        driver.ctxSetCurrent(before)


def on_callers_device(function: Callable[[], T]) -> Callable[[], T]:
    """For another thread to call. The current device belongs to a thread, and a new one starts on the first."""
    cupy = sys.modules.get("cupy")
    try:
        index = cupy.cuda.runtime.getDevice() if cupy else 0
    except (AttributeError, RuntimeError):  # without a GPU there is nothing to carry over
        index = 0

    def placed() -> T:
        with current(cupy, index):
            return function()

    return placed if index else function


def _device_array(value: Any) -> Any:
    if hasattr(type(value), "_held"):
        return _device_array(value._held())
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return next((found for item in items if (found := _device_array(item)) is not None), None)
    return value if on_device(value) else None


def where_held(*values: Any) -> AbstractContextManager[None]:
    """A block on the device of the first CuPy array among ``values``, or in their lists, tables and ``Placed``."""
    array = _device_array(values) if sys.modules.get("cupy") else None
    return contextlib.nullcontext() if array is None else current(sys.modules["cupy"], array.device.id)


def on_device_of_arguments(function: Callable[..., Any]) -> Any:
    @functools.wraps(function)
    def placed(*arguments: Any, **keywords: Any) -> Any:
        if "cupy" not in sys.modules:
            return function(*arguments, **keywords)
        with where_held(*arguments, keywords):
            return function(*arguments, **keywords)

    return placed


class Placed:
    """Its methods and cached properties run on the device of the arrays that ``_held`` gives, or of their arguments."""

    def _held(self) -> Any:
        return None

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and (name in _OPERATORS or not name.startswith("_")):
                setattr(cls, name, on_device_of_arguments(member))
            elif isinstance(member, functools.cached_property):
                member.func = on_device_of_arguments(member.func)
