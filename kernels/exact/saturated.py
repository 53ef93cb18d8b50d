"""The true load limit of a single-class network, from its nodes' chain under an endless orbit.

An endless classical orbit at once fills any free place in a node that retrials enter, so such a
node is always full. An endless constant-rate orbit is a Poisson stream. Either way the chain is
finite, and the limit is the arrival rate that equals its throughput.

A node's state divides its buffer into "parts": one for each queue in use and, unless the node is
always full, a last one for the free places. Every transition moves a place between two parts, in
one node or in two. The states are numbered so that the generator is a band matrix, which is solved
by the elimination of Grassmann, Taksar and Heyman.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL, CONSTANT, FlatNetwork, Floats, Ints
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.linear_algebra.markov import solve_band
from fastqn.kernels.linear_algebra.vectors import clear

_FREE = -1
# The columns that follow each state's row of the band: the rates of exits, of successful retrials
# and of blocking, and the state's probability.
_EXITS, _RETRIALS, _BLOCKED, _CHANCE = range(-4, 0)
# About this many arrival rates are tried, where the chain depends on that rate.
_TRIALS = 12
MOST_BAND_ENTRIES = 20_000_000


class SaturatedChain(NamedTuple):
    """Node i has the parts from `first_part[i]` up to `first_part[i + 1]`.

    `queue` is each part's queue, or _FREE, and `places` its size in the present state. A state's
    number is the sum over the nodes of the rank of the node's state times its `stride`. `entries`
    is room for the band matrix.
    """

    first_part: Ints
    queue: Ints
    places: Ints
    stride: Ints
    entries: Floats


class ChainSize(NamedTuple):
    """`band` bounds how far a transition changes a state's number. `work` is that of the limit."""

    states: int
    band: int
    work: float


def new_saturated_chain(network: FlatNetwork) -> SaturatedChain:
    """A chain that `lay_out` can use. To be solved, it also needs `with_room`."""
    nodes, queues = network.nodes.buffer.size, network.nodes.servers.size
    sizes = nodes + 1, nodes + queues, nodes + queues, nodes
    first_part, queue, places, stride = (np.zeros(size, np.int64) for size in sizes)
    return SaturatedChain(first_part, queue, places, stride, np.empty(0))


def with_room(chain: SaturatedChain, entries: int) -> SaturatedChain:
    return chain._replace(entries=np.empty(entries))


@step
def entries_needed(size: ChainSize) -> int:
    return size.states * (2 * size.band + 1 - _EXITS)


@step
def _always_full(network: FlatNetwork, node: int) -> bool:
    full: bool = network.retries.policy == CLASSICAL and network.traffic.retrial_entry[node] > 0.0
    return full


@step
def _depends_on_load(network: FlatNetwork) -> bool:
    """Whether arrivals can be admitted anywhere."""
    found = False
    for node in range(network.nodes.buffer.size):
        found |= network.traffic.entry[node] > 0.0 and not _always_full(network, node)
    return found


@step
def _ways(places: int, parts: int) -> float:
    """The number of ways to divide these places into these parts."""
    ways = 1.0
    for part in range(1, parts):
        ways = ways * (places + part) / part
    return ways


