"""The true load limit of a single-class network, from its nodes' chain under an endless orbit.

An endless classical orbit at once fills any free place in a node that retrials enter. An endless
constant-rate orbit is a Poisson stream. Either way the chain is finite, and the limit is the
arrival rate at which the orbit neither grows nor shrinks.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, Ints
from fastqn.kernels.exact.generator import queues_used
from fastqn.kernels.exact.layout import empty_state, last_stages, new_layout
from fastqn.kernels.exact.state_space import (
    GIVES_UP,
    IS_DELIVERED,
    JOINS,
    MOVES_FOUND,
    ON_ARRIVAL,
    ON_RETRIAL,
    OUT_OF_ROOM,
    STATES_FOUND,
    StateSpace,
    new_state_space,
    next_move,
    number_in,
)
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.markov import band_column, steady_state
from fastqn.kernels.linear_algebra.roots import Bracket, narrowed, next_point
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.records import Record, at

# About this many arrival rates are tried, where the chain depends on that rate.
_TRIALS = 12
# The most entries of a band matrix, or moves, that are kept in memory.
_MOST_ENTRIES = 20_000_000


class SaturatedChain(NamedTuple):
    """The generator's `space`, and the `empty` state from which it is explored.

    For each of its states, `filling` is the rate of the retrials that end it at once, if any do,
    and otherwise `rank` is its number among the states that last. `chances` are the probabilities
    of those, and `entries` is room for their band matrix. `tally` is scratch.
    """

    space: StateSpace
    empty: Ints
    filling: Floats
    rank: Ints
    tally: Ints
    chances: Floats
    entries: Floats


class ChainOutline(NamedTuple):
    """The numbers of the states that last and of their moves, and what else a solver must know."""

    states: int
    moves: int
    band: int
    depends_on_load: bool
    can_lose: bool
    retrial_rate: float


def new_saturated_chain(network: FlatNetwork, room: int) -> SaturatedChain:
    """A chain with room for this many states and their usual moves, but for no `entries` yet."""
    layout = new_layout(network, last_stages(network.retries)[0])
    space = new_state_space(layout, room, room * (3 * layout.node.size + 4))
    (filling, chances), (rank, tally) = np.empty((2, room)), np.empty((2, room), np.int64)
    return SaturatedChain(space, empty_state(layout), filling, rank, tally, chances, np.empty(0))


@step
def _always_full(network: FlatNetwork, node: int) -> bool:
    full: bool = network.retries.policy == CLASSICAL and network.traffic.retrial_entry[node] > 0.0
    return full


@step
def _ways(places: int, parts: int) -> float:
    """The number of ways to divide these places into these parts."""
    ways = 1.0
    for part in range(1, parts):
        ways = ways * (places + part) / part
    return ways


@kernel
def saturated_size(network: FlatNetwork, detail: float) -> tuple[float, float]:
    """Estimates of the states that last, and of the work of the limit, before any is built.

    They assume complete sharing, where a node's buffer is divided into a part for each queue and,
    unless it is always full, one for the free places. Each set of numbers stands for `detail`
    states, which differ in phases or stages. The work is infinite if the chain would not
    fit in memory.
    """
    buffer, longest, most, widest, trials = network.nodes.buffer, 0, 0.0, 1, 1
    for node in range(buffer.size):
        parts = queues_used(network, node) + (not _always_full(network, node))
        widest = max(widest, parts)
        if parts > 1 and buffer[node] / (parts - 1) > most:
            longest, most = node, buffer[node] / (parts - 1)
        if network.traffic.entry[node] > 0.0 and not _always_full(network, node):
            trials = _TRIALS
    # The band is taken as that of the order in which the node with the longest range varies
    # slowest.
    states, band, moves = (
        detail,
        detail - 1.0,
        (network.routing.target.size + buffer.size) * widest**2,
    )
    for turn in range(buffer.size):
        node = (longest + 1 + turn) % buffer.size
        parts = queues_used(network, node) + (not _always_full(network, node))
        band += states * _ways(buffer[node], parts - 1) * (parts > 1)
        states *= _ways(buffer[node], parts)
        if states * max(2.0 * band + 5.0, moves / widest) > _MOST_ENTRIES:
            return states, math.inf
    return states, trials * states * (band * (band + 60.0) / 4.0 + 4.0 * moves * widest)


@step
def _bypass(chain: SaturatedChain, index: int) -> None:
    """Continue a move through the state that it leads to, by each retrial that can end that."""
    space, passed = chain.space, chain.space.moves[index]["target"]
    for onward in space.moves[space.first_move[passed] : space.first_move[passed + 1]]:
        if onward["outcome"] == JOINS:
            position = next_move(space)
            space.moves[position] = space.moves[index]
            longer = space.moves[position]
            longer["target"], longer["rise"] = onward["target"], longer["rise"] + onward["rise"]
            longer["rate"] *= onward["rate"] / chain.filling[passed]


@step
def _tally(chain: SaturatedChain, queue: int) -> int:
    """Count the states that last by how far a queue's number is from that in the first state.

    `rank` receives that distance, and `tally` the counts. Returns the largest count.
    """
    space, found, largest = chain.space, chain.space.counts[STATES_FOUND], 0
    first = number_in(space.layout.first_column, space.states[0], queue)
    for distance in range(found):
        chain.tally[distance] = 0
    for state in range(found):
        distance = abs(number_in(space.layout.first_column, space.states[state], queue) - first)
        chain.rank[state] = distance
        chain.tally[distance] += chain.filling[state] == 0.0
        largest = max(largest, chain.tally[distance])
    return largest


@step
def _rank_states(chain: SaturatedChain) -> int:
    """Number the states that last, and return how many they are.

    A move changes a queue's number little, so sorting by the queue that cuts the states into the
    thinnest slices keeps the band narrow.
    """
    found, best, states = chain.space.counts[STATES_FOUND], 0, 0
    thinnest = found
    for queue in range(chain.space.layout.node.size):
        widest = _tally(chain, queue)
        if widest < thinnest:
            best, thinnest = queue, widest
    _tally(chain, best)
    for distance in range(found):
        chain.tally[distance], states = states, states + chain.tally[distance]
    for state in range(found):
        distance = chain.rank[state]
        chain.rank[state] = chain.tally[distance]
        chain.tally[distance] += chain.filling[state] == 0.0
    return states


@kernel
def keep_lasting_states(network: FlatNetwork, chain: SaturatedChain) -> ChainOutline:
    """After `explore`, leave only the moves between the states that last, numbered by `rank`."""
    space, classical = chain.space, network.retries.policy == CLASSICAL
    clear(chain.filling[: space.counts[STATES_FOUND]])
    for move in space.moves[: space.counts[MOVES_FOUND] * classical]:
        if move["event"] == ON_RETRIAL and move["outcome"] == JOINS:
            chain.filling[move["origin"]] += move["rate"]
    states, index, kept, band = _rank_states(chain), 0, 0, 0
    while classical and index < space.counts[MOVES_FOUND] and not space.counts[OUT_OF_ROOM]:
        move = space.moves[index]
        if move["event"] != ON_RETRIAL and chain.filling[move["target"]] > 0.0:
            _bypass(chain, index)
        index += 1
    depends_on_load = can_lose = False
    for move in space.moves[: space.counts[MOVES_FOUND]]:
        if classical and (move["event"] == ON_RETRIAL or chain.filling[move["target"]] > 0.0):
            continue
        move["origin"], move["target"] = chain.rank[move["origin"]], chain.rank[move["target"]]
        band = max(band, abs(move["target"] - move["origin"]))
        depends_on_load |= move["event"] == ON_ARRIVAL and move["origin"] != move["target"]
        space.moves[kept] = move
        kept += 1
        can_lose |= move["fate"] == GIVES_UP
    return ChainOutline(states, kept, band, depends_on_load, can_lose, network.retries.rate[0])


@step
def entries_needed(outline: ChainOutline) -> int:
    return outline.states * min(2 * outline.band + 1, outline.states)


@step
def _full_rate(move: Record, outline: ChainOutline, arrival_rate: float) -> float:
    factor = outline.retrial_rate if move["event"] == ON_RETRIAL else 1.0
    rate: float = move["rate"] * (arrival_rate if move["event"] == ON_ARRIVAL else factor)
    return rate


@kernel
def solve_as_band(chain: SaturatedChain, outline: ChainOutline, arrival_rate: float) -> None:
    """Fill in `chances`."""
    entries = chain.entries[: entries_needed(outline)]
    clear(entries)
    rates = entries.reshape(outline.states, entries.size // outline.states)
    for move in chain.space.moves[: outline.moves]:
        column = band_column(move["origin"], move["target"], outline.band)
        rates[at(move["origin"]), at(column)] += _full_rate(move, outline, arrival_rate)
    steady_state(rates, outline.band, chain.chances[: outline.states])


@kernel
def saturated_flows(
    chain: SaturatedChain, outline: ChainOutline, arrival_rate: float
) -> tuple[float, float]:
    """The throughput and the rate at which the orbit shrinks, given the `chances`."""
    exits = falls = rises = 0.0
    for move in chain.space.moves[: outline.moves]:
        flow = chain.chances[at(move["origin"])] * _full_rate(move, outline, arrival_rate)
        exits += flow * (move["outcome"] == IS_DELIVERED)
        falls += flow * max(-move["rise"], 0)
        rises += flow * max(move["rise"], 0)
    # If nobody is lost the two differences are equal, and that of the smaller flows loses fewer
    # digits.
    return exits, falls - rises if falls < exits or outline.can_lose else exits - arrival_rate


@step
def drain_rate(chain: SaturatedChain, outline: ChainOutline, arrival_rate: float) -> float:
    solve_as_band(chain, outline, arrival_rate)
    return saturated_flows(chain, outline, arrival_rate)[1]


@kernel
def true_limit(chain: SaturatedChain, outline: ChainOutline) -> float:
    """The arrival rate at which `drain_rate` is 0, or NaN if it is not found.

    The root is bracketed by growing steps, and found by false position.
    """
    # Without arrivals, their phase would never change.
    kept, at_kept = 0.0, drain_rate(chain, outline, 1e-200 * outline.depends_on_load)
    if not (outline.depends_on_load or outline.can_lose):
        return at_kept
    last, factor = 2.0 * at_kept, 2.0
    at_last = drain_rate(chain, outline, last)
    while at_last > 0.0 and last < 1e100:
        kept, at_kept, last, factor = last, at_last, last * factor, min(factor * 2.0, 1e3)
        at_last = drain_rate(chain, outline, last)
    bracket = Bracket(kept, at_kept, last, at_last)
    for _ in range(200):
        guess: float = next_point(bracket)
        if not abs(guess - bracket.last) > 4e-16 * guess:
            return guess
        bracket = narrowed(bracket, guess, drain_rate(chain, outline, guess))
    return math.nan
