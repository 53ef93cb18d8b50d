"""Where a network with failures collapses, from its simulated goodput at each rate of attempts.

Slow retrials reach the network as a Poisson stream. So the network alone, with no orbit, is
simulated at a range of attempt rates, with each class's retrials as a class of their own. The
chances of failure say how many attempts a customer makes, and so which arrival rate would sustain
that state. Where that rate falls as the attempts rise, one load has two steady states: a healthy
one, and a retry storm.
"""

import json
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastqn._engines.decomposition.adjoint import balanced
from fastqn._engines.simulation.attempts import AttemptSimulator
from fastqn._model_files.saving import model_table
from fastqn._models.classes import CustomerClass
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.features import Feature
from fastqn._models.network import PER_CLASS, Network
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import CONSTANT, Floats, Routing, owners
from fastqn.kernels.by_attempts.retry_sums import Attempt, retry_sums
from fastqn.kernels.linear_algebra.flow_balance import new_flow_solver

# Attempt rates, relative to the one that just fills the busiest queue.
_SCAN = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0, 1.15, 1.35, 1.6, 2, 2.7, 4, 6, 10, 30)
_FLOOD, _REFINEMENTS = 300, 3
# The mix of attempts is adjusted at most this often, until it changes by less than this share.
_MOST_ADJUSTMENTS, _SETTLED = 8, 0.02
# Smaller falls of the arrival rate, and of the goodput, may be noise.
_DIP, _COLLAPSE = 0.03, 0.05


class Regimes(NamedTuple):
    """What the curve shows.

    Attributes:
        limit: The arrival rate above which a large orbit grows; infinite if customers give up.
        recovery_rate: The least arrival rate that sustains a state beyond the peak of the goodput.
            It is at most `limit`, and equals it if the goodput never falls.
        tipping_rate: Above this no healthy state exists. It exceeds `recovery_rate` only if some
            loads have two states.
        peak_goodput: The highest goodput at any point.
        events: The number simulated.
    """

    limit: float
    recovery_rate: float
    tipping_rate: float
    peak_goodput: float
    events: int


def busiest_load(model: Network) -> float:
    """The busiest queue's flow over its capacity, if no attempt failed."""
    flat, size = model._flat, len(model._names)
    routing, traffic, solver = flat.routing, flat.traffic, new_flow_solver(size)
    node, offered = owners(flat.nodes.first_queue), np.zeros(flat.nodes.servers.size)
    for kind, split in enumerate(traffic.split.reshape(-1, offered.size)):
        rows = slice(kind * size, (kind + 1) * size)
        own = Routing(routing.start[rows.start : rows.stop + 1], *routing[1:3], routing.exit[rows])
        visits = balanced(own, np.ones(size), solver, traffic.entry[rows].copy())
        offered += traffic.arrival_rate[kind] * visits[node] * split
    servers = np.maximum(usable_servers(flat), 1)
    return float((offered / (servers * flat.nodes.service_rate)).max())


class _Curve:
    """The points simulated so far: for each attempt rate, the goodput and the arrival rate."""

    def __init__(self, model: Network, seed: int, events: int) -> None:
        self._model, self._seed, self._network = model, seed, model._flat
        self._events = max(events, 100 * int(model._flat.nodes.buffer.sum()))
        self._mix = self._network.traffic.arrival_rate / model._total_rate
        self.capacity, self.events = model._total_rate / busiest_load(model), 0
        self.points: dict[float, tuple[float, float]] = {}
        self._retrials, traffic = {0.0: np.zeros(self._mix.size)}, self._network.traffic
        # Retrials need classes of their own only if they can fare differently from first attempts.
        self._apart = bool(self._network.retries.persistence[0]) and (
            Feature.GENERAL_ARRIVALS in model._features
            or not np.array_equal(traffic.entry, traffic.retrial_entry)
        )

    def _open_network(self, rate: float, retrials: Floats) -> Network:
        """The network with no orbit, if a customer of each class makes this many retrials."""
        model, arrivals = self._model, rate * self._mix / (1 + self._mix @ retrials)
        kinds = model.classes or [CustomerClass(**{key: getattr(model, key) for key in PER_CLASS})]

        def stream(kind: CustomerClass, own: float, **changes: Any) -> CustomerClass:
            own = max(own, 1e-12 * rate)
            return replace(kind, arrival_rate=own, name=None, retrial_entry=None, **changes)

        classes = list(map(stream, kinds, arrivals * (1 if self._apart else 1 + retrials)))
        if self._apart:
            entries = self._network.traffic.retrial_entry.reshape(len(kinds), -1)
            later = zip(kinds, arrivals * retrials, entries, strict=True)
            classes += [stream(kind, own, entry=at, interarrival=None) for kind, own, at in later]
        cleared: dict[str, Any] = dict.fromkeys(PER_CLASS)
        return replace(model, orbit=None, classes=classes, **cleared)

    def _successes(self, rate: float, retrials: Floats, events: int) -> Floats:
        """The chances of success of first attempts and of retrials, by class.

        Every point uses the same random numbers.
        """
        simulator = AttemptSimulator(self._open_network(rate, retrials))
        batch = simulator.start(np.random.SeedSequence(self._seed))
        events = int(events * max(rate / self.capacity / 10, 1))
        for steps in events // 4, events:
            batch.reset()
            for done in range(0, steps, simulator.burst):
                batch.advance(min(simulator.burst, steps - done))
            self.events += steps
        tally = batch.tally()
        found = (tally.exits + 1e-6) / (tally.exits + tally.losses + 1e-6)
        return np.asarray(found.reshape(-1, retrials.size)[[0, -1]])

    def add(self, rate: float) -> None:
        retries, mix = self._network.retries, self._mix
        retrials = self._retrials[max(known for known in self._retrials if known <= rate)]
        # Where the mix of attempts depends on their numbers, short runs settle those first.
        short_runs = _MOST_ADJUSTMENTS * (self._apart or mix.size > 1)
        while True:
            events, before = self._events // (4 if short_runs else 1), retrials
            first, later = self._successes(rate, retrials, events)
            goodput = rate * float(mix @ (first + retrials * later) / (1 + mix @ retrials))
            pairs = (
                [Attempt(own, 1 - own, 0.0, 0.0) for own in each]
                for each in zip(first, later, strict=True)
            )
            retrials = np.array(
                [retry_sums(retries, one, rest, 0.0).retrials for one, rest in pairs]
            )
            if retries.budget[0] < math.inf:
                # In the long run only the refills pay for retrials.
                paid = retries.budget[1] * goodput * (retries.budget[0] >= 1)
                most = paid / max(rate - paid, 1e-300)
                retrials *= min(most / max(mix @ retrials, 1e-300), 1.0)
            if not short_runs:
                break
            settled = np.allclose(1 + retrials, 1 + before, rtol=_SETTLED)
            short_runs = 0 if settled else short_runs - 1
        self._retrials[rate] = retrials
        self.points[rate] = goodput, rate / float(1 + mix @ retrials)

    def table(self) -> tuple[Floats, Floats, Floats]:
        """The attempt rates, goodputs and arrival rates, up to a constant-rate orbit's limit."""
        rows = np.array([(rate, *self.points[rate]) for rate in sorted(self.points)])
        spare = self._network.retries.rate[0] - (rows[:, 0] - rows[:, 2])
        if self._network.retries.policy == CONSTANT and (spare < 0).any():
            rows = np.vstack([np.zeros(3), rows])
            spare = np.append(self._network.retries.rate, spare)
            end = int(np.argmax(spare < 0))
            share = spare[end - 1] / (spare[end - 1] - spare[end])
            rows = np.vstack([rows[1:end], (1 - share) * rows[end - 1] + share * rows[end]])
        return rows[:, 0], rows[:, 1], rows[:, 2]


