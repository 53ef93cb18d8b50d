"""The convolution behind a node's normalization constant, kept as ratios so it cannot overflow.

h(u) sums Π f_q(n_q) over the ways of placing u customers in the queues, where
f_q(n) = a^n / Π_{k≤n} min(k, c) for load a and c servers. The generating function of f_q is

    P(z) / (1 − az/c),   P(z) = Σ_{n<c} (1 − n/c) (az)^n / n!,

so every queue is a geometric factor, and a pool of several servers adds the polynomial P. All
coefficients are positive and log-concave: nothing is ever subtracted. Throughout,
`ratios[u]` is h(u + 1) / h(u).
"""

from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, routine, step, view
from fastqn.kernels.on_demand import on_demand

_RESCALE_ABOVE = 1e100
_NEGLIGIBLE = 1e-19


class Scratch(NamedTuple):
    """Work arrays, large enough for any one node.

    `load` and the rows of `columns` have an entry for each queue, and the rows of `places` one for
    each number of customers. `stages` keeps the ratios as they were before each pool was added. The
    last two fields are the addresses of the code for pools, if there are any.
    """

    load: Floats
    columns: Floats
    places: Floats
    stages: Floats
    add_pools_at: int
    pool_means_at: int


# Rows of `Scratch.places`. ADMITS and OCCUPANCY belong to the caller.
ADMITS, OCCUPANCY, _POOL_RATIOS, _TERMS, _SPARE = range(5)


def new_scratch(queues: int, buffer: int, pool_places: int) -> Scratch:
    """`pool_places` is the largest (pools in a node) × (its buffer)."""
    by_queue, places = (np.empty(queues), np.empty((3, queues))), np.empty((5, buffer + 1))
    addresses = (_pools_address(), _means_address()) if pool_places else (0, 0)
    return Scratch(*by_queue, places, np.empty(pool_places), *addresses)


@step
def is_pool(load: float, servers: int, buffer: int) -> bool:
    """Whether a queue can ever have two customers in service."""
    return load > 0.0 and min(servers, buffer) > 1


@step
def convolve(load: Floats, servers: Ints, scratch: Scratch, ratios: Floats) -> None:
    """Fill `ratios`, whose length is the buffer, for queues with these loads and servers."""
    _convolve_geometric(load, servers, scratch.columns, ratios)
    if has_pools(load, servers, ratios.size):
        _call_add_pools(scratch.add_pools_at, (load, servers, scratch, ratios))


@step
def has_pools(load: Floats, servers: Ints, buffer: int) -> bool:
    found = False
    for queue in range(load.size):
        found |= is_pool(load[queue], servers[queue], buffer)
    return found


@kernel
def _add_pools(load: Floats, servers: Ints, scratch: Scratch, ratios: Floats) -> bool:
    buffer, spare = ratios.size, scratch.places[_SPARE]
    for queue in range(load.size):
        if is_pool(load[queue], servers[queue], buffer):
            for level in range(buffer):
                spare[level] = ratios[level]
            _add_pool(spare, load[queue], min(servers[queue], buffer), scratch.places, ratios)
    return True


@routine
def _convolve_geometric(load: Floats, servers: Ints, columns: Floats, ratios: Floats) -> None:
    """Buzen's recursion h_q(u) = h_{q−1}(u) + a_q h_q(u − 1), each column on its own scale.

    One scale for the whole row would not do: with 1,000 equal loads its ends lie e^5000 apart,
    and both matter. `link[q]` converts from column q − 1's scale to column q's.
    """
    scaled, value, link = columns[0], columns[1], columns[2]
    largest, busiest = 0.0, 0
    for queue in range(load.size):
        scaled[queue] = load[queue] / min(servers[queue], ratios.size)
        if scaled[queue] > largest:
            largest, busiest = scaled[queue], queue
    # With the busiest queue first, as the constant 1, neighbouring columns differ by at most u + 1.
    others = load.size - 1
    scaled[busiest] = scaled[others]
    for queue in range(others):
        scaled[queue] = scaled[queue] / largest if largest > 0.0 else 0.0
        value[queue] = link[queue] = 1.0
    previous = 1.0
    for level in range(ratios.size):
        carry = 1.0
        for queue in range(others):
            carry = link[queue] * carry + scaled[queue] * value[queue]
            value[queue] = carry
        ratios[level] = largest * (carry / previous)
        previous = carry
        if carry > _RESCALE_ABOVE:
            before = previous = 1.0
            for queue in range(others):
                link[queue] *= before / value[queue]
                before, value[queue] = value[queue], 1.0


