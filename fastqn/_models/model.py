"""What every kind of model offers the engines."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.distribution import is_exponential
from fastqn._models.part import Part, as_table


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Part):
    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with the values at these dotted paths replaced: `{"arrival_rate": 2.5}`."""
        if not isinstance(values, Mapping):
            raise InputError(f"values must map dotted paths to values; found {check.shown(values)}")
        for path in values:
            if (head := str(path).split(".")[0]) not in self._field_names():
                advice = check.suggestion(head, self._field_names())
                raise InputError(f"{path}: the model has no field {check.shown(head)}; {advice}")
        for path in (path for path, value in values.items() if value is None):
            if inside := next((other for other in values if other.startswith(f"{path}.")), None):
                raise InputError(f"{inside} cannot be set while {path} is removed; keep one")
        return self._from(self._table_with(values), "")

    def _table_with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The model's table with these paths set, unchecked so that several can change together."""
        table = self._table()
        # A narrower path comes later, and so overrides a wider one.
        for path in sorted(values, key=lambda path: path.count(".")):
            table = _with_value(table, path, path.split("."), values[path])
        return table

    def _distributions(self) -> dict[str, Any]:
        """The distributions that the model gives, by dotted path."""
        return {}

    def _insensitive(self, path: str) -> bool:
        """Whether the decomposition needs no more of this distribution than its mean."""
        return False

    def _not_exponential(self) -> list[str]:
        return [path for path, law in self._distributions().items() if not is_exponential(law)]

    def _decomposable(self) -> bool:
        return all(map(self._insensitive, self._not_exponential()))


def _with_value(current: Any, path: str, words: list[str], value: Any) -> Any:
    """One number stands for every entry of a list."""
    is_list = isinstance(current, tuple | list) or getattr(current, "ndim", 0) == 1
    if not words:
        single = isinstance(value, int | float) or getattr(value, "shape", None) == ()
        return [value] * len(current) if is_list and single else value
    word, *rest = words
    if not is_list:
        table = as_table({} if current is None else current, path.rsplit(".", len(words))[0])
        return table | {word: _with_value(table.get(word), path, rest, value)}
    if not word.isdecimal() or int(word) >= len(current):
        raise InputError(f"{path}: there is no entry {word}; they run from 0 to {len(current) - 1}")
    items = list(current)
    items[int(word)] = _with_value(items[int(word)], path, rest, value)
    return items


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a fastqn model, such as fastqn.load returns; found {check.shown(model)}"
        )
    return model


def require_exponential(model: Model, means_only: bool = False) -> None:
    for path in model._not_exponential():
        if not (means_only and model._insensitive(path)):
            raise InputError(f"{path} is not exponential, as this method assumes; use simulate")


def is_whole(path: str) -> bool:
    """Whether the path's values are whole numbers."""
    fields = {"buffer", "servers", "waiting_room", "count", "counts", "degree", "rows", "seed"}
    return bool(fields & set(path.split(".")))
