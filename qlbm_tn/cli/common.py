"""What the commands share: finding a case, and checking the paths of outputs before any work."""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import click

import qlbm_tn as qt
from qlbm_tn.errors import InputError
from qlbm_tn.writers.atomic import require_writable, same_file


def is_example(case: Path) -> bool:
    return str(case) in qt.example_names() and not case.is_file()


def read_case(case: Path) -> "qt.Problem":
    """A file, or else the example of that name."""

    return qt.example(str(case)) if is_example(case) else qt.Problem.from_file(case)


def check_outputs(inputs: Iterable[Path], outputs: Mapping[str, Path | None]) -> None:
    """Refuse the path of a flag if it cannot be written, or if it is an input or another output."""

    from qlbm_tn.writers.figures import picture_format

    taken = {path: f"the input file {path.name}" for path in inputs}
    for flag, path in outputs.items():
        if path is not None:
            require_writable(path)
            for other, what in taken.items():
                if same_file(path, other) or path.resolve() == other:
                    raise InputError(f"{flag} {path} would overwrite {what}. Choose another path.")
            taken[path.resolve()] = f"the file of {flag}"
            if flag == "--plot":
                picture_format(path)


def say(text: str) -> None:
    """To standard error. If that is closed or full, the work still goes on."""
    with contextlib.suppress(OSError, ValueError):
        click.echo(text, err=True)
