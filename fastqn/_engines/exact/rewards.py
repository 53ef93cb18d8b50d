"""A chain's measures as rewards: on its states, and on its moves by their labels.

Flows are the rates of the moves themselves, so nothing assumes that arrivals see time averages.
"""

from typing import Any

import numpy as np
from scipy import sparse

from fastqn._engines.exact.chain import NodeChain
from fastqn._engines.steady_flows import Fates, SteadyFlows, Waits
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, owners
from fastqn.kernels.exact import state_space as labels
from fastqn.kernels.exact.runs import COUNT, class_of
from fastqn.kernels.records import Records

# Totals have a row of each of these, with an entry for each class and queue. The first four are the
# flows by outcome, at the queue that a customer tries or else leaves. Those from _LOST to _LISTED
# are not by queue, and stand at the first. _RISES and _FALLS leave out retrials that fail and
# return.
_LOST, INTO_ORBIT, CUT, _RISES, _FALLS, _LISTED, WAITING, _BUSY, OF_WAITS, _IN_TIME, TOTAL_ROWS = (
    range(4, 15)
)


def _columns(network: FlatNetwork, row: Any, kind: Any, queue: Any = 0) -> Ints:
    classes, queues = network.traffic.arrival_rate.size, network.nodes.servers.size
    return np.asarray((row * np.int64(classes) + kind) * np.int64(queues) + queue)


def width_of(network: FlatNetwork) -> int:
    return TOTAL_ROWS * network.traffic.split.size


def counted_moves(network: FlatNetwork, moves: Records) -> tuple[Ints, Ints]:
    """Pairs of a move and a column of the totals in which its flow counts."""
    event, outcome, fate, kind = (moves[name] for name in ("event", "outcome", "fate", "kind"))
    leaves = (event == labels.ON_RETRIAL) | (event == labels.ON_LISTED_RETRIAL)
    joins, own = fate >= labels.JOINS_ORBIT, np.flatnonzero(outcome != labels.CHANGES_PHASE)
    queue = np.where(moves["sink"] == labels.NO_QUEUE, moves["source"], moves["sink"])
    chosen, columns = [own], [_columns(network, outcome[own], kind[own], queue[own])]
    masks = fate == labels.GIVES_UP, joins, fate == labels.IS_CUT, joins & ~leaves, leaves & ~joins
    for row, mask in enumerate(masks, _LOST):
        chosen.append(own := np.flatnonzero(mask))
        columns.append(_columns(network, row, kind[own]))
    return np.concatenate(chosen), np.concatenate(columns)


def counted_customers(chain: NodeChain) -> tuple[Ints, Ints, Ints]:
    """Triples of a state, a column of the totals, and the customers who count there."""
    state, column = np.nonzero(chain.states)
    run, which = chain.states[state, column], chain.layout.owner[column]
    queues, kept = chain.layout.node.size, which != 2 * chain.layout.node.size
    row = np.where(which > 2 * queues, _LISTED, _BUSY - which % 2)
    columns = _columns(chain.network, row, class_of(run), which // 2 % queues)  # type: ignore[arg-type]
    return state[kept], columns[kept], (run & COUNT)[kept]


def needs_waits(network: FlatNetwork) -> bool:
    """Whether Little's law does not give all that is asked about the waits."""
    return bool(
        network.patience.abandonment_rate.any() or (network.patience.target_wait >= 0).any()
    )


def wait_columns(network: FlatNetwork, moves: Records) -> Ints:
    """For these admissions, the two rows of columns in which their waits count."""
    return _columns(network, np.array([[OF_WAITS], [_IN_TIME]]), moves["kind"], moves["sink"])


def waits_by_place(network: FlatNetwork, queues: Ints, places: Ints) -> Floats:
    """The two rewards of `visit_rewards` at these places in line, if times are exponential."""
    from fastqn.kernels.product_form.waiting import IN_TIME, WAITED, fill_waits

    nodes, patience, last = network.nodes, network.patience, int(places.max())
    tables = np.empty((nodes.servers.size, 3, last + 1))
    for queue, node in enumerate(owners(nodes.first_queue)):
        rates = nodes.servers[queue] * nodes.service_rate[queue], patience.abandonment_rate[node]
        fill_waits(*rates, patience.target_wait[node], tables[queue], last)
    return np.asarray(tables[queues, [[WAITED], [IN_TIME]], places])


def admissions(chain: NodeChain) -> tuple[Ints, Ints]:
    """The moves that admit a customer, and its place in line after each, which is 0 in service."""
    joins = np.flatnonzero(chain.moves["outcome"] == labels.JOINS)
    return joins, (chain.number - chain.busy)[
        chain.moves["target"][joins], chain.moves["sink"][joins]
    ]


def reward_rates(chain: NodeChain, budget: float) -> Any:
    """A row for each state, with the rates at which it adds to the totals.

    Its second half has what retrials from the level add, for a total retrial rate of 1.
    """
    network, moves, width = chain.network, chain.moves, width_of(chain.network)
    chosen, columns = counted_moves(network, moves)
    parts = [
        (moves["origin"][chosen], columns + width * chain.retried[chosen], chain.rates[chosen])
    ]
    parts.append(counted_customers(chain))
    if needs_waits(network):
        if network.phases.law[: 2 * network.nodes.buffer.size].any():
            from fastqn._engines.exact.tagged import visit_rewards

            joins, earned = visit_rewards(chain, budget)
        else:
            chosen, places = admissions(chain)
            joins = moves[chosen]
            earned = chain.rates[chosen] * waits_by_place(network, joins["sink"], places)
        columns = wait_columns(network, joins) + width * (joins["event"] == labels.ON_RETRIAL)
        parts += [(joins["origin"], *own) for own in zip(columns, earned, strict=True)]
    states, columns, rates = map(np.concatenate, zip(*parts, strict=True))
    return sparse.coo_array((rates, (states, columns)), (chain.size, 2 * width))


def flows_of(network: FlatNetwork, rows: Floats, in_level: Any) -> tuple[SteadyFlows, Any]:
    """The flows from the rows of the totals, which may have an axis of points or of classes.

    Also returns their imbalance, the largest relative gap between the flows into and out of a queue
    or the orbit. Rounding errors are largest at a very slow queue, where a residual summed over all
    states would not reveal them.
    """
    joined, delivered, refused, abandoned = rows[:_LOST]
    lost, retried, _, rises, falls, listed = rows[_LOST:WAITING, ..., 0]
    (waiting, busy, *of_waits), starts = rows[WAITING:], network.nodes.first_queue[:-1]
    # Unless some abandon, a target wait must not change even the last digits of the mean wait.
    of_waits[0] = of_waits[0] if network.patience.abandonment_rate.any() else waiting
    blocked, waited, in_time = (
        np.add.reduceat(each, starts, axis=-1)
        for each in (refused, *(of_waits if needs_waits(network) else (waiting, np.nan * waiting)))
    )
    waits, fates = Waits(abandoned, waited, in_time), Fates(delivered.sum(axis=-1), lost, retried)
    flows = SteadyFlows(
        blocked, waiting + busy, busy, in_level + listed, None, waits, refused, fates
    )
    left = busy * network.nodes.service_rate + abandoned
    least = 1e-100 * network.traffic.arrival_rate.sum(axis=-1, keepdims=True)
    pairs = (joined, left), (rises[..., None], falls[..., None])
    gaps = (np.abs(inflow - out) / np.maximum(inflow, least) for inflow, out in pairs)
    return flows, np.maximum(*(gap.max(axis=-1) for gap in gaps))
