"""Arrays of floats, on the host or on a GPU: where they live, their rounding, and scaling them without overflow."""

import math
import sys
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

UNIT_ROUNDOFF = 2.0**-53
# float32 is charged twice its roundoff, which covers the rounding of an operator's entries.
ROUNDOFFS = {"float64": UNIT_ROUNDOFF, "float32": 2.0**-23}

# LAPACK's iterative factorisations leave a few times more backward error than one product does.
FACTORISATION = 4.0


def on_device(array: object) -> bool:
    """CuPy is never imported here, since whoever made the array has done that."""
    kind = getattr(sys.modules.get("cupy"), "ndarray", None)
    return kind is not None and isinstance(array, kind)


def namespace(*arrays: object) -> Any:
    """CuPy if any of ``arrays`` is on a device, and NumPy otherwise."""
    return sys.modules["cupy"] if any(map(on_device, arrays)) else np


def to_host(array: Any) -> Any:
    return array.get() if on_device(array) else array


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or on_device(value)


def allowance(terms: int) -> float:
    """Relative rounding charged to one matrix operation whose sums have ``terms`` terms.

    This is the square-root model of rounding error, not the worst case: see docs/error-bound.md.
    """
    return UNIT_ROUNDOFF * (2.0 + math.sqrt(terms))


def times_power_of_two(value: float, exponent: int) -> float:
    """``value * 2**exponent``, saturating at infinity."""
    try:
        return math.ldexp(value, exponent)
    except OverflowError:
        return math.copysign(math.inf, value)


def exp(value: float) -> float:
    """``math.exp``, saturating at infinity."""
    return math.exp(value) if value < 709.0 else math.inf


def scale(array: Array, exponent: int) -> Array:
    """``array * 2**exponent`` without rounding, for real and complex arrays."""
    if exponent == 0:
        return array
    if array.dtype.kind == "c":
        return scale(array.real, exponent) + 1j * scale(array.imag, exponent)
    return namespace(array).ldexp(array, max(-5000, min(5000, exponent)))


def split_scale(array: Array) -> tuple[Array, int]:
    """Write ``array`` as ``mantissa * 2**exponent``, with the largest entry of the mantissa in [1/2, 1)."""
    exponent = math.frexp(float(abs(array).max()))[1] if array.size else 0
    return scale(array, -exponent), exponent


def norm(array: Array) -> float:
    """The 2-norm of all entries, safe where their squares would overflow or underflow."""
    mantissa, exponent = split_scale(array)
    return times_power_of_two(float(namespace(array).linalg.norm(mantissa.ravel())), exponent)
