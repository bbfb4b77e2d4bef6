"""The errors and warnings that the package raises on purpose."""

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


class BudgetError(Error):
    """``epsilon`` cannot be met. ``result`` holds what was computed, with its true bound."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class DeviceError(Error):
    """The requested device cannot be used. The message says what is missing."""


class BudgetWarning(UserWarning):
    """Takes the place of ``BudgetError`` under ``strict=False``."""
