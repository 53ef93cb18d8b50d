"""The SIMD simulator for small Markovian retrial networks, with one replication in each lane."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastqn._engines.simulation.simulator import Batch, Tally, uniform_rate
from fastqn._models.routing import as_dense
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, owners
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simd import LANES
from fastqn.kernels.simulation import lanes as kernels
from fastqn.kernels.simulation.alias_tables import new_alias_tables
from fastqn.kernels.simulation.lanes import (
    ARRIVAL_COUNT,
    EXIT_COUNT,
    ORBIT_AREA,
    TIME,
    EventTable,
    Lanes,
    LaneTotals,
)
from fastqn.kernels.simulation.random_bits import lane_generators

# A step's cost is proportional to the number of queues. Beyond this many, the scalar uniformised
# simulator is as fast.
_MOST_QUEUES = 62
_MOST_CODE_BITS = 15
_MOST_CUSTOMERS = np.iinfo(np.int16).max
# The kernel holds a customer's retrial rate, relative to all others, in single precision.
_ODDS_RANGE = (1e-15, 1e15)


def _bits(network: FlatNetwork) -> tuple[int, int]:
    """The number of bits in each queue field of an event's code, and in the whole code."""
    queue_bits = (network.nodes.servers.size + 1).bit_length()
    return queue_bits, 2 * queue_bits + (int(usable_servers(network).max()) - 1).bit_length()


def fits_lanes(network: FlatNetwork) -> bool:
    """Whether the network's sizes and rates fit the kernel's narrow number types."""
    return bool(
        network.nodes.servers.size <= _MOST_QUEUES
        and network.nodes.buffer.max() <= _MOST_CUSTOMERS
        and _bits(network)[1] <= _MOST_CODE_BITS
        and _ODDS_RANGE[0] < network.orbit_rate[0] / uniform_rate(network) < _ODDS_RANGE[1]
    )


def _event_rates(network: FlatNetwork, queue_bits: int, code_bits: int) -> Floats:
    """The rate of every event, indexed by (is a retrial, server, source, destination)."""
    nodes, routing, traffic = network.nodes, network.routing, network.traffic
    outside, side = nodes.servers.size, 1 << queue_bits
    node_of = owners(nodes.first_queue)
    onward = np.column_stack([as_dense(routing)[:, node_of] * traffic.split, routing.exit])[node_of]
    rates = np.zeros((2, 1 << (code_bits - 2 * queue_bits), side, side))
    present = np.arange(rates.shape[1])[:, None] < usable_servers(network)
    rates[0, :, :outside, : outside + 1] = (present * nodes.service_rate)[:, :, None] * onward
    rates[0, 0, outside, :outside] = traffic.arrival_rate * traffic.entry[node_of] * traffic.split
    rates[1, 0, outside + 1, :outside] = traffic.retrial_entry[node_of] * traffic.split
    return rates


def _event_table(rates: Floats, code_bits: int) -> NDArray[np.uint32]:
    """The two alias tables of `EventTable.table`, with a threshold and an alias in each entry."""
    size, levels = 1 << code_bits, 1 << (32 - code_bits)
    codes = np.tile(np.arange(size), 2)
    slots = new_alias_tables(np.array([0, size, 2 * size]), rates.ravel(), codes).slots
    threshold = np.rint(slots["keep"] * (levels / 2.0**64)).astype(np.int64)
    entries = np.where(threshold < levels, threshold << code_bits | slots["alias"], codes)
    return entries.astype(np.uint32)


class LaneSimulator:
    name = "lanes"
    width = LANES
    fewest_batches = 2

    def __init__(self, network: FlatNetwork) -> None:
        nodes = network.nodes
        queue_bits, code_bits = _bits(network)
        self.step_rate = uniform_rate(network)
        # The state is sampled once every `stride` steps, since the number of steps that it needs to
        # change appreciably is proportional to the number of queues.
        self.stride = min(2 * nodes.servers.size + 2, 32)
        self.tick = self.stride / self.step_rate
        self.burst = self.stride * (8_000_000 // (self.stride * (nodes.servers.size + 10)))
        self.batch_bytes = 64 * LANES * nodes.servers.size
        self.events = EventTable(
            table=_event_table(_event_rates(network, queue_bits, code_bits), code_bits),
            code_bits=code_bits,
            queue_bits=queue_bits,
            retrial_odds=float(network.orbit_rate[0] / self.step_rate),
            retrying=2**31 - 1 if network.policy == CLASSICAL else 1,
            first_queue=nodes.first_queue,
            buffer=nodes.buffer.astype(np.int16),
            servers=usable_servers(network).astype(np.int16),
        )

    def start(self, seed: np.random.SeedSequence) -> "LaneBatch":
        return LaneBatch(self, seed)


def _rows(count: int, dtype: DTypeLike) -> NDArray[Any]:
    return padded_zeros((count, LANES), dtype)


class LaneBatch(Batch):
    def __init__(self, simulator: LaneSimulator, seed: np.random.SeedSequence) -> None:
        self._simulator = simulator
        nodes, queues = simulator.events.buffer.size, simulator.events.servers.size
        self._lanes = Lanes(
            lane_generators(seed),
            _rows(queues, np.int16),
            _rows(1, np.int32),
            _rows(2 * nodes, np.int16),
        )
        self._totals = LaneTotals(
            *(_rows(n, np.float64) for n in (4, nodes, nodes, queues, queues))
        )

    def advance(self, steps: int) -> None:
        stride = self._simulator.stride
        kernels.advance_lanes(
            self._simulator.events, self._lanes, self._totals, steps // stride, stride
        )

    def levels(self) -> Floats:
        starts = self._simulator.events.first_queue[:-1]
        held = np.add.reduceat(self._lanes.number, starts, dtype=np.float64)
        return np.vstack([held, self._lanes.orbit])

    def reset(self) -> None:
        for totals in self._totals:
            totals[:] = 0.0

    def tally(self) -> Tally:
        totals, tick = self._totals, self._simulator.tick
        return Tally(
            time=totals.system[TIME] * tick,
            orbit_area=totals.system[ORBIT_AREA] * tick,
            arrivals=totals.system[None, ARRIVAL_COUNT],
            exits=totals.system[None, EXIT_COUNT],
            losses=np.zeros((1, LANES)),
            retrials=totals.blocked.sum(axis=0)[None],
            offered=totals.offered[None],
            blocked=totals.blocked[None],
            queue_area=totals.queue_area * tick,
            busy_area=totals.busy_area * tick,
        )
