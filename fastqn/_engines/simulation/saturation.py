"""Simulates a saturated network, whose orbit never empties, to see if the orbit would drain."""

import math

import numpy as np
from scipy.special import stdtrit

from fastqn._engines.simulation.attempts import AttemptBatch, AttemptSimulator
from fastqn._engines.simulation.durations import sampler
from fastqn._engines.simulation.intervals import ratio
from fastqn._engines.simulation.run import Run
from fastqn._engines.simulation.simulator import Tally, network_time_scales, require_resolution
from fastqn._engines.simulation.stopping import Stop
from fastqn._errors import InputError
from fastqn._models.failures import NO_RETRIES
from fastqn._models.network import Network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._progress import Progress
from fastqn._results.estimate import Estimate
from fastqn.kernels.arrays import CLASSICAL, Floats
from fastqn.kernels.customers.saturation import EndlessOrbit, advance_saturated
from fastqn.kernels.customers.state import WHOLE_ORBIT

FIRST_CUSTOMERS = 16_000
# The error probability of one test of the drain rate's sign. It is small because a verdict may take
# tens of tests.
_RISK = 0.001
# With several classes, the mix in the orbit has to find its own equilibrium. The orbit is therefore
# finite, and is rescaled to _ORBIT_SIZE customers every _STEPS_PER_RESCALE steps.
_ORBIT_SIZE, _STEPS_PER_RESCALE = 2000, 500


class _SaturatedSimulator(AttemptSimulator):
    """Simulates the network as a loss network, with the orbit as one more source of arrivals."""

    def __init__(self, model: Network) -> None:
        super().__init__(model)
        traffic, classes = model._flat.traffic, self.tables.classes
        self.retries, self.shortest = NO_RETRIES, float(self.mean.min())
        self.entry = np.ones((1, classes))
        if model._flat.retries.policy == CLASSICAL:
            self.entry = np.vstack(
                [traffic.retrial_entry.reshape(classes, -1).T, self.entry]
            ).copy()
        else:
            self.step_rate += float(model._flat.retries.rate[0])
        self.depth = min(self.depth, 2048)

    def start(self, seed: np.random.SeedSequence) -> "_SaturatedBatch":
        return _SaturatedBatch(self, seed)


class _SaturatedBatch(AttemptBatch):
    """One replication. With a classical orbit, the nodes that retrials enter start full."""

    def __init__(self, simulator: _SaturatedSimulator, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator, seed)
        rates, flooded = simulator.network.traffic.arrival_rate, simulator.entry[:-1]
        if not flooded.size:
            delay = 1 / simulator.network.retries.rate[0]
            self.run.customers["due"][WHOLE_ORBIT] = delay * self._random.random()
            self.run = self.run._replace(events=self._event_list(self.run.customers))
        self.sent, self.events = np.zeros(1), 0
        orbit = rates / rates.sum() * (_ORBIT_SIZE if rates.size > 1 else 1e30)
        unfilled = np.array([len(flooded)])
        self._orbit_source = EndlessOrbit(orbit, self.sent, unfilled, simulator.entry)
        while unfilled[0]:
            self.advance(_STEPS_PER_RESCALE)
        self.reset()

    def advance(self, steps: int) -> None:
        simulator, orbit = self._simulator, self._orbit_source.orbit
        self.events += steps
        stride = _STEPS_PER_RESCALE if orbit.size > 1 else steps
        for done in range(0, steps, stride):
            left = min(stride, steps - done)
            while left := advance_saturated(self.run, self._orbit_source, left):
                self._supply()
            if orbit.size > 1:
                orbit[:] = _ORBIT_SIZE * self._mix() - self.run.streams["losses"]
        require_resolution(self.now, simulator.shortest)

    def _mix(self) -> Floats:
        """Each class's fraction of the orbit."""
        waiting = self._orbit_source.orbit + self.run.streams["losses"]
        return np.asarray(waiting / waiting.sum())

    def levels(self) -> Floats:
        return np.vstack([self._mix()[1:, None], super().levels()])

    def reset(self) -> None:
        self._orbit_source.orbit[:] += self.run.streams["losses"]
        self.sent[:] = 0.0
        super().reset()


