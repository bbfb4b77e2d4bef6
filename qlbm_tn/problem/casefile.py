"""A TOML or JSON case file into a dict."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from qlbm_tn.errors import InputError

MAX_BYTES = 2**22

# UTF-32's marks come first, because one of them begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_case(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}.") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file, not a case. Open a result with qlbm_tn.load.")
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MiB, the limit for a case file.")
    text = _decode(path, data)
    as_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if as_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a case.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid {'JSON' if as_json else 'TOML'}: {error}") from None


def _decode(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        # Every key and value of a case is ASCII. Bytes of a legacy code page can only be in comments, or wrong.
        text = data.decode(encoding) if encoding else data.decode("utf-8", errors="replace")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text ({error.reason}). Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f'the key "{key}" appears twice')
        table[key] = value
    return table
