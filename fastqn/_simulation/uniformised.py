"""The scalar engine for Markovian networks of any size."""

import numpy as np

from fastqn._simulation.crowd import FollowedBatch, crowd_bytes, new_plan
from fastqn._simulation.engine import usable_servers
from fastqn.kernels import uniformised as kernels
from fastqn.kernels.arrays import FlatNetwork
from fastqn.kernels.sampling import new_choices


class UniformisedEngine:
    name = "uniformised"
    width = stride = 1
    fewest_batches = 16
    burst = 500_000
    tick = 0.0

    def __init__(self, network: FlatNetwork) -> None:
        arrival_rates = network.traffic.arrival_rate
        rates = np.append(arrival_rates[::-1], usable_servers(network) * network.nodes.service_rate)
        labels = np.arange(rates.size) - arrival_rates.size
        sources = new_choices(np.array([0, rates.size]), rates, labels)
        self.network = network
        self.step_rate = float(rates.sum())
        self.batch_bytes = crowd_bytes(network)
        self.plan = new_plan(network)
        self.clocks = kernels.Clocks(sources, self.step_rate, float(network.orbit_rate[0]))

    def start(self, seed: np.random.SeedSequence) -> "UniformisedBatch":
        return UniformisedBatch(self, seed)


class UniformisedBatch(FollowedBatch):
    def __init__(self, engine: UniformisedEngine, seed: np.random.SeedSequence) -> None:
        super().__init__(engine.network, seed)
        self._engine = engine

    def advance(self, steps: int) -> None:
        while steps := kernels.advance(self._engine.plan, self._engine.clocks, self.crowd, steps):
            self.grow_orbit()
