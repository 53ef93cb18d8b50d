"""Small random models of every kind, with any combination of features."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

import fastqn as fq
from fastqn._models.features import Feature

KINDS = fq.Network, fq.Tandem, fq.RetrialQueue, fq.FiniteSource
POLICIES = Feature.LOSSES, Feature.CLASSICAL_ORBIT, Feature.CONSTANT_ORBIT
# What a feature needs in order to have any effect.
NEEDS = {
    Feature.GENERAL_PATIENCE: {Feature.ABANDONMENT, Feature.WAITING_ROOM},
    Feature.ABANDONMENT: {Feature.WAITING_ROOM},
    Feature.CANCELLATION: {Feature.TIMEOUT},
    Feature.PERSISTENCE_LIST: {Feature.PERSISTENCE},
    Feature.QUEUE_LIMITS: {Feature.SHARED_BUFFER, Feature.WAITING_ROOM},
    Feature.RESERVATIONS: {Feature.SHARED_BUFFER, Feature.WAITING_ROOM},
    Feature.DYNAMIC_THRESHOLD: {Feature.SHARED_BUFFER, Feature.WAITING_ROOM},
}
_ERLANG = {"dist": "erlang", "shape": 2}
_SHAPES = _ERLANG, _ERLANG, "uniform", {"dist": "hyperexponential", "cv": 1.5}
# The shape of the delays before retrials matters little unless it is far from exponential.
_RETRIAL_SHAPES = _ERLANG, _ERLANG, "uniform", {"dist": "hyperexponential", "cv": 3}
# A schedule's changes are over by this time. A mean service time is about 1.
LAST_CHANGE = 3.0


class Draw(NamedTuple):
    """The recipe for a model. Its numbers depend on the seed alone, whatever its features.

    A kind of model that cannot have one of the features goes without it.
    """

    kind: type
    features: frozenset
    seed: int

    def __repr__(self):
        names = ", ".join(sorted(f"Feature.{feature.name}" for feature in self.features))
        return f"Draw(fq.{self.kind.__name__}, frozenset({{{names}}}), {self.seed})"

    @property
    def model(self):
        return _models(self)[0]

    @property
    def network(self):
        """The same system as a `Network`, written without the model's help."""
        return _models(self)[1]

    @property
    def is_roomy(self):
        """Whether it has large buffers, a light load and slow retrials, as approximations need."""
        return self.seed % 3 == 0

    def without(self, *features):
        return self._replace(features=self.features - {*features})

    def as_one_class(self):
        """The same system with one class, or None if its classes differ in more than rates."""
        if Feature.SEVERAL_CLASSES not in self.model._features:
            return self
        alike = self.seed % 4 == 0 and Feature.GENERAL_ARRIVALS not in self.features
        return self.without(Feature.SEVERAL_CLASSES) if alike else None

    def after_its_schedule(self):
        """The model as its schedule leaves it, which is as it was at the start."""
        return self.without(Feature.SCHEDULE)


def random_draw(random, kinds, features, wanted=()):
    """One policy, and some of the other features. Those `wanted` are among them if they can be."""
    ordered = [feature for feature in Feature if feature in features]
    policies = [each for each in ordered if each in POLICIES]
    policies = [each for each in policies if each in wanted] or policies
    share = random.choice([0.2, 0.5, 0.8])
    chosen = {each for each in ordered if random.random() < share or each in wanted} - {*POLICIES}
    chosen = chosen.union(*(NEEDS.get(feature, ()) for feature in chosen))
    chosen.add(policies[random.integers(len(policies))])
    possible = [kind for kind in KINDS if issubclass(kind, kinds)]
    if Feature.LOSSES in chosen and len(possible) > 1:
        possible.remove(fq.RetrialQueue)
    # A network can have every feature, so it is drawn the most.
    weights = np.array([5 if kind is fq.Network else 1 for kind in possible])
    kind = possible[random.choice(len(possible), p=weights / weights.sum())]
    return Draw(kind, frozenset(chosen), int(random.integers(10**6)))


def states_of_nodes(network):
    queues = ((node.buffer, len(node.service_rates)) for node in network.nodes)
    return math.prod(math.comb(buffer + count, count) for buffer, count in queues)


class _Numbers:
    """Random values by name, so that leaving out one feature changes no other."""

    def __init__(self, draw):
        self._draw = draw

    def _random(self, name):
        return np.random.default_rng([self._draw.seed, *name.encode()])

    def between(self, name, low, high, size=None):
        return np.round(self._random(name).uniform(low, high, size), 3).tolist()

    def one_of(self, name, *values):
        return values[self._random(name).integers(len(values))]

    def shares(self, name, size):
        weights = self._random(name).uniform(0.15, 1, size)
        return weights / weights.sum()

    def given(self, feature, **fields):
        """These fields, if the model has the feature."""
        return fields if feature in self._draw.features else {}

    def shape(self, feature, field, shapes=_SHAPES):
        return self.given(feature, **{field: self.one_of(field, *shapes)})


