"""The interface that the finite-source solvers share, and the check that a chain fits in memory."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn.kernels.arrays import Floats, Ints, Sources

# A chain with more than 10 to this power states is refused without an exact count.
_MOST_DIGITS = 30
_REMEDY = "use simulate, or give identical sources one entry with counts"


class GroupMeans(NamedTuple):
    """The mean number of each group's sources that are in service, free, or in orbit.

    A source is "free" if it has no request outstanding. The last two means are split between the
    states with an idle server (`_open`) and those without (`_full`), and are not conditional.
    """

    serving: Floats
    free_open: Floats
    orbit_open: Floats
    free_full: Floats
    orbit_full: Floats

    def imbalance(self, sources: Sources) -> Any:
        """The largest relative gap between a group's flows into and out of service, or the orbit.

        These are sums of the balance equations, so they reveal errors in the chain's slowest modes.
        """
        blocked = sources.request_rate * self.free_full
        started = sources.request_rate * self.free_open + blocked
        flows = np.array([blocked, started])
        back = np.array(
            [sources.retrial_rate * self.orbit_open, sources.service_rate * self.serving]
        )
        gaps = (np.abs(flows - back) / np.maximum(np.abs(flows), 1e-280)).max(axis=(0, -1))
        return gaps if gaps.ndim else float(gaps)


class Tagged(Protocol):
    """The chain of the other sources while one tagged source waits in orbit.

    It is absorbed when the tagged source's retrial succeeds.
    """

    def occupation_times(self, inflow: Floats, shift: float) -> Floats:
        """The expected time of `inflow` in each state, with extra absorption at rate `shift`."""


class Wait(NamedTuple):
    """What determines the waiting time of one tagged source.

    For each state of `chain`, `present` is the stationary probability of that state with the tagged
    source in orbit, and `entering` is the rate at which that source joins the orbit there.
    """

    chain: Tagged
    present: Floats
    entering: Floats


class SteadyState(Protocol):
    """A solved chain: its means by group, and their `imbalance` as an estimate of the error."""

    totals: GroupMeans
    imbalance: float

    def wait(self, group: int) -> Wait: ...

    def states(self) -> tuple[Ints, Ints, Floats]:
        """Each state's sources in service and in orbit, by group, and its probability."""


def without_one(sources: Sources, group: int) -> Sources:
    """The sources that remain when one of this group is tagged."""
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
    """Refuse the task `what` if it would not fit in memory.

    It stores `each` floats for every state, and `each_open` more for every state with an idle
    server.
    """
    counts = count_states(sources)
    states = f"{counts.sum():,.0f}" if counts.sum() < 1e15 else f"{counts.sum():.2g}"
    size = 8 * (each * counts.sum() + each_open * counts[:-1].sum())
    require_memory(size, f"this model has {states} states, and {what}", _REMEDY)
