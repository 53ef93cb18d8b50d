"""Dotted paths into a network's classes, such as `classes.voice.entry.0`."""

from collections.abc import Sequence
from typing import Any

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.classes import CustomerClass
from fastqn._models.part import as_table


def parse_class_path(path: str, classes: Sequence[Any]) -> tuple[list[int], list[str]]:
    """The classes that `classes[.which].field...` selects, and its words from the field on."""
    if not classes:
        raise InputError(f"{path}: the model has no classes")
    rest, fields = path.partition(".")[2], CustomerClass._field_names()
    known = [as_table(kind, "classes").get("name") or str(at) for at, kind in enumerate(classes)]
    for at, name in enumerate(known):
        for label in (name, str(at)):
            words = rest.removeprefix(f"{label}.").split(".")
            if rest.startswith(f"{label}.") and words[0] in fields:
                return [at], words
    which, *words = rest.split(".")
    if which in fields:
        return list(range(len(classes))), [which, *words]
    if words and which not in known and which not in map(str, range(len(classes))):
        advice = check.suggestion(which, known)
        raise InputError(f"{path}: there is no class {check.shown(which)}; {advice}")
    field = words[0] if words else which
    advice = check.suggestion(field, fields)
    raise InputError(f"{path}: a class has no field {check.shown(field)}; {advice}")
