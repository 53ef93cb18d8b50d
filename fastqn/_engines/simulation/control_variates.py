"""Control variates for the uniformised lanes: their set-up, their fit and their use.

Every total is regressed on the controls over short pieces of the warm-up. The measured run takes no
part in the fit, so its replications stay independent and its intervals are those of a plain run.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from fastqn._engines.simulation.lane_batch import LaneBatch, destinations, lane_rows
from fastqn._engines.simulation.simulator import CustomerTimes, Tally
from fastqn.kernels.arrays import CLASSICAL, CONSTANT, FlatNetwork, Floats, Ints, owners
from fastqn.kernels.simulation import controls as kernels
from fastqn.kernels.simulation.controls import PER_GROUP, SHARED_FUNCTIONS, Controls
from fastqn.kernels.simulation.lane_state import OUTSIDE, REFUSED

# Queues share their polynomials, and nodes their counts, so that there are at most this many sets.
_MOST_GROUPS, _MOST_PARTS = 24, 8
# The fit has at least this many pieces in all, and for each control, if the warm-up allows.
_FEWEST_PIECES, _PIECES_EACH = 400, 10
# What is left of a total after control can be dominated by events too rare for a run to see, and
# its interval would then be too narrow. So a share of the plain noise is kept: _KEPT times the
# plain relative standard error of the number present, and at least _KEPT_IF_RARE where the run saw
# fewer than _MANY_BLOCKED blocked customers.
_KEPT, _KEPT_IF_RARE, _MANY_BLOCKED = 6.0, 0.4, 2000
_MOST_STANDARD_ERRORS = 5


def queue_groups(network: FlatNetwork) -> Ints:
    """Each queue's group. Like queues share one, as do those of similar load if there are many."""
    nodes, queues = network.nodes, network.nodes.servers.size
    onward = destinations(network, queues + REFUSED + 1)[:, :, :queues]
    visits = np.linalg.solve(
        np.eye(queues) - onward[:, :queues].transpose(0, 2, 1), onward[:, queues + OUTSIDE, :, None]
    )
    load = network.traffic.arrival_rate @ visits[..., 0] / (nodes.service_rate * nodes.servers)
    node_of = owners(nodes.first_queue)
    keys = [
        load,
        nodes.service_rate,
        nodes.servers,
        nodes.buffer[node_of],
        *onward.sum(axis=2)[:, :queues],
        *onward[:, queues + REFUSED],
    ]
    group = np.unique(np.array(keys, np.float32).T, axis=0, return_inverse=True)[1].ravel()
    return np.asarray(group * min(_MOST_GROUPS, count := group.max() + 1) // count)


def function_count(groups: Ints) -> int:
    return SHARED_FUNCTIONS + PER_GROUP * (int(groups.max()) + 1) if groups.size else 0


def new_controls(
    network: FlatNetwork, groups: Ints, functions: int, uniform_rate: float
) -> Controls:
    nodes, routing, traffic = network.nodes, network.routing, network.traffic
    size, queues, classes = nodes.buffer.size, nodes.servers.size, traffic.arrival_rate.size
    rows = owners(routing.start)
    stays = np.bincount(
        rows, routing.probability * (rows % size == routing.target), routing.exit.size
    )
    return Controls(
        routing=routing,
        arrivals=np.repeat(traffic.arrival_rate, size) * traffic.entry / uniform_rate,
        retrial_entry=traffic.retrial_entry,
        stays=stays.astype(np.float64),
        split=traffic.split,
        service_rate=nodes.service_rate / uniform_rate,
        retrial_rate=float(network.retries.rate[0] / uniform_rate),
        group=groups,
        served=lane_rows(classes * queues, np.float32),
        retrying=lane_rows(classes, np.float32),
        arriving=lane_rows(1, np.float32) + 1,
        weight=lane_rows(1, np.float32),
        nodes=lane_rows(kernels.ROWS_PER_NODE * size, np.float32),
        flows=lane_rows(kernels.ROWS_PER_FLOW * classes * size, np.float32),
        queues=lane_rows(kernels.ROWS_PER_QUEUE * queues, np.float32),
        functions=lane_rows(functions, np.float32),
    )


def _excess_counts(network: FlatNetwork, tally: Tally) -> Floats:
    """Counts of events less the numbers that the time averages predict, which have mean zero.

    These controls pass the precision of the time averages on to losses, retrials and blocking.
    """
    nodes, routing, traffic = network.nodes, network.routing, network.traffic
    size, arrivals = nodes.buffer.size, traffic.arrival_rate[:, None] * tally.time
    served = np.add.reduceat(nodes.service_rate[:, None] * tally.busy_area, nodes.first_queue[:-1])
    retrials = network.retries.rate[0] * tally.orbit_area * (network.retries.policy == CLASSICAL)
    overall = [tally.arrivals - arrivals]
    by_node = [(tally.offered - tally.blocked).sum(axis=0) - served]
    if network.retries.policy == CLASSICAL:
        overall.append(tally.retrials.sum(axis=0) - retrials)
    if network.retries.policy != CONSTANT and len(arrivals) == 1:
        offered = traffic.entry[:, None] * arrivals + traffic.retrial_entry[:, None] * retrials
        sent = routing.probability[:, None] * served[owners(routing.start)]
        np.add.at(offered, routing.target, sent)
        by_node.append(tally.offered[0] - offered)
    parts = np.arange(0, size, -(-size // _MOST_PARTS))
    return np.vstack([*overall, *(np.add.reduceat(each, parts) for each in by_node)])


class ControlVariates:
    """The coefficients for one run, fitted to its warm-up."""

    def __init__(self, batches: Sequence[LaneBatch]) -> None:
        self._batches, self._first = batches, batches[0]
        marks, lanes = len(self._first.history), len(batches) * self._first.totals.system.shape[1]
        wanted = max(_FEWEST_PIECES, _PIECES_EACH * self._first.simulator.functions)
        # Longer pieces show better what a control does to a long average.
        ends = (
            np.linspace(0, marks - 1, min(-(-wanted // lanes) + 1, marks)).round().astype(np.int64)
        )
        pieces = np.hstack(
            [
                batch.history[end] - batch.history[begin]
                for batch in batches
                for begin, end in itertools.pairwise(ends)
            ]
        )
        pieces = pieces.reshape(len(pieces), len(batches), ends.size - 1, -1)
        # The pieces of one period have the same number of steps, and their mean is the intercept.
        length = np.sqrt(pieces[0].mean(axis=(0, 2)))[:, None]
        means = self._controls((pieces / length).mean(axis=(1, 2, 3))[:, None])
        pieces = ((pieces - pieces.mean(axis=(1, 3), keepdims=True)) / length).reshape(
            len(pieces), -1
        )
        controls = self._controls(pieces)
        self._others = np.delete(np.arange(len(pieces)), self._first.control_rows)
        gram = controls @ controls.T
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))[:, None]
        # The ridge drops what single precision cannot resolve, as between functions that coincide.
        ridged = gram * scale * scale.T + 1e-9 * np.eye(len(gram))
        self._coefficients = (
            scale * np.linalg.solve(ridged, scale * (controls @ pieces[self._others].T))
        ).T
        self._least_centred = (scale * np.linalg.solve(ridged, scale * means))[:, 0]

    def _controls(self, raw: Floats) -> Floats:
        excess = _excess_counts(self._first.simulator.network, self._first.read(raw)[0])
        return np.vstack([raw[self._first.control_rows], excess])

    def totals(self) -> tuple[Tally, CustomerTimes | None] | None:
        """The controlled totals, or None if they estimate the sojourn time no better.

        A control has mean zero only if the run sees all its events. One that counts the visits to
        a node that is hardly ever entered does not, and would bias every total. So the combination
        that was furthest from zero in the warm-up is tested, and if it fails no control is used.
        """
        raw = np.hstack([batch.raw() for batch in self._batches])
        plain, controls = self._first.read(raw)[0], self._controls(raw)
        tested = self._least_centred @ controls
        if abs(tested.mean()) > _MOST_STANDARD_ERRORS * tested.std(ddof=1) / np.sqrt(tested.size):
            return None
        plain_error = _relative_error(plain)
        kept = max(_KEPT * plain_error, _KEPT_IF_RARE * (plain.blocked.sum() < _MANY_BLOCKED))
        # A total that some replication has not seen at all is too rare to be controlled.
        common = (raw[self._others] != 0).all(axis=1)
        raw[self._others[common]] -= max(1 - kept, 0.0) * self._coefficients[common] @ controls
        found = self._first.read(raw)
        return found if _relative_error(found[0]) < plain_error else None


def _relative_error(tally: Tally) -> float:
    """The relative standard error of the sojourn time."""
    area, arrivals = tally.orbit_area + tally.queue_area.sum(axis=0), tally.arrivals.sum(axis=0)
    if not (area.sum() > 0 and arrivals.sum() > 0):
        return np.inf
    return float((area / area.mean() - arrivals / arrivals.mean()).std() / np.sqrt(area.size))
