"""A text table or a spreadsheet into numbers.

The grid's shape is known, so a reading is accepted only if it fits that shape. That settles what a comma means, and
whether a first line is a title or a damaged row.
"""

import csv
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from qlbm_tn.errors import InputError, require_extra
from qlbm_tn.readers.layouts import MisreadError, Table, arranged
from qlbm_tn.readers.text import decode, read_bytes
from qlbm_tn.readers.wanted import Gridded, Wanted, axis_named
from qlbm_tn.support.floats import Array

MAX_BYTES = 2**28

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A title has no numbers, no gaps where numbers belong, and not the empty corner of a matrix with labels.
_TITLE = re.compile(r"(?! *([\t,;|]|\"\")|.*\b(nan|inf|infinity|n/?a|null)\b)\D*", re.I)
_CLEAN = str.maketrans({"\N{MINUS SIGN}": "-"})
_MISSING = {"", "na", "n/a", "#n/a", "null"}
# What a spreadsheet writes for an error, in any language, and for a number that is too wide for its column.
_ERROR = r"#(N/[ABD]|NV|[¡¿]?[^\W\d_a-z]{3,}(/0)?[!?]|#{2,}(?=[,;\t]))"
_ERROR_CELL = re.compile(rf"{_ERROR}|#{{3,}}")
_COMMENT = re.compile(rf"\s*(?!{_ERROR}(\s*([,;|]|$)|\t|\s+[-+.#\d]))[#%]")

Built = TypeVar("Built")
Lines = list[tuple[int, str]]
Rows = Iterable[tuple[int, list[str]]]


def read_text(path: Path, wanted: Wanted) -> Gridded:
    wanted.takes_no("dataset", "frame", because="is one table")
    return _from_text(path, wanted, _read)


def read_curve(path: Path, names: Sequence[str]) -> tuple[str, Array] | None:
    """A text table of two columns, as the name of the first, which is one of these, and the two columns.

    None for any other file. A first column without a name is the time, if that is the only one of the ``names``.
    """

    def columns(rows: Rows, wanted: Wanted) -> tuple[str, Array] | None:
        if not (numbers := _Numbers(rows, wanted)).rows:
            raise MisreadError("it holds no numbers.", 0)
        word = re.split(r"[^a-z]", "".join(numbers.header[:1]).lower())[0] or "t" * (len(names) == 1)
        if (name := "t" if word == "time" else word) not in names or len(numbers.rows[0]) != 2:
            return None
        if not np.isfinite(numbers.rows).all():
            raise MisreadError("it holds a value that is NaN or infinite.", len(numbers.rows))
        return name, np.array(numbers.rows).T

    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat"):
        return None
    return _from_text(path, Wanted(str(path), (2, 2**20)), columns)


def _from_text(path: Path, wanted: Wanted, build: Callable[[Rows, Wanted], Built]) -> Built:
    text = decode(path, read_bytes(path, MAX_BYTES, "table")).translate(_CLEAN)
    if "\0" in text:
        cause = f"{path} is not a text table, a workbook, an image, or a file of NumPy, HDF5, NetCDF, MATLAB or VTK."
        raise InputError(f"{cause} Save it as one of those.")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    last = next((line for _, line in reversed(lines) if not _COMMENT.match(line)), "")
    failures, marks = [], [mark for mark in ";\t|," if mark in last or (mark == "," and "," in text)]
    # One column with decimal commas looks like two of whole numbers. Only a header with a comma makes it two.
    decimals = len(wanted.shape) == 1 and not wanted.columns and not re.search(r"^[^\n\d]*,", text, re.M)
    for delimiter in [" ", *marks] if decimals and marks == [","] else [*marks, " "]:
        try:
            return build(_split(_bare_matrix(lines, delimiter, wanted) or lines, delimiter), wanted)
        except MisreadError as error:
            failures.append(error.args)
    raise InputError(f"{path}: {max(failures, key=lambda failure: failure[1])[0]}")


def _bare_matrix(lines: Lines, delimiter: str, wanted: Wanted) -> Lines | None:
    """Rows that have the grid's own shape are the matrix, even below a comment or a title that looks like a header."""
    if wanted.resample or wanted.columns or len(wanted.shape) > 2:
        return None
    uncommented = (entry for entry in lines if not _COMMENT.match(entry[1]))
    rows = list(itertools.dropwhile(lambda entry: _TITLE.fullmatch(entry[1]), uncommented))
    widths = [len(_trimmed(cells)) for _, cells in _split(rows[:1], delimiter)]
    return rows if (len(rows), *widths) == (1, *wanted.shape)[-2:] else None


def read_workbook(path: Path, wanted: Wanted) -> Gridded:
    """``dataset`` names the sheet. A formula counts with the value that was saved for it."""
    wanted.takes_no("frame", because="has no pages or times")
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
            raise InputError(f"{path} unpacks to more than {4 * MAX_BYTES // 2**20} MiB, the limit for a workbook.")
    openpyxl = require_extra("openpyxl", "files", f"reading {path}")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        filled = [sheet.title for sheet in book.worksheets if any(_cells(sheet))]
        (name,) = Wanted(wanted.name, wanted.shape, dataset=wanted.dataset).chosen(filled)
        rows = list(_cells(book[name], _most_numbers(wanted)))
    margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    width = max(len(cells) for _, cells in rows)
    try:
        return _read([(number, [*cells, *[""] * (width - len(cells))][margin:]) for number, cells in rows], wanted)
    except MisreadError as error:
        raise InputError(f"{path}, sheet {name}: {error.args[0]}") from None


