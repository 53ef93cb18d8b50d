"""Chooses the fastest of the simulators that support a network."""

from fastqn._engines import catalog
from fastqn._engines.simulation.attempts import AttemptSimulator
from fastqn._engines.simulation.impatient import ImpatientLanes, ImpatientSimulator, Places
from fastqn._engines.simulation.lane_batch import is_narrow
from fastqn._engines.simulation.lane_clocks import ClockSimulator, fits_clocks
from fastqn._engines.simulation.lane_customers import CustomerLanes, fits_customers
from fastqn._engines.simulation.lane_phases import PhaseLayout, PhaseSimulator
from fastqn._engines.simulation.lanes import LaneSimulator, fits_lanes
from fastqn._engines.simulation.simulator import Simulator, events_per_customer, uniform_rate
from fastqn._engines.simulation.uniformised import UniformisedSimulator, fits_rings
from fastqn._models.network import Network
from fastqn.kernels.arrays import LOST, FlatNetwork

# Uniformisation also spends steps on idle servers. This many of its steps cost as much as one event
# of the event-driven simulator.
_STEPS_PER_EVENT = 3
# A step of the uniformised lanes costs (number of queues + _LANE_OVERHEAD) units, twice that with
# 16-bit numbers, and _FOLLOWING more if it follows each customer. They are the fastest while the
# steps for one real event cost fewer units than the limit, which is higher where the alternative
# must follow customers too.
_LANE_OVERHEAD, _FOLLOWING = 20, 50
_LANE_UNITS = {False: 500, True: 900}
_PHASE_UNITS = {False: 400, True: 1000}


def _lanes_pay(network: FlatNetwork, steps_per_event: float, follows: bool) -> bool:
    units = network.nodes.servers.size * (1 if is_narrow(network) else 2) + _LANE_OVERHEAD
    return steps_per_event * (units + _FOLLOWING * follows) < _LANE_UNITS[follows]


def _phases_pay(phases: PhaseLayout, event_rate: float, controlled: bool) -> bool:
    """A server with phases costs a unit too. Control variates repay more steps."""
    units = phases.servers.size + phases.servers[phases.timed].sum() + _LANE_OVERHEAD
    return bool(phases.step_rate / event_rate * units < _PHASE_UNITS[controlled])


def wait_counter(model: Network, tails: bool = False) -> Simulator:
    """The fastest of the simulators that follow each wait, and so give the service level."""
    event_rate = model._total_rate * events_per_customer(model._flat)
    in_lanes = catalog.IMPATIENT_LANES.takes(model)
    scalar = catalog.IMPATIENT_UNIFORMISED.takes(model)
    if not tails and (in_lanes or scalar):
        places = Places(model)
        steps_per_event = places.step_rate / event_rate
        if in_lanes and places.fit_lanes() and _lanes_pay(model._flat, steps_per_event / 2, True):
            return ImpatientLanes(places)
        if scalar and places.fit() and steps_per_event < _STEPS_PER_EVENT:
            return ImpatientSimulator(places)
    catalog.require(model, catalog.ATTEMPT_SIMULATION)
    return AttemptSimulator(model, tails)


def choose_simulator(model: Network, tails: bool, control_variates: bool = False) -> Simulator:
    """The fastest simulator for the model. `tails` asks for histograms, which the core records."""
    if tails or not catalog.EVENT_SIMULATION.takes(model):
        return wait_counter(model, tails)
    network = model._flat
    event_rate = model._total_rate * events_per_customer(network)
    steps_per_event = uniform_rate(network) / event_rate
    by_customer = bool(model.classes)
    exponential = catalog.LANE_SIMULATION.takes(model)
    if exponential and _lanes_pay(network, steps_per_event, by_customer):
        if by_customer and fits_customers(network):
            return CustomerLanes(network, control_variates)
        if not by_customer and fits_lanes(network):
            return LaneSimulator(network, control_variates)
    if not (exponential or by_customer) and catalog.PHASE_SIMULATION.takes(model):
        phases = PhaseLayout(model)
        if phases.fits() and _phases_pay(phases, event_rate, control_variates):
            return PhaseSimulator(phases, control_variates)
    # Measures by class, and separate times for delivered and lost customers, require tracking
    # individual customers rather than counting them.
    tracks_customers = by_customer or network.retries.policy == LOST
    few_idle_steps = steps_per_event < _STEPS_PER_EVENT and fits_rings(network, tracks_customers)
    if few_idle_steps and catalog.UNIFORMISED_SIMULATION.takes(model):
        return UniformisedSimulator(network, tracks_customers)
    if not by_customer and catalog.CLOCK_SIMULATION.takes(model) and fits_clocks(model):
        return ClockSimulator(model)
    return AttemptSimulator(model)
