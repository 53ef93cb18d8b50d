"""Which of a network's queues and servers can ever be busy."""

import numpy as np

from fastqn.kernels.arrays import Flags, FlatNetwork, Floats


def usable_servers(network: FlatNetwork) -> Floats:
    """Each queue's servers, less any that its buffer or a lack of traffic keeps idle for ever."""
    nodes = network.nodes
    places = np.repeat(nodes.buffer, np.diff(nodes.first_queue))
    return np.asarray(np.minimum(nodes.servers, places) * used_queues(network), np.float64)


def used_queues(network: FlatNetwork) -> Flags:
    nodes, traffic = network.nodes, network.traffic
    reached = traffic.reached.reshape(traffic.arrival_rate.size, -1)
    reached = np.repeat(reached, np.diff(nodes.first_queue), axis=1)
    return np.asarray((reached & (traffic.split.reshape(reached.shape) > 0)).any(axis=0))
