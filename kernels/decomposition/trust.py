"""Whether a network's measures lie where the decomposition can be trusted."""

from fastqn.kernels.arrays import CONSTANT, LOST, FlatNetwork
from fastqn.kernels.decomposition.measures import BLOCKING, Measures
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.outcomes import NUMBER, ORBIT

# The paper vouches for its method up to this load offered to a server, and this blocking.
TRUSTED_LOAD = 0.8
TRUSTED_BLOCKING = 0.05
# The accuracy study found it wanting above this blocking where most retrials enter at one node.
TRUSTED_AT_ONE_ENTRY = 0.01
# Customers reach a constant-rate orbit in bursts, which can make it several times the M/M/1 queue
# that it is taken for. That matters once it holds this share of all customers.
TRUSTED_IN_ORBIT = 0.02
_LIKELY = 0.25


@step
def _returning(network: FlatNetwork, node: int) -> float:
    """The largest share of a class's output that comes straight back, by likely routes."""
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
    """A node whose blocking is in doubt, or −1.

    Customers who come straight back have just freed a place, yet are blocked like any others. That
    overstates blocking by their number of returns, and its cost again by the visits lost.
    """
    for node in range(out.nodes.shape[1]):
        if out.nodes[BLOCKING, node] > 1e-6:
            share = _returning(network, node)
            if share > _LIKELY and out.nodes[BLOCKING, node] > TRUSTED_BLOCKING * (1 - share) ** 2:
                return node
    return -1


@step
def _trusted_blocking(network: FlatNetwork) -> float:
    for share in network.traffic.retrial_entry:
        if share > 0.5 and network.policy != LOST:
            return TRUSTED_AT_ONE_ENTRY
    return TRUSTED_BLOCKING


@step
def orbit_in_doubt(network: FlatNetwork, out: Measures) -> bool:
    crowded: bool = out.system[ORBIT] > TRUSTED_IN_ORBIT * out.system[NUMBER]
    return network.policy == CONSTANT and crowded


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
    """For callers in Python: `trusted`, the blocking allowed, and any node with feedback."""
    return trusted(network, out), _trusted_blocking(network), _node_with_feedback(network, out)
