import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

import fastqn as fq
from fastqn._cli.app import main

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    from numba import config

    for item in items:
        # The manual's examples simulate millions of customers.
        if item.path.name == "test_docs.py":
            item.add_marker(pytest.mark.needs_jit)
        if config.DISABLE_JIT:
            # Kernels rely on integers that wrap, and on infinities and NaN. NumPy's scalars warn.
            scalar = "(overflow|divide by zero|invalid value) encountered in scalar"
            item.add_marker(pytest.mark.filterwarnings(f"ignore:{scalar}:RuntimeWarning"))


@pytest.fixture(scope="session")
def cases():
    return Path(__file__).parent / "cases"


@pytest.fixture(scope="session")
def symmetric():
    return fq.example("symmetric")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def no_exact_route():
    """Make "auto" simulate a model of one server, whose true values are known."""
    from fastqn._engines import catalog
    from tests.reference.truths import without_engines

    with without_engines([catalog.ONE_SERVER, catalog.EXACT_CHAIN]):
        yield


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["fastqn", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ended.value.code, out=out, err=err)

    return run
