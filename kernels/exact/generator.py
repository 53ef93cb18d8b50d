"""The state generator: the rules of a Markovian network, as the labelled moves out of a state.

Every exact method is built from these moves. The orbit's level (see `layout.py`) is left to the
solvers, which repeat the moves at each level, so a move only says how it changes that. The rates of
arrivals, and of retrials from the level, are given for a total rate of 1.

An event first drafts the state that its customer has VACATED. Each way in which the customer can go
on is then drafted from that. A new rule is a change to one of the steps of `expand`.

In a "saturated" chain the orbit is classical and endless, so retrials take any free place at once.
A state that admits a retrial is then left by nothing else, and no time passes in it.
"""

import numpy as np

from fastqn.kernels.arrays import CONSTANT, FlatNetwork, Ints, Nodes, RetryPolicy, Sharing
from fastqn.kernels.exact import runs
from fastqn.kernels.exact.layout import (
    LAST_STAGE,
    MOST_COST,
    NO_LEVEL,
    TAGS_ARRIVAL,
    TAGS_VISIT,
    ListLayout,
    kind_of,
)
from fastqn.kernels.exact.moves import (
    Ending,
    Mover,
    add_moves,
    begun,
    law_at,
    record_move,
    set_phase,
    tagged_column,
    undrawn_column,
)
from fastqn.kernels.exact.runs import (
    COUNT,
    TAGGED,
    class_of,
    copy_row,
    customer_of,
    phase_of,
    stage_of,
    with_phase,
    with_stage,
)
from fastqn.kernels.exact.state_space import (
    ABANDONS,
    CHANGES_PHASE,
    DRAFT,
    GIVES_UP,
    HAS_NOT_FAILED,
    IS_BLOCKED,
    IS_CUT,
    IS_DELIVERED,
    JOINS,
    MOVES_FOUND,
    NO_QUEUE,
    ON_ARRIVAL,
    ON_DRAW,
    ON_IMPATIENCE,
    ON_LISTED_RETRIAL,
    ON_RETRIAL,
    ON_SERVICE,
    OUT_OF_ROOM,
    STATES_FOUND,
    VACATED,
    StateSpace,
    forget_states,
    number_in,
    number_of,
)
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.records import at


@step
def _ending(outcome: int, sink: int, fate: int, rise: int) -> Ending:
    return Ending(variable(outcome), variable(sink), variable(fate), variable(rise))


@step
def _free_places(nodes: Nodes, sharing: Sharing, first: Ints, row: Ints, node: int) -> int:
    """The node's places that are neither in use nor reserved."""
    free: int = nodes.buffer[node]
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        free -= max(number_in(first, row, queue), sharing.reserved[at(queue)])
    return free


@step
def _admits(sharing: Sharing, queue: int, present: int, free: int) -> bool:
    """Whether a queue with this many customers takes another, by its node's sharing policy."""
    shared = present - sharing.reserved[queue]
    has_room = shared < 0 or (free > 0 and shared < sharing.alpha[queue] * free)
    return bool(has_room and present < sharing.limit[queue])


@routine
def _serve_next(servers: Ints, layout: ListLayout, row: Ints, queue: int) -> None:
    """Start what services a queue can, in order of arrival.

    More servers than the queue has may be busy, if a schedule has just taken some away.
    """
    first = layout.first_column
    served, line, end = first[at(2 * queue)], first[at(2 * queue + 1)], first[at(2 * queue + 2)]
    while row[at(line)] and runs.count_between(row, served, line) < servers[queue]:
        customer = begun(layout.rules, 2 * queue, customer_of(row[at(line)]))
        runs.remove(row, line, end, line)
        runs.insert(row, served, line, customer)


@routine
def _join(servers: Ints, layout: ListLayout, row: Ints, queue: int, customer: int) -> None:
    first, line = layout.first_column, 2 * queue + 1
    runs.append(row, first[at(line)], first[at(line + 1)], begun(layout.rules, line, customer))
    _serve_next(servers, layout, row, queue)


@step
def _persistence(retries: RetryPolicy, stage: int) -> float:
    """The chance that a customer who has made this many retrials makes another after a failure."""
    chance: float = retries.persistence[at(min(stage, retries.persistence.size - 1))]
    return chance if stage < retries.max_retrials[0] else 0.0