def _turning_points(goodput: Floats, arrivals: Floats) -> tuple[int, int] | None:
    """The positions of the tipping rate and of the recovery rate, if the goodput collapses."""
    dipped = arrivals < (1 - _DIP) * np.maximum.accumulate(arrivals)
    if dipped.any():
        lowest = int(np.argmin(np.where(dipped, arrivals, np.inf)))
        return int(arrivals[:lowest].argmax()), lowest
    if goodput[-1] > (1 - _COLLAPSE) * goodput.max():
        return None
    lowest = int(goodput.argmax() + arrivals[goodput.argmax() :].argmin())
    return lowest, lowest


def _simulated(model: Network, seed: int, events: int) -> Regimes:
    curve, bounded = _Curve(model, seed, events), orbit_is_bounded(model._flat.retries)
    for share in _SCAN:
        curve.add(share * curve.capacity)
    if model._flat.retries.budget[0] < math.inf:
        # The refills may never pay for enough retrials to keep a constant-rate orbit busy.
        bounded = curve.table()[0][-1] == max(curve.points)
    elif not bounded:
        curve.add(_FLOOD * curve.capacity)
    if model._flat.retries.policy == CONSTANT and not bounded:
        # With few customers who persist, it takes a high load to keep this orbit busy.
        while curve.table()[0][-1] == (top := max(curve.points)) and top < 1e4 * curve.capacity:
            curve.add(4 * top)
    for _ in range(_REFINEMENTS):
        rates, goodput, arrivals = curve.table()
        known = np.array(sorted(curve.points))
        turning = set(_turning_points(goodput, arrivals) or ())
        wanted = [rates[-1]] if rates[-1] < known[-1] else []
        for at in turning - {len(rates) - 1}:
            wanted += np.sqrt(known[at] * known[[max(at - 1, 0), at + 1]]).tolist()
        for rate in sorted(set(wanted) - set(curve.points)):
            curve.add(float(rate))
    _, goodput, arrivals = curve.table()
    limit, ends = math.inf if bounded else float(arrivals[-1]), _turning_points(goodput, arrivals)
    tipping, recovery = (limit, limit) if ends is None else arrivals[list(ends)].tolist()
    # No run is long enough to tell rates as low as this from 0.
    limit, recovery = (
        rate * (rate > 1e-6 * curve.capacity) for rate in (limit, min(recovery, limit))
    )
    return Regimes(limit, recovery, tipping, float(goodput.max()), curve.events)


_KNOWN: dict[str, Regimes] = {}


def regimes(model: Network, seed: int, events: int) -> Regimes:
    """Simulate about this many events at each of some thirty points.

    The curve does not depend on the arrival rate, so the last few are kept for sweeps over that.
    """
    unit = model.with_values({"arrival_rate": 1.0})
    if len(model._names) > 100 or any(
        not hasattr(law, "_table") for law in model._general_times().values()
    ):
        return _simulated(unit, seed, events)
    if (key := json.dumps([model_table(unit), seed, events])) not in _KNOWN:
        if len(_KNOWN) >= 64:
            _KNOWN.clear()
        _KNOWN[key] = _simulated(unit, seed, events)
    return _KNOWN[key]
