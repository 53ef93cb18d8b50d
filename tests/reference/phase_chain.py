"""The true chain of a tiny single-class network whose times are exponential or Erlang.

A state is the phase of the next arrival, each queue's customers in order as the phases that they
have completed, and the same for the orbit. States are found by following every move from the empty
network.
"""

import numpy as np

from tests.reference.chain import stationary
from tests.reference.networks import written_out

# An endless classical orbit refills a free place at once. This rate stands for that.
_AT_ONCE = 1e7


def _phases(distribution):
    if distribution is None:
        return 1
    assert distribution.dist == "erlang"
    return int(distribution.shape)


def _replaced(items, at, *new):
    return (*items[:at], *new, *items[at + 1 :])


class PhaseChain:
    """With `endless`, the orbit never runs out and blocked customers need not be counted."""

    def __init__(self, model, largest_orbit=24, endless=False):
        self.net = net = written_out(model)
        self.largest_orbit, self.endless = largest_orbit, endless
        services = [_phases(node.service) for node in model.nodes for _ in range(node.count)]
        self.queues = [
            (at, queue, services[at])
            for at, node in enumerate(net.nodes)
            for queue in range(node.rates.size)
        ]
        self.arrival_phases = _phases(model.interarrival)
        self.retrial_phases = _phases(net.orbit and net.orbit.retrial)
        self.classical = bool(net.orbit) and net.orbit.policy == "classical"
        self.states = [(0, ((),) * len(self.queues), (0,) * endless)]
        index, moves, counted = {self.states[0]: 0}, [], []
        for origin, state in enumerate(self.states):
            counted.append({"blocked": 0.0, "exits": 0.0})
            for rate, after, outcome in self._moves(*state):
                if rate > 0:
                    if index.setdefault(after, len(index)) == len(self.states):
                        self.states.append(after)
                    moves.append((origin, index[after], rate))
                    counted[origin][outcome] = counted[origin].get(outcome, 0.0) + rate
        self.chances = stationary(moves, len(self.states))
        self.blocked, self.throughput = (
            self.chances @ [rates[name] for rates in counted] for name in ("blocked", "exits")
        )

    def _offer(self, rate, shares, phase, lines, orbit):
        for at, (node, share) in enumerate(zip(self.net.nodes, shares, strict=True)):
            own = [line for line, queue in enumerate(self.queues) if queue[0] == at]
            if sum(len(lines[line]) for line in own) == node.buffer:
                joins = self.net.orbit and not self.endless and len(orbit) < self.largest_orbit
                yield rate * share, (phase, lines, (*orbit, 0) if joins else orbit), "blocked"
                continue
            for line, split in zip(own, node.split, strict=True):
                longer = _replaced(lines, line, (*lines[line], 0))
                yield rate * share * split, (phase, longer, orbit), "admitted"

    def _moves(self, phase, lines, orbit):
        net, rate = self.net, self.net.arrival_rate * self.arrival_phases
        if phase + 1 < self.arrival_phases:
            yield rate, (phase + 1, lines, orbit), "phase"
        else:
            yield from self._offer(rate, net.entry, 0, lines, orbit)
        for line, (at, queue, phases) in enumerate(self.queues):
            rate, row = net.nodes[at].rates[queue] * phases, net.routing[at]
            for server, done in enumerate(lines[line][: net.nodes[at].servers[queue]]):
                if done + 1 < phases:
                    further = _replaced(lines, line, _replaced(lines[line], server, done + 1))
                    yield rate, (phase, further, orbit), "phase"
                    continue
                shorter = _replaced(lines, line, _replaced(lines[line], server))
                yield rate * (1 - row.sum()), (phase, shorter, orbit), "exits"
                yield from self._offer(rate, row, phase, shorter, orbit)
        for place, done in enumerate(orbit if self.classical else orbit[:1]):
            rate = _AT_ONCE if self.endless and self.classical else net.orbit.rate
            rate *= self.retrial_phases
            if done + 1 < self.retrial_phases:
                further = sorted(_replaced(orbit, place, done + 1), reverse=True)
                yield rate, (phase, lines, tuple(further)), "phase"
            else:
                rest = (0,) if self.endless else _replaced(orbit, place)
                yield from self._offer(rate, net.retrial_entry, phase, lines, rest)

    def measures(self):
        orbits = np.array([len(orbit) for _, _, orbit in self.states])
        held = self.chances @ [sum(map(len, lines)) for _, lines, _ in self.states]
        assert self.chances[orbits == self.largest_orbit].sum() < 1e-7, "the orbit was cut too low"
        blocked = self.blocked / self.net.arrival_rate
        return {
            "sojourn_time": (held + self.chances @ orbits) / self.net.arrival_rate,
            "retrials_per_customer" if self.net.orbit else "loss_probability": blocked,
        }
