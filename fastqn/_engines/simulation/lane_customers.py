"""The uniformised SIMD simulator that follows each customer, for measures by class."""

import numpy as np

from fastqn._engines.simulation.control_variates import new_controls
from fastqn._engines.simulation.lane_batch import (
    LaneBatch,
    destinations,
    is_narrow,
    lane_rows,
    packed_alias_tables,
    paired_alias_tables,
    place_count,
)
from fastqn._engines.simulation.lanes import LaneSimulator, odds_fit, server_bits
from fastqn._engines.simulation.simulator import (
    CustomerTimes,
    Tally,
    require_room,
    skipped_retrials,
)
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, starts_of
from fastqn.kernels.outcomes import split_blocked
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simd import LANES
from fastqn.kernels.simulation import lane_customers as kernels
from fastqn.kernels.simulation.lane_customers import Customers
from fastqn.kernels.simulation.lane_state import FIRST_CLASS, OUTSIDE, REFUSED
from fastqn.kernels.simulation.lanes import EventTable

_FIRST_ORBIT = 256
# The most pairs of a class and a place, which sets the size of the tables of routes and of totals.
_MOST_PAIRS = 1024


def fits_customers(network: FlatNetwork) -> bool:
    few = place_count(network) * network.traffic.arrival_rate.size <= _MOST_PAIRS
    return few and is_narrow(network) and odds_fit(network)


class CustomerLanes(LaneSimulator):
    draws = 4
    step_work = 15.0

    def __init__(self, network: FlatNetwork, controlled: bool = False) -> None:
        super().__init__(network, controlled)
        self.burst = self.stride * (self.burst // (4 * self.stride))
        width = 1 << (place_count(network) - 1).bit_length()
        self.routes = packed_alias_tables(
            destinations(network, width)[:, : place_count(network)].copy()
        )

    def _event_table(self) -> EventTable:
        """Events have no destination here, since that depends on who is served."""
        network, bits = self.network, (place_count(self.network) - 1).bit_length()
        queues = network.nodes.servers.size
        rates = np.zeros((2, 1 << server_bits(network), 1 << bits))
        rates[0, :, :queues] = self._firing_rates()[:, :queues]
        rates[0, 0, queues + FIRST_CLASS : place_count(network)] = network.traffic.arrival_rate
        rates[1, 0, 0] = 1.0
        table = paired_alias_tables(rates)
        odds = float(network.retries.rate[0] / self.step_rate)
        return EventTable(table, bits + server_bits(network), 0, bits, odds)

    def start(self, seed: np.random.SeedSequence) -> LaneBatch:
        return CustomerBatch(self, seed)


class CustomerBatch(LaneBatch):
    """The orbit's ring comes last among a lane's customers, so that it can grow."""

    def __init__(self, simulator: CustomerLanes, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator, seed)
        network, nodes = simulator.network, simulator.network.nodes
        queues = nodes.servers.size
        classes = network.traffic.arrival_rate.size
        places = place_count(network)
        self._events, self._orbit = simulator.events, queues + REFUSED
        self._controls = new_controls(
            network, simulator.groups, simulator.functions, simulator.step_rate
        )
        sizes = np.ones(places, np.int64)
        sizes[:queues] = 2 ** np.frexp(np.repeat(nodes.buffer, np.diff(nodes.first_queue)) - 1)[1]
        rings, starts = padded_zeros((LANES, places), kernels.LANE_RING), starts_of(sizes)
        rings["base"], rings["wrap"] = starts[:-1], sizes - 1
        rings["base"][:, self._orbit], rings["wrap"][:, self._orbit] = starts[-1], _FIRST_ORBIT - 1
        customers = padded_zeros((LANES, int(starts[-1]) + _FIRST_ORBIT), kernels.LANE_CUSTOMER)
        customers["kind"][:, starts[-1 - classes : -1]] = np.arange(classes)
        by_place = LANES * classes, places
        self._state = Customers(
            routes=simulator.routes,
            rings=rings,
            customers=customers,
            places=padded_zeros(by_place, kernels.CLASS_PLACE).reshape(LANES, classes, places),
            blocked=padded_zeros(by_place, np.float64).reshape(LANES, classes, places),
            stuck=lane_rows(classes, np.float64),
            moves=lane_rows(kernels.CUSTOMER_MOVE_ROWS, np.uint32),
            moving=padded_zeros(LANES, kernels.LANE_CUSTOMER),
            clock=lane_rows(1, np.float64),
        )

    def advance(self, steps: int) -> None:
        layout, stride = self.simulator.layout, self.simulator.stride
        samples = steps // stride
        fixed = self._events, layout, self.lanes, self.totals, self._controls
        while samples := kernels.advance_customers(*fixed, self._state, samples, stride):
            self._grow_orbit()

    def _grow_orbit(self) -> None:
        ring, customers = self._state.rings[:, self._orbit], self._state.customers
        base, size = int(ring["base"][0]), int(ring["wrap"][0]) + 1
        require_room(2 * size)
        # Two copies of a ring, one after the other, hold its customers in order from the same head.
        ring["tail"], ring["wrap"] = ring["head"] + self.lanes.orbit[0], 2 * size - 1
        larger = np.concatenate([customers, customers[:, base:]], axis=1, dtype=customers.dtype)
        self._state = self._state._replace(customers=larger)

    def reset(self) -> None:
        super().reset()
        state, places = self._state, self._state.places
        places["number"][..., self._orbit - REFUSED + FIRST_CLASS :] = 0.0
        places["area"] = -places["number"] * state.clock[0, :, None, None]
        for totals in places["joined"], places["age"], state.blocked, state.stuck:
            totals[:] = 0.0

    def raw(self) -> Floats:
        """After the usual totals come three for each class and node, and five for each class."""
        state, places, queues = self._state, self._state.places, self._orbit - REFUSED
        area = places["area"] + places["number"] * state.clock[0, :, None, None]
        by_queue = np.stack([places["joined"], state.blocked, area])[..., :queues]
        by_node = np.add.reduceat(by_queue, self.simulator.layout.first_queue[:-1], axis=-1)
        exits, refused = places[..., queues + OUTSIDE], places[..., self._orbit]
        arrivals = -np.diagonal(places["number"][..., queues + FIRST_CLASS :], axis1=1, axis2=2)
        by_class = [arrivals, exits["joined"], exits["age"], refused["age"], state.stuck.T]
        rows = [by_node.transpose(0, 2, 3, 1), np.transpose(by_class, (0, 2, 1))]
        return np.vstack([self._totals, *(each.reshape(-1, LANES) for each in rows)])

    def read(self, raw: Floats) -> tuple[Tally, CustomerTimes | None]:
        simulator, network = self.simulator, self.simulator.network
        classes = network.traffic.arrival_rate.size
        unit = 1 / simulator.step_rate
        count = raw.shape[1]
        joined, blocked, area = raw[len(self._totals) : -5 * classes].reshape(3, classes, -1, count)
        arrivals, exits, delivered, refused, stuck = raw[-5 * classes :].reshape(5, classes, count)
        blocked = blocked + skipped_retrials(network, stuck * simulator.tick)
        losses, retried = split_blocked(network.retries.policy, blocked.sum(axis=1))
        counts = {"arrivals": arrivals, "exits": exits, "losses": losses, "retrials": retried}
        tally = super().read(raw)[0]._replace(**counts, offered=joined + blocked, blocked=blocked)
        return tally, CustomerTimes(
            delivered * unit, refused * unit * (network.retries.policy == LOST), joined, area * unit
        )
