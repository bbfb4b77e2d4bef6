"""The CSV table of a study. Its last column names each run."""

import contextlib
import csv
import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from qlbm_tn.errors import InputError
from qlbm_tn.output.atomic import replacing
from qlbm_tn.problem.text import decode, read_bytes

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")

Row = dict[str, Any]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_FORMULA) else value
    return "" if value is None else json.dumps(value, default=str)


def _value(cell: str) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(cell.lower() if cell.lower() in ("true", "false") else cell)
    return cell.removeprefix("'")


def read_rows(path: Path, header: Sequence[str]) -> dict[str, Row]:
    if not path.exists():
        return {}
    try:
        lines = [line for line in csv.reader(io.StringIO(decode(path, read_bytes(path, 2**28, "table")))) if any(line)]
    except csv.Error:
        lines = [[]]
    if lines and (lines[0] != list(header) or any(len(line) != len(header) for line in lines)):
        raise InputError(f"{path} exists, and is not the table of a sweep over these keys. Choose another path.")
    return {line[-1]: dict(zip(header, map(_value, line), strict=True)) for line in lines[1:]}


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Row]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_cell(row.get(name)) for name in header] for row in rows)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
