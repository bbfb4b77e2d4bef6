"""The CSV table of a study. Its column ``run`` names each row."""

import contextlib
import csv
import hashlib
import io
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from qlbm_tn.errors import InputError
from qlbm_tn.readers.text import decode, read_bytes
from qlbm_tn.support.display import as_cell
from qlbm_tn.support.values import spelling
from qlbm_tn.writers.atomic import replacing

_STATUSES = ("ok", "over budget", "failed")
OUTCOMES = "status", "seconds", "largest_bond", "error_bound", "certified", "log10_success_probability", "mass", "norm"
_NUMBERS = [name for name in OUTCOMES if name not in ("status", "certified")]
# The ends of the names of a quantity's columns.
PARTS = ".value", ".bound", ".grid_error"

Row = dict[str, Any]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_cell(value)
    return "" if value is None else json.dumps(value, default=str)


def _value(cell: str) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(cell.lower() if cell.lower() in ("true", "false") else cell)
    return cell.removeprefix("'")


def _row(cells: dict[str, str], decimal_comma: bool, where: str) -> Row:
    row = {name: _value(cell) for name, cell in cells.items()}
    row["status"] = spelling(cells["status"], _STATUSES)
    if row["status"] is None:
        raise InputError(f'{where}: status is "{cells["status"]}". Write "failed" there to have the run made again.')
    for name in (*_NUMBERS, *list(cells)[list(cells).index("run") + 1 :]):  # the quantities come last
        cell = cells[name].replace("\N{MINUS SIGN}", "-")
        row[name] = _value(cell.replace(",", ".") if decimal_comma else cell)
        if row["status"] != "failed" and cell and not isinstance(row[name], int | float):
            raise InputError(f'{where}: {name} is "{cells[name]}". Write it as a plain number, such as -1.5e-3.')
    return row


def read_rows(path: Path, header: Sequence[str]) -> dict[str, Row]:
    """Also after a spreadsheet has saved it. What a rewrite would lose, such as a column of notes, is refused."""
    if not path.exists():
        return {}

    def foreign(cause: str) -> InputError:
        remedy = "Choose another path."
        return InputError(f"{path} exists, and is not the table of a sweep over these keys: {cause}. {remedy}")

    text = decode(path, read_bytes(path, 2**28, "table"))
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, line) for line in reader if "".join(line).strip()]
    except csv.Error as error:
        raise foreign(f"line {reader.line_num} cannot be read ({error})") from None
    if not lines:
        return {}
    first, titles = lines[0]
    titles = [title if title in header else title.removeprefix("'") for title in titles]
    names = [title if title in header else spelling(title, header) or title.strip() for title in titles]
    while not names[-1]:
        names.pop()
    for name in (*header, *names):
        if (found := names.count(name)) != (expected := header.count(name)):
            raise foreign(f'line {first} has {"an extra" if found > expected else "no"} column "{name[:40]}"')
    rows: dict[str, Row] = {}
    for number, line in lines[1:]:
        if len(line) < len(names) or "".join(line[len(names) :]).strip():
            raise foreign(f"line {number} has {len(line)} cells, where {len(names)} should be")
        cells = dict(zip(names, line, strict=False))
        row = _row({name: cells[name] for name in header}, delimiter != ",", f"{path}, line {number}")
        if rows.setdefault(cells["run"].strip(), row) != row:
            raise foreign(f'line {number} repeats the run "{cells["run"]}" with other values')
    return rows


@contextlib.contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Refuse a table that another sweep is filling, as each would rewrite it without the other's rows.

    The lock is on a file beside it, and ends with the process. Where files cannot be locked, nothing is refused.
    """
    digest = hashlib.sha256(os.fsencode(path.resolve().name)).hexdigest()[:12]
    lock = path.resolve().with_name(f".qlbm-tn-{digest}.lock")
    with lock.open("ab") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A sweep that ended just now has removed the file that was opened.
            taken = not os.path.samestat(os.fstat(file.fileno()), lock.stat())
        except (BlockingIOError, FileNotFoundError):
            taken = True
        except (ImportError, OSError):
            taken = False
        if taken:
            raise InputError(f"another sweep is writing {path}. Wait until it has ended, or choose another path.")
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Row]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([map(as_cell, header), *([_cell(row.get(name)) for name in header] for row in rows)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
