"""Seeded random models of every kind that the approximations take, for the accuracy study."""

import numpy as np

import fastqn as fq

KINDS = ("one queue", "small", "pools", "loops", "larger", "classes")
_SHARES = (0.14, 0.36, 0.12, 0.12, 0.13, 0.13)


def kind_of(seed):
    return str(np.random.default_rng([1, seed]).choice(KINDS, p=_SHARES))


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def switch(rng, most_queues, most_places):
    """A node of a few queues. One in five has rates that lie up to two decades apart."""
    queues, spread = rng.integers(1, most_queues + 1), 10 if rng.random() < 0.2 else 2
    return fq.Node(
        buffer=int(rng.integers(1, most_places + 1)),
        service_rates=log_uniform(rng, 1 / spread, spread, queues),
        split=rng.dirichlet(np.full(queues, rng.choice([1.0, 20.0]))) * 0.96 + 0.04 / queues,
        servers=rng.choice([1, 1, 1, 2, 4], queues),
    )


def pool(rng, most_servers):
    servers = int(log_uniform(rng, 1, most_servers + 1))
    waiting = int(rng.choice([0, 0, 0.2, 1]) * rng.random() * (servers + 20))
    return fq.Node(
        buffer=servers + waiting, service_rates=[log_uniform(rng, 0.5, 2)], servers=servers
    )


def random_nodes(rng, kind):
    if kind == "one queue":
        return [pool(rng, 1000)]
    if kind == "pools":
        most = rng.choice([12, 30, 1000], p=[0.45, 0.4, 0.15])
        return [pool(rng, most) for _ in range(2 if most < 1000 else rng.integers(2, 4))]
    if kind == "larger":
        return [switch(rng, 4, 16) for _ in range(int(log_uniform(rng, 3, 30)))]
    if kind == "classes":
        return [switch(rng, 3, 12) for _ in range(rng.integers(1, 6))]
    size = int(rng.integers(1 + (kind == "loops"), 4))
    shapes = {1: [(3, 8), (2, 20)], 2: [(2, 6), (1, 16)], 3: [(1, 7), (2, 2), (1, 7)]}[size]
    return [switch(rng, *shapes[rng.integers(len(shapes))]) for _ in range(size)]


def random_routing(rng, size, kind):
    shape = rng.choice(["none", "line", "ring", "sparse", "dense"])
    onward = rng.uniform(0.1, 0.8, (size, 1))
    if kind == "loops":
        shape, onward = rng.choice(["ring", "sparse"]), 1 - log_uniform(rng, 0.005, 0.4, (size, 1))
    if shape == "none" or (kind == "one queue" and rng.random() < 0.6):
        return np.zeros((size, size))
    if shape == "line":
        return np.eye(size, k=1) * rng.choice([1.0, rng.random()])
    if shape == "ring":
        return np.roll(np.eye(size), 1, axis=1) * onward
    return rng.dirichlet(np.full(size, 1 / size if shape == "sparse" else 3.0), size) * onward


def random_entry(rng, size):
    return np.eye(size)[0] if rng.random() < 0.4 else rng.dirichlet(np.full(size, 3.0))


def random_traffic(rng, nodes, kind):
    def stream():
        size = len(nodes)
        return {"entry": random_entry(rng, size), "routing": random_routing(rng, size, kind)}

    if kind != "classes":
        return {"arrival_rate": 1.0, **stream()}
    classes = []
    for share in rng.dirichlet(np.full(rng.integers(2, 4), 2.0)):
        own = stream()
        own["entry"] = rng.permutation(own["entry"])
        split = [rng.dirichlet(np.ones(len(node.service_rates))) for node in nodes]
        classes.append(fq.CustomerClass(arrival_rate=share, split=split, **own))
    return {"classes": classes}


def load_limit(model):
    """The true limit where that is cheap to find, and otherwise the decomposition's."""
    found = fq.stability(model)
    return min(found.max_arrival_rate, found.recovery_rate or np.inf)


def random_model(seed):
    """A third lose blocked customers, at 0.1 to 2 times what the network can carry.

    The others retry, at 1e-4 to 1e4 times the service rate, and are loaded to between 10% and 95%
    of their limit. A quarter of those orbits have a constant rate, for which that range is relative
    to the network's capacity and starts at 1e-2.
    """
    rng, kind = np.random.default_rng([2, seed]), kind_of(seed)
    nodes = random_nodes(rng, kind)
    model = fq.Network(nodes=nodes, **random_traffic(rng, nodes, kind), orbit={"rate": 1.0})
    if rng.random() < 1 / 3:
        rate = log_uniform(rng, 0.1, 2) * load_limit(model)
        return model.with_values({"orbit": None, "arrival_rate": rate})
    reach = rng.choice([1e2, 1e4])
    orbit = {"rate": log_uniform(rng, 1 / reach, reach)}
    if rng.random() < 0.25:
        orbit = {"rate": log_uniform(rng, 1e-2, reach) * load_limit(model), "policy": "constant"}
    if kind != "classes" and rng.random() < 0.15:
        orbit["entry"] = random_entry(rng, len(nodes))[::-1]
    model = model.with_values({"orbit": orbit})
    return model.with_values({"arrival_rate": rng.uniform(0.1, 0.95) * load_limit(model)})
