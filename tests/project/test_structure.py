"""The rules of the source tree. import-linter holds its layers; see `make layers`."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import fastqn as fq

ROOT = Path(__file__).parents[2]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("fastqn."): path
    for folder in ("fastqn", "kernels", "sweeps")
    for path in (ROOT / folder).rglob("*.py")
}


def imports(path):
    """Those within functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fastqn"):
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names)):
                if name.removeprefix("fastqn.") in SOURCES:
                    yield name.removeprefix("fastqn.")


def test_no_import_cycle():
    graph = {name: set(imports(path)) for name, path in SOURCES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_no_two_classes_or_shared_constants_have_one_name():
    homes = collections.defaultdict(list)
    for module, path in SOURCES.items():
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            targets = [name for each in getattr(node, "targets", ()) for name in ast.walk(each)]
            names = [name.id for name in targets if isinstance(name, ast.Name)]
            for name in [node.name] if isinstance(node, ast.ClassDef) else names:
                homes[name].append(module)
    assert {k: v for k, v in homes.items() if len(v) > 1 and not k.startswith("_")} == {}


def test_every_folder_of_tests_mirrors_one_of_the_source():
    packages = (
        path.parent
        for top in ("fastqn", "kernels", "sweeps")
        for path in (ROOT / top).rglob("__init__.py")
    )
    mirrored = {
        tuple(part.lstrip("_") for part in path.relative_to(ROOT).parts) for path in packages
    }
    for path in (ROOT / "tests").rglob("test_*.py"):
        assert path.relative_to(ROOT / "tests").parts[:-1] in {*mirrored, ("project",)}, path


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert all(getattr(fq, name).__doc__ for name in fq.__all__)
    assert set(fq.__all__) <= listed