@step
def _list_in_orbit(policy: int, layout: ListLayout, row: Ints, customer: int) -> bool:
    """Add a customer to the listed orbit, if it fits. A constant-rate orbit is a line."""
    first, end, total = layout.first_column[-2], layout.first_column[-1], 0
    if first == end:
        return False
    if policy == CONSTANT:
        runs.append(row, first, end, customer)
    else:
        runs.insert(row, first, end, customer)
    for run in row[first:end]:
        if run and not run & TAGGED:
            total += layout.cost[at(kind_of(layout, run)), at(run & COUNT)]
    return total <= MOST_COST


@routine
def _retry_or_give_up(
    retries: RetryPolicy, space: StateSpace, mover: Mover, rate: float, outcome: int, sink: int
) -> None:
    """After a failed attempt, the customer is lost or joins the orbit."""
    layout, draft, stage = space.layout, space.drafts[DRAFT], stage_of(mover.customer)
    chance = _persistence(retries, stage)
    if not layout.cost.size:
        # Only under an endless orbit are earlier stages not listed. Their retrials all fail there.
        for later in range(stage + 1, layout.last_in_orbit + 1):
            chance, stage = chance * _persistence(retries, later), later
    customer = with_stage(with_phase(mover.customer, 0), min(stage, layout.last_in_orbit))
    for stays in range(2):
        share, fate, rise = chance if stays else 1.0 - chance, GIVES_UP + stays, stays
        if share > 0.0:
            copy_row(draft, space.drafts[VACATED])
            if stays and customer != layout.level:
                rise = 0
                if not _list_in_orbit(retries.policy, layout, draft, customer):
                    copy_row(draft, space.drafts[VACATED])
                    fate, rise = IS_CUT, int(layout.level != NO_LEVEL)
            add_moves(space, mover, rate * share, _ending(outcome, sink, fate, rise))


@routine
def _offer(network: FlatNetwork, space: StateSpace, mover: Mover, rate: float, node: int) -> bool:
    """The customer chooses a queue, and is admitted or blocked. Returns whether it can join."""
    left, draft, first_queue = space.drafts[VACATED], space.drafts[DRAFT], network.nodes.first_queue
    can_join, free = (
        False,
        _free_places(network.nodes, network.sharing, space.layout.first_column, left, node),
    )
    tag = (
        TAGGED
        if space.layout.tags == TAGS_VISIT and tagged_column(space.states[mover.origin]) < 0
        else 0
    )
    for queue in range(first_queue[node], first_queue[node + 1]):
        share = network.traffic.split[at(class_of(mover.customer) * first_queue[-1] + queue)]
        if share == 0.0:
            continue
        if _admits(
            network.sharing, at(queue), number_in(space.layout.first_column, left, queue), free
        ):
            copy_row(draft, left)
            _join(network.nodes.servers, space.layout, draft, queue, mover.customer | tag)
            add_moves(space, mover, rate * share, _ending(JOINS, queue, HAS_NOT_FAILED, 0))
            can_join = True
        else:
            _retry_or_give_up(
                network.retries, space, mover, rate * share, variable(IS_BLOCKED), queue
            )
    return can_join


@routine
def _enter(network: FlatNetwork, space: StateSpace, mover: Mover, rate: float) -> bool:
    """An arrival or a retrial chooses a node. Returns whether it can join a queue."""
    traffic, nodes, can_join = network.traffic, network.nodes.buffer.size, False
    entry = traffic.entry if mover.event == ON_ARRIVAL else traffic.retrial_entry
    for node in range(nodes):
        share = entry[at(class_of(mover.customer) * nodes + node)]
        if share > 0.0:
            can_join |= _offer(network, space, mover, rate * share, node)
    return can_join


@step
def _route(network: FlatNetwork, space: StateSpace, mover: Mover, rate: float, node: int) -> None:
    """After its service at a node, the customer exits or is offered to another."""
    routing, row = network.routing, class_of(mover.customer) * network.nodes.buffer.size + node
    if routing.exit[row] > 0.0:
        copy_row(space.drafts[DRAFT], space.drafts[VACATED])
        ending = _ending(IS_DELIVERED, NO_QUEUE, HAS_NOT_FAILED, 0)
        add_moves(space, mover, rate * routing.exit[row], ending)
    for route in range(routing.start[row], routing.start[row + 1]):
        share, there = routing.probability[at(route)], np.int64(routing.target[at(route)])
        if share > 0.0:
            _offer(network, space, mover, rate * share, there)  # type: ignore[arg-type]


