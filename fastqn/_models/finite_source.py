"""A few sources that share some servers, and retry when all are busy."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fastqn import _checks as check
from fastqn._models import field_table
from fastqn._models.model import Model
from fastqn._models.schedule import Schedule
from fastqn._models.size_limits import MOST_SOURCES, require_size
from fastqn.kernels.arrays import Floats, Ints, Sources

_RATES = ("request_rates", "service_rates", "retrial_rates")


@dataclass(frozen=True, eq=False, kw_only=True)
class FiniteSource(Model):
    """A retrial queue with finitely many heterogeneous sources (Almási, Bolch and Sztrik).

    A source makes a request, and makes no other until that one is served. A request that finds
    every server busy retries from an orbit. All times are exponential. Each list has an entry for
    each kind of source; one number stands for all entries.

    Args:
        request_rates: The rate at which a free source makes a request (λ).
        service_rates: The rate at which a server serves it (μ).
        retrial_rates: The rate at which it retries (ν).
        counts: How many identical sources each entry stands for. 1 by default.
        servers: The number of servers.
        schedule, time_unit: As for a `Network`.
    """

    request_rates: Sequence[float] | Floats | float
    service_rates: Sequence[float] | Floats | float
    retrial_rates: Sequence[float] | Floats | float
    counts: Sequence[int] | Ints | int = 1
    servers: int = 1
    schedule: Schedule = None
    time_unit: str | None = None
    _flat: Sources = field(init=False, repr=False)

    _rows = field_table.FINITE_SOURCE_ROWS

    def __post_init__(self) -> None:
        rates = [check.rates(getattr(self, name), name) for name in _RATES]
        counts = check.counts(self.counts, "counts", MOST_SOURCES)
        given = dict(zip((*_RATES, "counts"), (*rates, counts), strict=True))
        first = next((name for name, values in given.items() if values.ndim), _RATES[0])
        size = given[first].size
        for name, values in given.items():
            if values.ndim:
                check.same_length(values, name, size, f"entry of {first}")
            self._keep(name, np.full(size, values))
        self._keep("servers", check.count(self.servers, "servers", MOST_SOURCES))
        request, service, retrial, counts = (np.array(getattr(self, name)) for name in given)
        require_size("counts", total := int(counts.sum()), "sources")
        self._keep("_flat", Sources(request, service, retrial, counts, min(self.servers, total)))
        self._keep_schedule()
