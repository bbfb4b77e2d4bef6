"""What a user is shown: rows as text and as HTML, and what a long set-up is busy with."""

import base64
import contextlib
import html
import io
from collections.abc import Iterable, Iterator
from typing import Any

Rows = Iterable[tuple[str, str]]
_current = ["setting up"]


def as_text(rows: Rows) -> str:
    return "\n".join(f"{name:<20} {text}" for name, text in rows)


def as_cell(text: str) -> str:
    """For a CSV file, with an apostrophe before anything that a spreadsheet would take for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r", "'")) else text


def as_html(title: str, rows: Rows, figure: Any = None) -> str:
    """Every text is escaped, as some of them are the user's. ``figure`` is Matplotlib's."""
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    lines = "".join(f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>" for name, text in rows)
    picture = ""
    if figure is not None:
        figure.savefig(data := io.BytesIO(), format="png", dpi=80)
        picture = f'<img alt="The field" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'
    body = f"<b>{html.escape(title)}</b><table>{lines}</table>{picture}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


@contextlib.contextmanager
def activity(name: str) -> Iterator[None]:
    _current.append(name)
    try:
        yield
    finally:
        _current.remove(name)


def current_activity() -> str:
    return _current[-1]