@step
def _after_retrial(customer: int) -> int:
    return with_stage(customer, min(stage_of(customer) + 1, 255))


@step
def queues_used(network: FlatNetwork, node: int) -> int:
    """The number of the node's queues that receive traffic of the first class."""
    used, first_queue = 0, network.nodes.first_queue
    for queue in range(first_queue[node], first_queue[node + 1]):
        used += network.traffic.reached[node] and network.traffic.split[queue] > 0.0
    return used


@routine
def _run_time(space: StateSpace, mover: Mover, column: int, speed: float) -> float:
    """Add the moves by which a run's times change phase. Returns the rate at which one ends."""
    row = space.states[at(mover.origin)]
    law, rate = (
        law_at(space.layout, row, column),
        speed * (row[column] & COUNT),
    )
    if not law:
        return float(rate)
    rates = space.layout.phases[law, phase_of(row[column])]
    for phase in range(1, rates.size):
        if rates[phase] > 0.0:
            copy_row(space.drafts[DRAFT], row)
            set_phase(space.layout, space.drafts[DRAFT], column, phase)
            ending = _ending(CHANGES_PHASE, NO_QUEUE, HAS_NOT_FAILED, 0)
            add_moves(space, mover, rate * rates[phase], ending)
    return float(rate * rates[0])


@step
def _arrive(network: FlatNetwork, space: StateSpace, state: int, column: int, tag: int) -> None:
    row, rates, total = space.states[at(state)], network.traffic.arrival_rate, 0.0
    for each in rates:
        total += each
    customer = with_phase(customer_of(row[column]), 0)
    mover = Mover(state, variable(ON_ARRIVAL), variable(NO_QUEUE), customer | tag, variable(0))
    rate = _run_time(space, mover, column, rates[class_of(customer)] / total)
    if rate > 0.0:
        copy_row(space.drafts[VACATED], row)
        space.drafts[VACATED, column] = (
            begun(space.layout.rules, space.layout.owner[column], customer) + 1
        )
        _enter(network, space, mover, rate)


@step
def retrial_rate(retries: RetryPolicy, stage: int) -> float:
    """That of a customer in orbit who has made this many retrials."""
    slowed = retries.rate[0] * (1.0 / retries.backoff[0]) ** stage
    return float(max(slowed, 1.0 / retries.max_delay[0]))


@step
def _retry_from_list(network: FlatNetwork, space: StateSpace, state: int, column: int) -> None:
    row, retries, first = space.states[at(state)], network.retries, space.layout.first_column
    rate = retrial_rate(retries, stage_of(row[column]))
    rate *= column == first[-2] if retries.policy == CONSTANT else row[column] & COUNT
    if rate > 0.0:
        copy_row(space.drafts[VACATED], row)
        runs.remove(space.drafts[VACATED], first[-2], first[-1], column)
        customer, event = _after_retrial(customer_of(row[column])), variable(ON_LISTED_RETRIAL)
        _enter(network, space, Mover(state, event, variable(NO_QUEUE), customer, variable(0)), rate)


@step
def _serve_or_abandon(
    network: FlatNetwork, space: StateSpace, state: int, column: int, saturated: bool
) -> None:
    """A service ends, or the patience of one who waits."""
    layout, row, left = space.layout, space.states[at(state)], space.drafts[VACATED]
    which, customer = layout.owner[column], customer_of(row[column])
    queue, waits, node = which // 2, which % 2, layout.node[at(which // 2)]
    speed = network.patience.abandonment_rate[node] if waits else network.nodes.service_rate[queue]
    mover = Mover(state, ON_IMPATIENCE if waits else ON_SERVICE, queue, customer, variable(0))
    rate = _run_time(space, mover, column, speed) if speed > 0.0 else 0.0
    if rate == 0.0:
        return
    copy_row(left, row)
    runs.remove(left, layout.first_column[which], layout.first_column[which + 1], column)
    _serve_next(network.nodes.servers, space.layout, left, queue)
    # A node of one queue that retrials refill at once is always full. Skipping its free place
    # keeps the chain of a large network of such nodes small.
    refills = saturated and network.traffic.retrial_entry[node] > 0
    if refills and queues_used(network, node) == 1 and not layout.rules[LAST_STAGE, 2 * queue, 0]:
        _join(network.nodes.servers, layout, left, queue, _after_retrial(layout.level))
        mover = Mover(state, mover.event, queue, customer, variable(-1))
    if waits:
        _retry_or_give_up(
            network.retries, space, mover, rate, variable(ABANDONS), variable(NO_QUEUE)
        )
    else:
        _route(network, space, mover, rate, node)


