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
from fastqn._models.failures import NO_RETRIES, can_lose
from fastqn._models.network import Network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._progress import Progress
from fastqn._results.estimate import Estimate
from fastqn.kernels.arrays import CLASSICAL, ENDLESS, Floats
from fastqn.kernels.customers.saturation import JOINED, SENT, EndlessOrbit, advance_saturated
from fastqn.kernels.customers.state import NOBODY, WHOLE_ORBIT

FIRST_CUSTOMERS = 16_000
# The error probability of one test of the drain rate's sign. It is small because a verdict may take
# tens of tests.
_RISK = 0.001
# With several classes, the mix in the orbit has to find its own equilibrium. The orbit is therefore
# finite, and is rescaled to _ORBIT_SIZE customers every _STEPS_PER_RESCALE steps.
_ORBIT_SIZE, _STEPS_PER_RESCALE = 2000, 500
# The size of the sample from which a retrial takes its customer's number of earlier ones.
_SAMPLED_CUSTOMERS = 128


class _SaturatedSimulator(AttemptSimulator):
    """Simulates the network as a loss network, with the orbit as one more source of arrivals."""

    def __init__(self, model: Network) -> None:
        super().__init__(model, steady=False)
        self.policy = policy = model._flat.retries
        self.retries, self.shortest = NO_RETRIES._replace(budget=policy.budget), self.mean.min()
        self.entry = np.zeros((0, self.tables.classes))
        if policy.policy == CLASSICAL:
            self.entry = model._flat.traffic.retrial_entry.reshape(self.tables.classes, -1).T.copy()
            # In a flood, a customer's first retrials all fail before one of them can succeed.
            self.policy = policy._replace(persistence=np.array([policy.persistence.prod(), 1.0]))
        else:
            self.step_rate += float(policy.rate[0])
        # A budget that can refill faster than it is spent stops mattering as soon as it has begun.
        self.depth, self.tokens = min(self.depth, 2048), 0.0 if self.tokens < math.inf else math.inf

    def start(self, seed: np.random.SeedSequence) -> "_SaturatedBatch":
        return _SaturatedBatch(self, seed)


class _SaturatedBatch(AttemptBatch):
    """One replication. With a classical orbit, the nodes that retrials enter start full."""

    def __init__(self, simulator: _SaturatedSimulator, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator, seed)
        network, self.events = simulator.network, 0
        if not simulator.entry.size:
            delay = 1 / network.retries.rate[0]
            self.run.customers["due"][WHOLE_ORBIT] = delay * self._random.random()
            self.run = self.run._replace(events=self._event_list(self.run.customers))
        rates = network.traffic.arrival_rate
        self.source = EndlessOrbit(
            retries=simulator.policy,
            orbit=rates / rates.sum() * (_ORBIT_SIZE if rates.size > 1 else 1e30),
            made=np.zeros((rates.size, _SAMPLED_CUSTOMERS), np.int64),
            counts=np.zeros(2),
            filling=np.array([NOBODY, len(simulator.entry)]),
            entry=simulator.entry,
            first_queue=network.nodes.first_queue,
            split=network.traffic.split,
        )
        self.advance(1)
        self.reset()

    def advance(self, steps: int) -> None:
        orbit, self.events = self.source.orbit, self.events + steps
        stride = _STEPS_PER_RESCALE if orbit.size > 1 else steps
        for done in range(0, steps, stride):
            left = min(stride, steps - done)
            while left := advance_saturated(self.run, self.source, left):
                self._supply()
            if orbit.size > 1:
                orbit *= _ORBIT_SIZE / orbit.sum()
        require_resolution(self.now, self._simulator.shortest)

    def levels(self) -> Floats:
        mix = self.source.orbit[1:] / self.source.orbit.sum()
        return np.vstack([mix[:, None], super().levels()])

    def details(self) -> Floats:
        """The budget is left out, and the retrials made count only while they change the policy."""
        policy = self.source.retries
        limited = policy.max_retrials[0] < ENDLESS
        made = self.source.made.clip(
            max=policy.max_retrials[0] if limited else policy.persistence.size - 1
        )
        numbers = self.run.queues["number"][self._simulator.shared]
        return np.concatenate([numbers, made.mean(axis=1) * (policy.policy != CLASSICAL)])[:, None]

    def reset(self) -> None:
        self.source.counts[:] = 0.0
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
        persists = not can_lose(model._flat.retries)
        self.beyond_capacity = persists and model._total_rate > output @ exits.max(axis=0)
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
        """The rate of departures less that of new arrivals, at the confidence level 1 − `risk`."""
        tally = self.tally
        counts, time = np.array([batch.source.counts for batch in self._batches]), tally.time.sum()
        left = (tally.exits + tally.losses).sum(axis=0) - counts[:, JOINED]
        drained = left - (tally.arrivals.sum(axis=0) - counts[:, SENT])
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
