"""Writing a file so that its path always holds either the old content or the whole of the new."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from qlbm_tn.errors import InputError

Destination = str | os.PathLike[str]


def _refusal(path: Destination, reason: str) -> InputError:
    return InputError(f"cannot write {os.fspath(path)}: {reason}. Choose another path.")


@contextlib.contextmanager
def _explained(path: Destination) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _refusal(path, error.strerror or str(error)) from error


def _temporary_beside(path: Destination) -> tuple[Path, Path]:
    """A name for a temporary file, and the file that it is to replace."""
    target = Path(path).resolve()
    if os.fspath(path).endswith(os.sep) or (target.exists() and not target.is_file()):
        raise _refusal(path, "it is a folder or a device, not a file")
    if not target.parent.is_dir():
        raise _refusal(path, f"the folder {target.parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise _refusal(path, "the file is read-only")
    return target.with_name(f".qlbm-tn-{secrets.token_hex(6)}.tmp"), target


def require_writable(path: Destination) -> None:
    """Raise ``InputError`` now if ``path`` could not be written after a long run."""
    with _explained(path):
        temporary = _temporary_beside(path)[0]
        temporary.touch(exist_ok=False)
        temporary.unlink()


def same_file(first: Destination, second: Destination) -> bool:
    """Also through a link, or under another letter case where the file system ignores it."""
    try:
        return Path(first).samefile(second)
    except (OSError, ValueError):
        return False


def require_not_input(path: Destination, inputs: Iterable[Path]) -> None:
    if any(same_file(path, given) for given in inputs):
        raise _refusal(path, "it would overwrite a file that the case was read from")


@contextlib.contextmanager
def replacing_together() -> Iterator[Callable[[Destination], AbstractContextManager[BinaryIO]]]:
    """A function that opens binary files. They take the place of their paths only once all have been written."""
    written: list[tuple[Destination, Path, Path]] = []

    @contextlib.contextmanager
    def opened(path: Destination) -> Iterator[BinaryIO]:
        with _explained(path):
            temporary, target = _temporary_beside(path)
            with temporary.open("x+b") as file:
                written.append((path, temporary, target))
                yield file
                file.flush()
                os.fsync(file.fileno())

    try:
        yield opened
        for path, temporary, target in written:
            with _explained(path):
                if target.exists():
                    shutil.copymode(target, temporary)
                temporary.replace(target)
    finally:
        for _, temporary, _ in written:
            with contextlib.suppress(OSError):
                temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Destination) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` if the block ends without an error."""
    with replacing_together() as replace, replace(path) as file:
        yield file


def require_ending(path: str | os.PathLike[str], endings: Sequence[str], doing: str) -> str:
    """The one of ``endings`` that it has. ``doing`` is what a refusal says cannot be done."""
    if (ending := Path(path).suffix.lower().removeprefix(".")) not in endings:
        raise InputError(f"cannot {doing} {os.fspath(path)}: its name must end in .{', .'.join(endings)}.")
    return ending
