"""The true Markov chain of a small network, state by state, with the orbit cut off."""

import itertools

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from tests.reference.networks import written_out


def by_queue(net):
    """Each queue's node, rate, servers and split."""
    owner = np.array([i for i, node in enumerate(net.nodes) for _ in node.rates])
    fields = "rates", "servers", "split"
    return owner, *(np.concatenate([getattr(node, f) for node in net.nodes]) for f in fields)


def written_chain(net, largest_orbit):
    """The states, the moves between them, and each state's offered and blocked rates by node."""
    owner, rates, servers, split = by_queue(net)
    by_node = [
        [
            n
            for n in itertools.product(range(k.buffer + 1), repeat=k.rates.size)
            if sum(n) <= k.buffer
        ]
        for k in net.nodes
    ]
    top = largest_orbit if net.orbit else 0
    states = [(sum(n, ()), k) for k in range(top + 1) for n in itertools.product(*by_node)]
    index = {state: position for position, state in enumerate(states)}
    moves = []
    offered, blocked = np.zeros((2, len(states), len(net.nodes)))

    def send(origin, numbers, orbit, rate, shares):
        for node, share in enumerate(shares):
            offered[origin, node] += rate * share
            if np.array(numbers)[owner == node].sum() == net.nodes[node].buffer:
                blocked[origin, node] += rate * share
                moves.append((origin, index[numbers, min(orbit + 1, top)], rate * share))
                continue
            for queue in np.flatnonzero(owner == node):
                after = changed(numbers, queue, 1)
                moves.append((origin, index[after, orbit], rate * share * split[queue]))

    for origin, (numbers, orbit) in enumerate(states):
        send(origin, numbers, orbit, net.arrival_rate, net.entry)
        if orbit:
            rate = net.orbit.rate * (orbit if net.orbit.policy == "classical" else 1)
            send(origin, numbers, orbit - 1, rate, net.retrial_entry)
        for queue in np.flatnonzero(numbers):
            rate, row = (
                rates[queue] * min(numbers[queue], servers[queue]),
                net.routing[owner[queue]],
            )
            after = changed(numbers, queue, -1)
            send(origin, after, orbit, rate, row)
            moves.append((origin, index[after, orbit], rate * (1 - row.sum())))
    return states, moves, offered, blocked


def solve(model, largest_orbit=60):
    """The measures by dotted path, less `delivered_time`."""
    net = written_out(model)
    owner, rates, servers, _ = by_queue(net)
    states, moves, offered, blocked = written_chain(net, largest_orbit)
    chances = stationary(moves, len(states))
    numbers, orbits = (np.array(part) for part in zip(*states, strict=True))
    assert not net.orbit or chances[orbits == largest_orbit].sum() < 1e-6, (
        "the orbit is cut too low"
    )
    offered, blocked = chances @ offered, chances @ blocked
    in_queue, busy = chances @ numbers, chances @ np.minimum(numbers, servers)
    in_node, total = np.bincount(owner, in_queue), in_queue.sum() + chances @ orbits
    return {
        "sojourn_time": total / net.arrival_rate,
        "throughput": (offered - blocked) @ (1 - net.routing.sum(axis=1)),
        "loss_probability": 0.0 if net.orbit else blocked.sum() / net.arrival_rate,
        "mean_number": total,
        "orbit_size": chances @ orbits,
        "retrials_per_customer": blocked.sum() / net.arrival_rate if net.orbit else 0.0,
        "services_per_customer": (offered - blocked).sum() / net.arrival_rate,
        "nodes.offered_rate": offered,
        "nodes.carried_rate": offered - blocked,
        "nodes.blocking": blocked / offered,
        "nodes.mean_number": in_node,
        "nodes.mean_time": in_node / (offered - blocked),
        "queues.utilization": busy / servers,
        "queues.mean_number": in_queue,
        "queues.mean_time": in_queue / (busy * rates),
    }


def changed(numbers, queue, change):
    return (*numbers[:queue], numbers[queue] + change, *numbers[queue + 1 :])


def stationary(moves, size):
    """The steady state of a chain given as (from, to, rate) triples."""
    origins, targets, rates = zip(*moves, strict=True)
    flow = coo_array((rates, (targets, origins)), shape=(size, size)).tocsc()
    generator = (flow - diags_array(flow.sum(axis=0))).tocsc()
    chances = np.append(1.0, spsolve(generator[1:, 1:], -generator[1:, [0]].toarray().ravel()))
    return chances / chances.sum()
