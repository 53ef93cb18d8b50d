"""The simulators of sample paths. Each follower has a share of the paths, and its own totals."""

from typing import Protocol

import numpy as np

from fastqn._engines.simulation.attempts import AttemptBatch, AttemptSimulator
from fastqn._engines.simulation.lane_batch import destinations, lane_rows
from fastqn._engines.simulation.simulator import require_resolution, scalar_generator
from fastqn._engines.simulation.sources import SourceBatch
from fastqn._engines.traces.plan import TraceRequest
from fastqn._models.network import Network, as_network
from fastqn.kernels.arrays import CLASSICAL, Floats, owners, retried_nodes
from fastqn.kernels.paths import lane_paths
from fastqn.kernels.paths.event_paths import PathStart, follow_event_paths
from fastqn.kernels.paths.records import PathPlan, PathTotals
from fastqn.kernels.paths.source_paths import follow_source_paths
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simd import FEW_LANES
from fastqn.kernels.simulation.lane_state import OUTSIDE, REFUSED
from fastqn.kernels.simulation.random_bits import lane_generators

# The steps of one call of a kernel, which Ctrl-C must wait for.
_STEPS = 200_000
_FIRST_GAPS = 2048
# This stands for a rate of 0, so that what is left of an interarrival time survives a pause.
_LEAST_RATE = 1e-250
# Single precision holds a lane's numbers and rates, and the time left over this many events.
_MOST_LANE_QUEUES, _MOST_COUNT, _WIDEST_RATES, _EVENTS_APART = 12, 10**6, 1e4, 2000
# Moments that are closer than this many events share a window.
_EVENTS_IN_WINDOW = 24


class Follower(Protocol):
    def follow(self, plan: PathPlan, totals: PathTotals) -> None:
        """Take the paths some way further."""


class EventFollower(AttemptBatch):
    def __init__(
        self, simulator: AttemptSimulator, request: TraceRequest, seed: np.random.SeedSequence
    ) -> None:
        super().__init__(simulator, seed)
        traffic, held = simulator.network.traffic, request.held
        nodes = np.repeat(np.arange(-1, held.size), [request.orbit_size, *held])
        # An initial customer's class is drawn in proportion to the arrival rates of the classes
        # that reach its node. The last row is for the orbit.
        reached = traffic.reached.reshape(traffic.arrival_rate.size, -1).T
        weights = np.vstack([reached * traffic.arrival_rate, traffic.arrival_rate]).cumsum(axis=1)
        table, means = request.timetable, np.tile(simulator.mean, (len(request.timetable[0]), 1))
        rates = np.hstack([table.service_rate, table.arrival_rate, table.retrial_rate])
        means[:, : rates.shape[1]] = 1 / np.maximum(rates, _LEAST_RATE)
        laws = simulator.law[simulator.network.nodes.servers.size :][: traffic.arrival_rate.size]
        gaps = {law: self._first_gaps(law) for law in set(laws.tolist())}
        first_gaps, room = np.array([gaps[law] for law in laws]), self.run.shared_room.copy()
        self._start = PathStart(
            nodes, weights.copy(), room, means, first_gaps, simulator.tokens, np.zeros(2)
        )

    def _first_gaps(self, law: int) -> Floats:
        """Times from a random moment to the next arrival, so that a stream starts stationary."""
        if not any(self._simulator.law[len(self.run.queues) :][: len(self.run.streams)]):
            return np.ones(1)
        ends = self._simulator.samplers[law](self._random, 8 * _FIRST_GAPS).cumsum()
        moments = ends[-1] * self._random.random(_FIRST_GAPS)
        return np.asarray(ends[ends.searchsorted(moments)] - moments)

    def follow(self, plan: PathPlan, totals: PathTotals) -> None:
        follow_event_paths(self.run, plan, totals, self._start, _STEPS)
        self._supply()
        require_resolution(self.now, self._simulator.shortest)


class SourceFollower(SourceBatch):
    def follow(self, plan: PathPlan, totals: PathTotals) -> None:
        follow_source_paths(self._population, self._simulator.sources.size, plan, totals, _STEPS)


def lane_spacing(request: TraceRequest) -> float | None:
    """The most time between two moments in the lanes, or None if the model does not fit them."""
    table, network = request.timetable, as_network(request.model)._flat
    patience = network.patience.abandonment_rate
    servers = table.servers.clip(max=table.buffer.max())
    capacity = (servers * table.service_rate).sum(axis=1) + table.buffer @ patience
    total = float((table.arrival_rate[:, 0] + capacity + table.retrial_rate[:, 0]).max())
    rates = np.concatenate(
        [*map(np.ravel, table[:3]), patience, network.routing.probability * total]
    )
    present = request.orbit_size + table.arrival_rate.max() * (request.time[-1] + request.warm_up)
    fits = table.servers.shape[1] <= _MOST_LANE_QUEUES and present <= _MOST_COUNT
    in_range = 1e-12 < total < min(_WIDEST_RATES * rates[rates > 0].min(), 1e12)
    return _EVENTS_APART / total if fits and in_range else None


def lane_network(model: Network, spacing: float) -> lane_paths.LaneNetwork:
    network, nodes = model._flat, model._flat.nodes
    node, queues = owners(nodes.first_queue), nodes.servers.size
    onward = destinations(model._flat, queues + REFUSED + 1)[0, :, :queues].cumsum(axis=1)
    # Rounding must not let a customer exit who cannot.
    onward[onward > 1 - 1e-9] = 2.0
    split = network.traffic.split.cumsum() - node
    onward = onward[[*range(queues), queues + OUTSIDE, queues + REFUSED]]
    persistence, chooses = float(network.retries.persistence[0]), (onward % 1).any()
    return lane_paths.LaneNetwork(
        node,
        nodes.first_queue,
        retried_nodes(model._flat),
        onward,
        split,
        network.patience.abandonment_rate[node],
        persistence,
        1e30 if network.retries.policy == CLASSICAL else 1.0,
        spacing * _EVENTS_IN_WINDOW / _EVENTS_APART,
        lane_paths.WORDS_EACH if 0 < persistence < 1 else 3 if chooses else 2,
    )


class LaneFollower:
    def __init__(self, network: lane_paths.LaneNetwork, seed: np.random.SeedSequence) -> None:
        self._network, bits = network, lane_rows(16 * lane_paths.WORDS_EACH, np.int32)
        number, busy, leaves, bound = (lane_rows(network.node.size, np.float32) for _ in range(4))
        scalars = lane_rows(lane_paths.PATH_LANE_ROWS, np.float32)
        self._lanes = lane_paths.PathLanes(
            *(number, busy, leaves, bound),
            held=lane_rows(network.retried.size, np.float32),
            snapshots=lane_rows(lane_paths.WINDOW * (network.retried.size + 1), np.float32),
            scalars=scalars,
            whole=scalars.view(np.int32),
            random=lane_generators(seed),
            words=bits.view(np.uint64).reshape(-1, FEW_LANES),
            bits=bits,
            cursor=padded_zeros(2, np.int64),
            scalar_random=scalar_generator(seed),
        )
        self._lanes.cursor[0] = len(bits)

    def follow(self, plan: PathPlan, totals: PathTotals) -> None:
        lane_paths.follow_lane_paths(self._network, self._lanes, plan, totals, _STEPS)
