"""Arrays that may live on the host or on a GPU. CuPy is never imported here: whoever made the array has done that."""

import sys
from typing import Any

import numpy as np


def on_device(array: object) -> bool:
    kind = getattr(sys.modules.get("cupy"), "ndarray", None)
    return kind is not None and isinstance(array, kind)


def namespace(*arrays: object) -> Any:
    """CuPy if any of ``arrays`` is on a device, and NumPy otherwise."""
    return sys.modules["cupy"] if any(map(on_device, arrays)) else np


def to_host(array: Any) -> Any:
    return array.get() if on_device(array) else array


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or on_device(value)
