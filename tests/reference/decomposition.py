"""The method of Vinarskiy 2018 as the paper states it, with nothing done for speed."""

import numpy as np

from tests.reference.networks import written_out


def weights(node, rate):
    """Each queue's weights f(0..N)."""
    counts = np.arange(1, node.buffer + 1)
    loads = rate * node.split / node.rates
    return [
        np.cumprod([1, *(load / np.minimum(counts, servers))])
        for load, servers in zip(loads, node.servers, strict=True)
    ]


def convolved(sequences, buffer):
    total = np.eye(buffer + 1)[0]
    for sequence in sequences:
        total = np.convolve(total, sequence)[: buffer + 1]
    return total


def occupancy(node, rate):
    g = convolved(weights(node, rate), node.buffer)
    return g / g.sum()


def marginal(node, rate, queue):
    f = weights(node, rate)
    others = convolved(f[:queue] + f[queue + 1 :], node.buffer)
    chances = f[queue] * np.cumsum(others)[::-1]
    return chances / chances.sum()


def substitution_step(net, offered):
    blocking = np.array([occupancy(*pair)[-1] for pair in zip(net.nodes, offered, strict=True)])
    retrials = offered @ blocking if net.orbit else 0.0
    onward = (offered * (1 - blocking)) @ net.routing
    return net.arrival_rate * net.entry + onward + retrials * net.retrial_entry


def solve(model):
    """The measures by dotted path."""
    net = written_out(model)
    offered, previous = np.zeros(len(net.nodes)), np.inf
    while np.any(np.abs(offered - previous) > 1e-14 * offered):
        offered, previous = substitution_step(net, offered), offered
    pairs = list(zip(net.nodes, offered, strict=True))
    blocking = np.array([occupancy(*pair)[-1] for pair in pairs])
    number = np.array([occupancy(*pair) @ np.arange(pair[0].buffer + 1) for pair in pairs])
    marginals = [
        (marginal(node, rate, queue), node.servers[queue])
        for node, rate in pairs
        for queue in range(node.rates.size)
    ]
    carried, blocked = offered * (1 - blocking), offered @ blocking
    exits = 1 - net.routing.sum(axis=1)
    orbit = 0.0
    if net.orbit:
        orbit = blocked / (net.orbit.rate - blocked * (net.orbit.policy == "constant"))
    sojourn = (number.sum() + orbit) / net.arrival_rate
    survives = np.linalg.solve(np.eye(len(pairs)) - net.routing * (1 - blocking), exits)
    return {
        "sojourn_time": sojourn,
        "delivered_time": sojourn if net.orbit else number @ survives / (carried @ exits),
        "throughput": carried @ exits,
        "loss_probability": 0.0 if net.orbit else blocked / net.arrival_rate,
        "mean_number": number.sum() + orbit,
        "orbit_size": orbit,
        "retrials_per_customer": blocked / net.arrival_rate if net.orbit else 0.0,
        "services_per_customer": carried.sum() / net.arrival_rate,
        "nodes.offered_rate": offered,
        "nodes.carried_rate": carried,
        "nodes.blocking": blocking,
        "nodes.mean_number": number,
        "nodes.log_normalization": [
            np.log1p(convolved(weights(*pair), pair[0].buffer)[1:].sum()) for pair in pairs
        ],
        "queues.mean_number": [p @ np.arange(p.size) for p, _ in marginals],
        "queues.utilization": [p @ np.minimum(np.arange(p.size), c) / c for p, c in marginals],
    }
