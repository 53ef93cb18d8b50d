"""The uniformised SIMD simulator for small Markovian networks, with a replication in each lane."""

import numpy as np

from fastqn._engines.simulation.control_variates import function_count, new_controls, queue_groups
from fastqn._engines.simulation.lane_batch import (
    LaneBatch,
    destinations,
    is_narrow,
    loses_on_the_way,
    new_layout,
    new_rings,
    paired_alias_tables,
)
from fastqn._engines.simulation.simulator import uniform_rate
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats
from fastqn.kernels.simd import LANES
from fastqn.kernels.simulation import lanes as kernels
from fastqn.kernels.simulation.lane_state import LONGEST_ROUND, OUTSIDE, REFUSED
from fastqn.kernels.simulation.lanes import EventTable

_MOST_CODE_BITS = 15
_MOST_CUSTOMERS = np.iinfo(np.int16).max
# The kernel holds a customer's retrial rate, relative to all others, in single precision.
_ODDS_RANGE = (1e-15, 1e15)


def server_bits(network: FlatNetwork) -> int:
    return (int(usable_servers(network).max()) - 1).bit_length()


def _place_bits(network: FlatNetwork) -> int:
    return (network.nodes.servers.size + REFUSED).bit_length()


def odds_fit(network: FlatNetwork) -> bool:
    odds = network.retries.rate[0] / uniform_rate(network)
    return bool(network.retries.policy == LOST or _ODDS_RANGE[0] < odds < _ODDS_RANGE[1])


def fits_lanes(network: FlatNetwork, extra_code_bits: int = 0) -> bool:
    """Whether a single-class network's sizes and rates fit the kernel's narrow number types."""
    return bool(
        network.nodes.buffer.max() <= _MOST_CUSTOMERS
        and 2 * _place_bits(network) + server_bits(network) + extra_code_bits <= _MOST_CODE_BITS
        and (is_narrow(network) or not loses_on_the_way(network))
        and odds_fit(network)
    )


class LaneSimulator:
    """With `controlled`, it gathers control variates too."""

    name = "lanes"
    step_work = 2.5
    width = LANES
    fewest_batches = 2
    draws = 2

    def __init__(self, network: FlatNetwork, controlled: bool = False) -> None:
        self.network, queues = network, network.nodes.servers.size
        self.layout, self.step_rate = new_layout(network), float(self._firing_rates().sum())
        self.groups = queue_groups(network) if controlled else np.zeros(0, np.int64)
        self.functions = function_count(self.groups)
        # The state is sampled once every `stride` steps, since the number of steps that it needs to
        # change appreciably is proportional to the number of queues. Controls make a sample dearer.
        self.stride = min(6 * queues + 25, LONGEST_ROUND) if controlled else min(2 * queues + 2, 42)
        self.tick = self.stride / self.step_rate
        self.burst = self.stride * (8_000_000 // (self.stride * (queues + 10)))
        self.batch_bytes = LANES * (2048 * queues + 1024 * self.functions)
        self.events = self._event_table()

    def _firing_rates(self) -> Floats:
        """The rate of events by their server, for each queue and then for all the arrivals."""
        network = self.network
        rates = np.append(network.nodes.service_rate, network.traffic.arrival_rate.sum())
        servers = np.append(usable_servers(network), 1)
        return np.asarray((np.arange(1 << server_bits(network))[:, None] < servers) * rates)

    def _event_table(self) -> EventTable:
        network, bits, firing = self.network, _place_bits(self.network), self._firing_rates()
        queues, onward = network.nodes.servers.size, destinations(network, 1 << bits)[0]
        # The rate of every event, by whether it is a retrial, its server, source and destination.
        rates = np.zeros((2, len(firing), *onward.shape))
        rates[0, :, : queues + OUTSIDE + 1] = firing[:, :, None] * onward[: queues + OUTSIDE + 1]
        rates[1, 0, 0] = onward[queues + REFUSED]
        table, odds = paired_alias_tables(rates), float(network.retries.rate[0] / self.step_rate)
        return EventTable(table, (table.size - 1).bit_length(), bits, 2 * bits, odds)

    def start(self, seed: np.random.SeedSequence) -> LaneBatch:
        return CountingBatch(self, seed)


class CountingBatch(LaneBatch):
    def __init__(self, simulator: LaneSimulator, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator, seed)
        network, self._events = simulator.network, simulator.events
        self._controls = new_controls(
            network, simulator.groups, simulator.functions, simulator.step_rate
        )
        self._rings = new_rings(network, loses_on_the_way(network))

    def advance(self, steps: int) -> None:
        rings = self._rings if self._rings.born.size else None
        state = self.lanes, self.totals, self._controls, rings
        samples = steps // self.simulator.stride
        kernels.advance_lanes(self._events, self.simulator.layout, *state, samples)
