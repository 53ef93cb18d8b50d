"""Networks written out in full, and random ones."""

from types import SimpleNamespace

import numpy as np

import fastqn as fq


def _dense(routing):
    return routing.toarray() if hasattr(routing, "toarray") else routing


def written_out(model):
    """A model's fields with every default filled in, made without its flat arrays."""
    nodes = []
    for node in model.nodes:
        rates = np.array(node.service_rates)
        split = np.ones(rates.size) if node.split is None else np.array(node.split)
        servers = np.ones(rates.size, int) * (node.servers or 1)
        full = SimpleNamespace(
            buffer=node.buffer, rates=rates, split=split / split.sum(), servers=servers
        )
        nodes += [full] * node.count
    size = len(nodes)
    entry = np.full(size, 1 / size) if model.entry is None else model.entry
    orbit = model.orbit
    return SimpleNamespace(
        nodes=nodes,
        arrival_rate=model.arrival_rate,
        entry=entry,
        retrial_entry=entry if orbit is None or orbit.entry is None else orbit.entry,
        routing=np.zeros((size, size)) if model.routing is None else _dense(model.routing),
        orbit=orbit,
    )


def some_shares(rng, size, zeros=0.3):
    weights = rng.random(size) * (rng.random(size) > zeros)
    weights[rng.integers(size)] += 0.2
    return weights / weights.sum()


def random_network(seed, size=None, buffers=(1, 12), queues=3, policy=None, load=None):
    """A network with uneven everything, at a share `load` of its limit (or of its flood)."""
    rng = np.random.default_rng(seed)
    size = size or int(rng.integers(1, 7))
    nodes = []
    for _ in range(size):
        count = int(rng.integers(1, queues + 1))
        nodes.append(
            fq.Node(
                buffer=int(rng.integers(*buffers)),
                service_rates=np.exp(rng.normal(0, 0.6, count)),
                split=some_shares(rng, count, 0.15),
                servers=rng.choice([1, 1, 2, 3], count),
            )
        )
    zeros = 1 - min(3 / size, 0.7)
    routing = [some_shares(rng, size, zeros) * rng.uniform(0, 0.9) for _ in range(size)]
    policy = policy or rng.choice(["lost", "classical", "classical", "constant"])
    orbit = None
    if policy != "lost":
        rate = float(np.exp(rng.normal(0, 1)))
        orbit = fq.Orbit(rate=rate, policy=str(policy), entry=some_shares(rng, size))
    model = fq.Network(
        nodes=nodes, arrival_rate=1.0, entry=some_shares(rng, size), routing=routing, orbit=orbit
    )
    limits = fq.stability(model, "decomposition")
    most = limits.max_arrival_rate if orbit else 2 * limits.max_throughput
    return model.with_values({"arrival_rate": most * (load or rng.uniform(0.1, 0.9))})


def chain_sized_network(seed, policy, share=0.6):
    """A network whose chain can be written out, at a share of its exact limit."""
    rng = np.random.default_rng(seed)
    size = 1 + seed % 3
    nodes = [
        fq.Node(
            buffer=rng.integers(1, 5 - size + (queues == 1)),
            service_rates=rng.uniform(0.5, 2, queues),
            split=rng.dirichlet(np.ones(queues)),
            servers=rng.integers(1, 3, queues),
        )
        for queues in rng.integers(1, 3, size)
    ]
    entry = np.eye(size)[0] if seed % 2 else rng.dirichlet(np.ones(size))
    model = fq.Network(
        nodes=nodes,
        arrival_rate=1.0,
        entry=rng.dirichlet(np.ones(size)),
        routing=0.7 * rng.dirichlet(np.ones(size + 1), size)[:, :size],
        orbit=policy and fq.Orbit(rate=rng.uniform(0.5, 3), policy=policy, entry=entry),
    )
    limit = fq.stability(model, "exact").max_arrival_rate if policy else 2.0
    return model.with_values({"arrival_rate": share * limit})
