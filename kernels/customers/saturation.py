"""Simulation of a saturated network, whose orbit never empties, to see if the orbit would drain.

Such a network behaves as a loss network with the orbit as one more source of arrivals. A
constant-rate orbit sends a stream of retrials whatever the state. A classical orbit retries
infinitely fast, so it at once fills any place that comes free in a node that retrials enter.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints, RetryPolicy, Timeouts
from fastqn.kernels.customers.draws import draw_position, draw_share, draw_time
from fastqn.kernels.customers.event_list import ROOT
from fastqn.kernels.customers.nodes import choose_queue, refusal
from fastqn.kernels.customers.orbit import retrial_source, tries_again
from fastqn.kernels.customers.state import (
    ADMITTED,
    LEFT_LOST,
    NOBODY,
    TIMEOUTS,
    WHOLE_ORBIT,
    Replication,
    is_supplied,
    next_time,
    pass_time,
    set_delay,
)
from fastqn.kernels.customers.steps import handle_event, move, new_customer, retrial_node
from fastqn.kernels.customers.timeouts import start_deadline
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import at

# The entries of `EndlessOrbit.counts`, and of its `filling`.
SENT, JOINED = range(2)
OPEN_NODE, UNFILLED = range(2)


class EndlessOrbit(NamedTuple):
    """The saturated orbit, as a source of customers.

    The network itself loses every attempt that fails, and this orbit's `retries` then say whether
    the customer joins it.

    Attributes:
        orbit: The number of each class in it, of which only the proportions matter.
        made: By class, a sample of how many retrials those who joined it lately had made.
        counts: The retrials that it has sent, and the customers who have joined it.
        filling: A node that a classical orbit is filling, or NOBODY; and how many nodes have yet
            to be filled for the start.
        entry: By node and class, the chance that a classical orbit's retrial enters there. It is
            empty for a constant-rate orbit.
        first_queue, split: As in the network's arrays.
    """

    retries: RetryPolicy
    orbit: Floats
    made: Ints
    counts: Floats
    filling: Ints
    entry: Floats
    first_queue: Ints
    split: Floats


@step
def _weight(source: EndlessOrbit, kind: int) -> float:
    return float(source.orbit[kind]) if source.orbit[kind] >= 1.0 else 0.0


@step
def _next_in_line(run: Replication, source: EndlessOrbit) -> int:
    """The class of a constant-rate orbit's retrial, by reservoir sampling."""
    total, chosen = _weight(source, 0), 0
    for kind in range(1, source.orbit.size):
        total += _weight(source, kind)
        chosen = kind if draw_share(run.draws) * total < _weight(source, kind) else chosen
    return chosen


@step
def _first_admitted(run: Replication, source: EndlessOrbit, node: int) -> tuple[int, int]:
    """The class and the queue of the first of a flood of retrials that a node admits, or NOBODY."""
    total, chosen = 0.0, (NOBODY, NOBODY)
    for queue in range(source.first_queue[node], source.first_queue[node + 1]):
        if refusal(run.sharing, run.room, run.shared_room, run.queues[queue], queue) == ADMITTED:
            for kind in range(source.orbit.size):
                share = source.entry[node, kind] * source.split[kind * run.queues.size + queue]
                weight = _weight(source, kind) * share
                total += weight
                if draw_share(run.draws) * total < weight:
                    chosen = kind, queue
    return chosen


@step
def _send(run: Replication, source: EndlessOrbit, kind: int, queue: int, now: float) -> None:
    source.orbit[kind] -= 1.0
    source.counts[SENT] += 1.0
    who, sampled = new_customer(run, kind, now), draw_position(run.draws, source.made.shape[1])
    run.customers[at(who)]["retrials"] = source.made[kind, at(sampled)] + 1
    start_deadline(run, run.timeouts, who, now)
    move(run, who, queue, now)


@step
def _take_back(run: Replication, source: EndlessOrbit) -> None:
    """Let the customer whom the network has just lost, and whose record is free, try again."""
    system = run.system[0]
    customer, system["left_as"] = run.customers[at(system["first_free"])], 0
    if tries_again(source.retries, run.draws, customer["retrials"], system["tokens"]):
        system["tokens"] -= 1.0
        source.orbit[customer["kind"]] += 1.0
        source.counts[JOINED] += 1.0
        sampled = draw_position(run.draws, source.made.shape[1])
        source.made[customer["kind"], at(sampled)] = min(customer["retrials"], 2**30)


@step
def _node_of_event(run: Replication, timeouts: Timeouts | None, steps: int) -> int:
    """The node at which the next event may free a place. Any other event looks at each in turn.

    A place stays free while no class that retries there has anyone in orbit.
    """
    owner = run.events.who[ROOT]
    if timeouts is not None:  # noqa: SIM102
        if run.customers[at(owner)]["state"] == TIMEOUTS:
            owner = run.customers[at(owner)]["later"]
    if owner < run.events.first_customer:
        return int(steps % run.room.size)
    return int(run.queues[at(run.customers[at(owner)]["queue"])]["node"])


@kernel
def advance_saturated(run: Replication, source: EndlessOrbit, steps: int) -> int:
    """As `advance_attempts` with no orbit of its own. Retrials count as arrivals.

    A constant-rate orbit's retrials are the events of the record WHOLE_ORBIT.
    """
    filling, system = source.filling, run.system[0]
    while is_supplied(run):
        if filling[OPEN_NODE] == NOBODY and filling[UNFILLED]:
            filling[UNFILLED] -= 1
            filling[OPEN_NODE] = filling[UNFILLED]
        kind, queue, now = NOBODY, NOBODY, system["clock"]
        if filling[OPEN_NODE] != NOBODY:
            kind, queue = _first_admitted(run, source, filling[OPEN_NODE])
            filling[OPEN_NODE] = NOBODY if kind == NOBODY else filling[OPEN_NODE]
        elif steps == 0:
            break
        else:
            steps, now = steps - 1, next_time(run)
            pass_time(run, now)
            if run.events.who[ROOT] == WHOLE_ORBIT:
                gap, kind = draw_time(run.draws, retrial_source(run)), _next_in_line(run, source)
                system["rounding"] = run.customers[WHOLE_ORBIT]["rounding"]
                set_delay(run, run.customers[WHOLE_ORBIT], WHOLE_ORBIT, gap, now)
                queue = choose_queue(run, kind, retrial_node(run, kind))
            else:
                if source.entry.size:
                    filling[OPEN_NODE] = _node_of_event(run, run.timeouts, steps)
                handle_event(run, now)
        if kind != NOBODY:
            _send(run, source, kind, queue, now)
        if system["left_as"] == LEFT_LOST:
            _take_back(run, source)
    return steps + int(filling[OPEN_NODE] != NOBODY)
