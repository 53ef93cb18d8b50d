"""Parsing TOML and JSON documents, and single values from the command line or a CSV cell."""

import json
import re
import tomllib
from typing import Any

from fastqn import _checks as check
from fastqn._errors import InputError

_DEEPEST = 64
_DEEP_KEY = re.compile(rf"\.(?:[ \t]*[\w\"'-]+[ \t]*\.){{{_DEEPEST}}}")
_TOO_DEEP = f"is nested too deeply to be a model; the limit is {_DEEPEST} levels"


def parse(text: str, suffix: str) -> dict[str, Any]:
    """Parse a document into a dict: as JSON if its suffix or first character says so, else TOML."""
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    # tomllib takes time quadratic in a dotted key's length, so refuse very long keys before
    # parsing.
    if not is_json and _DEEP_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        table = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    if not isinstance(table, dict):
        raise InputError(
            f"must hold one object with the model's fields; found {check.shown(table)}"
        )
    level: list[Any] = [table]
    for _ in range(_DEEPEST):
        items = (part.values() if isinstance(part, dict) else part for part in level)
        level = [item for each in items for item in each if isinstance(item, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)
    return table


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"gives the field {check.shown(key)} twice; keep one")
        table[key] = value
    return table


def parse_value(text: str) -> Any:
    """A number, a TOML or JSON list or table, `none`, or else the text itself."""
    text = text.strip()
    if text.lower() in ("none", "null"):
        return None
    for parse in (int, float, lambda text: tomllib.loads(f"value = {text}")["value"], json.loads):
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    return text
