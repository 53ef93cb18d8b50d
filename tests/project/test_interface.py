"""What programs rely on: the public names, with their arguments, attributes and flags.

After an addition, run this file to record it. Nothing recorded may be removed.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import typer

import fastqn as fq
from fastqn._cli.app import app

RECORD = Path(__file__).parents[1] / "cases" / "interface.json"


def arguments(function):
    """In order, with their defaults; `*` is where those passed only by name begin."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def members(cls):
    names = {name for base in cls.__mro__ if base.__module__ != "builtins" for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return " ".join(
        name + arguments(found) if inspect.isfunction(found := getattr(cls, name, 0)) else name
        for name in sorted(names)
        if not name.startswith("_")
    )


def interface():
    found = {}
    for name in fq.__all__:
        value = getattr(fq, name)
        if not inspect.isclass(value) or value.__module__.startswith("fastqn._models"):
            found[f"{name}()"] = arguments(value)
        if inspect.isclass(value):
            found[name] = members(value)
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for option in command.params for flag in option.opts if flag[0] == "-")
        found[f"fastqn {name}"] = " ".join(sorted(flags))
    return found


def test_the_interface_is_the_one_recorded():
    assert interface() == json.loads(RECORD.read_text(encoding="utf-8"))


def test_every_public_name_resolves():
    assert all(getattr(fq, name).__name__ == name for name in fq.__all__)


if __name__ == "__main__":
    RECORD.write_text(json.dumps(interface(), indent=1) + "\n", encoding="utf-8")
