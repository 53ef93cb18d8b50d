"""Parsing the values of options such as `--set` and `--vary`."""

from collections.abc import Sequence
from typing import Any

from fastqn._errors import InputError
from fastqn._formats.toml_json import parse_value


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


def parse_settings(options: Sequence[str] | None, flag: str = "--set") -> dict[str, Any]:
    return {path: parse_value(text) for path, text in _pairs(options, flag, "path=value").items()}


def parse_axes(options: Sequence[str] | None) -> dict[str, Any]:
    pairs = _pairs(options, "--vary", "path=start:stop:num or path=a,b,c")
    return {path: _axis(path, text) for path, text in pairs.items()}


def _axis(path: str, text: str) -> Any:
    """Parse one `--vary`'s values: start:stop:num[:log] as a range, anything else as a list."""
    parts = [parse_value(part) for part in text.split(":")]
    if len(parts) == 1 or not isinstance(parts[0], int | float):
        return parse_list(text)
    scale = {"scale": parts.pop()} if isinstance(parts[-1], str) else {}
    if not 2 <= len(parts) <= 3:
        raise InputError(f"--vary {path}={text}: write a range as start:stop:num[:log]")
    return dict(zip(("start", "stop", "num"), parts, strict=False)) | scale


def parse_measures(options: Sequence[str] | None) -> list[str] | None:
    """Join the comma-separated lists of a repeatable option into one list of names."""
    return [path.strip() for option in options for path in option.split(",")] if options else None
