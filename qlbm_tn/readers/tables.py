"""A CSV or text table of numbers. Line i is x = i, and column j is y = j.

The grid's shape is known, so a reading is accepted only if it fills that shape exactly. That settles what a comma
means, and whether a first line is a title or a damaged row.
"""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.readers.text import decode, read_bytes
from qlbm_tn.support.floats import Array

MAX_BYTES = 2**28

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_CLEAN = str.maketrans({"\N{MINUS SIGN}": "-"})


class _MisreadError(Exception):
    """Why one way of splitting fails, and how many rows it read first."""


def read_numbers(path: Path, shape: tuple[int, ...]) -> Array:
    if len(shape) > 2:
        raise InputError(f"{path} is a table, which holds one or two axes. Save shape {shape} as .npy, .npz or HDF5.")
    text = decode(path, read_bytes(path, MAX_BYTES, "table")).translate(_CLEAN)
    if "\0" in text:
        raise InputError(f"{path} is not a text table, a .npy or .npz file, HDF5 or an image. Save it as one of those.")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    lines = [(number, line) for number, line in lines if not line.lstrip().startswith(("#", "%"))]
    last = lines[-1][1] if lines else ""
    failures = []
    for delimiter in [mark for mark in ";\t|," if mark in last or (mark == "," and "," in text)] + [" "]:
        try:
            return _read(lines, delimiter, shape)
        except _MisreadError as error:
            failures.append(error.args)
    raise InputError(f"{path}: {max(failures, key=lambda failure: failure[1])[0]}")


def _rows(lines: list[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in lines:
        try:
            cells = (
                line.split()
                if delimiter == " "
                else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            )
        except csv.Error as error:
            raise _MisreadError(f"line {number} cannot be read ({error}).", 0) from None
        cells = [cell.strip(' \t"') for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _read(lines: list[tuple[int, str]], delimiter: str, shape: tuple[int, ...]) -> Array:
    rows: list[Array] = []
    skipped, marks, grouped = "", set(), []
    for number, cells in _rows(lines, delimiter):
        bad = next((k for k, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)), None)
        if bad is not None and not rows:
            # A title or a header, if the rest fills the grid.
            skipped = f" Line {number} was passed over, because column {bad + 1} holds {cells[bad][:30]!r}."
            continue
        if bad is not None:
            raise _MisreadError(f"line {number}, column {bad + 1} holds {cells[bad][:30]!r}, not a number.", len(rows))
        if rows and len(cells) != len(rows[0]):
            raise _MisreadError(f"line {number} has {len(cells)} numbers, and the first has {len(rows[0])}.", len(rows))
        if len(rows) * len(cells) > 4 * math.prod(shape) + 1000:
            raise _MisreadError(f"the table has far more numbers than the grid of shape {shape}.", len(rows))
        joined = " ".join(cells)
        marks |= {mark for mark in ".," if mark in joined}
        if "," in joined:
            grouped += [bool(_GROUPED.fullmatch(cell)) for cell in cells if "," in cell]
        if len(marks) == 2:
            raise _MisreadError(f"by line {number} it has both points and commas in its numbers. Use one.", len(rows))
        rows.append(np.array(joined.replace(",", ".").lower().replace("d", "e").split(), dtype=float))
    found = (len(rows), len(rows[0]) if rows else 0)
    if found != shape and not (len(shape) == 1 and found in ((1, *shape), (*shape, 1))):
        advice = "Transpose it: a" if found[::-1] == shape else "A"
        message = f"{found[0]} rows of {found[1]} numbers do not fit shape {shape}. {advice} row is one x.{skipped}"
        raise _MisreadError(message, len(rows))
    if grouped and all(grouped):
        message = "its commas, as in 1,250, may mark thousands or decimals. Write 1250 or 1.25."
        raise _MisreadError(message, math.inf)
    return np.reshape(rows, shape)
