"""What the solvers of a finite-source chain offer, and whether one fits in memory."""

from typing import NamedTuple, Protocol

import numpy as np

from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn.kernels.arrays import Floats, Ints, Sources

# Past 10 to this power, states are not worth counting.
_MOST_DIGITS = 30
_REMEDY = "use simulate, or give identical sources one entry with counts"


class GroupMeans(NamedTuple):
    """Mean sources of each group: in service, then free and in orbit while a server is idle
    (open) and while none is (full).
    """

    serving: Floats
    free_open: Floats
    orbit_open: Floats
    free_full: Floats
    orbit_full: Floats

    def imbalance(self, sources: Sources) -> float:
        """The worst relative gap between a group's flows into and out of service or orbit.

        These are sums of the balance equations, so they test the slowest changes of state.
        """
        blocked = sources.request_rate * self.free_full
        started = sources.request_rate * self.free_open + blocked
        flows = np.array([blocked, started])
        back = np.array(
            [sources.retrial_rate * self.orbit_open, sources.service_rate * self.serving]
        )
        return float((np.abs(flows - back) / np.maximum(np.abs(flows), 1e-280)).max())


class Tagged(Protocol):
    """The other sources while one waits in orbit. Its successful retrial ends this chain."""

    def occupation_times(self, inflow: Floats, shift: float) -> Floats:
        """The time that this inflow spends in each state, with a further rate of loss `shift`."""


class Wait(NamedTuple):
    """For one source: the steady state while it is in orbit, and its flow into that."""

    chain: Tagged
    present: Floats
    entering: Floats


class SteadyState(Protocol):
    totals: GroupMeans
    imbalance: float

    def wait(self, group: int) -> Wait: ...

    def states(self) -> tuple[Ints, Ints, Floats]:
        """Each state's sources in service and in orbit, by group, and its probability."""


def without_one(sources: Sources, group: int) -> Sources:
    return sources._replace(size=sources.size - (np.arange(sources.size.size) == group))


def count_states(sources: Sources) -> Floats:
    """The number of states with each number of servers busy."""
    servers = sources.servers
    if sources.size.size == 1:
        return np.full(servers + 1, sources.size[0] - servers + 1.0)
    if (digits := int(np.log10(sources.size + 1.0).sum())) > _MOST_DIGITS:
        raise InputError(
            f"this model has over 1e{digits} states, and solving it would need over "
            f"1e{digits - 7} GB; {_REMEDY}"
        )
    from numpy.polynomial.polynomial import polymul

    if servers > 10_000:
        # Too many to convolve, and far too many to solve: a lower bound will do.
        return np.full(servers // 2, np.prod(sources.size // 2 + 1.0))
    counts = np.ones(1)
    for size in sources.size:
        counts = polymul(counts, size + 1.0 - np.arange(min(size, servers) + 1))[: servers + 1]
    return counts


def require_fit(sources: Sources, what: str, each: float, each_open: float = 0.0) -> None:
    """Refuse work that keeps this many values for each state, and for each with a server idle."""
    counts = count_states(sources)
    states = f"{counts.sum():,.0f}" if counts.sum() < 1e15 else f"{counts.sum():.2g}"
    size = 8 * (each * counts.sum() + each_open * counts[:-1].sum())
    require_memory(size, f"this model has {states} states, and {what}", _REMEDY)
