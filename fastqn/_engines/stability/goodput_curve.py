"""Where a network with failures collapses, from its simulated goodput at each rate of attempts.

Slow retrials reach the network as a Poisson stream. So the network alone, with no orbit, is
simulated at a range of attempt rates. The chance of failure at each says how many attempts a
customer makes, and so which arrival rate would sustain that state. Where that rate falls as the
attempts rise, one load has two steady states: a healthy one, and a retry storm.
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
from fastqn._models.network import Network
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import CONSTANT, LOST, Floats, Routing, owners
from fastqn.kernels.by_attempts.retry_sums import Attempt, retry_sums
from fastqn.kernels.linear_algebra.flow_balance import new_flow_solver

# Attempt rates, relative to the one that just fills the busiest queue.
_SCAN = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0, 1.15, 1.35, 1.6, 2, 2.7, 4, 6, 10, 30)
_FLOOD, _REFINEMENTS = 300, 3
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
        events: The number simulated.
    """

    limit: float
    recovery_rate: float
    tipping_rate: float
    events: int


def _capacity(model: Network) -> float:
    """The arrival rate at which the busiest queue would be just full if no attempt failed."""
    flat, size = model._flat, len(model._names)
    routing, traffic, solver = flat.routing, flat.traffic, new_flow_solver(size)
    node, offered = owners(flat.nodes.first_queue), np.zeros(flat.nodes.servers.size)
    for kind, split in enumerate(traffic.split.reshape(-1, offered.size)):
        rows = slice(kind * size, (kind + 1) * size)
        own = Routing(routing.start[rows.start : rows.stop + 1], *routing[1:3], routing.exit[rows])
        visits = balanced(own, np.ones(size), solver, traffic.entry[rows].copy())
        offered += traffic.arrival_rate[kind] * visits[node] * split
    servers = np.maximum(usable_servers(flat), 1)
    return model._total_rate / float((offered / (servers * flat.nodes.service_rate)).max())


class _Curve:
    """The points simulated so far: for each attempt rate, the goodput and the arrival rate."""

    def __init__(self, model: Network, seed: int, events: int) -> None:
        self._model, self._seed, self._network = model, seed, model._flat
        self._events = max(events, 100 * int(model._flat.nodes.buffer.sum()))
        self._mix = self._network.traffic.arrival_rate / model._total_rate
        self.capacity, self.events = _capacity(model), 0
        self.points: dict[float, tuple[float, float]] = {}
        self._attempts = {0.0: np.ones(self._mix.size)}

    def _open_network(self, rate: float, attempts: Floats) -> Network:
        """The network with no orbit, if a customer of each class makes this many attempts."""
        model, traffic = self._model, self._network.traffic
        fresh, retried = (each.reshape(attempts.size, -1) for each in traffic[1:3])
        entries = (fresh + (attempts[:, None] - 1) * retried) / attempts[:, None]
        rates = rate * self._mix * attempts / (self._mix @ attempts)
        changed: list[dict[str, Any]] = [
            {"arrival_rate": max(own, 1e-12 * rate), "entry": entry, "interarrival": None}
            for own, entry in zip(rates.tolist(), entries, strict=True)
        ]
        if not model.classes:
            return replace(model, orbit=None, **changed[0])
        kinds = zip(model.classes, changed, strict=True)
        classes: list[CustomerClass] = [replace(k, retrial_entry=None, **own) for k, own in kinds]
        return replace(model, orbit=None, classes=classes)

    def _successes(self, rate: float, attempts: Floats, events: int) -> Floats:
        """Each class's chance of success. Every point uses the same random numbers."""
        simulator = AttemptSimulator(self._open_network(rate, attempts))
        batch = simulator.start(np.random.SeedSequence(self._seed))
        events = int(events * max(rate / self.capacity / 10, 1))
        for steps in events // 4, events:
            batch.reset()
            for done in range(0, steps, simulator.burst):
                batch.advance(min(simulator.burst, steps - done))
            self.events += steps
        tally = batch.tally()
        return np.asarray((tally.exits[:, 0] + 1e-6) / (tally.exits + tally.losses + 1e-6)[:, 0])

    def add(self, rate: float) -> None:
        retries, traffic = self._network.retries, self._network.traffic
        attempts = self._attempts[max(known for known in self._attempts if known <= rate)]
        # Where the mix of attempts depends on their numbers, short runs settle those first.
        mixed = attempts.size > 1 or not np.array_equal(traffic.entry, traffic.retrial_entry)
        for events in [self._events // 4] * 2 * mixed + [self._events]:
            successes = self._successes(rate, attempts, events)
            goodput = rate * float(self._mix * attempts @ successes / (self._mix @ attempts))
            each = (Attempt(own, 1 - own, 0.0, 0.0) for own in successes.tolist())
            attempts = 1 + np.array([retry_sums(retries, own, own, 0.0).retrials for own in each])
        arrivals = rate / float(self._mix @ attempts)
        if retries.budget[0] < math.inf:
            # In the long run only the refills pay for retrials.
            arrivals = max(arrivals, rate - retries.budget[1] * goodput * (retries.budget[0] >= 1))
        self._attempts[rate], self.points[rate] = attempts, (goodput, arrivals)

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
    for share in (*_SCAN, *[_FLOOD] * (not bounded)):
        curve.add(share * curve.capacity)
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
    return Regimes(limit, recovery, tipping, curve.events)


_KNOWN: dict[str, Regimes] = {}


def regimes(model: Network, seed: int, events: int) -> Regimes:
    """Simulate about this many events at each of some thirty points.

    The curve does not depend on the arrival rate, so the last few are kept for sweeps over that.
    """
    if model._flat.retries.policy == LOST:
        return Regimes(math.inf, math.inf, math.inf, 0)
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
