"""Models with a rare loss or blocking, each with its exact value."""

from functools import cache

import mpmath as mp
import numpy as np

import fastqn as fq


def single_server_loss(load, places, arrivals_during):
    """M/G/1/K, by the chain at departures. `arrivals_during(k)` is the chance of k in a service."""
    with mp.workdps(60):
        chances, weights = [arrivals_during(k) for k in range(places)], [mp.mpf(1)]
        for n in range(places - 1):
            into = chances[n] + mp.fsum(weights[j] * chances[n - j + 1] for j in range(1, n + 1))
            weights.append((weights[n] - into) / chances[0])
        return float(1 - 1 / (1 / mp.fsum(weights) + load))


def _queue(load, places, service, arrivals_during):
    node = fq.Node(buffer=places, service_rates=[1.0], service=service)
    model = fq.Network(nodes=[node], arrival_rate=load)
    return (
        model,
        "loss_probability",
        lambda: single_server_loss(mp.mpf(load), places, arrivals_during),
    )


def _poisson(mean):
    return lambda k: mp.exp(-mp.mpf(mean)) * mp.mpf(mean) ** k / mp.factorial(k)


def gamma_arrivals(load, shape):
    def chance(k):
        p = mp.mpf(shape) / (shape + mp.mpf(load))
        return mp.binomial(k + mp.mpf(shape) - 1, k) * p**shape * (1 - p) ** k

    return chance


def _pareto(load, shape):
    def chance(k):
        least = mp.mpf(load) * (1 - 1 / mp.mpf(shape))
        return shape * least**shape * mp.gammainc(k - shape, least) / mp.factorial(k)

    return chance


def _two_times(k):
    return (3 * _poisson(0.25)(k) + _poisson(1.25)(k)) / 4


def _exact(path, rate, *nodes, method="exact", **fields):
    model = fq.Network(nodes=list(nodes), **({"arrival_rate": rate} if rate else {}), **fields)
    return model, path, lambda: float(fq.solve(model, method)[path])


def _node(buffer, *rates, **fields):
    return fq.Node(buffer=buffer, service_rates=list(rates), **fields)


LOSS, LINE = "loss_probability", {"entry": [1, 0], "routing": [[0, 1], [0, 0]]}
HOT = {"split": [0.6, 0.25, 0.15]}
_CLASSES = [{"arrival_rate": 0.5, "split": [[0.9, 0.1]]}, {"arrival_rate": 0.3}]
MODELS = {
    "one queue": _exact(LOSS, 0.5, _node(19, 1.0)),
    "one queue, near its capacity": _exact(LOSS, 0.9, _node(150, 1.0)),
    "one queue, nearly idle": _exact(LOSS, 0.002, _node(4, 1.0)),
    "pool": _exact(LOSS, 50, _node(100, 1.0, servers=100)),
    "abandonment": _exact("nodes.0.blocking", 3, _node(24, 1.0, servers=2, abandonment_rate=0.5)),
    "line with feedback": _exact(
        LOSS, 0.4, _node(34, 1.0), _node(30, 0.9), entry=[1, 0], routing=[[0, 1], [0.1, 0]]
    ),
    "after a bottleneck": _exact("nodes.1.blocking", 1, _node(40, 1.4), _node(16, 3.0), **LINE),
    "after a full node": _exact("nodes.1.blocking", 3, _node(3, 1.0), _node(20, 2.5), **LINE),
    "retrials": _exact("nodes.0.blocking", 0.5, _node(25, 1.0), orbit={"rate": 2.0}),
    "after retrials": _exact(
        "nodes.1.blocking", 0.6, _node(2, 1.0), _node(14, 2.5), **LINE, orbit={"rate": 0.5}
    ),
    "shared buffer": _exact(LOSS, 1.0, _node(40, 1.0, 1.0, 1.0, **HOT)),
    "dynamic threshold": _exact(LOSS, 1.2, _node(42, 1.0, 1.0, 1.0, alpha=2.0)),
    "threshold beside a hot port": _exact(
        "queues.1.blocking", 1.8, _node(60, 1.0, 1.0, 1.0, **HOT, alpha=1.0)
    ),
    "limits": _exact(LOSS, 1.0, _node(50, 1.0, 1.0, 1.0, **HOT, queue_limits=[45, 17, 12])),
    "reservation beside a hot port": _exact(
        "queues.2.blocking", 2.0, _node(30, 1.0, 1.0, 1.0, **HOT, reserved=[0, 4, 14])
    ),
    "16 ports": _exact(
        LOSS, 8, _node(90, *np.ones(16), queue_limits=30, reserved=1), method="decomposition"
    ),
    "classes": _exact(LOSS, None, _node(36, 1.0, 0.5), classes=_CLASSES, method="decomposition"),
    "Erlang service": _queue(0.55, 28, {"dist": "erlang", "shape": 2}, gamma_arrivals(0.55, 2)),
    "deterministic service": _queue(0.7, 35, "deterministic", _poisson(0.7)),
    "variable service": _queue(
        0.4, 60, {"dist": "gamma", "shape": 0.25}, gamma_arrivals(0.4, 0.25)
    ),
    "two service times": _queue(
        0.5, 24, {"dist": "empirical", "samples": [0.5, 0.5, 0.5, 2.5]}, _two_times
    ),
    "Pareto service": _queue(0.4, 60, {"dist": "pareto", "shape": 4.5}, _pareto(0.4, 4.5)),
}


@cache
def true_value(name):
    return MODELS[name][2]()
