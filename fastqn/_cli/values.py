"""The values written after `--set` and `--vary`."""

import json
import tomllib
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError

_MOST_VALUES = 1_000_000_000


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


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote or character in "\"'":
            quote = "" if character == quote else quote or character
        else:
            depth += (character in "[{") - (character in "]}")
        if character == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def parse_list(text: str | None) -> list[Any] | None:
    return None if text is None else [parse_value(part) for part in _split(text)]


def _pairs(options: Sequence[str] | None, flag: str, form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for option in options or ():
        path, _, text = (part.strip() for part in option.partition("="))
        if not path or not text:
            raise InputError(f"{flag} {option}: write it as {form}")
        if path in pairs:
            raise InputError(f"{flag} gives {path} twice; keep one")
        pairs[path] = text
    return pairs


def parse_settings(options: Sequence[str] | None) -> dict[str, Any]:
    return {
        path: parse_value(text) for path, text in _pairs(options, "--set", "path=value").items()
    }


def parse_axes(options: Sequence[str] | None) -> dict[str, Any]:
    pairs = _pairs(options, "--vary", "path=start:stop:num or path=a,b,c")
    return {path: _axis(path, text) for path, text in pairs.items()}


def _axis(path: str, text: str) -> Any:
    parts = [parse_value(part) for part in text.split(":")]
    if len(parts) == 1 or not isinstance(parts[0], int | float):
        return parse_list(text)
    if len(parts) != 3:
        raise InputError(f"--vary {path}={text}: write a range as start:stop:num")
    ends = check.numbers(parts[:2], f"--vary {path}: start and stop", (1,))
    check.require(np.isfinite(ends), ends, f"--vary {path}", "finite")
    return np.linspace(ends[0], ends[1], check.count(parts[2], f"--vary {path}: num", _MOST_VALUES))


def parse_measures(options: Sequence[str] | None) -> list[str] | None:
    return [path.strip() for option in options for path in option.split(",")] if options else None
