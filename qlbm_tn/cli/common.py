"""What the commands share: finding a case, and checking the paths of outputs before any work."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from qlbm_tn.errors import InputError

if TYPE_CHECKING:
    from qlbm_tn.problem.problem import Problem


def read_case(case: Path) -> "Problem":
    """A file, or else the example of that name."""
    from qlbm_tn.problem.gallery import example, example_names
    from qlbm_tn.problem.problem import Problem

    return example(str(case)) if str(case) in example_names() and not case.is_file() else Problem.from_file(case)


def check_outputs(source: Path, outputs: Mapping[str, Path | None]) -> None:
    """``outputs`` maps flags to their paths."""
    from qlbm_tn.writers.atomic import require_writable
    from qlbm_tn.writers.figures import picture_format

    taken = {source.resolve(): "the input file"}
    for flag, path in outputs.items():
        if path is not None:
            require_writable(path)
            if path.resolve() in taken:
                raise InputError(f"{flag} {path} would overwrite {taken[path.resolve()]}. Choose another path.")
            taken[path.resolve()] = f"the file of {flag}"
            if flag == "--plot":
                picture_format(path)