def _node(draw, pick, at):
    """The fields of a node. The first has every feature, and the others only some."""

    def has(feature):
        return feature in draw.features and (at == 0 or pick.one_of(f"{feature} {at}", True, False))

    queues = 2 if draw.kind is fq.Network and at == 0 and has(Feature.SHARED_BUFFER) else 1
    servers = pick.one_of(f"servers {at}", 2, 2, 3) if has(Feature.SEVERAL_SERVERS) else 1
    waits = Feature.WAITING_ROOM in draw.features and draw.kind is not fq.Tandem
    room = pick.one_of(f"room {at}", *((5, 7) if draw.is_roomy else (1, 2))) + queues - 1
    buffer = servers + room * waits
    fields = {
        "buffer": buffer,
        "servers": servers,
        "service_rates": pick.between(f"rates {at}", 0.7, 1.6, queues),
        **pick.shape(Feature.GENERAL_SERVICE, "service"),
    }
    if draw.kind is not fq.Tandem:
        fields |= pick.given(Feature.SERVICE_LEVEL, target_wait=pick.between("target", 0.2, 1))
    if waits and has(Feature.ABANDONMENT):
        fields["abandonment_rate"] = pick.between(f"abandonment {at}", 0.3, 1.2)
        fields |= pick.shape(Feature.GENERAL_PATIENCE, "patience")
    if queues > 1:
        fields["split"] = pick.shares("split", queues)
    if queues > 1 and waits:
        fields |= pick.given(Feature.QUEUE_LIMITS, queue_limits=[buffer // 2, buffer - 1])
        fields |= pick.given(Feature.RESERVATIONS, reserved=pick.one_of("kept", [1, 1], [0, 2]))
        fields |= pick.given(Feature.DYNAMIC_THRESHOLD, alpha=pick.one_of("alpha", 0.5, 1))
    return fields


def _retry_rules(draw, pick, rate):
    rules = pick.shape(Feature.GENERAL_RETRIALS, "retrial", _RETRIAL_SHAPES)
    rules |= pick.given(Feature.PERSISTENCE, persistence=pick.between("persistence", 0.4, 0.9))
    rules |= pick.given(
        Feature.PERSISTENCE_LIST, persistence=[1, *pick.between("list", 0.2, 0.8, 2)]
    )
    rules |= pick.given(Feature.RETRY_LIMIT, max_retrials=pick.one_of("retrials", 0, 1, 1, 2, 2))
    budget = {"tokens": pick.one_of("tokens", 2, 3), "refill": pick.one_of("refill", 0.125, 0.25)}
    rules |= pick.given(Feature.RETRY_BUDGET, budget=budget)
    if Feature.CLASSICAL_ORBIT in draw.features:
        growth = pick.between("backoff", 2, 3)
        rules |= pick.given(Feature.BACKOFF, backoff=growth, max_delay=6 / rate)
    return rules


def _routes(draw, pick, size, name=""):
    """Where customers enter, and how they are routed."""
    if draw.kind is fq.Tandem:
        return {"entry": np.eye(size)[0], "routing": np.eye(size, k=1)}
    rows = [pick.shares(f"row {name} {at}", size) for at in range(size)]
    onward = np.reshape(pick.between(f"onward {name}", 0.2, 0.6, size), (-1, 1))
    routed = Feature.ROUTING in draw.features and draw.kind is fq.Network
    return {"entry": pick.shares(f"entry {name}", size), "routing": onward * rows * routed}


def _rate_and_timeout(draw, pick, nodes):
    """A load and a timeout that keep the model stable, yet let blocking and every rule matter."""
    routes = _routes(draw, pick, len(nodes))
    visits = np.linalg.solve(np.eye(len(nodes)) - routes["routing"].T, routes["entry"])
    work = visits * [1 / np.mean(node["service_rates"]) / node["servers"] for node in nodes]
    leaves = {Feature.LOSSES, Feature.PERSISTENCE, Feature.RETRY_LIMIT} & draw.features
    loads = (0.1, 0.5) if draw.is_roomy else (0.7, 1.2) if leaves else (0.35, 0.55)
    # Clients who never give up would keep a storm going if full nodes made most attempts time out.
    when_full = work @ [node["buffer"] for node in nodes]
    patience = pick.between("timeout", *((0.6, 1) if leaves else (1.8, 2.2)))
    return pick.between("load", *loads) / work.sum(), patience * when_full


def _classes(draw, pick, nodes, shared, timeout):
    """Two classes in place of the network's own traffic."""
    rate, share = shared["arrival_rate"], pick.between("class share", 0.3, 0.7)
    first, second = ({**shared, "arrival_rate": rate * each} for each in (share, 1 - share))
    if draw.seed % 4:
        second |= _routes(draw, pick, len(nodes), "second")
        second["split"] = [pick.shares("own split", len(node["service_rates"])) for node in nodes]
        second |= pick.given(Feature.TIMEOUT, timeout=2 * timeout)
        if Feature.LOSSES not in draw.features:
            entry = pick.shares("own retrials", len(nodes))
            second |= pick.given(Feature.RETRIAL_ENTRY, retrial_entry=entry)
    return [first, second]


def _schedule(pick, before):
    """A rise in the load, then a change in the service, and at last the values `before` again."""
    (load, rate), *service = before.items()
    changed = {path: 0 if "servers" in path else np.multiply(old, 0.5) for path, old in service}
    steps = (1, {load: np.multiply(rate, 2.5)}), (2, changed), (LAST_CHANGE, before)
    return pick.given(Feature.SCHEDULE, schedule=[{"at": at, "set": each} for at, each in steps])


def _sources(draw, pick):
    entries = pick.one_of("entries", 1, 2, 3)
    rates = {
        name: pick.between(name, *bounds, entries)
        for name, bounds in [
            ("request_rates", (0.1, 0.6)),
            ("service_rates", (0.7, 2)),
            ("retrial_rates", (0.4, 2)),
        ]
    }
    before = {f"{name}.0": rates[name][0] for name in ("request_rates", "service_rates")}
    return fq.FiniteSource(
        **rates,
        counts=[[5], [2, 2], [2, 1, 1]][entries - 1],
        **pick.given(Feature.SEVERAL_SERVERS, servers=2),
        **_schedule(pick, before),
    )


def _size(draw, pick):
    if draw.kind is fq.Tandem:
        return pick.one_of("stages", 2, 2, 3) if Feature.ROUTING in draw.features else 1
    if draw.kind is fq.RetrialQueue:
        return 1
    size = pick.one_of("nodes", *((1, 2, 4) if draw.is_roomy else (1, 2, 2)))
    return max(size, 2) if Feature.RETRIAL_ENTRY in draw.features else size


@cache
def _models(draw):
    pick = _Numbers(draw)
    if draw.kind is fq.FiniteSource:
        return _sources(draw, pick), None
    nodes = [_node(draw, pick, at) for at in range(_size(draw, pick))]
    (rate, timeout), orbit = _rate_and_timeout(draw, pick, nodes), None
    if Feature.CLASSICAL_ORBIT in draw.features:
        slowly = 0.01 if draw.is_roomy else 1
        orbit = {"policy": "classical", "rate": slowly * pick.between("orbit", 0.5, 2)}
    elif Feature.CONSTANT_ORBIT in draw.features:
        orbit = {"policy": "constant", "rate": rate * pick.between("orbit", 5, 8)}
    rules = _retry_rules(draw, pick, orbit["rate"]) if orbit else {}
    if orbit and draw.kind is fq.Network:
        rules |= pick.given(Feature.RETRIAL_ENTRY, entry=pick.shares("retrials", len(nodes)))
    clients = pick.given(Feature.TIMEOUT, timeout=timeout)
    clients |= pick.given(Feature.CANCELLATION, cancel=True)
    gaps = {} if draw.kind is fq.Tandem else pick.shape(Feature.GENERAL_ARRIVALS, "interarrival")
    traffic = {"arrival_rate": rate, **_routes(draw, pick, len(nodes)), **gaps}
    if Feature.SEVERAL_CLASSES in draw.features and draw.kind is fq.Network:
        traffic = {"classes": _classes(draw, pick, nodes, traffic, timeout)}

    def schedule(servers):
        return _schedule(pick, {"arrival_rate": rate, servers: nodes[0]["servers"]})

    whole = {"orbit": orbit and orbit | rules, **clients}
    network = fq.Network(nodes=nodes, **traffic, **whole, **schedule("nodes.0.servers"))
    if draw.kind is fq.Tandem:
        return fq.Tandem(
            arrival_rate=rate,
            service_rates=[node["service_rates"][0] for node in nodes],
            servers=[node["servers"] for node in nodes],
            service=nodes[0].get("service"),
            **whole,
            **schedule("servers.0"),
        ), network
    if draw.kind is fq.RetrialQueue:
        own = dict(nodes[0])
        return fq.RetrialQueue(
            arrival_rate=rate,
            service_rate=own.pop("service_rates")[0],
            waiting_room=own.pop("buffer") - own["servers"],
            retrial_rate=orbit["rate"],
            policy=orbit["policy"],
            **own | rules | clients | gaps | schedule("servers"),
        ), network
    return network, network
