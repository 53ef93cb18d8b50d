"""Choosing the fastest simulator among those that take a network."""

from fastqn._engines import catalog
from fastqn._engines.simulation.events import EventSimulator
from fastqn._engines.simulation.lanes import LaneSimulator, fits_lanes
from fastqn._engines.simulation.simulator import Simulator, events_per_customer, uniform_rate
from fastqn._engines.simulation.uniformised import UniformisedSimulator, fits_rings
from fastqn._models.network import Network
from fastqn.kernels.arrays import LOST

# Uniformisation spends steps on idle servers too. This many steps cost as much as one true event.
_STEPS_AN_EVENT = 3
# A step in lanes costs in proportion to the number of queues plus an overhead. Lanes pay while an
# event takes fewer than this many such units.
_LANE_OVERHEAD, _LANE_UNITS_AN_EVENT = 10, 300


def choose_simulator(model: Network, tails: bool) -> Simulator:
    network = model._flat
    steps = uniform_rate(network) / (model._total_rate * events_per_customer(network))
    # Measures by class, and the time of the delivered apart from the lost, need each customer to be
    # followed rather than counted.
    tracks_customers = bool(model.classes) or network.policy == LOST
    if not tails and not tracks_customers and catalog.LANE_SIMULATION.takes(model):
        units = steps * (network.nodes.servers.size + _LANE_OVERHEAD)
        if units < _LANE_UNITS_AN_EVENT and fits_lanes(network):
            return LaneSimulator(network)
    few_idle_steps = steps < _STEPS_AN_EVENT and fits_rings(network, tracks_customers)
    if not tails and few_idle_steps and catalog.UNIFORMISED_SIMULATION.takes(model):
        return UniformisedSimulator(network, tracks_customers)
    catalog.require(model, catalog.EVENT_SIMULATION)
    return EventSimulator(model, tails)
