"""Setting dotted paths in a model whose fields are numbers, lists and tables, with no names."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastqn._errors import InputError
from fastqn._models.part import as_table
from fastqn._models.paths.parameter import Parameter


def set_plain_paths(table: dict[str, Any], values: Mapping[Parameter, Any]) -> dict[str, Any]:
    """The model's table with these values set. A narrower path overrides a wider one."""
    for parameter in sorted(values, key=lambda parameter: len(parameter.words)):
        words = parameter.head, *parameter.words
        table = with_value(table, parameter.path, words, values[parameter])
    return table


def with_value(current: Any, path: str, words: Sequence[str], value: Any) -> Any:
    """A copy of `current` with the value at these words. One number fills a whole list."""
    is_list = isinstance(current, tuple | list) or getattr(current, "ndim", 0) > 0
    if not words:
        single = isinstance(value, int | float) or getattr(value, "shape", None) == ()
        return [value] * len(current) if is_list and single else value
    word, *rest = words
    if not is_list:
        table = as_table({} if current is None else current, path.rsplit(".", len(words))[0])
        return table | {word: with_value(table.get(word), path, rest, value)}
    if not word.isdecimal() or int(word) >= len(current):
        raise InputError(f"{path}: there is no entry {word}; they run from 0 to {len(current) - 1}")
    items = list(current)
    items[int(word)] = with_value(items[int(word)], path, rest, value)
    return items
