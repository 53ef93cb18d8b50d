"""A chain whose rates are found again at each point of a sweep, from a few of its moves."""

from typing import Any

import numpy as np
from scipy import sparse

from fastqn._engines.exact.chain import NodeChain, event_factors
from fastqn._engines.exact.rewards import (
    TOTAL_ROWS,
    admissions,
    counted_customers,
    counted_moves,
    needs_waits,
    wait_columns,
    waits_by_place,
    width_of,
)
from fastqn._models.changes import Changes
from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact.exploration import generator_address, rates_at_points
from fastqn.kernels.exact.state_space import MOVE
from fastqn.kernels.writes import Writes

_LABEL = [name for name in MOVE.names or () if name not in ("rate", "origin", "target")]


class LabelledChain:
    """Moves with one label keep the ratios of their rates, so only the `first` one's is recomputed.

    That rate is the label's factor at a point. Each move has a `label`, and a `multiple` of its
    factor. `by_state` sums those multiples, by origin and label.
    """

    def __init__(self, chain: NodeChain) -> None:
        self.chain, moves = chain, chain.moves
        keys = np.array([moves[name] - moves[name].min() for name in _LABEL])
        codes = np.ravel_multi_index(tuple(keys), keys.max(axis=1) + 1)
        _, self.first, self.label = np.unique(codes, return_index=True, return_inverse=True)
        self.origin, self.target = (moves[end].astype(np.int64) for end in ("origin", "target"))
        self.multiple = moves["rate"] / moves["rate"][self.first][self.label]
        self.by_state = np.zeros((chain.size, self.first.size))
        np.add.at(self.by_state, (self.origin, self.label), self.multiple)

    def factors(self, changes: Changes) -> Floats:
        """A row for each point. A retrial from the level has the rate of one customer's."""
        # The kernel writes to the space, and other threads may be running this batch.
        space: Any = self.chain.space
        space = space._make([space.layout, *(each.copy() for each in space[1:])])
        (network, writes), found = changes.writable(), np.empty((changes.points, self.first.size))
        origins = np.unique(self.origin[self.first])
        rates_at_points(
            generator_address(network, space),
            network,
            space,
            Writes(*writes),
            self.first,
            origins,
            found,
        )
        rates, most = changes.stacked("retries.rate"), changes.stacked("retries.max_delay")
        totals = changes.stacked("traffic.arrival_rate"), np.maximum(rates, 1 / most)
        return found * event_factors(self.chain.moves[self.first], *totals)

    def totals(self, changes: Changes, factors: Floats, plain: Floats, retrying: Floats) -> Floats:
        """The rows of the totals, from each state's chance, and that times the number who retry."""
        chain, network = self.chain, self.chain.network
        moved, retried = plain @ self.by_state, chain.retried[self.first]
        moved[:, retried] = retrying @ self.by_state[:, retried]
        label, column = counted_moves(network, chain.moves[self.first])
        state, held, number = counted_customers(chain)
        flows = sparse.csr_array(
            (np.ones(label.size), (column, label)), (width_of(network), retried.size)
        )
        holds = sparse.csr_array((1.0 * number, (held, state)), (width_of(network), chain.size))
        # With the points adjacent in memory, the sums over the other axes are far faster.
        found: Any = flows @ (factors * moved).T + holds @ plain.T
        if needs_waits(network):
            joins, places = admissions(chain)
            origin, moves = self.origin[joins], chain.moves[joins]
            chances = np.where(chain.retried[joins], retrying[:, origin], plain[:, origin])
            admitted = chances * factors[:, self.label[joins]] * self.multiple[joins]
            columns = wait_columns(network, moves).ravel()
            for own, flat, flow in zip(found.T, changes.each(), admitted, strict=True):
                earned = flow * waits_by_place(flat, moves["sink"], places)
                own += np.bincount(columns, earned.ravel(), own.size)
        return np.asarray(found.reshape(TOTAL_ROWS, -1, changes.points).swapaxes(1, 2))
