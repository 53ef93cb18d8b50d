"""Chooses the fastest of the simulators that support a network."""

from fastqn._engines import catalog
from fastqn._engines.simulation.events import EventSimulator
from fastqn._engines.simulation.lanes import LaneSimulator, fits_lanes
from fastqn._engines.simulation.simulator import Simulator, events_per_customer, uniform_rate
from fastqn._engines.simulation.uniformised import UniformisedSimulator, fits_rings
from fastqn._models.network import Network
from fastqn.kernels.arrays import LOST

# Uniformisation also spends steps on idle servers. This many of its steps cost as much as one event
# of the event-driven simulator.
_STEPS_PER_EVENT = 3
# A step of the SIMD simulator costs (number of queues + _LANE_OVERHEAD) units. That simulator is
# the fastest while the steps for one real event cost fewer than _LANE_UNITS_PER_EVENT units.
_LANE_OVERHEAD, _LANE_UNITS_PER_EVENT = 10, 300


def choose_simulator(model: Network, tails: bool) -> Simulator:
    """The fastest simulator for the model. `tails` asks for histograms, which only one records."""
    network = model._flat
    steps_per_event = uniform_rate(network) / (model._total_rate * events_per_customer(network))
    # Measures by class, and separate times for delivered and lost customers, require tracking
    # individual customers rather than counting them.
    tracks_customers = bool(model.classes) or network.policy == LOST
    if not tails and not tracks_customers and catalog.LANE_SIMULATION.takes(model):
        units = steps_per_event * (network.nodes.servers.size + _LANE_OVERHEAD)
        if units < _LANE_UNITS_PER_EVENT and fits_lanes(network):
            return LaneSimulator(network)
    few_idle_steps = steps_per_event < _STEPS_PER_EVENT and fits_rings(network, tracks_customers)
    if not tails and few_idle_steps and catalog.UNIFORMISED_SIMULATION.takes(model):
        return UniformisedSimulator(network, tracks_customers)
    catalog.require(model, catalog.EVENT_SIMULATION)
    return EventSimulator(model, tails)
