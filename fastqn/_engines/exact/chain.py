"""The chain of a network's nodes, as the state generator gives it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastqn._models.usage import queues_in_use
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, Ints
from fastqn.kernels.exact import state_space as labels
from fastqn.kernels.exact.generator import explore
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
    `start_numbers` are the states that the starts settle into. `room` is a guess at the `size`.
    """

    def __init__(self, network: FlatNetwork, room: float, starts: Any = None) -> None:
        queues, used = network.nodes.servers.size, int(queues_in_use(network).sum())
        starts = np.zeros((1, 2 * queues), np.int32) if starts is None else starts
        self.network, self.start_numbers = network, np.empty(len(starts), np.int64)
        states, moves = int(room) + 8, (int(room) + 8) * 8 * used
        self.space = space = labels.new_state_space(queues, states, moves)
        while not explore(network, space, starts, self.start_numbers, False):
            states *= 2 if space.counts[labels.STATES_FOUND] == states else 1
            self.space = space = labels.new_state_space(queues, states, moves := 3 * moves)
        self.size = size = int(space.counts[labels.STATES_FOUND])
        self.states, self.moves = space.states[:size], space.moves[: space.first_move[size]]
        self.number: Ints = space.queues[:size, :, labels.IN_QUEUE].astype(np.int64)
        self.busy: Ints = space.queues[:size, :, labels.IN_SERVERS].astype(np.int64)
        self.retried = self.moves["event"] == labels.ON_RETRIAL
        self.rates = self.moves["rate"] * event_factors(self.moves, network.traffic.arrival_rate[0])

    def matrix(self, chosen: Any) -> Any:
        """The rates between the states, of the moves that a mask chooses."""
        origin, target = self.moves["origin"], self.moves["target"]
        return rate_matrix(self.rates * chosen, origin, target, self.size, self.size)

    def leaving(self, chosen: Any) -> Floats:
        """Each state's total rate of the moves that a mask chooses."""
        return np.bincount(self.moves["origin"], self.rates * chosen, self.size).astype(np.float64)

    def blocks(self) -> Blocks:
        """A retrial that fails and returns to the orbit changes nothing, so no block has it."""
        rise, retries = self.moves["rise"], self.network.retries
        matrices = map(self.matrix, ((rise == 0) & ~self.retried, rise > 0, rise < 0))
        most_retrying = math.inf if retries.policy == CLASSICAL else 1.0
        held = self.number.sum(axis=1)
        return Blocks._make([*matrices, float(retries.rate[0]), most_retrying, held])


def gives_up(moves: Records) -> Any:
    """Whether each move is a failure after which the customer is lost."""
    failed = (moves["outcome"] == labels.IS_BLOCKED) | (moves["outcome"] == labels.ABANDONS)
    return failed & (moves["rise"] + (moves["event"] == labels.ON_RETRIAL) == 0)
