"""The rules of the source tree."""

import ast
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


def test_kernels_import_only_kernels():
    imported = {
        m for name, path in SOURCES.items() if name.startswith("kernels") for m in imports(path)
    }
    assert {module.split(".")[0] for module in imported} == {"kernels"}


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert all(getattr(fq, name).__doc__ for name in fq.__all__)
    assert set(fq.__all__) <= listed
