"""The state generator: the rules of a Markovian network, as the labelled moves out of a state.

Every exact method is built from these moves. A state is that of the nodes. The orbit's size is
left to the solvers, which repeat the moves at each size, so a move only says how it changes that
size. The rates of arrivals and of retrials are given for a total rate of 1.

A new rule is a change to one of the steps of `expand`. Anything more that it must remember, such as
a customer's class or a server's phase, is a further field of a state in `state_space.py`.

In a "saturated" chain the orbit is classical and endless, so retrials take any free place at once.
A state that admits a retrial is then left by nothing else, and no time passes in it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import FlatNetwork, Floats, Ints
from fastqn.kernels.exact.state_space import (
    ABANDONS,
    IN_QUEUE,
    IN_SERVERS,
    IS_BLOCKED,
    IS_DELIVERED,
    JOINS,
    MOVES_FOUND,
    NO_QUEUE,
    ON_ARRIVAL,
    ON_IMPATIENCE,
    ON_RETRIAL,
    ON_SERVICE,
    OUT_OF_ROOM,
    STATES_FOUND,
    StateSpace,
    draft_from,
    forget_states,
    next_move,
    number_of_draft,
)
from fastqn.kernels.jit import kernel, step, variable
from fastqn.kernels.records import at
from fastqn.kernels.writes import Writes, apply_point


class _Mover(NamedTuple):
    """A customer whom an `event` in the state `origin` has taken from the queue `source`.

    That has left the nodes in the state `left`, and has changed the orbit's size by `rise`.
    """

    origin: int
    event: int
    source: int
    left: int
    rise: int


@step
def _add_move(
    space: StateSpace, mover: _Mover, rate: float, outcome: int, sink: int, target: int, rise: int
) -> None:
    move = space.moves[next_move(space)]
    move["origin"], move["event"], move["source"] = mover.origin, mover.event, mover.source
    move["target"], move["outcome"], move["sink"] = target, outcome, sink
    move["rate"], move["rise"] = rate, mover.rise + rise


@step
def _free_places(network: FlatNetwork, space: StateSpace, state: int, node: int) -> int:
    """The node's places that are neither in use nor reserved."""
    nodes = network.nodes
    free: int = nodes.buffer[node]
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        free -= max(space.queues[state, at(queue), IN_QUEUE], network.sharing.reserved[at(queue)])
    return free


@step
def _admits(network: FlatNetwork, queue: int, present: int, free: int) -> bool:
    """Whether a queue with this many customers takes another, by its node's sharing policy."""
    sharing = network.sharing
    shared = present - sharing.reserved[queue]
    has_room = shared < 0 or (free > 0 and shared < sharing.alpha[queue] * free)
    return bool(has_room and present < sharing.limit[queue])


@step
def _change_queue(
    network: FlatNetwork, space: StateSpace, draft: int, queue: int, joined: int, served: int
) -> None:
    """Add some customers to a queue and free some of its servers, then start what services can.

    More servers than the queue has may be busy, if a schedule has just taken some away.
    """
    present = space.queues[draft, queue, IN_QUEUE] + joined
    busy = space.queues[draft, queue, IN_SERVERS] - served
    space.queues[draft, queue, IN_QUEUE] = present
    space.queues[draft, queue, IN_SERVERS] = max(busy, min(present, network.nodes.servers[queue]))


@step
def _after(
    network: FlatNetwork, space: StateSpace, state: int, queue: int, joined: int, served: int
) -> int:
    """The state that `_change_queue` makes of this one."""
    _change_queue(network, space, draft_from(space, space.states, state), queue, joined, served)
    return number_of_draft(space)


@step
def _retry_or_give_up(
    network: FlatNetwork, space: StateSpace, mover: _Mover, rate: float, outcome: int, sink: int
) -> None:
    """After a failed attempt, the customer joins the orbit or is lost."""
    persistence = network.retries.persistence[0]
    for retries in range(2):
        chance = persistence if retries else 1.0 - persistence
        if chance > 0.0:
            _add_move(space, mover, rate * chance, outcome, sink, mover.left, retries)


@step
def _offer(network: FlatNetwork, space: StateSpace, mover: _Mover, rate: float, node: int) -> bool:
    """The customer chooses a queue, and is admitted or blocked. Returns whether it can join."""
    state, can_join, first_queue = at(mover.left), False, network.nodes.first_queue
    free = _free_places(network, space, state, node)
    for queue in range(first_queue[node], first_queue[node + 1]):
        share = network.traffic.split[at(queue)]
        if share == 0.0:
            continue
        if _admits(network, at(queue), space.queues[state, at(queue), IN_QUEUE], free):
            target = _after(network, space, mover.left, at(queue), variable(1), variable(0))
            _add_move(space, mover, rate * share, variable(JOINS), queue, target, variable(0))
            can_join = True
        else:
            _retry_or_give_up(network, space, mover, rate * share, variable(IS_BLOCKED), queue)
    return can_join


@step
def _enter(network: FlatNetwork, space: StateSpace, state: int, event: int, entry: Floats) -> bool:
    """An arrival or a retrial chooses a node. Returns whether it can join a queue."""
    mover = _Mover(state, event, variable(NO_QUEUE), state, -int(event == ON_RETRIAL))
    can_join = False
    for node in range(entry.size):
        if entry[node] > 0.0:
            can_join |= _offer(network, space, mover, entry[node], node)
    return can_join


