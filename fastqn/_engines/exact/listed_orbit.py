"""A network's chain in its steady state, with as much of the orbit listed as the tolerance needs.

An orbit with several kinds of customer has several dimensions (see `kernels/exact/layout.py`). The
cost of a count is minus the logarithm of its tail, by a negative binomial fit to a smaller chain.
So the states that are kept are about the likeliest, and they grow until few customers are cut.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from fastqn._engines.exact.chain import NodeChain, rate_matrix
from fastqn._engines.exact.orbits import SolvedChain, require_work
from fastqn._engines.exact.sizes import MOST_STATES, require_size
from fastqn._engines.exact.steady_state import least_work, solve_blocks
from fastqn._errors import InputError
from fastqn._models.failures import fills_an_orbit
from fastqn._models.usage import queues_in_use
from fastqn._progress import Progress
from fastqn.kernels.arrays import CONSTANT, FlatNetwork, Floats, Ints
from fastqn.kernels.exact.layout import (
    MOST_COST,
    NO_LEVEL,
    is_plain,
    kind_of,
    new_layout,
    orbit_kinds,
)
from fastqn.kernels.exact.runs import COUNT
from fastqn.kernels.exact.state_space import IS_CUT, JOINS_ORBIT

# An answer may have this relative error, where the tolerance would take over _AMPLE_STATES.
ACCEPTED_ERROR, _AMPLE_STATES = 1e-7, 200_000
# The first customer of a rare kind costs no more than this, so that its own measures are precise.
_RAREST = 6.0
_BINS = 200


class Steady(NamedTuple):
    chain: NodeChain
    solved: SolvedChain


def even_costs(kinds: int, most: int) -> Ints:
    """The costs that let the orbit list this many customers in all."""
    return np.tile(np.arange(most + 2) * (MOST_COST // most), (kinds, 1)) + (
        np.arange(most + 2) > most
    )


def _fitted_costs(means: Floats, squares: Floats, depth: float) -> Ints:
    """Counts fit where their chance is above about exp(−depth)."""
    means = np.maximum(means, 1e-280)[:, None]
    spread = np.maximum(squares[:, None] / means - means, 1.01)
    counts = np.arange(1, int((means + 4 * depth * (spread + np.sqrt(means * spread))).max()) + 2)
    tails = special.betainc(counts, means / (spread - 1), 1 - 1 / spread)
    costs = -np.log(np.maximum(tails, 1e-300))
    costs = (costs - np.maximum(costs[:, :1] - _RAREST, 0.0)) / depth
    costs = np.where(tails > 1e-300, costs.clip(0, 2), 2.0)[:, : (costs <= 1).sum(axis=1).max() + 1]
    costs[:, -1] = 2
    return np.pad(costs * MOST_COST, ((0, 0), (1, 0))).astype(np.int64)


def listed_states(cost: Ints, level: int) -> float:
    """About how many states the listed orbit has. Without a level, it is a line."""
    if level == NO_LEVEL:
        return float(len(cost)) ** min(cost.shape[1] - 1, 100)
    by_cost = np.ones(1)
    for own in np.delete(cost, level, axis=0):
        counts = np.bincount(np.rint(own[own <= MOST_COST] * (_BINS / MOST_COST)).astype(np.int64))
        by_cost = np.convolve(by_cost, counts)[: _BINS + 1]
    return float(by_cost.sum())


def _statistics(chain: NodeChain, kinds: int) -> Any:
    """Rewards by kind: its listed number, the square, and the flows that join and that are cut.

    The last two come again for retrials from the level.
    """
    layout, moves = chain.layout, chain.moves
    orbit = chain.states[:, layout.first_column[-2] :]
    state, column = np.nonzero(orbit)
    runs: Any = orbit[state, column]
    shape: Any = chain.size, kinds
    numbers = rate_matrix(runs & COUNT, state, kind_of(layout, runs), *shape)
    kind = moves["kind"] * np.int64(layout.last_in_orbit + 1) + moves["stage"].clip(
        0, layout.last_in_orbit
    )
    flows = [
        sparse.coo_array((chain.rates[own], (moves["origin"][own], kind[own])), shape)
        for retried in (False, True)
        for fate in (JOINS_ORBIT, IS_CUT)
        for own in [(moves["fate"] >= fate) & (chain.retried == retried)]
    ]
    return sparse.hstack([numbers, numbers * numbers, *flows])


def require_least_work(network: FlatNetwork, size: float, budget: float) -> None:
    """Refuse a chain of `size` states, before it is built, if it is sure to exceed the budget."""
    if size > MOST_STATES:
        raise InputError(
            f"this model is out of reach: with the kinds of customer in its orbit it needs about "
            f"{size:.2g} states; lower the load, or use simulate"
        )
    queues = queues_in_use(network).sum()
    moves, is_bare = 3.0 * size * queues, queues == 1 and is_plain(network)
    require_work(
        least_work(size, moves, fills_an_orbit(network) and not is_bare), budget, None, int(size)
    )


def _affordable(network: FlatNetwork, size: float, budget: float, *layout: Any) -> NodeChain:
    require_least_work(network, size, budget)
    return NodeChain(network, size, new_layout(network, *layout), most=MOST_STATES)


def _projected(before: tuple[int, float], now: tuple[int, float], wanted: float) -> float:
    """A low estimate of the states that would reach this error, from two chains' states and errors.

    The states grow as a power of the precision, which falls as they grow.
    """
    if not wanted < now[1] < min(before[1] / 3, 0.3):
        return now[0]
    power = math.log(now[0] / before[0]) / math.log(before[1] / now[1])
    return float(now[0] * (now[1] / max(wanted, ACCEPTED_ERROR)) ** (0.6 * power))


def steady_state(
    network: FlatNetwork,
    rewards: Callable[[NodeChain], Any],
    tolerance: float,
    budget: float,
    report: Progress | None = None,
) -> Steady:
    """The chain, and the steady means of the columns that `rewards` gives for it."""
    size, kinds = require_size(network), orbit_kinds(network)
    if kinds <= 1:
        chain = _affordable(network, size, budget)
        return Steady(
            chain, solve_blocks(chain.blocks(), rewards(chain), tolerance, budget, report)
        )
    in_line = network.retries.policy == CONSTANT
    level, depth = NO_LEVEL if in_line else kinds - 1, 4.0
    cost, accuracy = even_costs(kinds, 4 if in_line or kinds < 6 else 2), 1e-3
    last = 0, 0.0
    while True:
        chain = _affordable(network, size * listed_states(cost, level), budget, level, cost)
        columns = sparse.hstack([_statistics(chain, kinds), rewards(chain)])
        solved = solve_blocks(chain.blocks(), columns, accuracy, budget, report)
        plain, retrying = (each[: 6 * kinds].reshape(6, kinds) for each in solved[:2])
        (means, squares), (joined, cut) = plain[:2], plain[2:4] + retrying[4:]
        # A customer who is cut is missed for about as long as the orbit remembers its size.
        share = float((cut / np.maximum(joined, 1e-280)).max())
        error = share * (2 + float((squares / np.maximum(means, 1e-280)).max())) ** 2
        wanted = (
            tolerance
            if chain.size * 3**kinds < _AMPLE_STATES
            else max(tolerance, ACCEPTED_ERROR / 2)
        )
        if error + solved.error <= wanted and accuracy <= wanted:
            rest = {name: getattr(solved, name)[6 * kinds :] for name in ("plain", "retrying")}
            return Steady(chain, solved._replace(**rest, error=error + solved.error))
        require_least_work(network, _projected(last, last := (chain.size, error), wanted), budget)
        # While many are cut, the fit is too poor for a long step.
        further = max(math.log(max(4 * error / wanted, 1.0)), 1.0) * 1.15
        trusted = share < 1e-3 and depth > 4
        depth += min(further, 3 + 20 / (kinds - 1) if trusted else 4.0)
        accuracy = max(tolerance, wanted) / 2 if trusted or error < wanted else 1e-5
        if in_line:
            most = cost.shape[1] - 2
            cost = even_costs(
                kinds, most + int(min(most * further / max(-math.log(share + 1e-300), 1), most)) + 1
            )
            continue
        means[level], squares[level] = (
            solved.orbit_size,
            solved.orbit_size * (solved.orbit_size + 2),
        )
        level = level if trusted else int(means.argmax())
        cost = _fitted_costs(means, squares, depth)