@step
def convolve_ratios(before: Floats, factor: Floats, terms: Floats, after: Floats) -> None:
    """Fill `after` with the convolution, summing each coefficient outward from its largest term."""
    mode, previous = 0, 1.0
    for total in range(1, after.size + 1):
        mode, growth = next_mode(before, factor, total, mode)
        _, _, weight = spread(before, factor, total, mode, terms)
        after[total - 1] = growth * (weight / previous)
        previous = weight


@routine
def _add_pool(before: Floats, load: float, servers: int, places: Floats, after: Floats) -> None:
    """Convolve with a pool's polynomial."""
    convolve_ratios(before, _pool_ratios(load, servers, places), places[_TERMS], after)


@view
def _pool_ratios(load: float, servers: int, places: Floats) -> Floats:
    pool: Floats = places[_POOL_RATIOS][: servers - 1]
    for count in range(1, servers):
        pool[count - 1] = load * ((servers - count) / ((servers - count + 1.0) * count))
    return pool


@step
def next_mode(rest: Floats, pool: Floats, total: int, mode: int) -> tuple[int, float]:
    """The pool's most likely share of `total` customers, given `mode`, its share of `total` − 1.

    Also returns the ratio of the convolution's largest term at `total` to that at `total` − 1.
    """
    growth = rest[total - 1 - mode]
    if mode < pool.size and pool[mode] > growth:
        return mode + 1, pool[mode]
    return mode, growth


@step
def spread(
    rest: Floats, pool: Floats, total: int, mode: int, terms: Floats
) -> tuple[int, int, float]:
    """Set `terms[n]` to the weight of the pool holding n of `total`, relative to that at `mode`.

    Stops where the terms become negligible. Returns the first n, the last n, and the terms' sum.
    """
    terms[mode] = weight = term = 1.0
    low = high = mode
    while high < min(total, pool.size) and term > _NEGLIGIBLE:
        term *= pool[high] / rest[total - high - 1]
        high += 1
        terms[high] = term
        weight += term
    term = 1.0
    while low > 0 and term > _NEGLIGIBLE:
        term *= rest[total - low] / pool[low - 1]
        low -= 1
        terms[low] = term
        weight += term
    return low, high, weight


@step
def add_pool_means(
    load: Floats, servers: Ints, scratch: Scratch, occupancy: Floats, means: Floats
) -> None:
    """Add to each pool's mean the customers that its polynomial factor holds.

    The node must have a pool. `occupancy`, the distribution of its total, is overwritten.
    """
    _call_pool_means(scratch.pool_means_at, (load, servers, scratch, occupancy, means))


@kernel
def _pool_means(
    load: Floats, servers: Ints, scratch: Scratch, occupancy: Floats, means: Floats
) -> bool:
    """Run the convolution backwards.

    Given the distribution of the total, the last pool's share of it is known, and what remains is
    the total of the stage before.
    """
    buffer = occupancy.size - 1
    places, stages = scratch.places, scratch.stages
    _convolve_geometric(load, servers, scratch.columns, stages[:buffer])
    at, last = 0, -1
    for queue in range(load.size):
        if is_pool(load[queue], servers[queue], buffer):
            if last >= 0:
                after = stages[at + buffer : at + 2 * buffer]
                _add_pool(stages[at:], load[last], min(servers[last], buffer), places, after)
                at += buffer
            last = queue
    terms = places[_TERMS]
    for queue in range(last, -1, -1):
        if is_pool(load[queue], servers[queue], buffer):
            rest = stages[at:]
            pool = _pool_ratios(load[queue], min(servers[queue], buffer), places)
            mode = 0
            for total in range(1, buffer + 1):
                mode, _ = next_mode(rest, pool, total, mode)
                chance, occupancy[total] = occupancy[total], 0.0
                if chance != 0.0:
                    low, high, weight = spread(rest, pool, total, mode, terms)
                    chance /= weight
                    for share in range(low, high + 1):
                        occupancy[total - share] += chance * terms[share]
                        means[queue] += chance * terms[share] * share
            at -= buffer
    return True


def _examples(vectors: int) -> tuple[Any, ...]:
    return np.zeros(1), np.ones(1, np.int64), new_scratch(1, 1, 0), *np.zeros((vectors, 1))


_pools_address, _call_add_pools = on_demand(_add_pools, lambda: _examples(1))
_means_address, _call_pool_means = on_demand(_pool_means, lambda: _examples(2))
