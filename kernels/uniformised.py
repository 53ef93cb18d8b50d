"""Simulation of any Markovian network, one replication at a time, with no event list.

Every server fires at its rate, busy or not, so the next event is one draw from a fixed table. The
clock advances by expected holding times, which leaves every mean as it is.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL
from fastqn.kernels.customers import Crowd, Plan, entry_row, finish_service, leave_orbit, move
from fastqn.kernels.jit import kernel
from fastqn.kernels.sampling import Choices, choose, uniform


class Clocks(NamedTuple):
    """`sources` draws a queue, or −1 − class for an arrival; `rate` is their total."""

    sources: Choices
    rate: float
    orbit_rate: float


@kernel
def advance(plan: Plan, clocks: Clocks, crowd: Crowd, steps: int) -> int:
    """Take `steps` steps. Returns how many are left if the orbit's ring fills first."""
    system, random = crowd.system[0], crowd.random
    now = system["clock"]
    while steps > 0 and system["orbit_size"] < crowd.orbit.size:
        steps -= 1
        retrying = (
            system["orbit_size"] if plan.policy == CLASSICAL else min(system["orbit_size"], 1)
        )
        retrial_rate = retrying * clocks.orbit_rate
        holding = 1.0 / (clocks.rate + retrial_rate)
        now += holding
        source = choose(clocks.sources, 0, random)
        if uniform(random) < retrial_rate * holding:
            kind, born = leave_orbit(crowd, int(uniform(random) * retrying), now)
            row = entry_row(plan, crowd, kind, True)
        elif source < 0:
            kind, born = -1 - source, now
            crowd.streams[np.uint64(kind)]["arrivals"] += 1.0
            row = entry_row(plan, crowd, kind, False)
        else:
            queue = crowd.queues[np.uint64(source)]
            server = int(uniform(random) * queue["servers"]) if queue["servers"] > 1 else 0
            if server >= queue["number"]:
                continue
            row, kind, born = finish_service(crowd, source, server, now)
        move(plan, crowd, row, kind, born, now)
    system["clock"] = now
    return steps
