"""A chain's measures as rewards: on its states, and on its moves by their labels.

Flows are the rates of the moves themselves, so nothing assumes that arrivals see time averages.
"""

from typing import Any

import numpy as np
from scipy import sparse

from fastqn._engines.exact.chain import NodeChain
from fastqn._engines.exact.orbits import SolvedChain
from fastqn._engines.steady_flows import SteadyFlows, Waits
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, owners
from fastqn.kernels.exact.state_space import ABANDONS, IS_BLOCKED, IS_DELIVERED, JOINS, NO_QUEUE
from fastqn.kernels.records import Records

# Totals have a row of these for each queue. The first twelve are the flows by outcome, of the moves
# that lower the orbit's size, then of those that keep it, and then of those that raise it. The last
# two may be missing.
_OUTCOMES, _FLOWS = (JOINS, IS_DELIVERED, IS_BLOCKED, ABANDONS), 12
_WAITING, _BUSY, _WAITED, _IN_TIME = range(_FLOWS, _FLOWS + 4)


def _flow_columns(moves: Records, queues: int) -> Ints:
    """Where each move counts in the totals: at the queue that it tries, or else leaves."""
    queue = np.where(moves["sink"] == NO_QUEUE, moves["source"], moves["sink"])
    row = (moves["rise"].astype(np.int64) + 1) * len(_OUTCOMES) + moves["outcome"]
    return np.asarray(row * queues + queue)


def _wait_rewards(chain: NodeChain) -> list[tuple[Any, ...]]:
    """Each admission earns the wait of a customer who will be served, and its chance in time.

    Both depend only on its place in a line that is served in order of arrival.
    """
    from fastqn.kernels.product_form.waiting import IN_TIME, WAITED, fill_waits

    nodes, patience = chain.network.nodes, chain.network.patience
    waiting, moves, found = chain.number - chain.busy, chain.moves, []
    for queue, node in enumerate(owners(nodes.first_queue)):
        table = np.empty((3, (last := int(waiting[:, queue].max())) + 1))
        rates = nodes.servers[queue] * nodes.service_rate[queue], patience.abandonment_rate[node]
        fill_waits(*rates, patience.target_wait[node], table, last)
        joins = np.flatnonzero((moves["outcome"] == JOINS) & (moves["sink"] == queue))
        earned = table[:, waiting[moves["target"][joins], queue]]
        for row, own in (_WAITED, WAITED), (_IN_TIME, IN_TIME):
            found.append((joins, np.full(joins.size, row * waiting.shape[1] + queue), earned[own]))
    return found


def reward_rates(chain: NodeChain) -> Any:
    """A row for each state, with the rates at which it adds to the totals.

    Its second half has what retrials add, for a total retrial rate of 1.
    """
    queues, count = chain.number.shape[1], chain.moves.size
    parts = [(np.arange(count), _flow_columns(chain.moves, queues), np.ones(count))]
    rows, patience = _WAITED, chain.network.patience
    # Otherwise Little's law gives all that is needed of the waits.
    if patience.abandonment_rate.any() or (patience.target_wait >= 0).any():
        rows, parts = _IN_TIME + 1, parts + _wait_rewards(chain)
    move, column, each = map(np.concatenate, zip(*parts, strict=True))
    held = np.hstack([chain.number - chain.busy, chain.busy])
    state, own = np.nonzero(held)
    rates = np.append(chain.rates[move] * each, held[state, own])
    columns = np.append(column + chain.retried[move] * rows * queues, _WAITING * queues + own)
    states = np.append(chain.moves["origin"][move], state)
    return sparse.coo_array((rates, (states, columns)), (chain.size, 2 * rows * queues))


def totals_of(solved: SolvedChain) -> Floats:
    """The totals, from the means of the `reward_rates`."""
    half = solved.plain.size // 2
    return solved.plain[:half] + solved.retrying[half:]


def totals_by_label(moves: Records, flows: Floats, waiting: Floats, busy: Floats) -> Floats:
    """The totals at each point, from the flows of moves like these, and the means by queue."""
    counted = _flow_columns(moves, busy.shape[1])[:, None] == np.arange(_FLOWS * busy.shape[1])
    # With the points adjacent in memory, the sums over the other axes are far faster.
    return np.vstack([(1.0 * counted).T @ flows.T, waiting.T, busy.T]).T


def flows_of(network: FlatNetwork, totals: Floats, orbit_size: Any) -> tuple[SteadyFlows, Any]:
    """The flows from the totals, which may have a first axis of points, and their imbalance.

    That is the largest relative gap between the flows into and out of a queue, or the orbit.
    Rounding errors are largest at a very slow queue, where a residual summed over all states would
    not reveal them.
    """
    queues = network.nodes.servers.shape[-1]
    rows = np.moveaxis(totals.reshape(*totals.shape[:-1], -1, queues), -2, 0)
    falling, _, rising = by_rise = rows[:_FLOWS].reshape(3, len(_OUTCOMES), *rows.shape[1:])
    (joined, _, refused, abandoned), starts = by_rise.sum(axis=0), network.nodes.first_queue[:-1]
    waiting, busy, *of_waits = rows[_WAITING:]
    blocked, waited, in_time = (
        np.add.reduceat(each, starts, axis=-1)
        for each in (refused, *(of_waits or (waiting, np.nan * waiting)))
    )
    waits = Waits(abandoned, waited, in_time)
    flows = SteadyFlows(blocked, waiting + busy, busy, orbit_size, None, waits, refused)
    served, least = flows.busy * network.nodes.service_rate, 1e-100 * network.traffic.arrival_rate
    falls, rises = (each.sum(axis=0).sum(axis=-1, keepdims=True) for each in (falling, rising))
    pairs = (joined, served + abandoned), (rises, falls)
    gaps = (np.abs(inflow - out) / np.maximum(inflow, least) for inflow, out in pairs)
    return flows, np.maximum(*(gap.max(axis=-1) for gap in gaps))
