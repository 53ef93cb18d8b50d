"""Which of a network's queues and servers can ever be busy, and how many states they have."""

import numpy as np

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
    if network.policy == LOST or traffic.arrival_rate.size > 1:
        return network.policy == LOST
    full = (traffic.retrial_entry > 0) & (network.policy == CLASSICAL)
    return bool(full.all() or (full | ~traffic.reached)[routing.target].all())


def queues_in_use(network: FlatNetwork) -> Ints:
    """The number of queues in each node that receive traffic."""
    return np.add.reduceat(used_queues(network), network.nodes.first_queue[:-1], dtype=np.int64)


def log_phases(network: FlatNetwork) -> float:
    """The natural logarithm of the number of phases, which are the nodes' joint states."""
    from scipy.special import gammaln

    places, queues = network.nodes.buffer, queues_in_use(network)
    return float((gammaln(places + queues + 1) - gammaln(places + 1) - gammaln(queues + 1)).sum())
