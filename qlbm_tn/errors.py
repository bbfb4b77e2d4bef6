"""The errors and warnings that the package raises on purpose."""

import importlib
import sys
import warnings
from pathlib import Path
from typing import Any


class Error(Exception):
    """Base of every error that qlbm-tn raises on purpose."""


class InputError(Error, ValueError):
    """A case, argument or file is wrong. The message names the key, the value and the remedy."""


class NotApplicableError(InputError):
    """The method cannot solve this problem, for the given ``reason``."""

    def __init__(self, method: str, reason: str, remedy: str = 'Use method "march".') -> None:
        super().__init__(method, reason, remedy)
        self.reason = reason

    def __str__(self) -> str:
        return 'method = "{}": {}. {}'.format(*self.args)


class UncertifiableError(InputError):
    """``epsilon`` is below the ``floor`` that rounding sets for the run."""

    def __init__(self, message: str, floor: float = 0.0) -> None:
        super().__init__(message)
        self.floor = floor


class BudgetError(Error):
    """``epsilon`` cannot be met. ``result`` holds what was computed, with its true bound."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class DeviceError(Error):
    """The requested device cannot be used. The message says what is missing."""


class DeviceMemoryError(DeviceError):
    """The device ran out of memory. ``result`` holds the last good state, on the host, if there was one."""

    result: Any = None


class BudgetWarning(UserWarning):
    """Takes the place of ``BudgetError`` under ``strict=False``."""


class AccuracyWarning(UserWarning):
    """A result keeps its promise, or a case is valid, and yet it is probably not what was wanted."""


class PerformanceWarning(UserWarning):
    """A run is slower than it need be: its bonds are too wide for an MPS to pay, or its kernels cannot be cached."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run at the end of a step. ``result`` holds it, and ``path`` its file, if any."""

    def __init__(self, result: Any, signal: int, path: Any) -> None:
        super().__init__(f"stopped at step {result.step}" + (f", and saved in {path}" if path else ""))
        self.result, self.signal, self.path = result, signal, path


def warn(message: str, category: type[Warning]) -> None:
    """Warn in the name of the nearest caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parent):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class MissingExtraError(Error, ImportError):
    """An optional package is not installed."""


def require_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = f'In a checkout, run: pip install ".[{extra}]"'
        raise MissingExtraError(f"{purpose} needs {module.split('.')[0]} ({error}). {remedy}") from None
