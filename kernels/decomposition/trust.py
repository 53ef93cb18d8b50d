"""Whether a solution lies in the "range of trust", where the decomposition is accurate."""

from fastqn.kernels.arrays import CONSTANT, LOST, FlatNetwork
from fastqn.kernels.decomposition.measures import BLOCKING, Measures
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.outcomes import NUMBER, ORBIT

# The paper reports its method to be accurate up to this offered load per server, and this blocking
# probability.
TRUSTED_LOAD = 0.8
TRUSTED_BLOCKING = 0.05
# If most retrials enter at one node, the accuracy study supports only this much blocking.
TRUSTED_AT_ONE_ENTRY = 0.01
# A constant-rate orbit is modelled as an M/M/1 queue. Customers really reach it in bursts, which
# can make it several times longer. That matters once it holds this fraction of all customers.
TRUSTED_IN_ORBIT = 0.02
# Feedback is ignored up to this probability, as are routes to other nodes that are no likelier.
_LIKELY = 0.25


@step
def _return_probability(network: FlatNetwork, node: int) -> float:
    """The probability that a customer leaving `node` returns directly or by way of one other node.

    Only routes to other nodes with a probability above _LIKELY are followed. With several classes,
    the result is the largest over the classes.
    """
    routing, size, most = network.routing, network.nodes.buffer.size, 0.0
    for row in range(node, routing.exit.size, size):
        share = 0.0
        for route in range(routing.start[row], routing.start[row + 1]):
            chance, there = routing.probability[route], row - node + routing.target[route]
            if there == row:
                share += chance
            elif chance > _LIKELY:
                for back in range(routing.start[there], routing.start[there + 1]):
                    share += chance * routing.probability[back] * (routing.target[back] == node)
        most = max(most, share)
    return most


@step
def _node_with_feedback(network: FlatNetwork, out: Measures) -> int:
    """The first node whose blocking probability is unreliable because of feedback, or −1.

    A customer who returns at once has just freed a place, yet the decomposition blocks it as often
    as any other. With return probability p, that overstates blocking by the mean number of visits,
    1 / (1 − p), and the cost of blocking by the same factor again, through the visits lost. The
    trusted blocking is therefore multiplied by (1 − p)².
    """
    for node in range(out.nodes.shape[1]):
        if out.nodes[BLOCKING, node] > 1e-6:
            share = _return_probability(network, node)
            if share > _LIKELY and out.nodes[BLOCKING, node] > TRUSTED_BLOCKING * (1 - share) ** 2:
                return node
    return -1


@step
def _trusted_blocking(network: FlatNetwork) -> float:
    """The highest blocking probability at which this network's solution is trusted."""
    for share in network.traffic.retrial_entry:
        if share > 0.5 and network.policy != LOST:
            return TRUSTED_AT_ONE_ENTRY
    return TRUSTED_BLOCKING


@step
def orbit_in_doubt(network: FlatNetwork, out: Measures) -> bool:
    """Whether a constant-rate orbit is large enough for the error of its M/M/1 model to matter."""
    large: bool = out.system[ORBIT] > TRUSTED_IN_ORBIT * out.system[NUMBER]
    return network.policy == CONSTANT and large


@step
def trusted(network: FlatNetwork, out: Measures) -> bool:
    """Whether the measures lie in the method's range of trust."""
    inside, most = not orbit_in_doubt(network, out), _trusted_blocking(network)
    for queue in range(out.load.size):
        inside &= out.load[queue] <= TRUSTED_LOAD
    for node in range(out.nodes.shape[1]):
        inside &= out.nodes[BLOCKING, node] <= most
    return inside and _node_with_feedback(network, out) < 0


@kernel
def trust(network: FlatNetwork, out: Measures) -> tuple[bool, float, int]:
    """For callers in Python: `trusted`, the highest trusted blocking, and any feedback node."""
    return trusted(network, out), _trusted_blocking(network), _node_with_feedback(network, out)
