"""Chains of nodes and an orbit that are built by hand, and their solution written out."""

import math

import numpy as np
from scipy import sparse

from fastqn._engines.exact.chain import Blocks


def from_moves(moves_of, start, held, retrial_rate=1.0, most_retrying=math.inf, states=None):
    """`moves_of(state)` yields a target, a rate and the change in the orbit's size.

    The states are appended to the empty list `states`, if that is given.
    """
    states, number, entries = [] if states is None else states, {start: 0}, {0: [], 1: [], -1: []}
    states.append(start)
    for origin, state in enumerate(states):
        for target, rate, rise in moves_of(state):
            if rate > 0:
                if target not in number:
                    number[target] = len(states)
                    states.append(target)
                entries[rise].append((rate, origin, number[target]))
    tables = (np.reshape(each, (-1, 3)).T for each in entries.values())
    shape = len(states), len(states)
    blocks = (sparse.csr_array((rate, np.int64(ends)), shape) for rate, *ends in tables)
    return Blocks(*blocks, retrial_rate, most_retrying, np.array(list(map(held, states))))


POISSON = [[0]], [[1]]
ERLANG = [[0, 2], [0, 0]], [[0, 0], [2, 0]]


def modulated(switching, swing=0.3):
    return [[0, switching], [switching, 0]], [[1 - swing, 0], [0, 1 + swing]]


def phase_queue(servers, places, load, arrivals=POISSON, persistence=1.0, **orbit):
    """Hyperexponential service of mean 1 and cv 2. `arrivals` are the silent and the other rates.

    A state is the arrivals' phase, the number held, and how many are in the slow phase of service.
    """
    slow = (1 - math.sqrt(3 / 5)) / 2
    silent, arriving = load * servers * np.array(arrivals, float)

    def moves_of(state):
        phase, held, slowly = state

        def start(phase, held, slowly, rate, rise, starts):
            yield (phase, held, slowly + starts), rate * slow, rise
            yield (phase, held, slowly), rate * (1 - slow), rise

        for to, rate in enumerate(arriving[phase]):
            yield (to, held, slowly), silent[phase, to], 0
            if held < places:
                yield from start(to, held + 1, slowly, rate, 0, held < servers)
            else:
                yield (to, held, slowly), rate * persistence, 1
                yield (to, held, slowly), rate * (1 - persistence), 0
        if persistence and held < places:
            yield from start(phase, held + 1, slowly, 1.0, -1, held < servers)
        elif persistence:
            yield state, 1 - persistence, -1
        quickly = min(held, servers) - slowly
        yield from start(phase, held - 1, slowly - 1, 2 * slow * slowly, 0, held > servers)
        yield from start(phase, held - 1, slowly, 2 * (1 - slow) * quickly, 0, held > servers)

    return from_moves(moves_of, (0, 0, 0), lambda state: state[1], **orbit)


def staged_orbit(servers, load, rates, room, **orbit):
    """A pool whose blocked customers retry at each of the `rates` in turn, and then from the orbit.

    The state counts the busy servers and those at each stage, which has this much `room`.
    """

    def moves_of(state):
        def changed(out_of, into):
            return tuple(n - (at == out_of) + (at == into) for at, n in enumerate(state))

        yield changed(0, None), state[0], 0
        yield changed(None, 0), state[0] < servers, -1
        for stage, rate in enumerate([load * servers, *np.multiply(rates, state[1:])]):
            later = [at for at in range(stage + 1, len(state)) if state[at] < room]
            into = 0 if state[0] < servers else later[0] if later else None
            yield changed(stage or None, into), rate, int(into is None)

    return from_moves(moves_of, (0,) * (len(rates) + 1), sum, **orbit)


def random_blocks(seed, decades=1.0, has_orbit=True, **orbit):
    """A few layers of states with random links, whose rates span this many decades.

    Retrials that give up outweigh the arrivals once the orbit retries at a rate of 1.
    """
    random = np.random.default_rng(seed)
    held = np.repeat(np.arange(4), random.integers(2, 7, 4))
    gap = held - held[:, None]

    def links(allowed, density):
        chosen = allowed & (random.random(gap.shape) < density)
        return chosen * 10 ** (-decades * random.random(gap.shape))

    neighbours = abs(np.subtract.outer(*2 * [np.arange(held.size)])) == 1
    level = links(abs(gap) <= 1, 0.2) + links(neighbours, 1)
    up = links((gap == 0) | (gap == -1), 0.2) * has_orbit
    down = links((gap == 0) | (gap == 1), 0.2) + np.diag(1.3 * up.sum(axis=1) + 0.01)
    orbit = {"retrial_rate": 1.0, "most_retrying": math.inf} | orbit
    return Blocks(*map(sparse.csr_array, (level, up, down)), held=held, **orbit)


def written_out(blocks, levels):
    """P[orbit size, state] with this many sizes, by elimination that never subtracts."""
    level, up, down = (block.toarray() for block in blocks[:3])
    sizes, states = np.arange(levels), len(level)
    rates = np.kron(np.eye(levels), level) + np.kron(np.eye(levels, k=1), up)
    rates[-states:, -states:] += up
    rates += np.kron(np.diag(blocks.retrials(sizes[1:]), -1), down)
    for last in range(len(rates) - 1, 0, -1):
        near = slice(max(last - 2 * states, 0), last)
        rates[near, last] /= rates[last, near].sum()
        rates[near, near] += np.outer(rates[near, last], rates[last, near])
    chances = np.ones(len(rates))
    for state in range(1, len(rates)):
        chances[state] = chances[:state] @ rates[:state, state]
    return (chances / chances.sum()).reshape(levels, states)
