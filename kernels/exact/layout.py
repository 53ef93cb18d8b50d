"""Which lists of customers a network's states have, and how much room each needs.

A queue has two lists: those in service, and its waiting line. After the queues come the sources of
arrivals, one for each class, and then the listed part of the orbit.

Customers in orbit differ by class and stage, and each such kind is a dimension of the chain. One
kind is the `level`, whose number the solvers keep. The others are listed in the state, up to a
total `cost`. One who does not fit is "cut": it joins the level, or is lost if there is none.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CONSTANT, ENDLESS, FlatNetwork, Floats, Ints, RetryPolicy, owners
from fastqn.kernels.exact.runs import CLASS, PHASE, STAGE, class_of, stage_of
from fastqn.kernels.jit import step

NO_LEVEL = -1
# What the costs of the listed orbit may add up to.
MOST_COST = 10**9
# Whom a chain tags: nobody, a customer from its arrival on, or one for its visit to a queue.
TAGS_NOBODY, TAGS_ARRIVAL, TAGS_VISIT = range(3)
# For a customer in a list: the law of `Phases` that times it; the highest stage that must be told
# from the others, which is 0 once it can no longer fail; and whether it then enters no other queue.
LAW, LAST_STAGE, IS_LAST = range(3)
_NOTHING_LISTED = np.zeros((0, 1), np.int64)


class ListLayout(NamedTuple):
    """A list runs from its `first_column` to the next one's.

    Attributes:
        owner: The list of each column.
        node: The node of each queue.
        rules: By list and class, the rows LAW, LAST_STAGE and IS_LAST.
        phases: The `rates` of the network's `Phases`.
        last_in_orbit: The stage from which further retrials make no difference there.
        level: The customer that the orbit's level counts, or NO_LEVEL.
        cost: A row for each kind in orbit, with the cost of each count. No larger count fits.
    """

    first_column: Ints
    owner: Ints
    node: Ints
    rules: Ints
    phases: Floats
    last_in_orbit: int
    level: int
    cost: Ints
    tags: int


def last_stages(retries: RetryPolicy) -> tuple[int, int]:
    """The last stages that differ, in orbit and in the nodes. Endless backoff makes them huge."""
    chances, limit = retries.persistence.size, int(retries.max_retrials[0])
    if limit < ENDLESS:
        return max(limit - 1, 0), limit
    last = max(chances - 2, 0)
    if (backoff := retries.backoff[0]) > 1:
        growth = math.log(max(retries.max_delay[0] * retries.rate[0], 1)) / math.log(backoff)
        capped = math.ceil(min(growth - 1e-12, ENDLESS))
        last = last if retries.persistence[-1] == 0 else max(last, capped)
    return last, max(chances - 1, last)


def orbit_kinds(network: FlatNetwork) -> int:
    """The number of the orbit's dimensions."""
    stages = last_stages(network.retries)[0] + 1
    return network.traffic.arrival_rate.size * stages * bool(network.retries.persistence[0])


@step
def kind_of(layout: ListLayout, customer: int) -> int:
    """A customer's index among the kinds in orbit, in which classes run slowest."""
    return class_of(customer) * (layout.last_in_orbit + 1) + stage_of(customer)


def rules_by_list(network: FlatNetwork) -> tuple[Ints, Ints, Ints]:
    """The `rules`, the phases of each of their laws, and the kinds that each queue's lists hold."""
    nodes, traffic, phases = network.nodes, network.traffic, network.phases
    node, classes, size = owners(nodes.first_queue), traffic.arrival_rate.size, nodes.buffer.size
    abandons = network.patience.abandonment_rate[node] > 0
    law, last_stage, is_last = rules = np.zeros((3, 2 * node.size + 2, classes), np.int64)
    if phases.law.size:
        law[:-2:2], law[-2] = phases.law[node, None], phases.law[2 * size :]
        law[1:-2:2] = (phases.law[size + node] * abandons)[:, None]
    goes_on = np.diff(network.routing.start).reshape(classes, -1).T[node] > 0
    returns = goes_on | abandons[:, None] & (network.retries.persistence[0] > 0)
    is_last[:-2:2], is_last[1:-2:2] = ~goes_on, ~returns
    last_stage[:-2] = min(last_stages(network.retries)[1], 255) * (1 - is_last[:-2])
    comes = traffic.reached.reshape(classes, -1)[:, node] & (traffic.split.reshape(classes, -1) > 0)
    kinds = (comes.T.repeat(2, axis=0) * (1 + last_stage[:-2])).sum(axis=1)
    return rules, phases.rates[:, 1:].any(axis=2).sum(axis=1)[law], np.maximum(kinds, 1)


def is_plain(network: FlatNetwork) -> bool:
    """Whether all customers are alike, so that a state is just the queues' numbers."""
    one_class = network.traffic.arrival_rate.size == 1
    return one_class and not network.phases.law.size and not last_stages(network.retries)[1]


def new_layout(
    network: FlatNetwork, level: int = 0, cost: Ints = _NOTHING_LISTED, tags: int = TAGS_NOBODY
) -> ListLayout:
    """`level` is the index of a kind in orbit, or NO_LEVEL."""
    nodes, in_orbit = network.nodes, last_stages(network.retries)[0]
    node, tagged = owners(nodes.first_queue), tags != TAGS_NOBODY
    if is_plain(network) and not tagged:
        widths = np.ones(2 * node.size + 2, np.int64)
        rules = np.zeros((3, widths.size, 1), np.int64)
    else:
        rules, phases, kinds = rules_by_list(network)
        places, most = nodes.buffer[node], phases[:-2].max(axis=1)
        # A time's phase may be undrawn, and a schedule may leave anyone waiting.
        widths = np.append(kinds * (most + (most > 1)), [rules.shape[2], 0])
        widths[:-2:2] = np.minimum(widths[:-2:2], np.minimum(nodes.servers, places))
        widths[1:-2:2] = np.where(widths[1:-2:2] > 1, places, 1)
    in_line = network.retries.policy == CONSTANT and len(cost) > 1
    widths[-1] = cost.shape[1] if in_line else len(cost)
    widths += 2 * tagged
    kind, stage = divmod(level, in_orbit + 1)
    return ListLayout(
        np.append(0, widths.cumsum()),
        np.repeat(np.arange(widths.size), widths),
        node,
        rules,
        network.phases.rates,
        min(in_orbit, 255),
        NO_LEVEL if level == NO_LEVEL else kind << CLASS | stage << STAGE,
        cost,
        tags,
    )


def empty_state(layout: ListLayout) -> Ints:
    """A table with one state, in which each class has just begun the time to its next arrival."""
    row, first, laws = (
        np.zeros((1, layout.owner.size), np.int64),
        layout.first_column[-3],
        layout.rules[LAW, -2],
    )
    for kind, law in enumerate(laws.tolist()):
        phase = law and int(layout.phases[law, 0].argmax())
        row[0, first + kind] = kind << CLASS | phase << PHASE | 1
    return row
