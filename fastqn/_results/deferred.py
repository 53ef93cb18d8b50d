"""Values that are computed when they are first read."""

from collections.abc import Callable
from typing import Any


class Deferred:
    """A costly value, which a result's field may hold. Reading the field calls `compute`, once.

    Copies of the result share the value. The result can be pickled if `compute` can.
    """

    def __init__(self, compute: Callable[..., Any], *inputs: "Deferred") -> None:
        """With `inputs`, `compute` is a quick function of their values."""
        self._pending: tuple[Any, ...] | None = (compute, *inputs)
        self._value: Any = None

    @property
    def is_known(self) -> bool:
        """Whether the value can be read at no cost."""
        if (pending := self._pending) is None:
            return True
        return len(pending) > 1 and all(each.is_known for each in pending[1:])

    def value(self) -> Any:
        if (pending := self._pending) is not None:
            self._value = pending[0](*(each.value() for each in pending[1:]))
            self._pending = None
        return self._value


def applied(function: Callable[[Any], Any], value: Any) -> Any:
    """`function(value)`, which is deferred if `value` is."""
    return Deferred(function, value) if isinstance(value, Deferred) else function(value)
