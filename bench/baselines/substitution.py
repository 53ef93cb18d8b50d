"""The paper's substitution (15), compiled plainly with Numba, for nodes of one shape."""

import numba
import numpy as np


@numba.njit
def admitted(loads, rate, g):
    """G(N − 1)/G(N) by Buzen's convolution, which is left in g."""
    g[:] = 0.0
    g[0] = 1.0
    for load in loads:
        for total in range(1, g.size):
            g[total] += rate * load * g[total - 1]
    return 1.0 - g[-1] / g.sum()


@numba.njit
def sojourn_time(arrival_rate, orbit_rate, entry, start, target, probability, loads, buffer):
    """Iterates from zero until no rate moves by a relative 1e-10. `loads` has a row a node."""
    size = entry.size
    offered, following, g = np.zeros(size), np.zeros(size), np.empty(buffer + 1)
    moved = 1.0
    while moved > 1e-10:
        following[:] = 0.0
        retrials = 0.0
        for node in range(size):
            carried = offered[node] * admitted(loads[node], offered[node], g)
            retrials += offered[node] - carried
            for route in range(start[node], start[node + 1]):
                following[target[route]] += carried * probability[route]
        moved = 0.0
        for node in range(size):
            following[node] += (arrival_rate + retrials) * entry[node]
            moved = max(moved, abs(following[node] - offered[node]) / following[node])
        offered, following = following, offered
    number = retrials / orbit_rate
    for node in range(size):
        admitted(loads[node], offered[node], g)
        moment = 0.0
        for total in range(buffer + 1):
            moment += total * g[total]
        number += moment / g.sum()
    return number / arrival_rate


@numba.njit
def sojourn_times(arrival_rates, *arguments):
    return np.array([sojourn_time(rate, *arguments) for rate in arrival_rates])


def arguments(model):
    """What follows the arrival rate in a call of `sojourn_time`."""
    nodes, routing, traffic, _, orbit_rate = model._flat
    loads = (traffic.split / nodes.service_rate).reshape(nodes.buffer.size, -1)
    return orbit_rate[0], traffic.entry, *routing[:3], loads, int(nodes.buffer[0])
