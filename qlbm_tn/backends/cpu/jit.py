"""The Numba options of the CPU kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from qlbm_tn.errors import Error

_OPTIONS = {"error_model": "numpy"}
_TYPES = {"i": numba.int64, "d": numba.float64, "z": numba.complex128, "b": numba.boolean, "v": numba.void}
Kind = TypeVar("Kind")


def require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise Error("Numba is switched off by NUMBA_DISABLE_JIT, and the sweeps cannot run uncompiled. Unset it.")


def types_of(letters: str) -> list[Any]:
    """i, d, z and b are int64, float64, complex128 and bool. A capital is a pointer to one, and v is nothing."""
    return [_TYPES.get(x) or numba.types.CPointer(_TYPES[x.lower()]) for x in letters]


def bundle(letter: str, members: str) -> Callable[[Kind], Kind]:
    """Give a letter to a named tuple of these ``members``, so that helpers can pass it on as one argument."""

    def register(kind: Kind) -> Kind:
        _TYPES[letter] = numba.types.BaseTuple.from_types(types_of(members), kind)
        return kind

    return register


def helper(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """A function that only compiled code calls, such as ``@helper("d(DDi)")``. It is compiled once, at import."""
    results, arguments = map(types_of, signature.rstrip(")").split("("))
    result = results[0] if len(results) == 1 else numba.types.Tuple(results)
    return numba.njit(result(*arguments), no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """A large function with one caller. As a ``helper``, all that it calls would be compiled once more."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def callback(function: Callable[..., Any], arguments: str) -> Any:
    """Compile for ``native.load``."""
    return numba.cfunc(numba.int64(*types_of(arguments)), **_OPTIONS)(function)