@step
def _route(network: FlatNetwork, space: StateSpace, mover: _Mover, rate: float, node: int) -> None:
    """After its service at a node, the customer exits or is offered to another."""
    routing = network.routing
    leaves = routing.exit[node]
    if leaves > 0.0:
        outcome, sink = variable(IS_DELIVERED), variable(NO_QUEUE)
        _add_move(space, mover, rate * leaves, outcome, sink, mover.left, variable(0))
    for route in range(routing.start[node], routing.start[node + 1]):
        there: Any = np.int64(routing.target[at(route)])
        if routing.probability[at(route)] > 0.0:
            _offer(network, space, mover, rate * routing.probability[at(route)], there)


@step
def queues_used(network: FlatNetwork, node: int) -> int:
    """The number of the node's queues that receive traffic."""
    used, first_queue = 0, network.nodes.first_queue
    for queue in range(first_queue[node], first_queue[node + 1]):
        used += network.traffic.reached[node] and network.traffic.split[queue] > 0.0
    return used


@step
def _leave(
    network: FlatNetwork, space: StateSpace, state: int, event: int, queue: int, refilled: bool
) -> _Mover:
    """Take a customer from a queue. If that is `refilled`, one from the orbit takes its place."""
    if refilled:
        return _Mover(state, event, queue, state, variable(-1))
    left = _after(network, space, state, at(queue), variable(-1), int(event == ON_SERVICE))
    return _Mover(state, event, queue, left, variable(0))


@step
def _serve(
    network: FlatNetwork, space: StateSpace, state: int, node: int, queue: int, refilled: bool
) -> None:
    rate = space.queues[at(state), at(queue), IN_SERVERS] * network.nodes.service_rate[at(queue)]
    if rate > 0.0:
        mover = _leave(network, space, state, variable(ON_SERVICE), queue, refilled)
        _route(network, space, mover, rate, node)


@step
def _abandon(
    network: FlatNetwork, space: StateSpace, state: int, node: int, queue: int, refilled: bool
) -> None:
    own = space.queues[at(state), at(queue)]
    rate = (own[IN_QUEUE] - own[IN_SERVERS]) * network.patience.abandonment_rate[node]
    if rate > 0.0:
        mover = _leave(network, space, state, variable(ON_IMPATIENCE), queue, refilled)
        _retry_or_give_up(network, space, mover, rate, variable(ABANDONS), variable(NO_QUEUE))


@step
def expand(network: FlatNetwork, space: StateSpace, state: int, saturated: bool) -> None:
    """Add the moves out of a state, and any new states that they lead to."""
    traffic, first_queue = network.traffic, network.nodes.first_queue
    if network.retries.rate[0] > 0.0:
        can_join = _enter(network, space, state, variable(ON_RETRIAL), traffic.retrial_entry)
        if can_join and saturated:
            return
    _enter(network, space, state, variable(ON_ARRIVAL), traffic.entry)
    for node in range(network.nodes.buffer.size):
        # A node of one queue that retrials refill at once never changes. Skipping its free place
        # keeps the chain of a large network of such nodes at one state.
        refilled = saturated and traffic.retrial_entry[node] > 0 and queues_used(network, node) == 1
        for queue in range(first_queue[node], first_queue[node + 1]):
            _serve(network, space, state, node, queue, refilled)
            _abandon(network, space, state, node, queue, refilled)


@step
def _settle(network: FlatNetwork, space: StateSpace, draft: int, saturated: bool) -> None:
    """Let all that takes no time happen to a drafted state, in one of the ways that it can."""
    traffic, first_queue, none = network.traffic, network.nodes.first_queue, variable(0)
    for node in range(network.nodes.buffer.size):
        for queue in range(first_queue[node], first_queue[node + 1]):
            _change_queue(network, space, draft, at(queue), none, none)
            while saturated and traffic.retrial_entry[node] > 0.0 and traffic.split[queue] > 0.0:
                free = _free_places(network, space, draft, node)
                if not _admits(network, at(queue), space.queues[draft, queue, IN_QUEUE], free):
                    break
                _change_queue(network, space, draft, at(queue), variable(1), none)


@kernel
def explore(
    network: FlatNetwork,
    space: StateSpace,
    starts: NDArray[np.int32],
    start_numbers: Ints,
    saturated: bool,
) -> bool:
    """Find all states that can be reached from the `starts`. Returns False if out of room.

    The search is breadth first, so a move changes a state's number little. `start_numbers`
    receives the number of the state that each start settles into.
    """
    forget_states(space)
    for start in range(len(starts)):
        _settle(network, space, draft_from(space, starts, start), saturated)
        start_numbers[start] = number_of_draft(space)
    state = 0
    while state < space.counts[STATES_FOUND] and not space.counts[OUT_OF_ROOM]:
        expand(network, space, state, saturated)
        state += 1
        space.first_move[state] = space.counts[MOVES_FOUND]
    return not space.counts[OUT_OF_ROOM]


@kernel
def rates_at_points(
    network: FlatNetwork,
    space: StateSpace,
    writes: Writes,
    chosen: Ints,
    origins: Ints,
    rates: Floats,
) -> None:
    """Write the `rates` of some explored moves, out of these states, at each point of a sweep.

    They are NaN at a point where a state does not have as many moves as were explored.
    """
    same = True
    for point in range(len(rates)):
        if apply_point(writes, point):
            same = True
            for state in origins:
                space.counts[MOVES_FOUND] = space.first_move[state]
                expand(network, space, state, variable(False))
                same &= space.counts[MOVES_FOUND] == space.first_move[state + 1]
        for column in range(chosen.size):
            rates[point, column] = space.moves[chosen[column]]["rate"] if same else np.nan