def _refuse_lockstep(model: Network) -> None:
    """Refuse a model whose interarrival and retrial times are both discrete.

    The two streams can then lock in phase. The saturated simulation would give retrials an
    arbitrary phase of their own, which the real orbit may never reach.
    """
    if model._can_fall_in_step:
        raise InputError(
            "the times between arrivals and between retrials both take fixed values, so attempts "
            "can fall in step, and no method here finds the limit then; watch the orbit with trace"
        )


class Saturation:
    """A saturated run that can be extended, up to `most` customers, until it gives a verdict.

    `settled` says whether it reached a steady state. `beyond_capacity` says whether the arrival
    rate exceeds the rate of exits with every server busy, which proves overload.
    """

    def __init__(self, model: Network, seed: int, most: float, n_jobs: int = 1) -> None:
        _refuse_lockstep(model)
        scales, self._most = network_time_scales(model), most
        # The orbit's time scale is irrelevant to warm-up, since its size is not part of the state.
        # Retrials count as arrivals, so the arrival rate must be estimated as in a closed model.
        scales = scales._replace(orbit_rate=0.0, closed=True)
        stop = Stop(min(FIRST_CUSTOMERS, most), False, most, None, "")
        self._run = Run(scales, _SaturatedSimulator(model), stop, seed, n_jobs, Progress(False))
        self._batches = [batch for batch in self._run.batches if isinstance(batch, _SaturatedBatch)]
        nodes, exits = model._flat.nodes, model._flat.routing.exit.reshape(-1, len(model._names))
        output = np.add.reduceat(nodes.service_rate * nodes.servers, nodes.first_queue[:-1])
        self.beyond_capacity = model._total_rate > output @ exits.max(axis=0)
        self.settled = self._run.settle()
        self.warnings = self._run.warnings()

    @property
    def events(self) -> int:
        return sum(batch.events for batch in self._batches)

    @property
    def customers(self) -> int:
        return self._run.arrivals()

    @property
    def tally(self) -> Tally:
        return Tally(*self._run.tally())

    def drain_rate(self, risk: float = 0.05) -> Estimate[float]:
        """The rate of exits minus that of new arrivals, at the confidence level 1 − `risk`."""
        tally = self.tally
        sent, time = np.concatenate([batch.sent for batch in self._batches]), tally.time.sum()
        drained = sent + (tally.exits - tally.arrivals).sum(axis=0)
        mean, count = float(drained.sum() / time), drained.size
        spread = math.sqrt(count) * (drained - mean * tally.time).std(ddof=1)
        # Allow an error of one customer, so that a deterministic model's interval has some width.
        half = float(stdtrit(count - 1, 1 - risk / 2) * math.hypot(spread, 1.0) / time)
        return Estimate(mean, mean - half, mean + half)

    def decide(self, customers: float) -> bool | None:
        """Whether the orbit drains, or None if `customers` arrivals and retrials cannot tell.

        The run is doubled until the drain rate's interval excludes zero.
        """
        while self.settled:
            drain, seen = self.drain_rate(_RISK), self.customers
            if drain.low > 0 or drain.high < 0:
                return drain.low > 0
            if seen >= (most := min(customers, self._most)):
                break
            self._run.extend(min(2 * seen, most))
        return None

    def measure(self, customers: float) -> None:
        """Extend the run to this many arrivals and retrials, or to its limit."""
        self._run.extend(min(customers, self._most))


def simulate_renewed(model: RetrialQueue, seed: int, cycles: int) -> Estimate[float]:
    """Estimate the utilization of system Σ⁽¹⁾ of Avrachenkov et al. (2016).

    That is a single server at which the interarrival time starts afresh at each departure.
    """
    random, size = np.random.default_rng(seed), cycles // 16 + 1
    laws = model.service, model.interarrival, None
    rates = model.service_rate, model.arrival_rate, model.retrial_rate
    busy, idle = np.empty((2, 16))
    for part in range(16):
        # A cycle is one service, and then an idle period that ends at an arrival or a retrial.
        service, gap, delay = (
            sampler(law)(random, size) / rate for law, rate in zip(laws, rates, strict=True)
        )
        busy[part], idle[part] = service.sum(), np.minimum(gap, delay).sum()
    return ratio(busy, busy + idle, most=1.0)
