"""Refusing work that cannot fit in memory, before any of it is allocated."""

import os

from fastqn._errors import InputError

_ASSUMED = 16 * 2**30


def require_memory(size: float, what: str, remedy: str) -> None:
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        installed = _ASSUMED
    if size > 0.8 * installed:
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB, and this machine has "
            f"{installed / 1e9:,.1f} GB; {remedy}"
        )
