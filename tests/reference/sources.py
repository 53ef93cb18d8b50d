"""The chain of a finite-source retrial queue, state by state."""

import itertools

import numpy as np
from mpmath import mp
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import bicgstab


def states_of(counts, servers):
    pairs = [[(b, o) for b in range(n + 1) for o in range(n + 1 - b)] for n in counts]
    every = (tuple(zip(*choice, strict=True)) for choice in itertools.product(*pairs))
    return [(b, o) for b, o in every if sum(b) <= servers and sum(o) <= sum(counts) - servers]


def rates_between(model, counts):
    """The states, and the rates from each to each."""
    states = states_of(counts, model.servers)
    index, rates = {state: at for at, state in enumerate(states)}, np.zeros((len(states),) * 2)
    for at, state in enumerate(states):
        busy, orbit = np.array(state)
        full = busy.sum() == model.servers
        for kind, one in enumerate(np.eye(len(counts), dtype=int)):
            requests = model.request_rates[kind] * (counts[kind] - busy[kind] - orbit[kind])
            for rate, after in [
                (requests, (busy, orbit + one) if full else (busy + one, orbit)),
                (model.retrial_rates[kind] * orbit[kind] * (not full), (busy + one, orbit - one)),
                (model.service_rates[kind] * busy[kind], (busy - one, orbit)),
            ]:
                if rate:
                    rates[at, index[tuple(map(tuple, after))]] += rate
    return states, rates


def stationary(rates):
    """Grassmann, Taksar and Heyman's elimination, which keeps every digit."""
    rates = rates.copy()
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    chances = np.ones(len(rates))
    for state in range(1, len(rates)):
        chances[state] = chances[:state] @ rates[:state, state]
    return chances / chances.sum()


class Reference:
    def __init__(self, model):
        self.model, counts = model, model.counts
        states, rates = rates_between(model, counts)
        self.chances = dict(zip(states, chances := stationary(rates), strict=True))
        busy, orbit = np.array(states).swapaxes(0, 1)
        free, full = counts - busy - orbit, busy.sum(axis=1) == model.servers
        self.throughput = throughput = model.request_rates * (chances @ free) / counts
        blocked = model.request_rates * ((chances * full) @ free) / counts
        self.measures = {
            "sources.utilization": chances @ busy / counts,
            "sources.throughput": throughput,
            "sources.response_time": chances @ (busy + orbit) / counts / throughput,
            "sources.waiting_time": chances @ orbit / counts / throughput,
            "sources.blocking": blocked / throughput,
            "sources.blocking_share": blocked / (counts @ throughput),
            "sources.mean_number": chances @ (busy + orbit) / counts,
            "sources.orbit_size": chances @ orbit / counts,
            "utilization": (chances @ busy).sum() / model.servers,
            "throughput": counts @ throughput,
            "blocking": counts @ blocked / (counts @ throughput),
            "orbit_size": (chances @ orbit).sum(),
            "mean_number": (chances @ (busy + orbit)).sum(),
            "sojourn_time": (chances @ (busy + orbit)).sum() / (counts @ throughput),
            "waiting_time": (chances @ orbit).sum() / (counts @ throughput),
            "retrials_per_customer": chances @ orbit @ model.retrial_rates / (counts @ throughput),
        }

    def wait(self, kind):
        """The wait as a phase-type distribution: its starting chances and its generator."""
        model, counts = self.model, self.model.counts
        states, rates = rates_between(model, counts - (np.arange(counts.size) == kind))
        full = np.array([sum(busy) == model.servers for busy, _ in states])
        free = np.array([1 - (busy[kind] + orbit[kind]) / counts[kind] for busy, orbit in states])
        start = np.array([self.chances[state] for state in states]) * full * free
        generator = rates - np.diag(rates.sum(axis=1) + model.retrial_rates[kind] * ~full)
        return start * model.request_rates[kind] / self.throughput[kind], generator

    def variance(self, kind):
        start, generator = self.wait(kind)
        remaining = np.linalg.solve(-generator, np.ones(start.size))
        return 2 * start @ np.linalg.solve(-generator, remaining) - (start @ remaining) ** 2

    def cdf(self, kind, time):
        start, generator = self.wait(kind)
        return 1 - (start @ expm(time * generator)).sum()

    def precise_cdf(self, kind, time):
        """`cdf` in 60 digits, for rates so far apart that a rounded diagonal would lose it."""
        start, generator = self.wait(kind)
        states = states_of(
            self.model.counts - np.eye(self.model.counts.size, dtype=int)[kind], self.model.servers
        )
        with mp.workdps(60):
            rates = mp.matrix(generator - np.diag(generator.diagonal()))
            for at, (busy, _) in enumerate(states):
                served = self.model.retrial_rates[kind] * (sum(busy) < self.model.servers)
                rates[at, at] = -mp.fsum(rates[at, :]) - served
            return float(1 - mp.fsum(mp.matrix(start).T * mp.expm(time * rates)))


def one_server_utilization(model):
    """For one server and groups of one source, from a sparse chain too large for `Reference`.

    A state's number holds the source in service, counted from 1, above a bit for each in orbit.
    """
    size = model.counts.size
    every = np.arange((size + 1) << size)
    serving, orbit = np.divmod(every, 1 << size)
    possible = (orbit & ((1 << serving) >> 1)) == 0
    serving, orbit, position = serving[possible], orbit[possible], np.cumsum(possible) - 1
    moves = []
    for source in range(size):
        bit, idle, own = 1 << source, serving == 0, serving == source + 1
        waits = (orbit & bit) > 0
        for allowed, then_serving, then_orbit, rates in [
            (idle & ~waits, source + 1, orbit, model.request_rates),
            (~idle & ~waits & ~own, serving, orbit | bit, model.request_rates),
            (idle & waits, source + 1, orbit & ~bit, model.retrial_rates),
            (own, 0, orbit, model.service_rates),
        ]:
            targets = position[((then_serving << size) + then_orbit)[allowed]]
            moves.append((np.flatnonzero(allowed), targets, np.full(targets.size, rates[source])))
    origins, targets, rates = map(np.concatenate, zip(*moves, strict=True))
    leaving = np.bincount(origins, rates)
    jumps = sparse.csr_array((rates / leaving[origins], (targets, origins)))
    # The visits to each other state between two to the empty one.
    others = sparse.eye_array(leaving.size - 1) - jumps[1:, 1:]
    first = jumps[1:, [0]].toarray().ravel()
    visits, failed = bicgstab(others, first, np.full(first.size, 1e-6), rtol=1e-13)
    assert not failed
    chances = np.append(1.0, visits) / leaving
    return chances[serving > 0].sum() / chances.sum()
