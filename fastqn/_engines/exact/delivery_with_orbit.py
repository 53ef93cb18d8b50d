"""The time spent by customers who are not lost, where they may retry and may give up.

The chain of one tagged customer is that of `delivery.py` with the number of others in orbit added,
and with further states for the customer's own stay there.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastqn._engines.exact.delivery import TaggedChain, delivery_probability, move_factors
from fastqn._engines.exact.level_grid import LevelGrid, level_rates, retrial_rates, shift
from fastqn._engines.exact.phases import (
    FAILING_SINKS,
    RETRIAL,
    GeneratorBlocks,
    Phases,
    persistence_of,
)
from fastqn._errors import InputError
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, Ints

_MOST_STATES = 400_000


class _Stays(NamedTuple):
    """The tagged customer's states in orbit, apart from the phase, and the moves between them.

    `others` is the number of others in orbit, and `customers` how many customers are in this state
    when there are. As matrices: another joins (`up`), retries and leaves (`down`), or retries and
    goes to the back (`rotate`). `own` takes the customer's own retrial to the level that it leaves
    behind, and `join` takes a level to the state of joining it.
    """

    others: Ints
    customers: Ints
    up: Any
    down: Any
    rotate: Any
    own: Any
    join: Any


def _matrix(rates: Any, origin: Ints, target: Ints, *shape: Any) -> Any:
    entries = np.broadcast_to(rates, origin.shape) * 1.0, (origin, target)
    return sparse.csr_array(entries, (shape[0], shape[1]))


def _stays(network: FlatNetwork, size: int) -> _Stays:
    levels, rate, same = (
        np.arange(size),
        network.retries.rate[0],
        sparse.eye_array(size, format="csr"),
    )
    if network.retries.policy == CLASSICAL:
        moves = shift(size, 1), shift(size, -1, rate * levels), 0 * same, rate * same, same
        return _Stays(levels, levels + 1, *moves)
    # A constant-rate orbit is a line, so the state includes the number ahead.
    others, ahead = np.tril_indices(size)
    every, count, behind = np.arange(others.size), others.size, ahead > 0
    return _Stays(
        others,
        np.ones(count, np.int64),
        _matrix(1, every, np.where(others < size - 1, every + others + 1, every), count, count),
        _matrix(rate, every[behind], (every - others - 1)[behind], count, count),
        _matrix(rate, every[behind], every[behind] - 1, count, count),
        _matrix(rate, every[~behind], levels, count, size),
        _matrix(1, levels, every[ahead == others], size, count),
    )


def _in_nodes(phases: Phases, tagged: TaggedChain) -> tuple[tuple[Any, Any, Any], Floats, Any]:
    """For a tagged customer in a node: the blocks by the others' orbit, delivery, and failure."""
    origin, target, move, count = tagged.transitions(by_phase=True)
    size, stays = tagged.size, persistence_of(phases.network)
    retrial, failed = np.array(
        [(m.source == RETRIAL, m.sink in FAILING_SINKS) for m in phases.moves]
    )[move].T
    rate, joins = count * move_factors(phases)[move], failed * stays * (target < size)
    level, up, down = (
        _matrix(rate * share, origin, target, size, size + 1 + phases.size)
        for share in (~retrial * (1 - joins), ~retrial * joins, retrial * (1 - joins))
    )
    blocks = level[:, :size], up[:, :size], down[:, :size]
    return blocks, level[:, [size]].toarray()[:, 0], level[:, size + 1 :]


def delivered_with_orbit(phases: Phases, blocks: GeneratorBlocks, top: int) -> float | None:
    """The mean number present who will leave served, or None if that takes too many states.

    `top` is a size of the orbit that is seldom reached.
    """
    network, stays = phases.network, persistence_of(phases.network)
    each = int((phases.number - phases.busy + (phases.number > 0)).sum())
    try:
        if (each + phases.size) * top > _MOST_STATES:
            return None
        grid = LevelGrid(network, blocks, (range(top + 1), range(phases.size)), 1e-9, 2e9)
        size = len(grid.levels)
        if (
            each + phases.size * (1 if network.retries.policy == CLASSICAL else size / 2)
        ) * size > _MOST_STATES:
            return None
        tagged, orbit = TaggedChain(phases), _stays(network, size)
    except InputError:
        return None
    inside, delivery, failure = _in_nodes(phases, tagged)
    admitted: Any = sum(
        _matrix(move.rate, move.origin, tagged.joined(move), phases.size, tagged.size)
        for move in phases.moves
        if move.source == RETRIAL and move.sink >= 0
    )
    level, up = blocks.at(float(network.traffic.arrival_rate[0]))
    blocked, kron = phases.rates([RETRIAL], blocked=True), sparse.kron
    waiting = kron(sparse.eye_array(orbit.others.size), level) + kron(orbit.up, up)
    waiting += kron(orbit.down, blocks.down) + kron(
        orbit.rotate + orbit.own @ orbit.join, stays * blocked
    )
    staying = level_rates(inside, retrial_rates(network, np.arange(size)))
    joining, entering = kron(orbit.join, stays * failure), kron(orbit.own, admitted)
    parts: Any = [[staying, joining], [entering, waiting]]
    rates: Any = sparse.block_array(parts, format="csr")
    fails = np.tile(failure.sum(axis=1), size), np.kron(orbit.own.sum(axis=1), blocked.sum(axis=1))
    chance = delivery_probability(
        rates,
        np.append(np.tile(delivery, size), np.zeros(fails[1].size)),
        (1 - stays) * np.concatenate(fails),
        np.append(np.tile(tagged.line, size), np.full(fails[1].size, tagged.line.max() + 1)),
    )
    with_it = np.vstack([grid.chances[1:], np.zeros(phases.size)])[orbit.others]
    present = grid.chances[:, tagged.phase] * tagged.customers, with_it * orbit.customers[:, None]
    return float(np.append(*present) @ chance)
