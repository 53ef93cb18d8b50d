"""The chain of a network's nodes, as the state generator gives it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn._models.usage import queues_in_use
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, Ints
from fastqn.kernels.exact import state_space as labels
from fastqn.kernels.exact.exploration import explore_all
from fastqn.kernels.exact.generator import retrial_rate
from fastqn.kernels.exact.layout import ListLayout, empty_state, new_layout
from fastqn.kernels.exact.runs import COUNT, class_of, stage_of
from fastqn.kernels.records import Records


class Blocks(NamedTuple):
    """The rates between the nodes' states of the moves that keep, raise and lower the orbit's size.

    Those of `down` are for a total retrial rate of 1. At most `most_retrying` of the customers in
    orbit retry, each at the `retrial_rate`. A state has `held` customers, besides those.
    """

    level: Any
    up: Any
    down: Any
    retrial_rate: float
    most_retrying: float
    held: Ints

    def retrials(self, sizes: Any) -> Floats:
        """The orbit's total rate at these sizes."""
        return np.asarray(self.retrial_rate * np.minimum(sizes, self.most_retrying), np.float64)


def rate_matrix(rates: Any, origin: Any, target: Any, *shape: Any) -> Any:
    """A sparse matrix of the positive rates. Those between the same two states are added."""
    kept = (rates := np.broadcast_to(rates, origin.shape)) > 0
    return sparse.csr_array((1.0 * rates[kept], (origin[kept], target[kept])), (shape[0], shape[1]))


def event_factors(moves: Records, arrival_rate: Any, retrial_rate: Any = 1.0) -> Floats:
    """What to multiply the generator's rates by, for these total rates of arrivals and retrials."""
    factors = np.ones(np.broadcast_shapes(np.shape(arrival_rate), moves.shape))
    factors[..., moves["event"] == labels.ON_ARRIVAL] = arrival_rate
    factors[..., moves["event"] == labels.ON_RETRIAL] = retrial_rate
    return factors


class NodeChain:
    """The `states` that can be reached from some `starts`, by default from the empty network.

    `number` (customers) and `busy` (servers) have a row for each state and a column for each queue.
    `rates` are those of the `moves` at the network's arrival rate, and at a retrial rate of 1.
    `start_numbers` are the states that the starts settle into. `room` is a guess at the `size`, and
    more states than `most` are an `InputError`.
    """

    def __init__(
        self,
        network: FlatNetwork,
        room: float,
        layout: ListLayout | None = None,
        starts: Ints | None = None,
        most: float = math.inf,
    ) -> None:
        self.network, self.layout = network, layout = network, layout or new_layout(network)
        starts = empty_state(layout) if starts is None else starts
        states = int(min(room, most)) + 8
        moves = states * 8 * int(queues_in_use(network).sum())
        while True:
            size = 8.0 * states * (layout.owner.size + 4) + 60.0 * moves / 4
            require_memory(size, f"a chain of {states:,} states", "use simulate")
            self.space = space = labels.new_state_space(layout, states, moves)
            if (numbers := explore_all(network, space, starts, False)) is not None:
                self.start_numbers = numbers
                break
            found = int(space.counts[labels.STATES_FOUND])
            if found > most:
                raise InputError(f"the exact chain has over {found:,} states; use simulate")
            states, moves = states * (3 if found == states else 1), 3 * moves
        self.size = size = int(space.counts[labels.STATES_FOUND])
        self.states, self.moves = space.states[:size], space.moves[: space.first_move[size]]
        counts = self.counts()
        self.busy, self.listed = counts[:, :-2:2], counts[:, -1]
        self.number = self.busy + counts[:, 1:-2:2]
        self.retried = self.moves["event"] == labels.ON_RETRIAL
        self.rates = self.moves["rate"] * event_factors(
            self.moves, network.traffic.arrival_rate.sum()
        )

    def counts(self, kind: int | None = None) -> Ints:
        """By state and list, the customers of one class or of all."""
        counts, first = self.states & COUNT, self.layout.first_column
        if kind is not None:
            counts *= class_of(self.states) == kind  # type: ignore[arg-type]
        sums = np.zeros((self.size, first[-1] + 1), np.int64)
        np.cumsum(counts, axis=1, out=sums[:, 1:])
        return sums[:, first[1:]] - sums[:, first[:-1]]

    def matrix(self, chosen: Any) -> Any:
        """The rates between the states, of the moves that a mask chooses."""
        origin, target = self.moves["origin"], self.moves["target"]
        return rate_matrix(self.rates * chosen, origin, target, self.size, self.size)

    def leaving(self, chosen: Any) -> Floats:
        """Each state's total rate of the moves that a mask chooses."""
        return np.bincount(self.moves["origin"], self.rates * chosen, self.size).astype(np.float64)

    def blocks(self) -> Blocks:
        """A retrial that fails and returns to the level changes nothing, so no block has it."""
        rise, retries = self.moves["rise"], self.network.retries
        matrices = map(self.matrix, ((rise == 0) & ~self.retried, rise > 0, rise < 0))
        most_retrying = math.inf if retries.policy == CLASSICAL else 1.0
        rate = float(retrial_rate(retries, stage_of(self.layout.level)))
        return Blocks._make([*matrices, rate, most_retrying, self.number.sum(axis=1) + self.listed])
