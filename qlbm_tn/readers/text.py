"""Text files as people save them: their bytes into lines, and a TOML or JSON case into a dict."""

import codecs
import difflib
import json
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from qlbm_tn.errors import InputError

# UTF-32's marks come first, because one of them begins with UTF-16's.
_MARKS = [("\ufeff".encode(f"{name}-{end}"), name) for name in ("utf-32", "utf-16") for end in ("le", "be")]
_MARKS.append((codecs.BOM_UTF8, "utf-8-sig"))
MAX_BYTES = 2**22
MAX_NESTING = 16

_TEXT = r'"""(?:\\.|[^\\])*?"""|' + r"'''.*?'''|" + r'"(?:\\.|[^"\\\n])*"|' + r"'[^'\n]*'|#[^\n]*"
# Strings and comments are matched first, so that nothing inside them is taken for the rest.
_TOKENS = re.compile(rf"{_TEXT}|(?P<power>(?<![\w.])\d{{1,3}} ?(?:\^|\*\*) ?\d{{1,2}}(?![\w.]))|[\[\]{{}}]", re.S)
_DECIMAL_COMMA = re.compile(r"^[^#\n\"'\[{]*=\s*-?\d+,\d[^\n]*|^[^#\n\"']*\d,\d+ *;[^\n]*", re.M)


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the {what} {path}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than {limit // 2**20} MiB, the limit for a {what}.")
    return data


def decode(path: Path, data: bytes) -> str:
    """With "\\n" for every line end. Keys and numbers are ASCII, so the code page matters to a path alone."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path} is not valid {error.encoding} text ({error.reason}). Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    return text.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a")


def read_case(path: Path, keys: Collection[str]) -> Any:
    data = read_bytes(path, MAX_BYTES, "case file")
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file, not a case. Open a result with qlbm_tn.load or qlbm-tn info.")
    text = _with_powers_quoted(path, _without_title(decode(path, data), keys))
    as_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if as_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a case.") from None
    except ValueError as error:
        comma = _DECIMAL_COMMA.search(text[:100_000])
        hint = f". Write decimal points, and commas between numbers: {comma[0].strip()[:60]}" if comma else ""
        raise InputError(f"{path} is not valid {'JSON' if as_json else 'TOML'}: {error}{hint}") from None


def _without_title(text: str, keys: Collection[str]) -> str:
    """A first line of plain words is a title, unless it may be a key that has lost its equals sign."""
    title = re.match(r"\s*(\w+)[^\n=\[{]*\n", text)
    if not title or difflib.get_close_matches(title[1][:80].lower(), keys, 1, 0.75):
        return text
    return "\n" * title[0].count("\n") + text[title.end() :]


def _with_powers_quoted(path: Path, text: str) -> str:
    """Neither format has a bare 2^20. The same pass refuses deep nesting before a parser meets it."""
    depth = 0

    def visit(token: re.Match[str]) -> str:
        nonlocal depth
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if depth > MAX_NESTING:
            raise InputError(f"{path} is nested too deeply to be a case: the limit is {MAX_NESTING} levels.")
        return f'"{token[0]}"' if token["power"] else token[0]

    return _TOKENS.sub(visit, text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f'the key "{key}" appears twice')
        table[key] = value
    return table
