"""The time spent by customers who are not lost, from the chain of one tagged customer."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk

from fastqn._engines.exact.chain import NodeChain, gives_up, rate_matrix
from fastqn._engines.exact.markov import sparse_factors
from fastqn._errors import ConvergenceError, InputError
from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.exact.state_space import IS_DELIVERED, JOINS, ON_IMPATIENCE, ON_SERVICE

_MOST_MOVES = 50_000_000
_DIRECT_UP_TO = 20_000
_PLAIN_CYCLES = 12


def _repeat_with_rank(counts: Ints) -> tuple[Ints, Ints]:
    """Each index i repeated `counts[i]` times, and each copy's rank 0, 1, ... among those."""
    index = np.repeat(np.arange(counts.size), counts)
    return index, np.arange(index.size) - (counts.cumsum() - counts)[index]


class TaggedChain:
    """The chain of one customer in the nodes, which follows the labels of the network's moves.

    Its state is the nodes' `state`, the customer's queue, and its place in line, which is 0 in
    service. `customers` is how many are in it while the nodes are in that state. The state `size`
    stands for delivery, and the next for loss. Those after them stand for joining the orbit, one
    for each state in which that leaves the nodes. Each move has the `fate` of the one who moves.
    """

    def __init__(self, chain: NodeChain) -> None:
        self._chain, moves = chain, chain.moves
        self._places = places = chain.number - chain.busy + (chain.number > 0)
        last = places.cumsum().reshape(places.shape) - 1
        self._first, self.size = last - places + 1, int(places.sum())
        if places.sum(axis=1)[moves["origin"]].sum() > _MOST_MOVES:
            raise InputError("following one customer takes too many states")
        at, place = _repeat_with_rank(places.ravel())
        self.state, queue = np.divmod(at, places.shape[1])
        self.customers = np.where(place == 0, chain.busy.ravel()[at], 1)
        # Between its services, a customer stays in one queue and never moves back in the line.
        self.line = queue * (places.max() + 1) + place
        self.fate = np.select(
            [moves["outcome"] == JOINS, moves["outcome"] == IS_DELIVERED, gives_up(moves)],
            [last[moves["target"], moves["sink"]], self.size, self.size + 1],
            self.size + 2 + moves["target"],
        )

    def transitions(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Their origins and targets, the network's move that each follows, and its share of it."""
        chain, moves, parts = self._chain, self._chain.moves, []
        for queue in np.flatnonzero(self._places.any(axis=0)):
            move, place = _repeat_with_rank(self._places[moves["origin"], queue])
            here, there = (
                self._first[moves[end], queue][move] + place for end in ("origin", "target")
            )
            served, abandons = (
                (moves["source"] == queue) & (moves["event"] == event)
                for event in (ON_SERVICE, ON_IMPATIENCE)
            )
            # The one who leaves the queue is any of its customers in service, or of those waiting.
            busy, number = (each[moves["origin"], queue] for each in (chain.busy, chain.number))
            among = np.select([served, abandons], [busy, number - busy], 1)[move]
            itself = np.where(place == 0, served[move], abandons[move])
            ahead = (place > 0) * (served[move] * among + abandons[move] * (place - 1))
            cases = (itself, self.fate[move]), (ahead, there - 1), (among - itself - ahead, there)
            for count, target in cases:
                kept = np.flatnonzero(count)
                parts.append((here[kept], target[kept], move[kept], count[kept] / among[kept]))
        origin, target, move, share = map(np.concatenate, zip(*parts, strict=True))
        return origin, target, move, share


def delivered_number(chain: NodeChain, chances: Floats) -> float:
    """The mean number of customers present who will leave served, where nobody retries.

    `chances` is the steady state of the nodes. The result sums, over a tagged customer's states,
    the mean number of customers in each times the probability of delivery from it.
    """
    tagged = TaggedChain(chain)
    (origin, target, move, share), size = tagged.transitions(), tagged.size
    rates = rate_matrix(
        (chain.rates * ~chain.retried)[move] * share, origin, target, size, size + 2
    )
    delivery, loss = rates[:, size:].toarray().T.copy()
    delivered = delivery_probability(rates[:, :size], delivery, loss, tagged.line)
    return float(chances[tagged.state] * tagged.customers @ delivered)


def delivery_probability(
    rates: sparse.csr_array, delivery: Floats, loss: Floats, line: Ints
) -> Floats:
    """The probability, from each state, of absorption by delivery rather than by loss.

    `line` labels the states by the tagged customer's queue and place. A plain Krylov method is
    fastest for a large chain, but stalls if some queues are far faster than others.
    """
    if delivery.size <= _DIRECT_UP_TO:
        return np.asarray(sparse_factors(rates, delivery + loss).solve(delivery))
    stay = 1 / (rates.sum(axis=1) + delivery + loss)
    matrix = sparse.eye_array(stay.size) - sparse.diags_array(stay) @ rates
    found, failed = gcrotmk(matrix, stay * delivery, rtol=1e-12, maxiter=_PLAIN_CYCLES)
    if failed:
        by_place = _place_by_place(rates, delivery + loss, line)
        inverse = LinearOperator(matrix.shape, lambda residual: by_place(residual / stay))
        found, failed = gcrotmk(matrix, stay * delivery, found, rtol=1e-12, maxiter=100, M=inverse)
    if failed:
        raise ConvergenceError("delivered_time did not converge; use simulate")
    return np.asarray(found, np.float64)


def _place_by_place(
    rates: sparse.csr_array, leak: Floats, line: Ints
) -> Callable[[Floats], Floats]:
    """A block Gauss–Seidel sweep over the places in line, from the front of each queue.

    It follows a customer exactly up to its next service, however fast the other queues are. The
    number of sweeps needed therefore depends only on the number of services.
    """
    order, blocks = np.argsort(line, kind="stable"), []
    for states in np.split(order, np.flatnonzero(np.diff(line[order])) + 1):
        rows = rates[states]
        leaving = rows @ (1.0 * (line != line[states[0]]))
        blocks.append((states, rows, sparse_factors(rows[:, states], leak[states] + leaving)))

    def sweep(reward: Floats) -> Floats:
        found = np.zeros(reward.size)
        for states, rows, factors in blocks:
            found[states] = factors.solve(reward[states] + rows @ found)
        return found

    return sweep
