"""What the simulators that run one replication in each SIMD lane share."""

from collections import deque
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastqn._engines.simulation.simulator import (
    Batch,
    CustomerTimes,
    Tally,
    can_skip_retrials,
    shared_queues,
    skipped_retrials,
)
from fastqn._engines.simulation.warm_up import SNAPSHOTS
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import (
    CLASSICAL,
    CONSTANT,
    LOST,
    FlatNetwork,
    Floats,
    owners,
    retried_nodes,
)
from fastqn.kernels.outcomes import split_blocked
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simd import FEW_LANES, LANES
from fastqn.kernels.simulation import lane_state as kernels
from fastqn.kernels.simulation.alias_tables import new_alias_tables
from fastqn.kernels.simulation.lane_rings import MOVE_ROWS, Rings
from fastqn.kernels.simulation.lane_state import (
    FIRST_CLASS,
    NOWHERE,
    OUTSIDE,
    REFUSED,
    SYSTEM_ROWS,
    LaneLayout,
    Lanes,
    LaneTotals,
)
from fastqn.kernels.simulation.random_bits import lane_generators

MOST_NARROW = np.iinfo(np.int8).max


def lane_rows(count: int, dtype: DTypeLike) -> NDArray[Any]:
    return padded_zeros((count, LANES), dtype)


def place_count(network: FlatNetwork) -> int:
    """The number of places, with one for the arrivals of each class."""
    return network.nodes.servers.size + FIRST_CLASS + network.traffic.arrival_rate.size


def is_narrow(network: FlatNetwork) -> bool:
    """Whether 8 bits hold the numbers of customers, and the places."""
    return bool(max(network.nodes.buffer.max(), place_count(network)) <= MOST_NARROW)


def loses_on_the_way(network: FlatNetwork) -> bool:
    """Whether a lost customer can have spent time, so that customers must be followed."""
    return network.retries.policy == LOST and network.routing.target.size > 0


def new_layout(network: FlatNetwork) -> LaneLayout:
    nodes = network.nodes
    return LaneLayout(
        first_queue=nodes.first_queue,
        buffer=nodes.buffer.astype(np.int16),
        servers=usable_servers(network).astype(np.int16),
        retried=-retried_nodes(network).astype(np.int16),
        always_open=0 if can_skip_retrials(network, False) else -1,
        retrying={LOST: 0, CONSTANT: 1, CLASSICAL: 2**31 - 1}[network.retries.policy],
    )


def destinations(network: FlatNetwork, places: int) -> Floats:
    """The probability of each destination by class and origin, over this many places of each.

    The arrivals of a class come both from OUTSIDE and from its own place.
    """
    nodes, routing, traffic = network.nodes, network.routing, network.traffic
    size, queues, node_of = nodes.buffer.size, nodes.servers.size, owners(nodes.first_queue)
    onward = np.zeros((routing.exit.size, size))
    onward[owners(routing.start), routing.target] = routing.probability
    split = traffic.split.reshape(-1, 1, queues)
    entry, retrial_entry = (
        each.reshape(-1, 1, size)[:, :, node_of] * split
        for each in (traffic.entry, traffic.retrial_entry)
    )
    found = np.zeros((len(split), places, places))
    found[:, :queues, :queues] = onward.reshape(-1, size, size)[:, node_of][:, :, node_of] * split
    found[:, :queues, queues + OUTSIDE] = routing.exit.reshape(-1, size)[:, node_of]
    found[:, queues:, :queues] = entry
    found[:, queues + REFUSED, :queues] = retrial_entry[:, 0]
    if places > queues + NOWHERE:
        found[:, queues + NOWHERE] = np.arange(places) == queues + NOWHERE
    return found


def packed_alias_tables(weights: Floats) -> NDArray[np.uint32]:
    """An alias table along the last axis, of a power of two in length, as in `EventTable`."""
    size, count = weights.shape[-1], weights.size // weights.shape[-1]
    codes, levels = np.tile(np.arange(size), count), 2**32 // size
    slots = new_alias_tables(size * np.arange(count + 1), weights.ravel(), codes).slots
    threshold = np.rint(slots["keep"] * (levels / 2.0**64)).astype(np.int64)
    entries = np.where(threshold < levels, threshold * size | slots["alias"], codes)
    return entries.astype(np.uint32).reshape(weights.shape)


def paired_alias_tables(weights: Floats) -> NDArray[np.uint64]:
    """`EventTable.table`, from the weights of the other events and then of the retrials."""
    others, retrials = packed_alias_tables(weights.reshape(2, -1)).astype(np.uint64)
    return np.asarray(others | retrials << np.uint64(32))


