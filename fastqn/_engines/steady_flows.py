"""The measures of a single-class network, from the flows and mean numbers that a solver found."""

from dataclasses import dataclass
from functools import partial
from operator import mul
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fastqn._errors import InputError
from fastqn._models.network import Network
from fastqn._results.deferred import Deferred
from fastqn._results.distributions import Distributions
from fastqn._results.network import solved_fields
from fastqn._results.waiting import solved_wait
from fastqn.kernels.arrays import FlatNetwork, Floats, owners
from fastqn.kernels.outcomes import (
    SYSTEM_NAMES,
    Outcomes,
    steady_outcomes,
    system_ratios,
)

# A number waiting below this share of the number present is lost in their rounding errors.
_ROUNDING = 1e-12


class Waits(NamedTuple):
    """Rates of customers who abandon, by queue; and by node, totals for those who start service.

    `waited` sums their waits per unit time, and `in_time` is the rate of those who start within the
    target.
    """

    abandoned: Floats
    waited: Floats
    in_time: Floats


class Fates(NamedTuple):
    """The rates at which customers are delivered, are lost, and go into orbit."""

    delivered: Any
    lost: Any
    retried: Any


class SteadyFlows(NamedTuple):
    """A solver's steady state, from which every other measure follows.

    `blocked` is the rate of blocking at each node. `number` and `busy` are each queue's mean
    numbers of customers and of busy servers. `delivered` is the mean number of customers present
    who will eventually leave served, or None if the model loses no customers; it may be `Deferred`.
    Without `waits`, nobody abandons. Without `refused`, the rate of blocking at each queue, that is
    the queue's share of its node's. Without `fates`, there is one class with one persistence.
    """

    blocked: Floats
    number: Floats
    busy: Floats
    orbit_size: Any
    delivered: Any = None
    waits: Waits | None = None
    refused: Floats | None = None
    fates: Fates | None = None


@dataclass(frozen=True)
class NoDistributions(Distributions):
    """Stands in for the queue-length distributions of a method that computes none."""

    method: str

    def of_node(self, node: int | str) -> NoReturn:
        raise InputError(f'the method "{self.method}" gives no distributions here; use "exact"')

    def of_queue(self, node: int | str, queue: int) -> NoReturn:
        self.of_node(node)


def _per(total: Floats, flow: Floats, otherwise: Floats | float) -> Floats:
    """`total / flow`, or `otherwise` where the flow is zero or underflows."""
    return np.asarray(np.where(flow > 1e-280, total / np.maximum(flow, 1e-280), otherwise))


def solved_system(outcomes: Outcomes, with_losses: bool) -> dict[str, Any]:
    """The system's measures by name, from a solver's outcomes at one point or at many."""
    ratios = zip(SYSTEM_NAMES, system_ratios(outcomes, with_losses), strict=True)
    found = {name: np.divide(numerator, denominator) for name, (numerator, denominator) in ratios}
    found["loss_probability"] = np.minimum(found["loss_probability"], 1.0)
    return {name: value if value.ndim else float(value) for name, value in found.items()}


def measure_arrays(flat: FlatNetwork, flows: SteadyFlows) -> tuple[dict[str, Any], ...]:
    """The measures of the system, of the nodes and of the queues, by name.

    The flows, and the network's rates and probabilities, may have a first axis of points.
    """
    nodes, starts = flat.nodes, flat.nodes.first_queue[:-1]
    served = flows.busy * nodes.service_rate
    admitted = served if flows.waits is None else served + flows.waits.abandoned
    waiting, split = flows.number - flows.busy, flat.traffic.split
    if split.shape[-1] > served.shape[-1]:
        split = split.reshape(-1, served.shape[-1]).mean(axis=0)
    started, carried, held, unhindered, waited = (
        np.add.reduceat(each, starts, axis=-1)
        for each in (
            *(served, admitted, flows.number, split / nodes.service_rate),
            waiting * (waiting > _ROUNDING * flows.number),
        )
    )
    waits = flows.waits or Waits(0 * served, waited, 0 * waited)
    abandoned = np.add.reduceat(waits.abandoned, starts, axis=-1)
    persistence = flat.retries.persistence[..., 0]
    failed = (flows.blocked + abandoned).sum(axis=-1)
    fates = flows.fates or Fates(
        (started * flat.routing.exit).sum(axis=-1), failed * (1 - persistence), failed * persistence
    )
    of_waits = {
        "waiting_time": _per(waits.waited, started, 0.0),
        "abandonment": _per(abandoned, carried, 0.0),
    }
    if flows.waits and (targeted := flat.patience.target_wait >= 0).any():
        level = np.minimum(_per(waits.in_time, carried, 1.0), 1.0)
        of_waits["service_level"] = np.where(targeted, level, np.nan)
    deferred = isinstance(flows.delivered, Deferred)
    outcomes = steady_outcomes(
        arrival_rate=flat.traffic.arrival_rate.sum(axis=-1),
        throughput=fates.delivered,
        lost=fates.lost,
        retried=fates.retried,
        served=started.sum(axis=-1),
        in_nodes=held.sum(axis=-1),
        in_orbit=flows.orbit_size,
        to_be_delivered=0.0 if flows.delivered is None or deferred else flows.delivered,
    )
    by_node = {
        "offered_rate": carried + flows.blocked,
        "carried_rate": carried,
        "blocking": _per(flows.blocked, carried + flows.blocked, 0.0),
        "mean_number": held,
        "mean_time": _per(held, carried, unhindered),
        **of_waits,
    }
    refused = flows.refused
    if refused is None:
        refused = flows.blocked[..., owners(nodes.first_queue)] * flat.traffic.split
    by_queue = {
        "utilization": np.minimum(flows.busy / nodes.servers, 1.0),
        "mean_number": flows.number,
        "mean_time": _per(flows.number, admitted, 1 / nodes.service_rate),
        "blocking": _per(refused, admitted + refused, 0.0),
    }
    system = solved_system(outcomes, with_losses=flows.delivered is not None)
    if deferred:
        per_customer = partial(mul, np.divide(1, system["throughput"]).tolist())
        system["delivered_time"] = Deferred(per_customer, flows.delivered)
    return system, by_node, by_queue


def swept_measures(flat: FlatNetwork, flows: SteadyFlows) -> dict[str, dict[str, Any]]:
    """`measure_arrays` at many points, by level. A model's one class has the system's measures."""
    with np.errstate(all="ignore"):
        system, by_node, by_queue = measure_arrays(flat, flows)
        if (wait := solved_wait(flat, system, by_node, by_queue)) is not None:
            system["waiting_time"] = wait
    by_class = {
        name: np.broadcast_to(each, len(flows.busy))[:, None] for name, each in system.items()
    }
    return {"": system, "nodes": by_node, "queues": by_queue, "classes": by_class}


def measures_of(model: Network, flows: SteadyFlows) -> dict[str, Any]:
    """The fields of a `Solution` that are measures, and its retrial policy."""
    system, by_node, by_queue = measure_arrays(model._flat, flows)
    return solved_fields(model, system, by_node, by_queue)