@step
def _draw_phase(space: StateSpace, state: int, column: int) -> None:
    """Only a start has undrawn phases. They may be many, so each gets a move of its own."""
    row, draft = space.states[at(state)], space.drafts[DRAFT]
    chances = space.layout.phases[law_at(space.layout, row, column), 0]
    mover = Mover(state, variable(ON_DRAW), variable(NO_QUEUE), row[column], variable(0))
    for phase in range(1, chances.size):
        if chances[phase] > 0.0:
            copy_row(draft, row)
            set_phase(space.layout, draft, column, phase)
            ending = _ending(CHANGES_PHASE, NO_QUEUE, HAS_NOT_FAILED, 0)
            record_move(space, mover, chances[phase], ending, number_of(space, draft))


@step
def expand(network: FlatNetwork, space: StateSpace, state: int, saturated: bool) -> None:
    """Add the moves out of a state, and any new states that they lead to."""
    layout, row = space.layout, space.states[at(state)]
    sources, orbit = layout.first_column[-3], layout.first_column[-2]
    undrawn = undrawn_column(space.layout.phases, row)
    if undrawn >= 0:
        _draw_phase(space, state, undrawn)
        return
    if network.retries.rate[0] > 0.0 and layout.level != NO_LEVEL and row[sources]:
        copy_row(space.drafts[VACATED], row)
        customer = _after_retrial(layout.level)
        mover = Mover(state, variable(ON_RETRIAL), variable(NO_QUEUE), customer, variable(-1))
        if _enter(network, space, mover, variable(1.0)) and saturated:
            return
    tag = TAGGED if layout.tags == TAGS_ARRIVAL and tagged_column(row) < 0 else 0
    for column in range(sources, orbit):
        if row[column]:
            _arrive(network, space, state, column, tag)
    for column in range(0 if tag else row.size):
        if row[column] and column < sources:
            _serve_or_abandon(network, space, state, column, saturated)
        elif row[column] and column >= orbit:
            _retry_from_list(network, space, state, column)


@step
def _settle(network: FlatNetwork, space: StateSpace, row: Ints, saturated: bool) -> None:
    """Start what services can. If saturated, fill the nodes in one way that retrials can."""
    traffic, customer = network.traffic, _after_retrial(space.layout.level)
    for queue, node in enumerate(space.layout.node):
        _serve_next(network.nodes.servers, space.layout, row, queue)
        while saturated and traffic.retrial_entry[node] > 0.0 and traffic.split[queue] > 0.0:
            free = _free_places(
                network.nodes, network.sharing, space.layout.first_column, row, node
            )
            if not _admits(
                network.sharing, at(queue), number_in(space.layout.first_column, row, queue), free
            ):
                break
            _join(network.nodes.servers, space.layout, row, queue, customer)
    while saturated and undrawn_column(space.layout.phases, row) >= 0:
        column = undrawn_column(space.layout.phases, row)
        chances = space.layout.phases[law_at(space.layout, row, column), 0]
        phase = 1
        while chances[phase] == 0.0:
            phase += 1
        set_phase(space.layout, row, column, phase)


@kernel
def explore(
    network: FlatNetwork, space: StateSpace, starts: Ints, saturated: bool, first: int, end: int
) -> bool:
    """Expand the states from `first` up to `end`. Returns whether others are still to be expanded.

    With `starts`, the search begins afresh. The number of the state that each settles into is
    written to its last column. The search is breadth first, so a move changes that number little.
    """
    if len(starts):
        forget_states(space)
    for start in range(len(starts)):
        copy_row(space.drafts[DRAFT], starts[start, :-1])
        _settle(network, space, space.drafts[DRAFT], saturated)
        starts[start, -1] = number_of(space, space.drafts[DRAFT])
    while first < min(space.counts[STATES_FOUND], end) and not space.counts[OUT_OF_ROOM]:
        expand(network, space, first, saturated)
        first += 1
        space.first_move[first] = space.counts[MOVES_FOUND]
    return bool(first < space.counts[STATES_FOUND] and not space.counts[OUT_OF_ROOM])
