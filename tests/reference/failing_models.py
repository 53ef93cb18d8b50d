"""Models whose customers give up, abandon or time out: one for each feature, and random ones."""

import numpy as np

import fastqn as fq
from fastqn._models.features import Feature

PAIR = fq.Network(
    nodes=[
        fq.Node(buffer=3, service_rates=[1.0, 1.5], split=[0.4, 0.6]),
        fq.Node(buffer=4, service_rates=[0.8], servers=2),
    ],
    arrival_rate=1.2,
    entry=[0.7, 0.3],
    routing=[[0.1, 0.4], [0.3, 0.0]],
    orbit=fq.Orbit(rate=0.7, entry=[0.5, 0.5]),
)
_WAITS = {"nodes.abandonment_rate": 0.6, "nodes.target_wait": 0.4}
_RULES = {"orbit.max_retrials": 2, "orbit.backoff": 3, "orbit.max_delay": 4}
_CONSTANT = {"orbit.policy": "constant", "orbit.rate": 2}
VALUES = {
    Feature.PERSISTENCE: {"orbit.persistence": 0.6},
    Feature.PERSISTENCE_LIST: {"orbit.persistence": [1, 0.2, 0.7]},
    Feature.RETRY_LIMIT: {"orbit.max_retrials": 1},
    Feature.BACKOFF: {"orbit.backoff": 2, "orbit.max_delay": 5},
    Feature.RETRY_BUDGET: {"orbit.budget": {"tokens": 3, "refill": 0.125}},
    Feature.ABANDONMENT: {"nodes.abandonment_rate": 0.6},
    Feature.GENERAL_PATIENCE: {**_WAITS, "nodes.patience": "uniform"},
    Feature.TIMEOUT: {"timeout": 4, "orbit.max_retrials": 1},
    Feature.CANCELLATION: {"timeout": 3, "cancel": True},
    Feature.SERVICE_LEVEL: {"nodes.target_wait": 0.4},
}
MODELS = {feature.name: PAIR.with_values(values) for feature, values in VALUES.items()} | {
    "no orbit": PAIR.with_values({"orbit": None, **_WAITS}),
    "impatient": PAIR.with_values({"orbit.persistence": 0.7, "arrival_rate": 2, **_WAITS}),
    "constant": PAIR.with_values({"orbit.persistence": 0.7, **_CONSTANT, **_WAITS}),
    "constant, timeouts": PAIR.with_values({"orbit.max_retrials": 2, "timeout": 5, **_CONSTANT}),
    "everything": PAIR.with_values(
        {**_WAITS, **_RULES, "timeout": 3, "orbit.retrial": "uniform", "interarrival": "uniform"}
        | {"nodes.service": {"dist": "erlang", "shape": 2}, "orbit.persistence": [0.9, 0.8]}
    ),
    **{
        f"{policy} queue": fq.RetrialQueue(
            arrival_rate=2.5,
            service_rate=1,
            retrial_rate=2,
            policy=policy,
            servers=3,
            waiting_room=3,
            abandonment_rate=1,
            target_wait=0.2,
            persistence=0.7,
        )
        for policy in ("classical", "constant")
    },
    "tandem": fq.Tandem(
        arrival_rate=1, service_rates=[2, 1], servers=2, orbit={"rate": 1, "persistence": 0.5}
    ),
}


def random_failing(seed):
    """A network that the decomposition takes: pools, loops, and rates decades apart."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    size, nodes = int(random.choice([1, 1, 1, 2, 2, 3, 5])), []
    for _ in range(size):
        queues, servers = (
            int(random.choice([1, 1, 1, 2, 4])),
            round(between(0.6, 150) ** random.random()),
        )
        servers = max(servers if queues == 1 else min(servers, 3), 1)
        rates = [between(0.4, 3) / servers for _ in range(queues)]
        buffer = servers * queues + round(between(0.4, 40)) * (random.random() < 0.85)
        patience = between(0.02, 10) / servers * (random.random() < 0.7)
        nodes.append(
            fq.Node(buffer=buffer, service_rates=rates, servers=servers, abandonment_rate=patience)
        )
    routing = random.random((size, size)) * (random.random((size, size)) < 0.5) * (size > 1)
    routing = np.triu(routing, 1) if random.random() < 0.5 else routing
    routing *= random.uniform(0, 0.95, (size, 1)) / np.maximum(
        routing.sum(axis=1, keepdims=True), 1e-9
    )
    entry = random.dirichlet(np.full(size, 0.5))
    orbit = {"rate": between(0.003, 10) / np.max(nodes[0].servers)}
    orbit |= [
        {"persistence": random.uniform(0.1, 0.97)},
        {"max_retrials": int(random.integers(1, 6))},
        {"persistence": [1, 0.8, 0.4]},
        {"max_retrials": 5, "backoff": 2, "max_delay": 8 / orbit["rate"]},
        {"persistence": 0.999},
    ][random.integers(5)]
    visits = np.linalg.solve(np.eye(size) - routing.T, entry)
    capacity = [min(node.service_rates) * node.servers * len(node.service_rates) for node in nodes]
    load = between(0.1, 0.8 if orbit.get("persistence") == 0.999 else 2)
    return fq.Network(
        nodes=nodes,
        arrival_rate=load * float((capacity / np.maximum(visits, 1e-9)).min()),
        entry=entry,
        routing=routing,
        orbit=orbit if random.random() < 0.8 else None,
    ).with_values({"nodes.target_wait": 0.5})
