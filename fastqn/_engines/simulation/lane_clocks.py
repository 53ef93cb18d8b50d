"""The event-driven SIMD simulator, for small networks of one class with continuous times."""

import numpy as np

from fastqn._engines.simulation.durations import laws_by_source, sampler
from fastqn._engines.simulation.lane_batch import (
    LaneBatch,
    destinations,
    is_narrow,
    lane_rows,
    loses_on_the_way,
    new_layout,
    new_rings,
    packed_alias_tables,
)
from fastqn._engines.simulation.simulator import (
    CustomerTimes,
    Tally,
    events_per_customer,
    require_resolution,
    typical_service_time,
)
from fastqn._models.distribution import is_discrete
from fastqn._models.network import Network
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import Floats
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simd import LANES
from fastqn.kernels.simulation import lane_clocks as kernels
from fastqn.kernels.simulation.lane_clocks import Clocks
from fastqn.kernels.simulation.lane_state import OUTSIDE, REFUSED, SAMPLED_TIME

# A step's cost grows with the number of servers. Beyond this many, an event list is as fast.
_MOST_SERVERS = 64
_MANY_BUSY = 4
_BUFFERED = 2**14


def fits_clocks(model: Network) -> bool:
    network, servers = model._flat, usable_servers(model._flat)
    continuous = not any(map(is_discrete, model._general_times().values()))
    return bool(continuous and is_narrow(network) and servers.sum() <= _MOST_SERVERS)


class ClockSimulator:
    name = "clocks"
    step_work = 8.0
    width = LANES
    fewest_batches = 2
    functions, draws = 0, 1

    def __init__(self, model: Network) -> None:
        self.network = network = model._flat
        self.layout, queues = new_layout(network), network.nodes.servers.size
        laws, law_of = laws_by_source(model)
        self.samplers = [sampler(law) for law in laws]
        rates = np.concatenate(
            [network.nodes.service_rate, network.traffic.arrival_rate, network.retries.rate]
        )
        places = np.append(
            np.repeat(np.arange(queues), self.layout.servers), [queues + OUTSIDE, queues + REFUSED]
        )
        self.clocks = np.zeros(places.size, kernels.CLOCK)
        self.clocks["place"], self.clocks["law"] = places, law_of[places]
        self.clocks["mean"] = 1 / np.where(rates > 0, rates, rates[0])[places]
        self.route_bits = (queues + REFUSED).bit_length()
        self.routes = packed_alias_tables(destinations(network, 1 << self.route_bits)[0]).ravel()
        self.step_rate = model._total_rate * events_per_customer(network)
        # Sampling the state loses precision unless many customers are present, which makes it
        # change slowly. An odd stride samples arrivals and services alike where they take turns.
        busy = (self.step_rate - model._total_rate) * typical_service_time(network)
        self.stride = 7 if busy > _MANY_BUSY else 1
        self.tick = self.stride / self.step_rate
        self.burst = self.stride * (2_000_000 // (self.stride * (places.size + 20)))
        self.batch_bytes = 2048 * LANES * queues + 8 * _BUFFERED * len(laws)

    def start(self, seed: np.random.SeedSequence) -> "ClockBatch":
        return ClockBatch(self, seed)


class ClockBatch(LaneBatch):
    def __init__(self, simulator: ClockSimulator, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator, seed)
        self._samplers, clocks = simulator.samplers, simulator.clocks
        self._random = np.random.Generator(np.random.SFC64(seed.spawn(1)[0]))
        self._rings = new_rings(simulator.network, loses_on_the_way(simulator.network))
        self._state = state = Clocks(
            clocks=clocks,
            routes=simulator.routes,
            route_bits=simulator.route_bits,
            remaining=lane_rows(clocks.size, np.float64),
            running=lane_rows(clocks.size, np.int8),
            fired=lane_rows(2, np.int32),
            durations=np.empty((len(self._samplers), _BUFFERED)),
            used=padded_zeros(len(self._samplers), np.int64),
        )
        for row, clock in enumerate(clocks):
            state.remaining[row] = clock["mean"] * self._samplers[clock["law"]](self._random, LANES)
        state.running[-2], state.used[:], self._began = -1, _BUFFERED, np.zeros(LANES)

    def advance(self, steps: int) -> None:
        state, layout, stride = self._state, self.simulator.layout, self.simulator.stride
        samples = steps // stride
        while samples := kernels.advance_clocks(
            state, layout, self.lanes, self.totals, self._rings, samples, stride
        ):
            for law in np.flatnonzero(state.used > _BUFFERED // 2):
                state.durations[law, : state.used[law]] = self._samplers[law](
                    self._random, state.used[law]
                )
                state.used[law] = 0
        if self._rings.born.size:
            require_resolution(float(self._rings.clock.max()), float(state.clocks["mean"].min()))

    def reset(self) -> None:
        super().reset()
        self._began = self._rings.clock[0].copy()

    def read(self, raw: Floats) -> tuple[Tally, CustomerTimes | None]:
        """The sampled areas are scaled to the time that has really passed."""
        return self._read(
            raw, (self._rings.clock[0] - self._began) / (raw[SAMPLED_TIME] + 1e-300), 1.0
        )
