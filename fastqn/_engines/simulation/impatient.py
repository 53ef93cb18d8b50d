"""The uniformised simulators for persistence and exponential abandonment: in lanes, and scalar."""

import numpy as np

from fastqn._engines.simulation.lane_batch import (
    destinations,
    lane_rows,
    new_layout,
    paired_alias_tables,
)
from fastqn._engines.simulation.lanes import odds_fit
from fastqn._engines.simulation.routing_tables import new_routing_tables
from fastqn._engines.simulation.simulator import (
    AttemptTotals,
    Batch,
    CustomerTimes,
    Tally,
    WaitCounts,
    scalar_generator,
    shared_queues,
)
from fastqn._models.network import Network
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import Floats, owners, starts_of
from fastqn.kernels.product_form.waiting import IN_TIME, SERVED, WAITED, fill_waits
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simd import FEW_LANES, LANES
from fastqn.kernels.simulation import impatient as kernels
from fastqn.kernels.simulation.alias_tables import new_alias_tables
from fastqn.kernels.simulation.lane_state import OUTSIDE, REFUSED, Lanes
from fastqn.kernels.simulation.lanes import EventTable
from fastqn.kernels.simulation.random_bits import lane_generators

_MOST_CODE_BITS, _MOST_BUFFER, _MOST_PLACES = 15, np.iinfo(np.int16).max, 200_000
_STRIDE = 16


class Places:
    """The places of a network's queues, and the rates at which they generate events."""

    def __init__(self, model: Network) -> None:
        self.model, self.network = model, model._flat
        nodes, self.retries = model._flat.nodes, model._flat.retries
        self.lines = lines = np.zeros(nodes.servers.size, kernels.LINE)
        lines["node"], lines["servers"] = owners(nodes.first_queue), usable_servers(self.network)
        lines["places"] = nodes.buffer[lines["node"]]
        self.starts = starts_of(2 ** np.frexp(lines["places"] - 1)[1].astype(np.int64))
        lines["base"], lines["wrap"] = self.starts[:-1], np.diff(self.starts) - 1
        self.patience = model._flat.patience.abandonment_rate[lines["node"]] * (
            lines["servers"] > 0
        )
        waiting = (lines["places"] - lines["servers"]) * self.patience
        by_queue = np.column_stack([lines["servers"] * nodes.service_rate, waiting])
        self.firing = np.append(by_queue, model._total_rate)
        self.step_rate = float(self.firing.sum())
        self.retrial_odds = float(self.network.retries.rate[0]) / self.step_rate
        self.place_bits = (lines.size + REFUSED).bit_length()
        last = np.where(self.patience > 0, lines["places"], lines["servers"]).max() - 1
        self.position_bits = int(last).bit_length()

    def fit(self) -> bool:
        return bool(self.lines["places"].max() <= _MOST_BUFFER and self.starts[-1] <= _MOST_PLACES)

    def fit_lanes(self) -> bool:
        few_codes = 2 * self.place_bits + self.position_bits <= _MOST_CODE_BITS
        return self.fit() and few_codes and odds_fit(self.network)

    def wait_table(self) -> Floats:
        """The rows of `fill_waits`, for each number found in each queue, laid out as the rings."""
        table, rates = np.zeros((3, self.starts[-1])), self.network.nodes.service_rate
        for line, rate, patience in zip(self.lines, rates, self.patience, strict=True):
            servers, places, node, base, _ = line.tolist()
            if servers:
                waits, target = np.empty((3, places + 1)), self.network.patience.target_wait[node]
                fill_waits(servers * rate, patience, target, waits, places - servers)
                table[:, base : base + places] = waits[:, (np.arange(places) + 1 - servers).clip(0)]
        return table


class ImpatientSimulator:
    name = "uniformised"
    step_work = 18.0
    width, stride, fewest_batches = 1, 1, 16
    functions, burst, tick = 0, 1_000_000, 0.0

    def __init__(self, places: Places) -> None:
        self.places, self.step_rate, self.waits = places, places.step_rate, places.wait_table()
        self.batch_bytes = self.width * (16 * int(places.starts[-1]) + 256 * places.lines.size)
        self.tables, firing = new_routing_tables(places.network), np.flatnonzero(places.firing)
        self.firing = new_alias_tables(np.array([0, firing.size]), places.firing[firing], firing)

    def start(self, seed: np.random.SeedSequence) -> "ImpatientBatch":
        return ImpatientBatch(self, seed)


class ImpatientLanes(ImpatientSimulator):
    name = "lanes"
    step_work = 6.0
    width, stride, fewest_batches = LANES, _STRIDE, 2
    burst = 2000 * _STRIDE

    def __init__(self, places: Places) -> None:
        super().__init__(places)
        network, lines, bits = places.network, places.lines, places.place_bits
        queues, onward = lines.size, destinations(network, 1 << bits)[0]
        position = np.arange(1 << places.position_bits)[:, None]
        # The rate of every event, by whether it is a retrial, its position, source and destination.
        rates = np.zeros((2, position.size, *onward.shape))
        serving = position < lines["servers"]
        rates[0, :, :queues] = (serving * network.nodes.service_rate)[..., None] * onward[:queues]
        waiting = ~serving & (position < lines["places"])
        rates[0, :, :queues, queues + REFUSED] = waiting * places.patience
        rates[0, 0, queues + OUTSIDE] = places.firing[-1] * onward[queues + OUTSIDE]
        rates[1, 0, 0] = onward[queues + REFUSED]
        table, self.layout = paired_alias_tables(rates), new_layout(network)
        code_bits = (table.size - 1).bit_length()
        self.events = EventTable(table, code_bits, bits, 2 * bits, places.retrial_odds)

    def start(self, seed: np.random.SeedSequence) -> "ImpatientBatch":
        return ImpatientLaneBatch(self, seed)