@kernel
def lay_out(network: FlatNetwork, chain: SaturatedChain) -> ChainSize:
    """Set the parts and the strides. The work is infinite if the chain would not fit in memory."""
    nodes, first_part = network.nodes, chain.first_part
    longest, most, widest = 0, 0.0, 1
    for node in range(nodes.buffer.size):
        part = first_part[node]
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            chain.queue[part] = queue
            part += network.traffic.reached[node] and network.traffic.split[queue] > 0.0
        if not _always_full(network, node):
            chain.queue[part] = _FREE
            part += 1
        first_part[node + 1] = part
        parts = part - first_part[node]
        widest = max(widest, parts)
        if parts > 1 and nodes.buffer[node] / (parts - 1) > most:
            longest, most = node, nodes.buffer[node] / (parts - 1)
    # The band is narrowest if the node whose first part has the longest range varies slowest.
    states, band = 1.0, 0.0
    for turn in range(nodes.buffer.size):
        node = (longest + 1 + turn) % nodes.buffer.size
        parts, chain.stride[node] = first_part[node + 1] - first_part[node], int(states)
        band += states * _ways(nodes.buffer[node], parts - 1) * (parts > 1)
        states *= _ways(nodes.buffer[node], parts)
        if states * (2.0 * band + 1.0 - _EXITS) > MOST_BAND_ENTRIES:
            return ChainSize(0, 0, math.inf)
    moves = (network.routing.target.size + nodes.buffer.size) * widest**2
    work = states * (band * (band + 60.0) / 4.0 + 4.0 * moves * widest)
    return ChainSize(int(states), int(band), work * (_TRIALS if _depends_on_load(network) else 1))


@step
def _rank(network: FlatNetwork, chain: SaturatedChain, node: int) -> int:
    """The position of the node's state in lexicographic order."""
    left, rank, end = network.nodes.buffer[node], 0.0, chain.first_part[node + 1]
    for part in range(chain.first_part[node], end - 1):
        rank += _ways(left, end - part)
        left -= chain.places[part]
        rank -= _ways(left, end - part)
    return int(rank)


@routine
def _shift(network: FlatNetwork, chain: SaturatedChain, node: int, origin: int, target: int) -> int:
    """The change in the state's number when a place moves between two parts of this node."""
    before = _rank(network, chain, node)
    chain.places[origin] -= 1
    chain.places[target] += 1
    after = _rank(network, chain, node)
    chain.places[origin] += 1
    chain.places[target] -= 1
    shift: int = (after - before) * chain.stride[node]
    return shift


@routine
def _offer(
    network: FlatNetwork, chain: SaturatedChain, row: Floats, at: int, node: int, rate: float
) -> float:
    """Add the transitions of a flow that is offered to a node, and return the part blocked.

    `at` is the position in `row` of the state that the flow leaves behind if it is blocked.
    """
    last = chain.first_part[node + 1] - 1
    if chain.queue[last] != _FREE or chain.places[last] == 0:
        row[at] += rate
        return rate
    for part in range(chain.first_part[node], last):
        share = network.traffic.split[chain.queue[part]]
        row[at + _shift(network, chain, node, last, part)] += rate * share
    return 0.0


@step
def _add_services(
    network: FlatNetwork, chain: SaturatedChain, row: Floats, band: int, node: int, part: int
) -> None:
    """Add the transitions that begin with a service in one queue."""
    routing, queue = network.routing, chain.queue[part]
    rate = network.nodes.service_rate[queue] * min(chain.places[part], network.nodes.servers[queue])
    row[_EXITS] += rate * routing.exit[node]
    full = _always_full(network, node)
    for taker in range(chain.first_part[node], chain.first_part[node + 1]):
        at = band + _shift(network, chain, node, part, taker)
        joining = 0.0 if chain.queue[taker] == _FREE else network.traffic.split[chain.queue[taker]]
        # The place of a customer who leaves is taken by a retrial if the node is always full.
        leaving = rate * (joining if full else chain.queue[taker] == _FREE)
        row[at] += leaving * routing.exit[node]
        for route in range(routing.start[node], routing.start[node + 1]):
            there, chance = int(routing.target[route]), routing.probability[route]
            if there == node:
                row[at] += rate * chance * joining
            elif leaving > 0.0:
                row[_BLOCKED] += _offer(network, chain, row, at, there, leaving * chance)
                row[_RETRIALS] += full * leaving * chance
    row[_RETRIALS] += full * rate * routing.exit[node]


