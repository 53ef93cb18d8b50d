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
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
