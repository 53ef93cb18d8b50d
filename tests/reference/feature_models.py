"""Tiny models of every kind that between them have every feature, for testing every engine."""

from functools import cache
from typing import NamedTuple

import numpy as np

import fastqn as fq
from fastqn._models.features import Feature
from tests.reference.phase_chain import PhaseChain
from tests.reference.sources import Reference

ERLANG = fq.Distribution(dist="erlang", shape=2)
RATE = 0.3
ORBITS = {
    Feature.LOSSES: None,
    Feature.CLASSICAL_ORBIT: fq.Orbit(rate=0.8),
    Feature.CONSTANT_ORBIT: fq.Orbit(rate=2.5, policy="constant"),
}
TWO_NODES = {"nodes.count": 2, "entry": np.array([0.8, 0.2])}
# For each feature, the values that add it to a plain network, tandem and retrial queue.
VALUES = {
    None: ({}, {}, {}),
    Feature.SEVERAL_SERVERS: (
        {"nodes.servers": 2, "nodes.buffer": 2, "arrival_rate": 2 * RATE},
        {"servers": [2, 1]},
        {"servers": 2, "arrival_rate": 2 * RATE},
    ),
    Feature.WAITING_ROOM: ({"nodes.buffer": 2}, None, {"waiting_room": 1}),
    Feature.SHARED_BUFFER: ({"nodes.service_rates": [1.0, 3.0]}, None, None),
    Feature.ROUTING: (TWO_NODES | {"routing": [[0, 0.3], [0.2, 0]]}, {}, None),
    Feature.RETRIAL_ENTRY: (TWO_NODES | {"orbit.entry": [0.1, 0.9]}, None, None),
    Feature.SEVERAL_CLASSES: (TWO_NODES | {"orbit.entry": [0.5, 0.5]}, None, None),
    Feature.GENERAL_ARRIVALS: ({"interarrival": ERLANG}, None, {"interarrival": ERLANG}),
    Feature.GENERAL_SERVICE: (
        {"nodes.service": ERLANG, "nodes.buffer": 2},
        {"service": ERLANG},
        {"service": ERLANG},
    ),
    Feature.GENERAL_RETRIALS: (
        {"orbit.retrial": ERLANG},
        {"orbit.retrial": ERLANG},
        {"retrial": ERLANG},
    ),
}


class Sample(NamedTuple):
    """`plain` is the same system as a single-class network, written without the model's help."""

    model: object
    plain: object


def _network(orbit, feature, values):
    node = fq.Node(buffer=1, service_rates=[1.0])
    if orbit is None and feature is Feature.SEVERAL_CLASSES:
        values = TWO_NODES
    plain = fq.Network(nodes=[node], arrival_rate=RATE, orbit=orbit).with_values(values)
    if feature is not Feature.SEVERAL_CLASSES:
        return Sample(plain, plain)
    # These classes differ only in where they first enter, so together they are one class.
    classes = [
        fq.CustomerClass(arrival_rate=RATE * share, entry=entry)
        for share, entry in zip(plain.entry, np.eye(2), strict=True)
    ]
    return Sample(fq.Network(nodes=plain.nodes, classes=classes, orbit=plain.orbit), plain)


def _tandem(orbit, _, values):
    model = fq.Tandem(arrival_rate=RATE, service_rates=[2.0, 3.0], orbit=orbit).with_values(values)
    nodes = [
        fq.Node(buffer=count, servers=count, service_rates=[rate], service=model.service)
        for count, rate in zip(model.servers.tolist(), model.service_rates, strict=True)
    ]
    line = {"entry": [1, 0], "routing": [[0, 1], [0, 0]], "orbit": model.orbit}
    return Sample(model, fq.Network(nodes=nodes, arrival_rate=RATE, **line))


def _queue(orbit, _, values):
    rates = {"arrival_rate": RATE, "service_rate": 1.0, "retrial_rate": orbit.rate}
    model = fq.RetrialQueue(**rates, policy=orbit.policy).with_values(values)
    places = {"buffer": model.servers + model.waiting_room, "servers": model.servers}
    plain = fq.Network(
        nodes=[fq.Node(**places, service_rates=[1.0], service=model.service)],
        arrival_rate=model.arrival_rate,
        interarrival=model.interarrival,
        orbit=fq.Orbit(rate=orbit.rate, policy=orbit.policy, retrial=model.retrial),
    )
    return Sample(model, plain)


def _samples():
    for policy, orbit in ORBITS.items():
        for feature, by_kind in VALUES.items():
            for build, values in zip((_network, _tandem, _queue), by_kind, strict=True):
                of_orbit = feature in (Feature.RETRIAL_ENTRY, Feature.GENERAL_RETRIALS)
                if values is not None and (orbit or not (of_orbit or build is _queue)):
                    name = f"{build.__name__[1:]} {policy.name} {feature and feature.name}"
                    yield name, build(orbit, feature, values)
    pool = fq.Node(buffer=2, servers=2, service_rates=[1.0], service=ERLANG)
    yield "Erlang's pool", Sample(*[fq.Network(nodes=[pool], arrival_rate=1.0)] * 2)
    rates = {"request_rates": [0.2, 0.4], "service_rates": [1, 2], "retrial_rates": [0.5, 1]}
    for servers in (1, 2):
        yield (
            f"sources {servers}",
            Sample(fq.FiniteSource(**rates, counts=2, servers=servers), None),
        )


SAMPLES = dict(_samples())


@cache
def true_measures(name):
    model, plain = SAMPLES[name]
    if plain is None:
        found = Reference(model).measures
        return {path: found[path] for path in ("sojourn_time", "retrials_per_customer")}
    return PhaseChain(plain).measures()


def true_margin(name, arrival_rate):
    """The output under an endless orbit over the arrival rate, less 1. It is 0 at the limit."""
    plain = SAMPLES[name].plain.with_values({"arrival_rate": arrival_rate})
    return PhaseChain(plain, endless=True).throughput / arrival_rate - 1