def new_rings(network: FlatNetwork, wanted: bool) -> Rings:
    places = network.nodes.servers.size + FIRST_CLASS
    positions = wanted << (int(network.nodes.buffer.max()) - 1).bit_length()
    return Rings(
        born=lane_rows(places * positions, np.float64).reshape(places, positions, LANES),
        heads=lane_rows(places, np.uint8),
        tails=lane_rows(places, np.uint8),
        moves=lane_rows(MOVE_ROWS, np.int8),
        clock=lane_rows(1, np.float64),
        moved=lane_rows(1, np.float64),
        pools=bool(usable_servers(network).max() > 1),
    )


class InLanes(Protocol):
    """A simulator with `functions` control variates, whose steps take `draws` rows of bits each."""

    network: FlatNetwork
    layout: LaneLayout
    functions: int
    draws: int
    stride: int
    tick: float
    step_rate: float


class LaneBatch(Batch):
    """The lanes' state and totals.

    `raw` gives every total as a row of one matrix, from which `read` makes the tally. Control
    variates act on that matrix. They are fitted to `history`, which is the matrix at each of the
    last snapshots of the warm-up.
    """

    def __init__(self, simulator: InLanes, seed: np.random.SeedSequence) -> None:
        self.simulator, nodes = simulator, simulator.network.nodes
        size, queues = nodes.buffer.size, nodes.servers.size
        numbers = np.int8 if is_narrow(simulator.network) else np.int16
        bits = lane_rows(simulator.stride * simulator.draws, np.uint32)
        self.lanes = Lanes(
            lane_generators(seed),
            bits.view(np.uint64).reshape(-1, FEW_LANES),
            bits,
            lane_rows(simulator.stride, np.uint64),
            lane_rows(queues, numbers),
            lane_rows(size, numbers),
            lane_rows(1, np.int32),
            lane_rows(1, numbers),
            lane_rows(2 * size + 2, numbers),
        )
        self.lanes.is_open[:], self._shared = -1, shared_queues(nodes)
        self._ends = np.cumsum([SYSTEM_ROWS, size, size, queues, queues, simulator.functions])
        self._totals = lane_rows(self._ends[-1], np.float64)
        self.totals = self._parts(self._totals)
        self._marks = deque[Floats](maxlen=2 * SNAPSHOTS + 1)
        self.history: list[Floats] = []

    def _parts(self, raw: Floats) -> LaneTotals:
        return LaneTotals(*np.split(raw, self._ends)[:-1])

    @property
    def control_rows(self) -> slice:
        return slice(self._ends[-2], self._ends[-1])

    def levels(self) -> Floats:
        return np.vstack([self.lanes.held, self.lanes.orbit], dtype=np.float64)

    def details(self) -> Floats:
        return np.asarray(self.lanes.number[self._shared], np.float64)

    def mark(self) -> None:
        if self.simulator.functions:
            self._marks.append(self.raw())

    def reset(self) -> None:
        self._totals[:], self.history = 0.0, list(self._marks)
        self._marks.clear()

    def raw(self) -> Floats:
        return self._totals.copy()

    def tally(self) -> Tally:
        return self.read(self.raw())[0]

    def customer_times(self) -> CustomerTimes | None:
        return self.read(self.raw())[1]

    def read(self, raw: Floats) -> tuple[Tally, CustomerTimes | None]:
        return self._read(raw, self.simulator.tick, 1 / self.simulator.step_rate)

    def _read(
        self, raw: Floats, tick: Any, clock_unit: float
    ) -> tuple[Tally, CustomerTimes | None]:
        """For one class. `tick` is the time of a sample, and `clock_unit` the rings' unit."""
        totals, network = self._parts(raw), self.simulator.network
        system, none = totals.system, np.zeros((1, raw.shape[1]))
        failed = skipped_retrials(network, system[None, kernels.STUCK_AREA] * tick)[0]
        blocked = totals.blocked + failed
        losses, retrials = split_blocked(network.retries.policy, blocked.sum(axis=0) + none)
        tally = Tally(
            time=system[kernels.SAMPLED_TIME] * tick,
            orbit_area=system[kernels.ORBIT_AREA] * tick,
            arrivals=system[kernels.ARRIVAL_COUNT] + none,
            exits=system[kernels.EXIT_COUNT] + none,
            losses=losses,
            retrials=retrials,
            offered=(totals.offered + failed)[None],
            blocked=blocked[None],
            queue_area=totals.queue_area * tick,
            busy_area=totals.busy_area * tick,
        )
        if network.retries.policy != LOST:
            return tally, None
        lost = system[kernels.LOST_AGE] * clock_unit + none
        at_nodes = np.add.reduceat(tally.queue_area, network.nodes.first_queue[:-1])
        return tally, CustomerTimes(
            at_nodes.sum(axis=0) - lost, lost, tally.offered - tally.blocked, at_nodes[None]
        )
