"""One pool under a schedule, as a dense chain whose states are (orbit, busy, waiting)."""

import itertools

import numpy as np
from scipy import linalg


def generator(states, arrival, service, servers, retrial, buffer):
    """A server that is taken away finishes its customer. The orbit is cut at the last state."""
    index, rates = {state: at for at, state in enumerate(states)}, np.zeros((len(states),) * 2)
    for (orbit, busy, waiting), at in index.items():
        joined = (busy + 1, waiting) if busy < servers else (busy, waiting + 1)
        admits = busy + waiting < buffer
        left = (busy, waiting - 1) if waiting and busy <= servers else (busy - 1, waiting)
        moves = [((orbit, *joined) if admits else (orbit + 1, busy, waiting), arrival)]
        moves += [
            ((orbit - 1, *joined), orbit * retrial * admits),
            ((orbit, *left), busy * service),
        ]
        for target, rate in moves:
            if target in index:
                rates[at, index[target]] += rate
    return rates - np.diag(rates.sum(axis=1))


def follow(rows, buffer, times, largest_orbit=45):
    """The mean orbit and number in the pool. A row is (at, arrival, service, servers, retrial)."""
    every = itertools.product(range(largest_orbit), range(buffer + 1), range(buffer + 1))
    states = [state for state in every if sum(state[1:]) <= buffer]
    chances, now, found, rates = np.eye(len(states))[0], 0.0, [], np.zeros((len(states),) * 2)
    for at, *row in sorted([*rows, *((time,) for time in times)]):
        chances, now = chances @ linalg.expm(rates * (at - now)), at
        if not row:
            found.append(chances @ np.array(states) @ [[1, 0], [0, 1], [0, 1]])
            continue
        rates, moved = generator(states, *row, buffer), np.zeros(len(states))
        for (orbit, busy, waiting), chance in zip(states, chances, strict=True):
            started = min(waiting, max(row[2] - busy, 0))
            moved[states.index((orbit, busy + started, waiting - started))] += chance
        chances = moved
    return np.transpose(found)
