"""The multi-class flow balance of Vinarskiy 2017, with retrials, by damped substitution."""

from types import SimpleNamespace

import numpy as np

import fastqn as fq
from tests.reference import decomposition
from tests.reference.networks import random_network, some_shares, written_out


def random_classes(seed, size=None, buffers=(1, 10), policy="lost", load=0.7, count=None):
    """Classes that each keep to some of the nodes, at a share of their limit if they have one."""
    rng = np.random.default_rng([seed, 1])
    base = random_network(seed, size=size, buffers=buffers, policy=policy)
    size = len(base.nodes)
    zeros = 1 - min(2 / size, 0.5)
    classes = [
        fq.CustomerClass(
            arrival_rate=base.arrival_rate * rng.uniform(0.1, 1),
            entry=some_shares(rng, size),
            routing=[some_shares(rng, size, zeros) * rng.uniform(0, 0.9) for _ in range(size)],
            split=[some_shares(rng, len(node.service_rates)) for node in base.nodes],
            retrial_entry=some_shares(rng, size) if base.orbit and rng.random() < 0.5 else None,
        )
        for _ in range(count or rng.integers(2, 5))
    ]
    orbit = base.orbit and fq.Orbit(rate=base.orbit.rate, policy=base.orbit.policy)
    model = fq.Network(nodes=base.nodes, classes=classes, orbit=orbit)
    if not orbit:
        return model
    return model.with_values({"arrival_rate": load * fq.stability(model).max_arrival_rate})


def mixed_nodes(model, offered):
    """Each node, with the split of the customers offered to it."""
    nodes = written_out(model).nodes
    for at, node in enumerate(nodes):
        flows = sum(offered[r, at] * np.array(k.split[at]) for r, k in enumerate(model.classes))
        split = flows / flows.sum() if flows.any() else node.split
        yield SimpleNamespace(**vars(node) | {"split": split}), offered[:, at].sum()


def step(model, offered):
    blocking = np.array(
        [decomposition.occupancy(*pair)[-1] for pair in mixed_nodes(model, offered)]
    )
    following = []
    for kind, own in zip(model.classes, offered, strict=True):
        again = kind.entry if kind.retrial_entry is None else kind.retrial_entry
        retrials = own @ blocking if model.orbit else 0.0
        onward = (own * (1 - blocking)) @ kind.routing
        following.append(kind.arrival_rate * kind.entry + onward + retrials * again)
    return np.array(following), blocking


def solve(model):
    """The measures by dotted path."""
    offered, previous = np.zeros((len(model.classes), len(model.nodes))), np.inf
    while np.any(np.abs(offered - previous) > 1e-14 * offered):
        following, blocking = step(model, offered)
        offered, previous = 0.2 * offered + 0.8 * following, offered
    carried, number = offered * (1 - blocking), np.zeros(offered.shape)
    for at, (node, rate) in enumerate(mixed_nodes(model, offered)):
        for queue in np.flatnonzero(node.split * rate):
            mean = decomposition.marginal(node, rate, queue) @ np.arange(node.buffer + 1)
            shares = offered[:, at] * [kind.split[at][queue] for kind in model.classes]
            number[:, at] += mean * shares / shares.sum()
    rates, blocked = np.array([kind.arrival_rate for kind in model.classes]), offered @ blocking
    wait, orbit = 0.0, model.orbit
    if orbit:
        wait = 1 / (orbit.rate - blocked.sum() * (orbit.policy == "constant"))
    sojourn = (number.sum(axis=1) + blocked * wait) / rates
    throughput, delivered = [], []
    for at, kind in enumerate(model.classes):
        exits = 1 - kind.routing.sum(axis=1)
        survives = np.linalg.solve(np.eye(exits.size) - kind.routing * (1 - blocking), exits)
        throughput.append(carried[at] @ exits)
        delivered.append(sojourn[at] if orbit else number[at] @ survives / throughput[-1])
    return {
        "sojourn_time": sojourn @ rates / rates.sum(),
        "delivered_time": np.dot(delivered, throughput) / sum(throughput),
        "orbit_size": blocked.sum() * wait,
        "services_per_customer": carried.sum() / rates.sum(),
        "nodes.blocking": blocking,
        "nodes.mean_number": number.sum(axis=0),
        "classes.sojourn_time": sojourn,
        "classes.delivered_time": delivered,
        "classes.throughput": throughput,
        "classes.loss_probability": blocked / rates * (not orbit),
        "class_nodes.offered_rate": offered,
        "class_nodes.carried_rate": carried,
        "class_nodes.mean_number": number,
    }
