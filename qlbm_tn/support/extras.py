"""Importing a package that only an optional extra installs."""

import importlib
from typing import Any

from qlbm_tn.errors import Error


class MissingExtraError(Error, ImportError):
    """An optional package is not installed."""


def require_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module.split(".")[0]} ({error}). In a checkout, run: pip install ".[{extra}]"'
        ) from None
