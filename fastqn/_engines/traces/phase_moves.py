"""The phases of a small network under a schedule, and the rates between them at each of its rows.

A phase has each queue's number, and its "extra" busy servers: those that were taken away, and are
finishing their customers.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from fastqn._errors import InputError
from fastqn._models.network import Network
from fastqn._models.routing import as_sparse
from fastqn._models.usage import used_queues
from fastqn.kernels.arrays import Floats, Ints, Timetable, owners

_MOST_PHASES = 200_000


class RowRates(NamedTuple):
    """The blocks that keep, raise and lower the orbit's size; the last for a retrial rate of 1.

    By phase: the rates of deliveries and of losses, and of losses for a retrial rate of 1.
    """

    level: Any
    up: Any
    down: Any
    delivers: Floats
    loses: Floats
    retrial_loses: Floats


class ScheduledPhases:
    """`number` and `extra` have a row for each phase and a column for each queue."""

    def __init__(self, model: Network, table: Timetable) -> None:
        self._network, self._table, nodes = model._flat, table, model._flat.nodes
        self._node, used, places = (
            owners(nodes.first_queue),
            used_queues(model._flat),
            table.buffer.max(axis=0),
        )
        servers = np.minimum(table.servers, places[self._node])
        spare = (np.maximum.accumulate(servers) - servers).max(axis=0)
        queues = np.bincount(self._node, used)
        count = float(np.prod(special.comb(places + queues, queues)) * np.prod(1.0 + spare * used))
        self._radix = np.append(places[self._node] * used, spare * used) + 1
        if count > _MOST_PHASES or np.log2(self._radix).sum() > 62:
            raise InputError(
                f"this model is out of reach: its nodes have about {count:.2g} states; "
                'use the method "simulation"'
            )
        states = np.zeros((1, self._radix.size), np.int64)
        for column in np.flatnonzero(self._radix > 1):
            states = np.repeat(states, self._radix[column], axis=0)
            states[:, column] = np.arange(len(states)) % self._radix[column]
            number, extra = np.hsplit(states, 2)
            states = states[
                (self.held(number) <= places).all(axis=1) & (extra <= number).all(axis=1)
            ]
        self.number, self.extra = np.hsplit(states, 2)
        self._codes, self.size = (
            np.ravel_multi_index(tuple(states.T), tuple(self._radix)),
            len(states),
        )

    def held(self, number: Ints) -> Ints:
        return np.add.reduceat(number, self._network.nodes.first_queue[:-1], axis=1)

    def _busy(self, row: int) -> Ints:
        return np.asarray(np.minimum(self.number, self._table.servers[row] + self.extra))

    def _phase(self, number: Ints, busy: Ints, row: int) -> Ints:
        """The phases with these numbers, in which at least these servers are busy."""
        extra = np.minimum(
            (busy - self._table.servers[row]).clip(0), self._radix[self._node.size :] - 1
        )
        codes = np.ravel_multi_index(tuple(np.hstack([number, extra]).T), tuple(self._radix))
        return np.asarray(self._codes.searchsorted(codes))

    def after_change(self, row: int) -> Any:
        """The matrix that takes each phase to what it is once this row has begun."""
        target = self._phase(self.number, self._busy(row - 1), row)
        return sparse.csr_array(
            (np.ones(self.size), (np.arange(self.size), target)), (self.size,) * 2
        )

    def start(self, held: Ints) -> Floats:
        """The distribution of the phase if the nodes hold these numbers, split at random."""
        fits = (self.held(self.number) == held).all(axis=1) & ~self.extra.any(axis=1)
        logs = (
            special.xlogy(self.number, self._network.traffic.split)
            - special.gammaln(self.number + 1)
        ).sum(axis=1)
        return np.asarray(special.softmax(np.where(fits, logs, -math.inf)))

    def rates(self, row: int) -> RowRates:
        network, table, every, busy = (
            self._network,
            self._table,
            np.arange(self.size),
            self._busy(row),
        )
        stays, routing, one = (
            network.retries.persistence[0],
            as_sparse(network.routing),
            np.eye(self._node.size, dtype=np.int64),
        )
        # By whether the move is a retrial, and whether it fails: the rates, origins and targets.
        moves: dict[tuple[bool, ...], list[Any]] = {
            key: [] for key in itertools.product((False, True), repeat=2)
        }

        def offer(
            retrial: bool, rate: Any, shares: Floats, origin: Ints, number: Ints, serving: Ints
        ) -> None:
            rate, full = np.broadcast_to(rate, origin.shape), self.held(number) >= table.buffer[row]
            moves[retrial, True].append(
                (rate * (full @ shares), origin, self._phase(number, serving, row))
            )
            chances = shares[self._node] * network.traffic.split
            for queue in np.flatnonzero(chances * (self._radix[: one.shape[0]] > 1)):
                room = ~full[:, self._node[queue]]
                target = self._phase(number[room] + one[queue], serving[room], row)
                moves[retrial, False].append((rate[room] * chances[queue], origin[room], target))

        offer(False, table.arrival_rate[row, 0], network.traffic.entry, every, self.number, busy)
        offer(True, 1.0, network.traffic.retrial_entry, every, self.number, busy)
        for queue, node in enumerate(self._node):
            own, waits = every[busy[:, queue] > 0], every[self.number[:, queue] > busy[:, queue]]
            rate, after = (
                busy[own, queue] * table.service_rate[row, queue],
                (self.number[own] - one[queue], busy[own] - one[queue]),
            )
            offer(False, rate, routing[[node]].toarray()[0], own, *after)
            moves[False, False].append(
                (rate * network.routing.exit[node], own, self._phase(*after, row))
            )
            rate = (self.number - busy)[waits, queue] * network.patience.abandonment_rate[node]
            moves[False, True].append(
                (rate, waits, self._phase(self.number[waits] - one[queue], busy[waits], row))
            )
        kept, failed, admitted, refused = (self._matrix(each) for each in moves.values())
        return RowRates(
            kept + (1 - stays) * failed,
            stays * failed,
            admitted + (1 - stays) * refused,
            delivers=busy @ (table.service_rate[row] * network.routing.exit[self._node]),
            loses=(1 - stays) * failed.sum(axis=1),
            retrial_loses=(1 - stays) * refused.sum(axis=1),
        )

    def _matrix(self, moves: list[Any]) -> Any:
        if not moves:
            return sparse.csr_array((self.size, self.size))
        rate, origin, target = map(np.concatenate, zip(*moves, strict=True))
        return sparse.csr_array(
            (rate[rate > 0], (origin[rate > 0], target[rate > 0])), (self.size,) * 2
        )
