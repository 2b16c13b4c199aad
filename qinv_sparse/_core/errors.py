"""The errors and warnings that users meet."""

from typing import Any


class QinvError(Exception):
    """Base of every error that this library raises on purpose."""


class ModelError(QinvError, ValueError):
    """Bad input. The message names the field and the remedy."""


class UnstableError(QinvError):
    """The process has no steady state. `load` is its traffic load."""

    def __init__(self, message: str, load: float) -> None:
        super().__init__(message)
        self.load = load

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.load)


class ConvergenceError(QinvError):
    """No answer could be computed and verified to the requested tolerance."""


class ResourceError(QinvError):
    """The request exceeds the memory limit or another stated limit."""


class AccuracyWarning(UserWarning):
    """The answer is less accurate than requested; the message says what was reached."""


class InputWarning(UserWarning):
    """The input was usable, but was repaired or deserves a second look."""
