"""Refusing work that cannot fit in memory, before any of it is allocated."""

import os

from fastqn._errors import InputError

# The bytes of memory assumed where the operating system does not report them.
_ASSUMED_MEMORY = 16 * 2**30


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise an InputError if `size` bytes is more than 80% of the machine's physical memory."""
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        installed = _ASSUMED_MEMORY
    if size > 0.8 * installed:
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB, and this machine has "
            f"{installed / 1e9:,.1f} GB; {remedy}"
        )
