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
_DECIMAL = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*", re.I | re.A)
_WITH_COMMA = re.compile(r"\s*[+-]?[\d.]+,\d+(e[+-]?\d+)?\s*", re.I)
_REPR = reprlib.Repr()
_REPR.maxstring = _REPR.maxother = 80


def refusal(key: str, value: object, remedy: str) -> InputError:
    try:
        shown = _REPR.repr(plain(value))
    except ValueError:  # an integer with too many digits to print
        shown = "a huge number"
    if isinstance(value, str) and _WITH_COMMA.fullmatch(value):
        remedy = "a comma may mark decimals or thousands. Write a decimal point, and no other separator."
    return InputError(f"{key} = {shown}: {remedy}")


def plain(value: Any) -> Any:
    """NumPy scalars and short vectors as Python values."""
    if isinstance(value, np.generic | np.ndarray) and value.size <= 8:
        return value.tolist()
    return value


def _unquoted(value: Any) -> Any:
    """A number or a truth value that was written as text."""
    if not isinstance(value, str) or len(value) > 100:
        return value
    text = value.replace("\N{MINUS SIGN}", "-").strip().lower()
    if power := _POWER.fullmatch(text):
        return int(power[1]) ** int(power[2])
    if _DECIMAL.fullmatch(text):
        return int(text) if text.isdigit() else float(text)
    return {"true": True, "false": False}.get(text, value)


def is_number(text: str) -> bool:
    """Whether it was meant as one number, and not as an expression."""
    return bool(_DECIMAL.fullmatch(text.replace("\N{MINUS SIGN}", "-")) or _WITH_COMMA.fullmatch(text))


def read(key: str, value: object, kind: Any, expected: str) -> Any:
    try:
        return msgspec.convert(value if kind is str else _unquoted(plain(value)), kind)
    except (msgspec.ValidationError, OverflowError):
        raise refusal(key, value, f"expected {expected}.") from None


def read_flag(table: Mapping[str, Any], key: str) -> bool:
    """One that is left out is false."""
    return table.get(key) is not None and read(key, table[key], bool, "true or false")


def read_count(key: str, value: object, least: int) -> int:
    """A whole number, which may also be written 1e6 or "2^20"."""
    number = _unquoted(plain(value))
    if isinstance(number, float) and number.is_integer():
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


def spelling(word: object, known: Collection[str]) -> str | None:
    """The one of ``known`` that ``word`` is, whatever its letter case and the spaces round it."""
    return next((name for name in known if isinstance(word, str) and name.lower() == word.strip().lower()), None)


def read_choice(key: str, value: object, known: Collection[str]) -> str:
    if (name := spelling(value, known)) is None:
        raise refusal(key, value, f"not available. {suggestion(value, known)}")
    return name


def read_table(where: str, table: object, known: Collection[str], required: Collection[str] = ()) -> Mapping[str, Any]:
    """A table with no key outside ``known``, and every key of ``required``, spelt as they are there."""
    if not isinstance(table, Mapping):
        raise refusal(where, table, f"expected a table with the keys {', '.join(known)}.")
    found = {}
    for key, value in table.items():
        if (name := spelling(key, known)) is None:
            raise InputError(f"unknown key {_REPR.repr(key)} in {where}. {suggestion(key, known)}")
        if name in found:
            raise InputError(f'{where} has "{name}" twice, in different letter case. Keep one.')
        found[name] = value
    for key in required:
        if key not in found:
            raise InputError(f'{where} has no "{key}". It needs {", ".join(required)}.')
    return found
