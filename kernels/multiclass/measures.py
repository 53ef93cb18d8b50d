"""The measures of a network with several classes, from its converged flows."""

from fastqn.kernels.arrays import FlatNetwork
from fastqn.kernels.decomposition.error_terms import ErrorTerms, add_node, matters, start_terms
from fastqn.kernels.decomposition.measures import (
    BLOCKING,
    CARRIED,
    NODE_NUMBER,
    NODE_TIME,
    OFFERED,
    QUEUE_TIME,
    Balance,
    Measures,
    mean_orbit_wait,
    measure_node,
    record_outcomes,
    stream_outcomes,
)
from fastqn.kernels.decomposition.trust import RelativeErrors, relative_errors
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.vectors import dot
from fastqn.kernels.multiclass.equations import (
    ClassFlows,
    convolve_mixed,
    routing_of,
    solver_of,
    split_of,
)
from fastqn.kernels.outcomes import pooled, steady_outcomes


@step
def _measure_nodes(network: FlatNetwork, flows: ClassFlows, out: Measures) -> None:
    first_queue = network.nodes.first_queue
    for node in range(network.nodes.buffer.size):
        rate, ratios = (
            convolve_mixed(network, flows, node),
            flows.ratios[: network.nodes.buffer[node]],
        )
        load = flows.scratch.load[: first_queue[node + 1] - first_queue[node]]
        admitted = measure_node(network, node, rate, load, ratios, flows.scratch, out)
        flows.nodes.admitted[node] = admitted
        for kind in range(network.traffic.arrival_rate.size):
            own = out.class_nodes[kind]
            own[OFFERED, node] = flows.classes.offered[kind, node]
            own[CARRIED, node] = own[OFFERED, node] * admitted
            visits = network.traffic.reached[kind * network.nodes.buffer.size + node]
            own[BLOCKING, node] = visits * out.nodes[BLOCKING, node]
            # A queue treats all classes alike, so a class's mean time at the node is the average of
            # the queues' times, weighted by its probabilities of joining them.
            times = out.queues[QUEUE_TIME][first_queue[node] :]
            own[NODE_TIME, node] = visits * dot(split_of(network, kind, node), times)
            own[NODE_NUMBER, node] = own[CARRIED, node] * own[NODE_TIME, node]


@kernel
def measure_classes(network: FlatNetwork, flows: ClassFlows, out: Measures) -> bool:
    """Fill in every measure. False if one could not be found."""
    _measure_nodes(network, flows, out)
    wait, nodes, found = mean_orbit_wait(network, out), flows.nodes, True
    total = steady_outcomes(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for kind in range(network.traffic.arrival_rate.size):
        rate, routing = network.traffic.arrival_rate[kind], routing_of(network, kind)
        balance = Balance(routing, nodes.admitted, solver_of(flows, kind), nodes.source, nodes.flow)
        own = stream_outcomes(network.retries.policy, balance, out.class_nodes[kind], rate, wait)
        found &= record_outcomes(network.retries.policy, own, out.classes[kind])
        total = pooled(total, own)
    return record_outcomes(network.retries.policy, total, out.system) and found


@kernel
def estimate_class_errors(
    network: FlatNetwork, flows: ClassFlows, out: Measures, errors: ErrorTerms
) -> RelativeErrors:
    """The errors of the system's measures, after `measure_classes`."""
    start_terms(network, out, errors)
    for node in range(network.nodes.buffer.size):
        if matters(out, errors, node):
            convolve_mixed(network, flows, node)
            add_node(network, out, errors, node, flows.ratios[: network.nodes.buffer[node]])
    return relative_errors(network, out, errors)
