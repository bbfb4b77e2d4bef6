"""The setting ``quantities``: the numbers that a user asks for, checked as far as they can be without the grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.support.values import Finite, plain, read, read_choice, read_point, read_table, refusal

MOST_QUANTITIES = 1000
KINDS = ("at", "mean", "integral", "flux")
FACES = tuple(axis + side for axis in "xyz" for side in "-+")

Asked = dict[str, dict[str, Any]]


def read_quantities(key: str, table: object) -> Asked:
    if not isinstance(table, Mapping) or len(table) > MOST_QUANTITIES:
        example = '{ well = { at = [3, 1] }, heat = { flux = "x+" } }'
        raise refusal(key, table, f"expected a table of up to {MOST_QUANTITIES} names, such as {example}.")
    for name in table:
        if not (isinstance(name, str) and name == name.strip() and name.isprintable() and 0 < len(name) <= 100):
            raise InputError(f"{key} has the name {name!r:.110}: expected one line of text, with no space at its ends.")
    return {name: _read_quantity(f"{key}.{name}", given) for name, given in table.items()}


def _read_quantity(key: str, given: object) -> dict[str, Any]:
    table = read_table(key, given, (*KINDS, "between"))
    if len(kinds := [kind for kind in KINDS if kind in table]) != 1:
        raise refusal(key, given, f"expected exactly one of the keys {', '.join(KINDS)}.")
    kind, value = kinds[0], plain(table[kinds[0]])
    if "between" in table and kind != "flux":
        raise InputError(f'{key} has "between", which is for a flux. For the field in a box, use "mean".')
    if kind == "at":
        return {kind: read_place(f"{key}.at", value)}
    if kind == "mean":
        return {kind: read_box(f"{key}.mean", value)}
    if kind == "integral":
        expected = 'an expression, such as "x^2" or "1"'
        return {kind: value if isinstance(value, str) else repr(read(f"{key}.integral", value, Finite, expected))}
    between = {"between": read_box(f"{key}.between", table["between"])} if "between" in table else {}
    face = value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value
    return {kind: read_choice(f"{key}.flux", face, (*FACES, "obstacle")), **between}


def read_place(key: str, place: Any) -> list[float]:
    """A point with any number of axes."""
    return read_point(key, place, len(place) if isinstance(place, list | tuple | np.ndarray) else 1)


def read_box(key: str, table: object) -> dict[str, list[float]]:
    """The two ends on some of the axes."""
    box = {}
    for axis, given in read_table(key, table, list("xyz")).items():
        if not isinstance(ends := plain(given), list | tuple) or len(ends) != 2:
            raise refusal(f"{key}.{axis}", given, "expected its two ends, such as [1.5, 2.5].")
        box[axis] = read_point(f"{key}.{axis}", ends, 2)
        if not box[axis][0] < box[axis][1]:
            raise refusal(f"{key}.{axis}", given, "the first end must lie below the second.")
    return box