@step
def _fill_row(
    network: FlatNetwork, chain: SaturatedChain, row: Floats, band: int, arrival_rate: float
) -> None:
    """Write the transitions out of the present state. Its own column is `band`."""
    traffic = network.traffic
    clear(row)
    for node in range(network.nodes.buffer.size):
        row[_BLOCKED] += _offer(network, chain, row, band, node, arrival_rate * traffic.entry[node])
        if network.retries.policy == CONSTANT:
            retrials = network.retries.rate[0] * traffic.retrial_entry[node]
            row[_RETRIALS] += retrials - _offer(network, chain, row, band, node, retrials)
        for part in range(chain.first_part[node], chain.first_part[node + 1]):
            if chain.queue[part] != _FREE and chain.places[part] > 0:
                _add_services(network, chain, row, band, node, part)


@step
def _enter_state(network: FlatNetwork, chain: SaturatedChain, state: int) -> None:
    """Set `places` to the state with this number, from the state before it unless it is 0."""
    for node in range(network.nodes.buffer.size):
        if state % chain.stride[node]:
            continue
        first, last = chain.first_part[node], chain.first_part[node + 1] - 1
        filled = last
        while filled > first and chain.places[filled] == 0:
            filled -= 1
        if state == 0 or filled == first:
            chain.places[first:last] = 0
            chain.places[last] = network.nodes.buffer[node]
        else:
            rest, chain.places[filled] = chain.places[filled] - 1, 0
            chain.places[filled - 1] += 1
            chain.places[last] = rest


@kernel
def saturated_flows(
    network: FlatNetwork, chain: SaturatedChain, size: ChainSize, arrival_rate: float
) -> tuple[float, float, float]:
    """The mean rates of exits, of successful retrials, and of blocked arrivals and transfers."""
    band, entries = size.band, chain.entries
    width = 2 * band + 1 - _EXITS
    for state in range(size.states):
        _enter_state(network, chain, state)
        _fill_row(network, chain, entries[state * width :][:width], band, arrival_rate)
    solve_band(entries, size.states, band, width)
    total = exits = retrials = blocked = 0.0
    for state in range(size.states):
        end = (state + 1) * width
        chance = entries[end + _CHANCE]
        total += chance
        exits += chance * entries[end + _EXITS]
        retrials += chance * entries[end + _RETRIALS]
        blocked += chance * entries[end + _BLOCKED]
    return exits / total, retrials / total, blocked / total


@kernel
def drain_rate(
    network: FlatNetwork, chain: SaturatedChain, size: ChainSize, arrival_rate: float
) -> float:
    """The rate at which an endless orbit shrinks. Call `lay_out` first."""
    exits, retrials, blocked = saturated_flows(network, chain, size, arrival_rate)
    # The two differences are equal, and the one between the smaller flows loses fewer digits.
    return retrials - blocked if retrials < exits else exits - arrival_rate


@kernel
def true_limit(network: FlatNetwork, chain: SaturatedChain, size: ChainSize) -> float:
    """The arrival rate at which `drain_rate` is 0, or NaN if it is not found. Call `lay_out` first.

    The root is bracketed by growing steps, and found by the Illinois form of false position.
    """
    kept, at_kept = 0.0, drain_rate(network, chain, size, variable(0.0))
    if not _depends_on_load(network):
        return at_kept
    last, factor = 2.0 * at_kept, 2.0
    at_last = drain_rate(network, chain, size, last)
    while at_last > 0.0 and last < 1e100:
        kept, at_kept, last, factor = last, at_last, last * factor, min(factor * 2.0, 1e3)
        at_last = drain_rate(network, chain, size, last)
    for _ in range(200):
        guess = last - at_last * (last - kept) / (at_last - at_kept)
        if not abs(guess - last) > 4e-16 * guess:
            return guess
        value = drain_rate(network, chain, size, guess)
        if (value > 0.0) != (at_last > 0.0):
            kept, at_kept = last, at_last
        else:
            at_kept /= 2.0
        last, at_last = guess, value
    return math.nan
