"""Simulation of a saturated network, whose orbit never empties, to see if the orbit would drain.

Such a network behaves as a loss network with the orbit as one more source of arrivals. A
constant-rate orbit sends a stream of retrials whatever the state. A classical orbit retries
infinitely fast, so it at once fills any place that comes free in a node that retrials enter.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.customers.draws import draw_share, draw_time
from fastqn.kernels.customers.event_list import ROOT
from fastqn.kernels.customers.nodes import choose_queue
from fastqn.kernels.customers.orbit import retrial_source
from fastqn.kernels.customers.state import (
    BEING_SERVED,
    NOBODY,
    WHOLE_ORBIT,
    Replication,
    is_supplied,
    next_time,
    pass_time,
    set_event,
)
from fastqn.kernels.customers.steps import handle_event, move, new_customer, retrial_node
from fastqn.kernels.customers.timeouts import start_deadline
from fastqn.kernels.jit import kernel, step


class EndlessOrbit(NamedTuple):
    """The saturated orbit, as a source of customers.

    Blocked customers are counted as losses, so the number of class k in orbit is `orbit[k]` plus
    that class's losses so far. `sent[0]` counts retrials. The first `unfilled[0]` nodes have
    yet to be filled for the start.

    `entry[i, k]` is the probability that a retrial of class k enters node i. A last row of ones
    stands for the whole network, and is the only row for a constant-rate orbit.
    """

    orbit: Floats
    sent: Floats
    unfilled: Ints
    entry: Floats


@step
def _draw_class(run: Replication, orbit_source: EndlessOrbit, row: int) -> int:
    """Draw the class of a retrial, with weights (number in orbit) × `entry[row]`.

    Returns NOBODY if every weight is zero. Reservoir sampling does this in one pass.
    """
    total, kind = 0.0, NOBODY
    for other in range(orbit_source.orbit.size):
        waiting = orbit_source.orbit[other] + run.streams[other]["losses"]
        weight = waiting * orbit_source.entry[row, other] if waiting >= 1.0 else 0.0
        total += weight
        if draw_share(run.draws) * total < weight:
            kind = other
    return kind


@kernel
def advance_saturated(run: Replication, orbit_source: EndlessOrbit, steps: int) -> int:
    """As `advance_attempts` with no orbit of its own. Retrials count as arrivals.

    A constant-rate orbit's retrials are the events of the record WHOLE_ORBIT.
    """
    # `last` is the number of nodes for a classical orbit, and 0 for a constant-rate one.
    last = orbit_source.entry.shape[0] - 1
    while steps > 0 and is_supplied(run):
        steps, kind, node = steps - 1, NOBODY, orbit_source.unfilled[0] - 1
        owner, now = run.customers[run.events.who[ROOT]], next_time(run) if node < 0 else 0.0
        pass_time(run, now)
        if node < 0 and run.events.who[ROOT] == WHOLE_ORBIT:
            kind = _draw_class(run, orbit_source, last)
            gap = draw_time(run.draws, retrial_source(run))
            set_event(run.events, owner, WHOLE_ORBIT, now + gap, now)
            node = retrial_node(run, max(kind, 0))
        else:
            if node < 0:
                # A place stays free if no class that retries there has anyone in orbit. Checking
                # the nodes in rotation fills such a place later.
                node = steps % last if last and orbit_source.orbit.size > 1 else NOBODY
                if last and owner["state"] == BEING_SERVED:
                    node = run.queues[owner["queue"]]["node"]
                handle_event(run, now)
            if node != NOBODY and run.room[node]:
                kind = _draw_class(run, orbit_source, node)
            if kind == NOBODY and orbit_source.unfilled[0]:
                orbit_source.unfilled[0] -= 1
        if kind != NOBODY:
            orbit_source.orbit[kind] -= 1.0
            orbit_source.sent[0] += 1.0
            who = new_customer(run, kind, now)
            start_deadline(run, run.timeouts, who, now)
            move(run, who, choose_queue(run, kind, node), now)
    return steps
