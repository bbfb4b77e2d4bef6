"""Writing a file so that its path always holds either the old content or the whole of the new."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from qlbm_tn.errors import InputError


@contextlib.contextmanager
def _temporary_beside(path: str | os.PathLike[str]) -> Iterator[tuple[BinaryIO, Path, Path]]:
    """An open temporary file, its path, and the file that it is to replace."""

    def refuse(reason: str | None) -> InputError:
        return InputError(f"cannot write {os.fspath(path)}: {reason}. Choose another path.")

    try:
        target = Path(path).resolve()
        if os.fspath(path).endswith(os.sep) or (target.exists() and not target.is_file()):
            raise refuse("it is a folder or a device, not a file")
        if not target.parent.is_dir():
            raise refuse(f"the folder {target.parent} does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise refuse("the file is read-only")
        temporary = target.with_name(f".qlbm-tn-{secrets.token_hex(6)}.tmp")
        try:
            with temporary.open("x+b") as file:
                yield file, temporary, target
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise refuse(error.strerror or str(error)) from error


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise ``InputError`` now if ``path`` could not be written after a long run."""
    with _temporary_beside(path):
        pass


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` if the block ends without an error."""
    with _temporary_beside(path) as (file, temporary, target):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
