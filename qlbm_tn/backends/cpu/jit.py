"""The Numba options of the CPU kernels."""

import functools
from collections.abc import Callable
from typing import Any

import numba

from qlbm_tn.backends.cpu.caching import warn_of_cache
from qlbm_tn.errors import Error

# Sums may be reordered and fused so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_POINTER_OPTIONS = {"error_model": "numpy"}

unsigned: Any = numba.uint64


def kernel(function: Callable[..., Any]) -> Any:
    """A function of arrays, compiled on first call and kept in Numba's cache if that can be written."""
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        warn_of_cache("Numba finds no folder for them")
        return numba.njit(nogil=True, **_OPTIONS)(function)
    if cache := getattr(compiled, "_cache", None):  # Numba lets a full disk end the call that was compiled
        cache.save_overload = functools.partial(_save_or_warn, cache.save_overload)
    return compiled


def _save_or_warn(save: Callable[..., None], *arguments: Any) -> None:
    try:
        save(*arguments)
    except OSError as error:
        warn_of_cache(str(error.strerror))


def require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise Error("Numba is switched off by NUMBA_DISABLE_JIT, and the sweeps cannot run uncompiled. Unset it.")


def _types(letters: str) -> list[Any]:
    """i, d and b are int64, float64 and bool. A capital is a pointer to one, and v is nothing."""
    scalars = {"i": numba.int64, "d": numba.float64, "b": numba.boolean, "v": numba.void}
    return [scalars[x] if x.islower() else numba.types.CPointer(scalars[x.lower()]) for x in letters]


def helper(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """A function that only compiled code calls, such as ``@helper("d(DDi)")``. It is compiled once, at import."""
    results, arguments = map(_types, signature.rstrip(")").split("("))
    result = results[0] if len(results) == 1 else numba.types.Tuple(results)
    return numba.njit(result(*arguments), no_cpython_wrapper=True, no_cfunc_wrapper=True, **_POINTER_OPTIONS)


def callback(function: Callable[..., Any], arguments: str) -> Any:
    """Compile for ``native.load``."""
    return numba.cfunc(numba.int64(*_types(arguments)), **_POINTER_OPTIONS)(function)
