"""Rewords the library's messages so that they name options as the command line spells them."""

import re
from collections.abc import Iterable
from typing import Any

# The library's name for each option of the running command, and its flag.
_FLAGS: dict[str, str] = {}
_OTHER_NAMES = {"--jobs": "n_jobs", "--choose": "vary", "--no-control-variates": "control_variates"}


def note_flags(parameters: Iterable[Any]) -> None:
    """Call this with the parameters of the command that is about to run."""
    _FLAGS.clear()
    for flag in (each.opts[0] for each in parameters if each.opts[0].startswith("--")):
        _FLAGS[_OTHER_NAMES.get(flag, flag[2:].replace("-", "_"))] = flag
    if "--choose" in _FLAGS.values():
        _FLAGS["axes"] = "--vary"


def as_typed(message: str) -> str:
    """A word such as "customers" counts as an option only where the message treats it as one."""
    if not _FLAGS:
        return message
    names = "|".join(sorted(_FLAGS, key=len, reverse=True))
    # `orbit_size` is a measure too.
    unmistakable = "|".join(name for name in _FLAGS if "_" in name and name != "orbit_size") or "$^"
    verbs = "must|cannot|can only|has|needs|is|goes|takes|leaves|gives|covers|and|each|both"
    patterns = (
        rf"(?<![\w./\\\"-])({unmistakable})(?![\w./\\\"])",
        rf"^({names})(?=:| \d|\.\d| (?:{verbs})\b)",
        rf"(?:(?<=without )|(?<=beside )|(?<=needs )|(?<= and ))({names})"
        r"(?=[;,]|$| (?:each|both)\b)",
    )
    for pattern in patterns:
        message = re.sub(pattern, lambda found: _FLAGS[found[1]], message)
    message = re.sub(
        rf'^(the task "\w+" needs) the field "({names})"',
        lambda at: f"{at[1]} {_FLAGS[at[2]]}",
        message,
    )
    if "method" in _FLAGS:
        message = re.sub(r'(use |or |and )the (method|algorithm) "([\w-]+)"', r"\1--\2 \3", message)
    message = re.sub(r'set rare to "(\S+)"', r"use simulate --rare \1", message)
    return message.replace("some with verify", "some with --verify")
