"""What a long set-up is busy with, for a progress bar to show."""

import contextlib
from collections.abc import Iterator

_current = ["setting up"]


@contextlib.contextmanager
def activity(name: str) -> Iterator[None]:
    _current.append(name)
    try:
        yield
    finally:
        _current.remove(name)


def current_activity() -> str:
    return _current[-1]
