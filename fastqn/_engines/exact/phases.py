"""The states of a network's nodes, called phases, and the moves between them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastqn._models.routing import as_sparse
from fastqn._models.sharing import nodes_with_policy, refusals, shared_places, sharing_of
from fastqn._models.usage import used_queues
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Ints, Sharing

# Values of `Move.source`, and then of `Move.sink`, that stand for something other than a queue.
ARRIVAL, RETRIAL = -1, -2
EXIT, BLOCKED, ABANDONED = -1, -2, -3
FAILING_SINKS = BLOCKED, ABANDONED


class Move(NamedTuple):
    """One kind of transition: a customer goes from the queue `source` to the queue `sink`.

    `node` is the node that it is offered to, or that it exits from. For each i, the move takes the
    phase `origin[i]` to the phase `target[i]` at `count[i]` times the rate `factor`. The count is
    that of the busy servers, for a move from a queue, or that of the waiting if they abandon.
    `refuser` is the queue that blocks the customer, or −1 if the whole node does.
    """

    source: int
    sink: int
    node: int
    origin: Ints
    target: Ints
    multiple: Ints
    factor: float
    refuser: int = -1

    @property
    def rate(self) -> Floats:
        return np.asarray(self.multiple * self.factor, np.float64)


def _all_states(buffer: int, queues: int) -> Ints:
    """Every way to have up to `buffer` customers in some queues, in lexicographic order."""
    size = math.comb(buffer + queues, queues)
    bars = itertools.chain.from_iterable(itertools.combinations(range(buffer + queues), queues))
    places = np.fromiter(bars, np.int64, size * queues).reshape(size, queues)
    return np.diff(places, axis=1, prepend=-1) - 1


def _keys(numbers: Ints) -> Any:
    """One value for each row, which sorts in the rows' lexicographic order."""
    return np.ascontiguousarray(numbers, ">u4").view(f"V{4 * numbers.shape[1]}").ravel()


def _allowed_states(own: Sharing, shared: int) -> Ints:
    """The states that a policy allows, in lexicographic order.

    Fewer customers never make a queue refuse, so every state is reached by admissions alone.
    """
    one_more = np.eye(own.limit.size, dtype=np.int64)
    by_total = [0 * one_more[:1]]
    while by_total[-1].size:
        state, queue = np.nonzero(~refusals(by_total[-1], own, shared))
        larger = by_total[-1][state] + one_more[queue]
        by_total.append(larger[np.unique(_keys(larger), return_index=True)[1]])
    states = np.concatenate(by_total)
    return states[np.argsort(_keys(states))]


class _NodeStates:
    """The states of some queues of a node, and whether each queue `refuses` a customer in each.

    `added` and `removed` are the changes in a state's index when a queue gains or loses a customer.
    """

    def __init__(self, network: FlatNetwork, node: int, queues: Ints, has_policy: bool) -> None:
        buffer = int(network.nodes.buffer[node])
        if has_policy and (sharing := sharing_of(network)):
            own = Sharing._make(each[queues] for each in sharing)
            shared = int(shared_places(network.nodes, sharing)[node])
            self.numbers = _allowed_states(own, shared)
            self.refuses, keys = refusals(self.numbers, own, shared), _keys(self.numbers)
        else:
            self.numbers, keys = _all_states(buffer, queues.size), None
            full = self.numbers.sum(axis=1, keepdims=True) == buffer
            self.refuses = np.broadcast_to(full, self.numbers.shape)
        self.added, self.removed = np.zeros((2, *self.numbers.T.shape), np.int64)
        for queue, one in enumerate(np.eye(queues.size, dtype=np.int64)):
            larger, admits = np.flatnonzero(self.numbers[:, queue]), ~self.refuses[:, queue]
            # Adding a customer keeps the order. So under complete sharing, the k-th state with room
            # leads to the k-th state in which that queue is not empty.
            smaller = (
                np.flatnonzero(admits)
                if keys is None
                else keys.searchsorted(_keys(self.numbers[larger] - one))
            )
            self.added[queue, smaller], self.removed[queue, larger] = (
                larger - smaller,
                smaller - larger,
            )


