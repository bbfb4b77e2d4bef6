"""Reading one value of a case, with an error that names its key, the value and the remedy."""

import difflib
import re
import reprlib
import sys
from collections.abc import Collection, Mapping
from typing import Annotated, Any

import msgspec
import numpy as np

from qlbm_tn.errors import InputError

Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=sys.float_info.max)]

_POWER = re.compile(r"\s*(\d{1,3})\s*(?:\^|\*\*)\s*(\d{1,2})\s*")
_REPR = reprlib.Repr()
_REPR.maxstring = _REPR.maxother = 80


def refusal(key: str, value: object, remedy: str) -> InputError:
    try:
        shown = _REPR.repr(plain(value))
    except ValueError:  # an integer with too many digits to print
        shown = "a huge number"
    return InputError(f"{key} = {shown}: {remedy}")


def plain(value: Any) -> Any:
    """NumPy scalars and short vectors as Python values."""
    if isinstance(value, np.generic | np.ndarray) and value.size <= 8:
        return value.tolist()
    return value


def read(key: str, value: object, kind: Any, expected: str) -> Any:
    try:
        return msgspec.convert(plain(value), kind)
    except (msgspec.ValidationError, OverflowError):
        raise refusal(key, value, f"expected {expected}.") from None


def read_count(key: str, value: object, least: int) -> int:
    """A whole number, which may also be written 1e6 or "2^20"."""
    number = plain(value)
    if isinstance(number, str) and (power := _POWER.fullmatch(number)):
        number = int(power[1]) ** int(power[2])
    elif isinstance(number, float) and number.is_integer():
        number = int(number)
    if not isinstance(number, int) or isinstance(number, bool) or number < least:
        raise refusal(key, value, f"expected a whole number, {least} or more.")
    if number > 2**62:
        raise refusal(key, value, "expected a whole number up to 2^62.")
    return number


def read_point(key: str, value: object, dimensions: int) -> list[float]:
    """One finite number for each axis. On a line the list may be left out."""
    items = plain(value)
    if dimensions == 1 and not isinstance(items, list | tuple):
        items = [items]
    if not isinstance(items, list | tuple) or len(items) != dimensions:
        raise refusal(key, value, f"expected a list of {dimensions}, one number for each axis of shape.")
    return [read(f"{key}[{axis}]", item, Finite, "a finite number") for axis, item in enumerate(items)]


def suggestion(word: object, known: Collection[str]) -> str:
    """A sentence that offers the nearest of ``known``, and lists them all."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(str(word)[:80].lower().strip(), by_lower, 1)
    hint = f'Did you mean "{by_lower[near[0]]}"? ' if near else ""
    return f"{hint}The choices are {', '.join(known)}."


def read_choice(key: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise refusal(key, value, f"not available. {suggestion(value, known)}")
    return value


def read_table(where: str, table: object, known: Collection[str], required: Collection[str] = ()) -> Mapping[str, Any]:
    """A table with no key outside ``known``, and every key of ``required``."""
    if not isinstance(table, Mapping):
        raise refusal(where, table, f"expected a table with the keys {', '.join(known)}.")
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {_REPR.repr(key)} in {where}. {suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f'{where} has no "{key}". It needs {", ".join(required)}.')
    return table
