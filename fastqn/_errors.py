"""The errors that fastqn raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class FastqnError(Exception):
    """Base of every error that fastqn raises on purpose."""

    # Subclasses put their extra arguments in `args` so that they survive pickling. Only the first
    # argument is the message.
    def __str__(self) -> str:
        return str(self.args[0]) if self.args else ""


class InputError(FastqnError, ValueError):
    """A model, file or option cannot be used. The message names the field."""


class StorageError(OSError, InputError):
    """A file could not be read or written, as when the disk is full.

    It is also an InputError, because programs written for earlier releases catch it as one.
    """

    def __str__(self) -> str:
        return str(self.strerror)


class OverloadError(FastqnError):
    """More customers arrive than the system can serve, so it has no steady state."""

    def __init__(self, message: str, max_arrival_rate: float) -> None:
        super().__init__(message, max_arrival_rate)
        self.max_arrival_rate = max_arrival_rate


class TargetError(FastqnError):
    """No design meets the target. `best` has the measures of the design that came nearest."""

    def __init__(self, message: str, best: dict[str, float]) -> None:
        super().__init__(message, best)
        self.best = best


class ConvergenceError(FastqnError):
    """An iteration or a simulation did not settle, so there is no answer to trust."""


@contextmanager
def located(prefix: str) -> Iterator[None]:
    """Put `prefix`, a file or the start of a dotted path, before the message of an InputError."""
    try:
        yield
    except StorageError:
        raise
    except InputError as error:
        raise type(error)(f"{prefix}{error}") from None


@contextmanager
def accessing(path: object, how: str) -> Iterator[None]:
    """Report an OSError as a StorageError that names the file. `how` is "read" or "written"."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        message = f"{path}: cannot be {how}: {error.strerror or error}"
        raise StorageError(error.errno, message) from None