def _cells(sheet: Any, most: float = math.inf) -> Iterator[tuple[int, list[str]]]:
    """Its rows that are not empty. It stops soon after ``most`` cells, which the reading then refuses."""
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if cell is None else str(cell + 0 if isinstance(cell, bool) else cell).strip() for cell in row]
        if any(cells):
            yield number, cells
            if (most := most - sum(map(bool, cells)) / 2) < 0:
                return


def _most_numbers(wanted: Wanted) -> float:
    return math.inf if wanted.resample else 32 * math.prod(wanted.shape) + 1000


def _split(lines: Lines, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """A comment keeps its mark as a first cell of its own."""
    for number, line in lines:
        mark = ["#"] * bool(_COMMENT.match(line))
        text = line.lstrip().lstrip("#% ") if mark else line
        reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
        try:
            cells = text.split() if delimiter == " " else next(reader)
        except csv.Error as error:
            if not mark:
                raise MisreadError(f"line {number} cannot be read ({error}).", 0) from None
            cells = []
        yield number, mark + [cell.strip(' \t"') for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


class _Numbers:
    """The rows of a table, and the line before them, which may be its header."""

    def __init__(self, rows: Rows, wanted: Wanted) -> None:
        self._wanted, self._most = wanted, _most_numbers(wanted)
        self.rows: list[Array] = []
        self.header: list[str] = []
        self.note = ""
        self.doubts: dict[int, str] = {}
        self._marks: set[str] = set()
        self.grouped: list[bool] = []
        for number, cells in rows:
            self._add(number, cells)

    def _filled(self, given: list[str]) -> list[str]:
        """Without the label of the row if that is text, and with NaN for a gap where there may be some."""
        cells, labelled = _trimmed(given), len(self.header) > 1 and not self.header[0]
        if labelled and len(given) >= len(self.header) and cells[0] and not _NUMBER.fullmatch(cells[0]):
            cells[0] = str(len(self.rows))
        if not self._wanted.holes or not (self.rows or cells[0] or self.header or any(map(_NUMBER.fullmatch, cells))):
            return cells
        if not (self.rows or self.header or cells[0]) and cells[1:] == [*map(str, range(len(cells) - 1))]:
            return cells  # the header of pandas
        width = len(self.rows[0]) if self.rows else len(self.header)
        cells += [""] * (min(len(given), width) - len(cells))
        return ["nan" if cell.lower() in _MISSING else cell for cell in cells]

    @property
    def _by_node(self) -> bool:
        return sum(axis_named(name) is not None for name in self.header) >= len(self._wanted.shape) > 1

    def _pass_over(self, number: int, cells: list[str], faults: dict[int, str]) -> None:
        """A title, a header or a line of units, if the rest fills the grid. Any size fills one that is resampled."""
        column = min(faults)
        self.note = f"Line {number} was passed over, because column {column + 1} holds {faults[column]!r}. "
        corner = column == 0 and (not cells[0] or axis_named(cells[0]) is not None)
        errors = all(map(_ERROR_CELL.fullmatch, faults.values()))
        if self._wanted.resample and not corner and (errors or 2 * len(faults) <= len(cells)):
            raise MisreadError(f"line {number}, column {column + 1} holds {faults[column]!r}, not a number.", 1)
        self.header = self.header if self._by_node else cells

    def _add(self, number: int, given: list[str]) -> None:
        rows = self.rows
        if given[:1] == ["#"]:
            self.header = self.header if rows or self.note else _trimmed(given[1:])
            return
        cells = self._filled(given) if any(given) else []
        faults = {k: cell[:30] for k, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)}
        said = {k: f"line {number}, column {k + 1} holds {cell!r}, not a number." for k, cell in faults.items()}
        if self._by_node and len(faults) < len(cells) <= len(self.header):  # only the columns that are used count
            said |= {k: f"line {number} has no column {k + 1}." for k in range(len(cells), len(self.header))}
            self.doubts = said | self.doubts
            cells = ["nan" if k in said else cells[k] for k in range(len(self.header))]
        elif faults and not rows:
            self._pass_over(number, _trimmed(given), faults)
            return
        elif faults:
            raise MisreadError(said[min(faults)], len(rows))
        if len(rows) == 1 and len(cells) == len(rows[0]) + 1 and rows[0].tolist() == list(range(len(rows[0]))):
            self.header = ["", *map(str, rows.pop())]  # spaces hide the empty corner of a header
        if rows and len(cells) != len(rows[0]):
            raise MisreadError(f"line {number} has {len(cells)} numbers, and the first has {len(rows[0])}.", len(rows))
        if len(rows) * len(cells) > self._most:
            shape = self._wanted.shape
            raise MisreadError(f"the table has far more numbers than the grid of shape {shape}.", len(rows))
        rows.append(self._parsed(number, cells))

    def _parsed(self, number: int, cells: list[str]) -> Array:
        joined = " ".join(cells)
        self._marks |= {mark for mark in ".," if mark in joined}
        if "," in joined:
            self.grouped += [bool(_GROUPED.fullmatch(cell)) for cell in cells if "," in cell]
        if len(self._marks) == 2:
            raise MisreadError(f"by line {number} it has both points and commas. Use one.", len(self.rows))
        return np.array(joined.replace(",", ".").lower().replace("d", "e").split(), dtype=float)


def _read(rows: Rows, wanted: Wanted) -> Gridded:
    if not (found := _Numbers(rows, wanted)).rows:
        raise MisreadError(f"{found.note}0 rows of numbers do not fit shape {wanted.shape}.", 0)
    numbers = np.array(found.rows)
    header = found.header * (len(found.header) == numbers.shape[1])
    gridded = arranged(Table(numbers, header, found.note, found.doubts), wanted)
    if found.grouped and all(found.grouped):
        raise MisreadError("its commas, as in 1,250, may mark thousands or decimals. Write 1250 or 1.25.", math.inf)
    return gridded
