"""The ways in which a node can block, each with a score that rises on the way to it.

A score is a weighted sum of the numbers in the queues. A queue's "cost" is about −log of the chance
that it holds one more customer. A weight must not exceed that cost, or copies would multiply where
they do not help. It must not be below the queue's real part in the blocking, or a few copies would
carry the estimate. For a queue upstream, that part is as in a Jackson network (McDonald 1999).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fastqn._engines.simulation.durations import laws_by_source
from fastqn._engines.transforms import second_moment
from fastqn._models.network import Network
from fastqn._models.sharing import most_held, shared_places
from fastqn._models.usage import used_queues
from fastqn.kernels.arrays import Flags, Floats, Ints, owners
from fastqn.kernels.customers.state import AT_LIMIT, AT_THRESHOLD, NO_FREE_PLACE

_LEAST_COST, _MOST_COST = 1e-4, 30.0
# A score has about this many steps for each place of the buffer, and this many in all at most.
_STEPS_PER_PLACE, _MOST_STEPS = 8, 2**16
# A queue has shown its behaviour after this many mean service times, or this many arrivals.
_LEAST_SERVICES, _LEAST_ARRIVALS = 50, 200


class Cause(NamedTuple):
    """Blocking at some `queues` of one node, for one `reason`.

    `twins` are other queues that block just as often as a single one, by symmetry. `weights` has an
    entry for each queue of the network and a last for the orbit, and gives scores up to `steps`.
    A run shorter than `least_time` would miss the ups and downs of the slowest queue that is
    scored. No blocking happens below the score `lowest`, where that is known.
    """

    queues: Ints
    twins: Ints
    reason: int
    weights: Floats
    steps: int
    least_time: float
    lowest: int = -1


class PlainMeans(NamedTuple):
    """From a plain simulation: the rates offered by class and node, and those by queue."""

    by_class: Floats
    offered: Floats
    carried: Floats
    orbit_size: float


class Causes:
    def __init__(self, model: Network, means: PlainMeans) -> None:
        self._network = network = model._flat
        by_class, offered, carried, orbit_size = means
        nodes, self._offered, self._used = network.nodes, offered, used_queues(model._flat)
        self._node, self._most = owners(nodes.first_queue), most_held(nodes, network.sharing)
        busy = np.minimum(nodes.servers, self._most)
        leaving = busy * nodes.service_rate
        leaving += (self._most - busy) * network.patience.abandonment_rate[self._node]
        laws, law_of = laws_by_source(model)
        spread = np.minimum([second_moment(law) for law in laws], 20.0)[law_of[: busy.size]]
        with np.errstate(divide="ignore"):
            cost = np.log(leaving / np.maximum(offered, 1e-300))
        cost *= np.where(busy < self._most, 2 / spread, 1.0)
        self._cost = cost.clip(_LEAST_COST, _MOST_COST) * self._used
        # A large orbit drains no faster than the busiest queue lets it.
        draining = math.log(max((leaving / (carried + 1e-300))[self._used].min(), 1.0))
        self._orbit_cost = min(math.log1p(1 / max(orbit_size, 1e-9)), draining) * bool(model.orbit)
        # The routing, and the retrials' entry, of a customer whose class is not known.
        size, routing, shares = nodes.buffer.size, network.routing, by_class + 1e-300
        source, shares = owners(routing.start), (shares / shares.sum(axis=0)).ravel()
        routes = shares[source] * routing.probability, (source % size, routing.target)
        self._routing = sparse.csr_array(routes, shape=(size, size))
        rates = network.traffic.arrival_rate
        self._retried = rates @ network.traffic.retrial_entry.reshape(-1, size) / rates.sum()

    def of_queues(self, node: int, wanted: Ints) -> Iterator[Cause]:
        """The causes that together make up all blocking at these queues of a node."""
        nodes, sharing = self._network.nodes, self._network.sharing
        own = np.arange(*nodes.first_queue[node : node + 2])
        shared, cost = shared_places(nodes, sharing)[node], self._cost[own]
        room = (self._most - sharing.reserved)[own] * self._used[own]
        # The buffer most likely fills with the cheapest queues first.
        order = np.argsort(cost, kind="stable")
        last = min(int(room[order].cumsum().searchsorted(max(shared, 1))), own.size - 1)
        filling = cost.max() if (sharing.alpha[own] < math.inf).any() else cost[order[last]]
        fills, reserves = room.sum() >= shared, sharing.reserved[own].any()
        wanted, reach = wanted[self._used[wanted]], self._reach(node)
        if fills and not reserves and wanted.size:
            cause = self._cause(wanted, wanted[:0], NO_FREE_PLACE, np.minimum(cost, filling), reach)
            cheapest = np.diff(room[order].cumsum().clip(max=shared), prepend=0)
            yield cause._replace(
                lowest=min(int(cheapest @ cause.weights[own][order]), cause.steps - 1)
            )
        for alike in self._groups(wanted):
            queue, place = alike[0], alike[0] - own[0]
            limit, alpha = sharing.limit[queue], sharing.alpha[queue]
            # For each reason that is possible, what one more customer in another queue is worth.
            others = (
                {NO_FREE_PLACE: min(filling, cost[place]) * (shared > 0)}
                if fills and reserves
                else {}
            )
            if self._most[queue] == limit < sharing.reserved[queue] + shared:
                others[AT_LIMIT] = 0.0
            if alpha < min(limit - sharing.reserved[queue], shared):
                others[AT_THRESHOLD] = cost[place] / (1 + 1 / alpha)
            for reason, worth in others.items():
                weights = np.where(own == queue, cost, np.minimum(cost, worth))
                yield self._cause(alike[:1], alike[1:], reason, weights, reach)

    def _groups(self, queues: Ints) -> list[Ints]:
        """These queues of one node, in groups that are alike in every way."""
        network = self._network
        splits = network.traffic.split.reshape(-1, self._node.size)
        columns = *splits, network.nodes.service_rate, network.nodes.servers, *network.sharing
        rows = np.column_stack([column[queues] for column in columns])
        group = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        return [queues[group == each] for each in np.unique(group)]

    def _reach(self, node: int) -> Floats:
        """The chance that a customer who leaves each node, or last the orbit, comes to this one."""
        size = self._routing.shape[0]
        here = 1.0 * (np.arange(size) == node)
        onward = sparse.eye_array(size) - self._routing @ sparse.diags_array(1 - here)
        reach = np.atleast_1d(spsolve(onward.tocsc(), self._routing @ here)).clip(0, 1)
        return np.append(reach, self._retried @ np.maximum(reach, here))

    def _cause(self, queues: Ints, twins: Ints, reason: int, local: Floats, reach: Floats) -> Cause:
        """`local` has the weights of the node's own queues."""
        nodes, node = self._network.nodes, self._node[queues[0]]
        own = slice(*nodes.first_queue[node : node + 2])
        offered = self._offered[own] + 1e-300
        gain = offered @ np.expm1(local) / offered.sum()
        by_queue = reach[np.append(self._node, -1)]
        weights = np.minimum(np.log1p(by_queue * gain), np.append(self._cost, self._orbit_cost))
        weights[own] = np.maximum(weights[own], local)
        weights[weights < 1e-3 * weights.max()] = 0.0
        places = int(min(nodes.buffer[node], self._most[own] @ (local > 0)))
        steps = min(2 * _STEPS_PER_PLACE * max(places, 4), _MOST_STEPS)
        # The upper half of the range is for the customers upstream.
        scaled = weights * steps / (2 * max(places, 1) * local.max())
        return Cause(queues, twins, reason, scaled, steps, self._least_time(weights[:-1] > 0))

    def _least_time(self, scored: Flags) -> float:
        """A queue whose load is far below the others' has next to no part in the blocking."""
        service_rate, offered = self._network.nodes.service_rate[scored], self._offered[scored]
        load = offered / service_rate
        times = np.minimum(_LEAST_SERVICES / service_rate, _LEAST_ARRIVALS / (offered + 1e-300))
        return float(times[load >= 0.01 * min(load.max(), 1.0)].max())
