"""Times each contender, and ends the run with every ratio beside its target."""

import os
import platform
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path

# One core means one: this must come before NumPy is imported.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import pytest  # noqa: E402

from bench.baselines.event_list import EventList  # noqa: E402

OURS = "fastqn"
_RATES = defaultdict(dict)
_FIGURES = defaultdict(list)


@pytest.fixture
def timed(benchmark):
    """Time `function`, which does `work` units. `target` is the lead wanted of fastqn over it."""

    def run(group, label, function, work=1, unit="calls", rounds=5, target=None, warm=True):
        benchmark.group = group
        result = benchmark.pedantic(function, rounds=rounds, warmup_rounds=int(warm))
        _RATES[group][label] = (work / benchmark.stats["min"], unit, target)
        return result

    return run


@pytest.fixture
def seconds(benchmark):
    """The best time of `function`, for a figure other than a ratio to a baseline."""

    def run(function, rounds=3):
        benchmark.pedantic(function, rounds=rounds, warmup_rounds=1)
        return benchmark.stats["min"]

    return run


@pytest.fixture
def figure():
    """Report a measured figure that is not a time."""
    return lambda group, label, text: _FIGURES[group].append((label, text))


@pytest.fixture(scope="session")
def event_list(tmp_path_factory):
    return EventList(tmp_path_factory.mktemp("baseline"))


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def _rate_line(label, rates):
    rate, unit, target = rates[label]
    line = f"{rate:,.0f} {unit}/s" if rate >= 100 else f"{rate:.3g} {unit}/s"
    if unit == "calls":
        line = f"{1 / rate:.3g} s" if rate < 10 else f"{1e3 / rate:.3g} ms"
    if label != OURS and OURS in rates:
        ratio = rates[OURS][0] / rate
        line = f"{line:28}{OURS} is {ratio:,.{2 if ratio < 10 else 1 if ratio < 100 else 0}f}x"
        if target:
            line += f" (target {target:,}x: {'met' if ratio >= target else 'MISSED'})"
    return line


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    terminalreporter.section("ratios, from the best round of each")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "joblib")
    )
    write(
        f"{_processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}"
    )
    for group in {**_RATES, **_FIGURES}:
        write(f"\n{group}")
        lines = [(label, _rate_line(label, _RATES[group])) for label in _RATES[group]]
        for label, text in lines + _FIGURES[group]:
            write(f"  {label:38}{text}")
