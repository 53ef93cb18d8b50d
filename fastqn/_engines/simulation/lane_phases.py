"""The uniformised SIMD simulator for Erlang and hyperexponential service and interarrival times."""

import numpy as np

from fastqn._engines.simulation.durations import laws_by_source
from fastqn._engines.simulation.lane_batch import LaneBatch, is_narrow, lane_rows
from fastqn._engines.simulation.lanes import CountingBatch, LaneSimulator, fits_lanes, server_bits
from fastqn._models.network import Network
from fastqn._models.phase_type import PhaseType, phase_type
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import Floats, owners
from fastqn.kernels.simd import LANES
from fastqn.kernels.simulation import lane_phases as kernels


class PhaseLayout:
    """The phases of each queue's service and then of the arrivals, which must all have phases."""

    def __init__(self, model: Network) -> None:
        network, (laws, law_of) = model._flat, laws_by_source(model)
        found = [each for law in laws if (each := phase_type(law))]
        self.network, self.phases = network, [found[law] for law in law_of[:-1]]
        self.servers = np.append(usable_servers(network), 1).astype(np.int64)
        self.timed = np.flatnonzero([each.start.size > 1 for each in self.phases])
        levels = max(1 if each.in_series else each.start.size for each in found)
        self.level_bits = (levels - 1).bit_length()
        self.mean_rates = np.append(network.nodes.service_rate, network.traffic.arrival_rate)
        fastest = [each.ending_rate[0] for each in self.phases]
        self.step_rate = float((self.servers * self.mean_rates) @ fastest)

    def fits(self) -> bool:
        """Whether an event's code fits the kernel's number types."""
        extra = 2 * self.level_bits
        narrow = is_narrow(self.network) and server_bits(self.network) + extra < 8
        return narrow and fits_lanes(self.network, extra)


def _event_weights(phases: PhaseType, levels: int) -> Floats:
    """The rate of a server's events by their level and by the next time's first phase."""
    weights, count = np.zeros((levels, levels)), phases.start.size
    if phases.in_series:
        weights[0, 0] = count
    else:
        weights[:count, :count] = np.outer(-np.diff(phases.ending_rate, append=0), phases.start)
    return weights.ravel()


class PhaseSimulator(LaneSimulator):
    name = "phases"

    def __init__(self, phases: PhaseLayout, controlled: bool = False) -> None:
        self.phases = phases
        super().__init__(phases.network, controlled)
        self.first_function = self.functions
        if controlled:
            by_group = kernels.PHASE_FUNCTIONS_PER_GROUP * (int(self.groups.max()) + 1)
            self.functions += kernels.SHARED_PHASE_FUNCTIONS + by_group

    def _firing_rates(self) -> Floats:
        levels = 1 << self.phases.level_bits
        weights = np.array([_event_weights(each, levels) for each in self.phases.phases]).T
        return (super()._firing_rates()[:, None] * weights).reshape(-1, weights.shape[1])

    def start(self, seed: np.random.SeedSequence) -> LaneBatch:
        return PhaseBatch(self, seed)


class PhaseBatch(CountingBatch):
    def __init__(self, simulator: PhaseSimulator, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator, seed)
        layout, first_queue = simulator.phases, simulator.network.nodes.first_queue
        laws, servers = [layout.phases[i] for i in layout.timed], layout.servers[layout.timed]
        node = np.append(owners(first_queue), 0)[layout.timed]
        timers = np.zeros(len(laws), kernels.TIMER)
        timers["place"], timers["servers"] = layout.timed, servers
        timers["row"] = np.cumsum(servers) - servers
        timers["phases"] = [law.start.size for law in laws]
        timers["first"] = [law.in_series * (law.start.size - 1) for law in laws]
        timers["begin"], timers["end"] = first_queue[node], first_queue[node + 1]
        ending_rate, excess = np.zeros((2, len(laws), timers["phases"].max(initial=0)))
        phase, random = lane_rows(servers.sum(), np.int8), np.random.default_rng(seed.spawn(1)[0])
        for index, (law, row, count) in enumerate(zip(laws, timers["row"], servers, strict=True)):
            size = law.start.size
            ending_rate[index, :size], excess[index, :size] = law.ending_rate, law.remaining - 1
            phase[row : row + count] = random.choice(size, (count, LANES), p=law.start)
        work = lane_rows(kernels.ROWS_PER_TIMER * len(laws), np.float32)
        self._phases = kernels.LanePhases(
            timers, layout.level_bits, ending_rate, excess, phase, work, simulator.first_function
        )

    def advance(self, steps: int) -> None:
        state = self.lanes, self.totals, self._controls, self._rings, self._phases
        samples = steps // self.simulator.stride
        kernels.advance_phases(self._events, self.simulator.layout, *state, samples)
