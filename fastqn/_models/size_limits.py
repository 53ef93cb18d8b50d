"""The largest models that fastqn takes."""

from fastqn._errors import InputError

MOST_NODES = 10_000_000
LARGEST_BUFFER = 10_000_000
MOST_SOURCES = 10_000_000
# This many servers, or more, are taken to mean one for every customer.
UNLIMITED_SERVERS = 1_000_000
# Seeds are checked as floats, which hold every whole number exactly only up to here.
LARGEST_SEED = 2**53
_MOST = {
    "nodes": MOST_NODES,
    "queues": 100_000_000,
    "buffer places": 1_000_000_000,
    "routes": 300_000_000,
    "classes": 10_000,
    "sources": MOST_SOURCES,
    "pairs of a class and a queue": 200_000_000,
}


def require_size(field: str, found: int, what: str) -> None:
    if found > _MOST[what]:
        raise InputError(f"{field} would make {found:,} {what}; the limit is {_MOST[what]:,}")
