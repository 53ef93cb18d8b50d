"""Which of a network's queues and servers can ever be busy, and how many states they have."""

import numpy as np

from fastqn._models.sharing import most_held, nodes_with_policy
from fastqn.kernels.arrays import CLASSICAL, LOST, Flags, FlatNetwork, Floats, Ints


def usable_servers(network: FlatNetwork) -> Floats:
    """How many of each queue's servers can be busy: at most its buffer, and 0 without traffic."""
    nodes = network.nodes
    places = np.repeat(nodes.buffer, np.diff(nodes.first_queue))
    return np.asarray(np.minimum(nodes.servers, places) * used_queues(network), np.float64)


def used_queues(network: FlatNetwork) -> Flags:
    """Whether each queue receives traffic from any class."""
    nodes, traffic = network.nodes, network.traffic
    reached = traffic.reached.reshape(traffic.arrival_rate.size, -1)
    reached = np.repeat(reached, np.diff(nodes.first_queue), axis=1)
    return np.asarray((reached & (traffic.split.reshape(reached.shape) > 0)).any(axis=0))


def retrials_enter_all(network: FlatNetwork) -> bool:
    """Whether retrials enter every node that any traffic reaches."""
    traffic = network.traffic
    return bool(traffic.retrial_entry[traffic.reached].all())


def decomposed_limit_is_exact(network: FlatNetwork) -> bool:
    """Whether the decomposition's load limit is the true one.

    It is for one class if every route leads to a node that an endless classical orbit keeps full.
    Such a node behaves as a closed network whatever its input, and any other node gets only Poisson
    streams from outside.
    """
    routing, traffic = network.routing, network.traffic
    if network.retries.policy == LOST or traffic.arrival_rate.size > 1:
        return network.retries.policy == LOST
    full = (traffic.retrial_entry > 0) & (network.retries.policy == CLASSICAL)
    return bool(full.all() or (full | ~traffic.reached)[routing.target].all())


def queues_in_use(network: FlatNetwork) -> Ints:
    """The number of queues in each node that receive traffic."""
    return np.add.reduceat(used_queues(network), network.nodes.first_queue[:-1], dtype=np.int64)


def states_by_total(network: FlatNetwork, node: int, of_shared: bool = False) -> Floats:
    """How many states of a node with a policy have each total, or each use of its shared places.

    The first is an upper bound if places are reserved, and so are both under a dynamic threshold.
    """
    nodes, sharing = network.nodes, network.sharing
    own = slice(*nodes.first_queue[node : node + 2])
    used, most = used_queues(network)[own], most_held(nodes, sharing)[own]
    reserved = sharing.reserved[own] * of_shared
    counts = np.zeros(nodes.buffer[node] - reserved.sum() + 1)
    counts[0] = 1.0
    for kept, limit in zip(reserved[used].tolist(), most[used].tolist(), strict=True):
        sums = counts.cumsum()
        sums[limit - kept + 1 :] -= sums[: max(counts.size - (limit - kept + 1), 0)].copy()
        # Counts beyond 1e100 need only stay far too large.
        counts = np.minimum(sums + kept * counts, 1e100)
    return counts


def log_states(network: FlatNetwork) -> float:
    """The natural logarithm of the number of the nodes' joint states."""
    from scipy.special import gammaln

    places, queues = network.nodes.buffer, queues_in_use(network)
    logs = gammaln(places + queues + 1) - gammaln(places + 1) - gammaln(queues + 1)
    # Beyond this many nodes in use, any chain is far too large.
    if np.count_nonzero(queues) <= 100:
        for node in np.flatnonzero(nodes_with_policy(network) & (queues > 0)).tolist():
            logs[node] = np.log(states_by_total(network, node, of_shared=True).sum())
    return float(logs.sum())
