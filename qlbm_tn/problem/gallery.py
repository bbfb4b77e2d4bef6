"""The example cases that ship with the package."""

from pathlib import Path

from qlbm_tn.problem.problem import Problem
from qlbm_tn.support.values import read_choice


def _folder() -> Path:
    """Inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "examples"


def example_names() -> list[str]:
    """Return the names of the cases that ship with the package."""
    return sorted(path.stem for path in _folder().glob("*.toml"))


def example_path(name: str) -> Path:
    return _folder() / f"{read_choice('example', name.removesuffix('.toml'), example_names())}.toml"


def example(name: str) -> Problem:
    """Load a case that ships with the package.

    Args:
        name: one of ``example_names()``.

    Returns:
        Its problem.

    Raises:
        InputError: for any other name.
    """
    return Problem.from_file(example_path(name))
