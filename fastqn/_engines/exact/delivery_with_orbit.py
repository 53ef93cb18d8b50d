"""The time spent by customers who are not lost, where they may retry and may give up.

The chain of one tagged customer is that of `delivery.py` with the number of others in orbit added,
and with further states for the customer's own stay there.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastqn._engines.exact.chain import Blocks, NodeChain, gives_up, rate_matrix
from fastqn._engines.exact.delivery import TaggedChain, delivery_probability
from fastqn._engines.exact.level_grid import LevelGrid, level_rates, shift
from fastqn._engines.exact.orbits import SolvedChain
from fastqn.kernels.arrays import Ints
from fastqn.kernels.exact.state_space import JOINS

_MOST_STATES = 400_000


class _Stays(NamedTuple):
    """The tagged customer's states in orbit, apart from the nodes', and the moves between them.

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


def _stays(blocks: Blocks, size: int) -> _Stays:
    levels, rate, same = np.arange(size), blocks.retrial_rate, sparse.eye_array(size, format="csr")
    if blocks.most_retrying > 1:
        moves = shift(size, 1), shift(size, -1, rate * levels), 0 * same, rate * same, same
        return _Stays(levels, levels + 1, *moves)
    # A constant-rate orbit is a line, so the state includes the number ahead.
    others, ahead = np.tril_indices(size)
    every, count, behind = np.arange(others.size), others.size, ahead > 0
    return _Stays(
        others,
        np.ones(count, np.int64),
        rate_matrix(1, every, np.where(others < size - 1, every + others + 1, every), count, count),
        rate_matrix(rate, every[behind], (every - others - 1)[behind], count, count),
        rate_matrix(rate, every[behind], every[behind] - 1, count, count),
        rate_matrix(rate, every[~behind], levels, count, size),
        rate_matrix(1, levels, every[ahead == others], size, count),
    )


def delivered_with_orbit(chain: NodeChain, solved: SolvedChain) -> float:
    """The mean number present who will leave served, or NaN if that takes too many states."""
    blocks, states, rise, kron = chain.blocks(), chain.size, chain.moves["rise"], sparse.kron
    classical = blocks.most_retrying > 1
    top = solved.iterations if classical else int(20 * solved.orbit_size) + 16
    each = int((chain.number - chain.busy + (chain.number > 0)).sum())
    if (each + states) * top > _MOST_STATES:
        return math.nan
    grid = LevelGrid(blocks, range(top + 1), range(states), 1e-9, 2e9)
    size = len(grid.levels)
    if (each + states * (1 if classical else size / 2)) * size > _MOST_STATES:
        return math.nan
    tagged, orbit = TaggedChain(chain), _stays(blocks, size)
    origin, target, move, share = tagged.transitions()
    level, up, down = (
        rate_matrix((chain.rates * chosen)[move] * share, origin, target, each, each + 2 + states)
        for chosen in ((rise == 0) & ~chain.retried, rise > 0, rise < 0)
    )
    staying = level_rates(
        [own[:, :each] for own in (level, up, down)], blocks.retrials(grid.levels)
    )
    returns = chain.matrix(chain.retried & (rise == 0))
    waiting = kron(sparse.eye_array(orbit.others.size), blocks.level) + kron(orbit.up, blocks.up)
    waiting += kron(orbit.down, blocks.down) + kron(orbit.rotate + orbit.own @ orbit.join, returns)
    admissions = chain.rates * (chain.retried & (chain.moves["outcome"] == JOINS))
    admitted = rate_matrix(admissions, chain.moves["origin"], tagged.fate, states, each)
    joining, entering = kron(orbit.join, up[:, each + 2 :]), kron(orbit.own, admitted)
    parts: Any = [[staying, joining], [entering, waiting]]
    rates: Any = sparse.block_array(parts, format="csr")
    delivery, loss = np.tile(level[:, each : each + 2].toarray().T, size)
    leaves = np.kron(orbit.own.sum(axis=1), chain.leaving(chain.retried & gives_up(chain.moves)))
    chance = delivery_probability(
        rates,
        np.append(delivery, 0 * leaves),
        np.append(loss, leaves),
        np.append(np.tile(tagged.line, size), np.full(leaves.size, tagged.line.max() + 1)),
    )
    with_it = np.vstack([grid.chances[1:], np.zeros(states)])[orbit.others]
    present = grid.chances[:, tagged.state] * tagged.customers, with_it * orbit.customers[:, None]
    return float(np.append(*present) @ chance)
