"""A node's product form, in 60-digit arithmetic."""

import itertools
import math

from mpmath import mp, mpf

mp.dps = 60


def queue_weights(load, servers, buffer):
    weights = [mpf(1)]
    for count in range(1, buffer + 1):
        weights.append(weights[-1] * mpf(float(load)) / min(count, int(servers)))
    return weights


def state_weights(loads, servers, buffer):
    """The unnormalised probability of every state."""
    weights = [queue_weights(*queue, buffer) for queue in zip(loads, servers, strict=True)]
    states = itertools.product(range(buffer + 1), repeat=len(loads))
    return {
        state: math.prod(weights[queue][count] for queue, count in enumerate(state))
        for state in states
        if sum(state) <= buffer
    }


def totals(loads, servers, buffer):
    """g(0..N) by the definition of a convolution."""
    g = [mpf(1)] + [mpf(0)] * buffer
    for queue in zip(loads, servers, strict=True):
        f = queue_weights(*queue, buffer)
        g = [mp.fdot(f[: u + 1], g[u::-1]) for u in range(buffer + 1)]
    return g


def totals_with_tails(loads, servers, buffer):
    """g(0..N) in O(N × servers) a queue: past its servers a queue's weights are geometric."""
    g = [mpf(1)] + [mpf(0)] * buffer
    for load, count in zip(loads, servers, strict=True):
        f, tail, new = queue_weights(load, count, count), mpf(0), []
        for u in range(buffer + 1):
            if u >= count:
                tail = tail * load / count + f[count] * g[u - count]
            new.append(tail + sum(f[n] * g[u - n] for n in range(min(count, u + 1))))
        g = new
    return g


def equal_totals(load, queues, buffer, servers=1):
    """g(0..N) for equal queues of one or two servers, from their generating function's equation."""
    x, g = mpf(load) / servers, [mpf(0), mpf(1)]
    for u in range(buffer):
        if servers == 1:
            g.append(g[-1] * x * (u + queues) / (u + 1))
        else:
            g.append((2 * queues * x * g[-1] + (u - 1) * x * x * g[-2]) / (u + 1))
    return g[1:]


def distinct_constant(loads, buffer):
    """G(N) by partial fractions, for single servers whose loads all differ, and differ from 1."""
    roots = [mpf(1)] + [mpf(float(load)) for load in loads]
    with mp.workdps(120):
        return mp.fsum(
            root ** (buffer + len(loads)) / mp.fprod(root - x for x in roots if x is not root)
            for root in roots
        )
