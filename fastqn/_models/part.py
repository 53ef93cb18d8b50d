"""What models and their parts share: they are immutable, and convert to and from tables."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cache
from typing import Any, Self

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError, located


class _NotGiven(float):
    """A rate of 0 that the user did not write."""


class _Inherited(int):
    """A flag that a class leaves to its network. It shows and compares as False."""

    def __repr__(self) -> str:
        return "False"


NEVER: Any = _NotGiven(0.0)
INHERITED: Any = _Inherited(0)
# These are left out of a table, so that a model that does not use them is written as it always was.
_UNWRITTEN_DEFAULTS = frozenset(
    {"persistence", "backoff", "cancel", "abandonment_rate", "reserved"}
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """A frozen dataclass whose fields are those of its table in a model file."""

    @classmethod
    @cache
    def _field_names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls) if field.init)

    @classmethod
    @cache
    def _unwritten_defaults(cls) -> dict[str, Any]:
        return {each.name: each.default for each in fields(cls) if each.name in _UNWRITTEN_DEFAULTS}

    @classmethod
    def _from(cls, given: object, path: str) -> Self:
        """Build the part from a table, unless `given` is one already. Errors start with `path`."""
        if isinstance(given, cls):
            return given
        required = [field.name for field in fields(cls) if field.init and field.default is MISSING]
        table = check.table(given, path or "the model", cls._field_names(), required)
        with located(f"{path}." if path else ""):
            return cls(**table)

    def _table(self) -> dict[str, Any]:
        """The fields that are set."""
        values = {name: getattr(self, name) for name in self._field_names()}
        for name, default in self._unwritten_defaults().items():
            if type(value := values[name]) is type(default) and value == default:
                del values[name]
        return {name: value for name, value in values.items() if value is not None}

    def _keep(self, name: str, value: object) -> None:
        """Set a field of this frozen instance, making an array read-only."""
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(self, name, value)

    def _keep_all(self, values: Mapping[str, object]) -> None:
        for name, value in values.items():
            self._keep(name, value)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _same(self._table(), other._table())


def as_table(part: object, path: str) -> dict[str, Any]:
    """A copy of a part's fields, whether it is built yet or still a table."""
    if isinstance(part, Part):
        return part._table()
    if not isinstance(part, Mapping):
        raise InputError(f"{path} must be a table of fields; found {check.shown(part)}")
    return dict(part)


def is_sparse(value: object) -> bool:
    """Whether it is a SciPy sparse matrix, found without importing SciPy."""
    return hasattr(value, "tocsr")


def is_pandas(value: object) -> bool:
    """Whether it is a Series or a DataFrame, found without importing pandas."""
    return hasattr(value, "to_csv") and hasattr(value, "axes")


def has_labels(index: Any) -> bool:
    """Whether a pandas axis has labels other than the default 0, 1, 2, ..."""
    return not np.array_equal(index, np.arange(len(index)))


def _same(left: Any, right: Any) -> bool:
    if is_sparse(left) or is_sparse(right):
        alike = is_sparse(left) and is_sparse(right) and left.shape == right.shape
        return alike and not (left != right).nnz
    if isinstance(left, Mapping) and isinstance(right, Mapping):
        return left.keys() == right.keys() and all(_same(left[key], right[key]) for key in left)
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return np.array_equal(left, right)
    if isinstance(left, tuple) and isinstance(right, tuple):
        return len(left) == len(right) and all(map(_same, left, right))
    return bool(left == right)