class ImpatientBatch(Batch):
    def __init__(self, simulator: ImpatientSimulator, seed: np.random.SeedSequence) -> None:
        self._simulator, places, width = simulator, simulator.places, simulator.width
        self._nodes, queues = places.network.nodes, places.lines.size
        self._state = kernels.Impatient(
            lines=places.lines,
            persistence=float(places.retries.persistence[0]),
            number=padded_zeros((queues, width), np.int16),
            orbit=padded_zeros((1, width), np.int32),
            clock=padded_zeros((1, width), np.float64),
            room=padded_zeros((width, self._nodes.buffer.size), np.int64),
            born=padded_zeros((width, int(places.starts[-1])), np.float64),
            found=padded_zeros((width, int(places.starts[-1])), np.float64),
            queues=padded_zeros((width, queues), kernels.LINE_TOTALS),
            customers=padded_zeros(width, kernels.CUSTOMER_TOTALS),
            moves=lane_rows(kernels.IMPATIENT_MOVE_ROWS, np.int16),
        )
        self._state.room[:], self._began = self._nodes.buffer, np.zeros(width)
        self._random = scalar_generator(seed)

    def advance(self, steps: int) -> None:
        own = self._simulator
        kernels.advance_impatient(
            own.tables, own.firing, own.places.retrial_odds, self._random, self._state, steps
        )

    def levels(self) -> Floats:
        held = (self._nodes.buffer - self._state.room).T
        return np.vstack([held, self._state.orbit], dtype=np.float64)

    def details(self) -> Floats:
        return np.asarray(self._state.number[shared_queues(self._nodes)], np.float64)

    def _present(self) -> tuple[Floats, Floats, Floats]:
        """What completes the areas of the orbit, the queues and the servers, as if all left now."""
        state, now = self._state, self._state.clock[0]
        busy = np.minimum(state.number, state.lines["servers"][:, None])
        return now * state.orbit[0], now * state.number, now * busy

    def reset(self) -> None:
        state, (orbit, area, busy) = self._state, self._present()
        heads, born = state.queues["head"].copy(), state.customers["orbit_born"].copy()
        state.queues[:] = state.customers[:] = state.found[:] = 0
        state.queues["head"], state.customers["orbit_born"] = heads, born
        state.queues["area"], state.queues["busy_area"] = -area.T, -busy.T
        state.customers["orbit_area"], self._began = -orbit, state.clock[0].copy()

    def _by_node(self, by_queue: Floats) -> Floats:
        return np.add.reduceat(by_queue, self._nodes.first_queue[:-1])[None]

    def tally(self) -> Tally:
        (orbit, area, busy), unit = self._present(), 1 / self._simulator.step_rate
        queues, customers = self._state.queues.T, self._state.customers
        return Tally(
            time=(self._state.clock[0] - self._began) * unit,
            orbit_area=np.maximum(customers["orbit_area"] + orbit, 0.0) * unit,
            **{name: customers[name][None] for name in ("arrivals", "exits", "losses")},
            retrials=customers["retried"][None],
            offered=self._by_node(queues["offered"]),
            blocked=self._by_node(queues["blocked"]),
            queue_area=np.maximum(queues["area"] + area, 0.0) * unit,
            busy_area=np.maximum(queues["busy_area"] + busy, 0.0) * unit,
        )

    def customer_times(self) -> CustomerTimes:
        customers, unit, tally = self._state.customers, 1 / self._simulator.step_rate, self.tally()
        delivered, lost = (customers[name][None] * unit for name in ("delivered_time", "lost_time"))
        visits = tally.offered - tally.blocked
        return CustomerTimes(delivered, lost, visits, self._by_node(tally.queue_area))

    def _expected(self, row: int) -> Floats:
        """Waits are counted by their expectation, given the number that each admission found."""
        own, found = self._simulator, self._state.found.T
        return np.add.reduceat(found * own.waits[row, :, None], own.places.starts[:-1])

    def wait_counts(self) -> WaitCounts:
        queues = self._state.queues.T
        return WaitCounts(queues["offered"] - queues["blocked"], self._expected(IN_TIME))

    def attempt_totals(self) -> AttemptTotals:
        abandoned, none = self._state.queues.T["abandoned"], np.zeros(self._simulator.width)
        admitted = self.wait_counts().decided
        by_queue = admitted, self._expected(SERVED), abandoned, self._expected(WAITED)
        return AttemptTotals(*by_queue, (admitted - abandoned).sum(axis=0), none, none, none, none)


class ImpatientLaneBatch(ImpatientBatch):
    def __init__(self, simulator: ImpatientLanes, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator, seed)
        self._tables, bits = (simulator.events, simulator.layout), lane_rows(3 * _STRIDE, np.uint32)
        self._lanes = Lanes(
            lane_generators(seed),
            bits.view(np.uint64).reshape(-1, FEW_LANES),
            bits,
            lane_rows(_STRIDE, np.uint64),
            number=self._state.number,
            held=lane_rows(0, np.int16),
            orbit=self._state.orbit,
            is_open=lane_rows(1, np.int16),
            counts=lane_rows(0, np.int16),
        )
        self._lanes.is_open[:] = -1

    def advance(self, steps: int) -> None:
        kernels.advance_impatient_lanes(*self._tables, self._lanes, self._state, steps // _STRIDE)
