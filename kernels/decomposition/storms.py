"""The load up to which a single-class network can be relied on to drain a retry storm.

A full node with one queue sends out a Poisson stream, and later nodes only smooth it, so the
decomposition's limit is then too low if anything. A full node with several queues sends out bursts,
because a slow queue can hold the whole buffer while the fast ones stand idle. Later nodes block
more of such a stream than of a Poisson one, and the true limit can be far lower.
"""

from fastqn.kernels.arrays import FlatNetwork, Nodes
from fastqn.kernels.decomposition.fixed_point import Flows
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.product_form.node_ratios import NodeRatios, capacity

# The most work, as `ChainSize` counts it, that `solve` or a sweep spends on a model's true limit.
STORM_WORK = 5e7


@step
def output_variance(nodes: Nodes, queue: int, flow: float) -> float:
    """A bound on the variance of the rate at which a queue serves, if its mean is `flow`."""
    rate = nodes.service_rate[queue]
    return float(flow * max(min(rate, rate * nodes.servers[queue] - flow), 0.0))


@step
def _output_variation(network: FlatNetwork, node: int, output: float) -> float:
    """A bound on the squared coefficient of variation of a full node's rate of output."""
    nodes, variance, used = network.nodes, 0.0, 0
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        flow = output * network.traffic.split[queue]
        variance += output_variance(nodes, queue, flow)
        used += flow > 0.0
    return variance / output**2 if used > 1 else 0.0


@kernel
def safe_load(network: FlatNetwork, convolved: NodeRatios, flows: Flows, limit: float) -> float:
    """A low estimate of the true limit, from the decomposition's `limit` and its `flows` there.

    The flow that a node carries is concave in the rate offered. So if that rate varies with the
    squared coefficient v, the flow is at least 1 / (1 + v) times what a steady rate would give. A
    node counts in full once it blocks a tenth of any extra flow.
    """
    routing, worst = network.routing, 0.0
    for node in range(flows.offered.size):
        if routing.start[node + 1] > routing.start[node] and network.traffic.reached[node]:
            weight = 1.0 if flows.saturated[node] else min(10.0 * flows.spill[node], 1.0)
            output = capacity(network.nodes, convolved, node)
            worst = max(worst, weight * _output_variation(network, node, output))
    return limit / (1.0 + worst)
