"""The time spent by customers who are not lost, from the chain of one tagged customer."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk

from fastqn._engines.exact.markov import sparse_factors
from fastqn._engines.exact.phases import ABANDONED, ARRIVAL, BLOCKED, EXIT, Move, Phases
from fastqn._errors import ConvergenceError, InputError
from fastqn.kernels.arrays import Floats, Ints

_MOST_MOVES = 50_000_000
_DIRECT_UP_TO = 20_000
_PLAIN_CYCLES = 12


def _repeat_with_rank(counts: Ints) -> tuple[Ints, Ints]:
    """Each index i repeated `counts[i]` times, and each copy's rank 0, 1, ... among those."""
    index = np.repeat(np.arange(counts.size), counts)
    return index, np.arange(index.size) - (counts.cumsum() - counts)[index]


class TaggedChain:
    """The chain of one customer in a loss network, which ends in delivery or in loss.

    Its state is the phase, the customer's queue, and its place in line, which is 0 in service. Each
    state has its `phase`, and the number of `customers` who are in it during that phase. The state
    `size` stands for delivery, and the next for loss.
    """

    def __init__(self, phases: Phases) -> None:
        self._phases = phases
        self._places = places = (phases.number - phases.busy + 1) * (phases.number > 0)
        self._first, self.size = (
            (places.cumsum() - places.ravel()).reshape(places.shape),
            int(places.sum()),
        )
        if sum(int(places[move.origin].sum()) for move in phases.moves) > _MOST_MOVES:
            raise InputError(
                f"following one customer through this network takes {self.size:,} states, too many "
                "for the exact method; use simulate"
            )
        at, place = _repeat_with_rank(places.ravel())
        self.phase, queue = np.divmod(at, places.shape[1])
        self.customers = np.where(place == 0, phases.busy.ravel()[at], 1)
        # Between its services, a customer stays in one queue and never moves back in the line.
        self.line = queue * (places.max() + 1) + place

    def joined(self, move: Move) -> Ints:
        """The states of the customer whom a move admits to a queue."""
        own = move.target, move.sink
        return np.asarray(self._first[own] + self._places[own] - 1)

    def transitions(self, by_phase: bool = False) -> tuple[Ints, Ints, Ints, Ints]:
        """Their origins, targets and moves, and their rates as multiples of `Move.factor`.

        With `by_phase`, a failure leads to the state for loss plus the phase that it leaves.
        """
        phases, places, first, found = self._phases, self._places, self._first, []
        for index, move in enumerate(phases.moves):
            parts = []
            for queue in np.flatnonzero(places.any(axis=0)):
                at, place = _repeat_with_rank(places[move.origin, queue])
                here, there = first[move.origin[at], queue] + place, first[move.target[at], queue]
                if queue != move.source:
                    parts.append((here, there + place, move.multiple[at]))
                    continue
                if move.sink == ABANDONED:
                    ahead, behind = place > 1, place < move.multiple[at]
                    parts.append((here[ahead], (there + place - 1)[ahead], place[ahead] - 1))
                    parts.append(
                        (here[behind], (there + place)[behind], (move.multiple[at] - place)[behind])
                    )
                    end = self.size + 1 + by_phase * move.target[at][place > 0]
                    parts.append((here[place > 0], end, np.ones_like(end)))
                    continue
                others = move.multiple[at] - (place == 0)
                ahead = others > 0
                parts.append((here[ahead], (there + (place - 1).clip(0))[ahead], others[ahead]))
                if move.sink in (EXIT, BLOCKED):
                    end = self.size + (move.sink == BLOCKED) * (1 + by_phase * move.target)
                else:
                    end = self.joined(move)
                parts.append((first[move.origin, queue], end, np.ones_like(end)))
            found += [
                (here, there, np.full(here.size, index), count) for here, there, count in parts
            ]
        origin, target, moves, count = map(np.concatenate, zip(*found, strict=True))
        return origin, target, moves, count


def move_factors(phases: Phases) -> Floats:
    """Each move's `factor`, with the arrivals at their own rate."""
    arrival_rate = phases.network.traffic.arrival_rate[0]
    return np.array([m.factor * (arrival_rate if m.source == ARRIVAL else 1) for m in phases.moves])


def delivered_number(phases: Phases, chances: Floats) -> float:
    """The mean number of customers present who will leave served, in a loss network.

    `chances` is the stationary distribution of the phase. The result sums, over a tagged customer's
    states, the mean number of customers in each times the probability of delivery from it.
    """
    if not phases.network.routing.target.size:
        return float(chances @ phases.number.sum(axis=1))
    tagged, factors = TaggedChain(phases), move_factors(phases)
    (origin, target, move, count), size = tagged.transitions(), tagged.size
    rates = sparse.csr_array((count * factors[move], (origin, target)), shape=(size, size + 2))
    delivery, loss = rates[:, size:].toarray().T.copy()
    delivered = delivery_probability(rates[:, :size], delivery, loss, tagged.line)
    return float(chances[tagged.phase] * tagged.customers @ delivered)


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