class Phases:
    """Every joint state of the nodes, and the `moves` between those states.

    `number` (customers) and `busy` (servers) have a row for each phase and a column for each queue.
    So has `refuses`, which says whether the queue would turn a customer away. The moves of
    arrivals, and those of retrials, are given for a total rate of 1.
    """

    def __init__(self, network: FlatNetwork) -> None:
        self.network, nodes = network, network.nodes
        used = np.flatnonzero(used_queues(network))
        self._queues = np.split(used, used.searchsorted(nodes.first_queue[1:-1]))
        self._has_policy = nodes_with_policy(network)
        self._tables = {
            node: _NodeStates(network, node, queues, self._has_policy[node])
            for node, queues in enumerate(self._queues)
            if queues.size
        }
        self.size = math.prod(len(table.numbers) for table in self._tables.values())
        self.number = np.zeros((self.size, nodes.servers.size), np.int64)
        self.refuses = np.zeros(self.number.shape, np.bool_)
        self._added, self._removed = np.zeros((2, nodes.servers.size, self.size), np.int64)
        stride = 1
        for node, table in self._tables.items():
            own, queues = np.arange(self.size) // stride % len(table.numbers), self._queues[node]
            self.number[:, queues], self.refuses[:, queues] = table.numbers[own], table.refuses[own]
            self._added[queues] = stride * table.added[:, own]
            self._removed[queues] = stride * table.removed[:, own]
            stride *= len(table.numbers)
        self.busy = np.minimum(self.number, nodes.servers)
        self.moves = [move for move in self._moves() if move.origin.size]

    def _moves(self) -> Iterator[Move]:
        network, every, once = self.network, np.arange(self.size), np.ones(self.size, np.int64)
        yield from self._offer(ARRIVAL, every, every, once, network.traffic.entry)
        if network.retries.rate[0]:
            yield from self._offer(RETRIAL, every, every, once, network.traffic.retrial_entry)
        routing = as_sparse(network.routing)
        for node in self._tables:
            for queue in self._queues[node].tolist():
                origin, rate = (
                    np.flatnonzero(self.number[:, queue]),
                    network.nodes.service_rate[queue],
                )
                after, busy = origin + self._removed[queue, origin], self.busy[origin, queue]
                yield from self._offer(
                    queue, origin, after, busy, rate * routing[[node]].toarray()[0]
                )
                if leaves := network.routing.exit[node]:
                    yield Move(queue, EXIT, node, origin, after, busy, rate * leaves)
                if patience := network.patience.abandonment_rate[node]:
                    waiting = self.number[origin, queue] - busy
                    some = waiting > 0
                    yield Move(
                        queue, ABANDONED, node, origin[some], after[some], waiting[some], patience
                    )

    def _offer(
        self, source: int, origin: Ints, after: Ints, count: Ints, rates: Floats
    ) -> Iterator[Move]:
        """The moves of a customer from `source` who is offered to the nodes at these `rates`.

        `origin` holds the phases before the customer leaves `source`, and `after` those just after.
        """
        for node in np.flatnonzero(rates).tolist():
            for position, queue in enumerate(self._queues[node].tolist()):
                full, rate = (
                    self.refuses[after, queue],
                    rates[node] * self.network.traffic.split[queue],
                )
                blocked = source, BLOCKED, node, origin[full], after[full], count[full]
                if self._has_policy[node]:
                    yield Move(*blocked, rate, queue)
                elif not position:
                    yield Move(*blocked, rates[node])
                target = after[~full] + self._added[queue, after[~full]]
                yield Move(source, queue, node, origin[~full], target, count[~full], rate)

    def rates(self, sources: Sequence[int] | None, blocked: bool) -> Any:
        """The rate matrix of the moves from `sources`, or from every queue if that is None.

        It has only the moves that end in a failure if `blocked` is true, and only the others if
        not.
        """
        chosen = [
            (move.rate, move.origin, move.target)
            for move in self.moves
            if (move.source >= 0 if sources is None else move.source in sources)
            and (move.sink in FAILING_SINKS) == blocked
        ]
        if not chosen:
            return sparse.csr_array((self.size, self.size))
        rate, origin, target = map(np.concatenate, zip(*chosen, strict=True))
        return sparse.csr_array((rate, (origin, target)), shape=(self.size, self.size))


def persistence_of(network: FlatNetwork) -> float:
    """The chance that a customer retries after a failure, where that is one number."""
    return float(network.retries.persistence[0])


class GeneratorBlocks:
    """The blocks of the generator: the rates between phases, by their effect on the orbit's size.

    `parts[0]` leaves the size unchanged and `parts[1]` raises it. Each is a pair of matrices, for
    arrivals at rate 1 and for services. `down` lowers the size, and is for retrials at rate 1.
    """

    def __init__(self, phases: Phases) -> None:
        self.parts = [
            (phases.rates([ARRIVAL], blocked), phases.rates(None, blocked))
            for blocked in (False, True)
        ]
        self.down = phases.rates([RETRIAL], blocked=False)
        if phases.network.retries.policy != LOST and (stays := persistence_of(phases.network)) < 1:
            kept, failed = self.parts
            level = kept[0] + (1 - stays) * failed[0], kept[1] + (1 - stays) * failed[1]
            self.parts = [level, (stays * failed[0], stays * failed[1])]
            self.down = self.down + (1 - stays) * phases.rates([RETRIAL], blocked=True)

    def at(self, arrival_rate: float) -> tuple[Any, Any]:
        """The blocks that keep and that raise the orbit's size, at this arrival rate."""
        level, up = (arrival_rate * arrivals + services for arrivals, services in self.parts)
        return level, up
