"""Refusing work that cannot fit in memory, before any of it is allocated."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from fastqn._errors import InputError

# Python and its libraries take more than this, so no limit needs to be looked up for it.
_ALWAYS_FITS = 2**25
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise an InputError if `size` bytes is more than 80% of the memory that may be used."""
    if size <= _ALWAYS_FITS:
        return
    installed, granted = _installed(), min(_cgroup_limit(), _slurm_limit())
    if size > 0.8 * min(installed, granted):
        holder = "this job is limited to" if granted < installed else "this machine has"
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB, and {holder} "
            f"{min(installed, granted) / 1e9:,.1f} GB; {remedy}"
        )


def _installed() -> int:
    if sys.platform == "linux":
        with suppress(AttributeError, OSError, ValueError):
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil

    return int(psutil.virtual_memory().total)


def _slurm_limit() -> float:
    """Slurm states its limits in MiB, and gives 0 for all of a node's memory."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(name, "")).isdecimal() else 0

    cpus = number("SLURM_CPUS_ON_NODE") or number("SLURM_CPUS_PER_TASK") or 1
    return 2**20 * (number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * cpus or math.inf)


def _limit_files() -> Iterator[Path]:
    """The files that may limit this process: those of its control group and of each one above it.

    In a container the group's path may be the host's, and only the root's file is then found.
    """
    for line in _OWN_CGROUPS.read_text(encoding="utf-8", errors="replace").splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in group, *group.parents:
            if not controllers:
                yield _CGROUP_ROOT / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes"


@cache
def _cgroup_limit() -> float:
    limit = math.inf
    with suppress(OSError, ValueError):
        for path in _limit_files():
            # A group with no limit has no file, or the word "max" in it.
            with suppress(OSError, ValueError):
                limit = min(limit, int(path.read_bytes()))
    return limit
