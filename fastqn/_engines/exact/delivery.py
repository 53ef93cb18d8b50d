"""The time spent by customers who are not lost, from the chain of one tagged customer."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk

from fastqn._engines.exact.markov import sparse_factors
from fastqn._engines.exact.phases import ARRIVAL, BLOCKED, EXIT, Phases
from fastqn._errors import ConvergenceError, InputError
from fastqn.kernels.arrays import Floats, Ints

_MOST_MOVES = 50_000_000
_DIRECT_UP_TO = 20_000
_PLAIN_CYCLES = 12


def _repeat_with_rank(counts: Ints) -> tuple[Ints, Ints]:
    """Each index i repeated `counts[i]` times, and each copy's rank 0, 1, ... among those."""
    index = np.repeat(np.arange(counts.size), counts)
    return index, np.arange(index.size) - (counts.cumsum() - counts)[index]


def delivered_number(phases: Phases, chances: Floats) -> float:
    """The mean number of customers present who will leave served, in a loss network.

    `chances` is the stationary distribution of the phase. A tagged customer's state is the phase,
    its queue, and its place in line, which is 0 in service. Its chain ends in delivery or in loss.
    The result sums, over those states, the mean number of customers in each times the probability
    of delivery from it.
    """
    network, waiting = phases.network, phases.number - phases.busy
    if not network.routing.target.size:
        return float(chances @ phases.number.sum(axis=1))
    places = (waiting + 1) * (phases.number > 0)
    first, size = (places.cumsum() - places.ravel()).reshape(places.shape), int(places.sum())
    if sum(int(places[move.origin].sum()) for move in phases.moves) > _MOST_MOVES:
        raise InputError(
            f"following one customer through this network takes {size:,} states, too many for "
            "the exact method; use simulate"
        )
    moves, (delivery, loss) = [], np.zeros((2, size))
    for move in phases.moves:
        rate = move.rate * (network.traffic.arrival_rate[0] if move.source == ARRIVAL else 1.0)
        for queue in np.flatnonzero(places.any(axis=0)):
            at, place = _repeat_with_rank(places[move.origin, queue])
            here, there = first[move.origin[at], queue] + place, first[move.target[at], queue]
            if queue != move.source:
                moves.append((rate[at], here, there + place))
                continue
            own = rate / phases.busy[move.origin, queue]
            others = rate[at] - own[at] * (place == 0)
            moves.append(
                (others[others > 0], here[others > 0], (there + (place - 1).clip(0))[others > 0])
            )
            served = first[move.origin, queue]
            if move.sink in (EXIT, BLOCKED):
                (delivery if move.sink == EXIT else loss)[served] += own
            else:
                last = first[move.target, move.sink] + waiting[move.target, move.sink]
                moves.append((own, served, last))
    rates, origins, targets = map(np.concatenate, zip(*moves, strict=True))
    matrix = sparse.csr_array((rates, (origins, targets)), shape=(size, size))
    at, place = _repeat_with_rank(places.ravel())
    present = chances[at // places.shape[1]] * np.where(place == 0, phases.busy.ravel()[at], 1)
    # Between its services, a customer stays in one queue and never moves back in the line.
    line = at % places.shape[1] * (places.max() + 1) + place
    return float(present @ _delivery_probability(matrix, delivery, loss, line))


def _delivery_probability(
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
