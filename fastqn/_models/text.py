"""Reading text: a file, whatever saved it, and a value written outside a model file."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from fastqn._errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path) -> str:
    """The file's text, with Unix line ends. Errors leave the file's name to the caller."""
    try:
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not Unicode text (byte 0x{data[error.start]:02x}), and a code page "
            "cannot be guessed; save the file as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
