"""A network's measures, from the totals of its replications."""

from typing import Any

import numpy as np

from fastqn._engines.simulation.failure_measures import (
    service_level,
    timeout_measures,
    wait_measures,
)
from fastqn._engines.simulation.intervals import bursts, estimated_system, known_where, ratio
from fastqn._engines.simulation.simulator import (
    AttemptTotals,
    CustomerTimes,
    FirstWaits,
    Tally,
    WaitCounts,
)
from fastqn._models.failures import can_lose
from fastqn._models.network import Network
from fastqn._models.usage import used_queues
from fastqn._results.estimate import Estimate
from fastqn._results.network import (
    ClassMeasures,
    ClassNodeMeasures,
    NodeMeasures,
    QueueMeasures,
    queues_of,
)
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, owners
from fastqn.kernels.outcomes import CLASS_NAMES, Outcomes, steady_outcomes

# An interval needs this many blocked customers, in this many bursts, to be dependable.
FEW_BLOCKED, _FEW_BURSTS = 200, 100


def orbit_stay(network: FlatNetwork, tick: float) -> float:
    """The approximate area that one stay in orbit adds, as the size of a rare event for `ratio`.

    It is at least `tick`, the simulator's interval between samples of the state.
    """
    return 0.0 if network.retries.policy == LOST else max(1 / float(network.retries.rate[0]), tick)


def network_measures(
    model: Network,
    tally: Tally,
    customer_times: CustomerTimes | None,
    tick: float,
    attempts: AttemptTotals | None = None,
    waits: WaitCounts | None = None,
) -> dict[str, Any]:
    """A result's fields: the system's measures, those by node, queue and class, and warnings."""
    network = model._flat
    # Busy time gives the flow with less noise than a count of services does.
    left = attempts.decided if attempts else tally.busy_area * network.nodes.service_rate[:, None]
    others = attempts.abandoned.sum(axis=0) + attempts.timeouts if attempts else 0.0
    found = {
        "warnings": rare_warnings(model, tally, others),
        **system_measures(network, tally, customer_times, tick, attempts),
        "nodes": node_measures(model, tally, tick, left, attempts, waits),
        "queues": queue_measures(model, tally, tick, left, attempts),
        **class_measures(model, tally, customer_times),
    }
    if attempts:
        found |= timeout_measures(model, tally, attempts)
    return found


def _one_event(network: FlatNetwork, tick: float) -> Outcomes:
    """What one more delivery, service or failure would add to each total."""
    stay = orbit_stay(network, tick)
    return steady_outcomes(
        arrival_rate=1.0,
        throughput=1.0,
        lost=float(can_lose(network.retries)),
        retried=float(network.retries.policy != LOST),
        served=1.0,
        in_nodes=0.0,
        in_orbit=stay,
        to_be_delivered=stay,
    )


def system_measures(
    network: FlatNetwork,
    tally: Tally,
    customer_times: CustomerTimes | None,
    tick: float,
    attempts: AttemptTotals | None = None,
) -> dict[str, Any]:
    exits, losses = tally.exits.sum(axis=0), tally.losses.sum(axis=0)
    area = tally.orbit_area + tally.queue_area.sum(axis=0)
    admitted = tally.offered.sum(axis=(0, 1)) - tally.blocked.sum(axis=(0, 1))
    found = Outcomes(
        duration=tally.time,
        arrived=tally.arrivals.sum(axis=0),
        departed=exits + losses,
        delivered=exits,
        lost=losses,
        retried=tally.retrials.sum(axis=0),
        served=attempts.services if attempts else admitted,
        time_spent=area - attempts.wasted_area if attempts else area,
        delivered_time_spent=customer_times and customer_times.delivered_time.sum(axis=0),
        system_area=area,
        orbit_area=tally.orbit_area,
    )
    estimates = estimated_system(found, _one_event(network, tick), can_lose(network.retries))
    if not (can_lose(network.retries) or network.routing.target.size or attempts):
        # Everyone is served once. The counts differ only by those in orbit at the run's two ends.
        estimates["services_per_customer"] = Estimate(1.0, 1.0, 1.0)
    return estimates


def _visit_area(network: FlatNetwork, tick: float) -> Floats:
    """The approximate area that one visit adds to each queue, as the size of a rare event."""
    return np.asarray(np.maximum(1 / network.nodes.service_rate, tick) * used_queues(network))


def _wait_area(network: FlatNetwork, tick: float) -> Floats:
    """The approximate area that one wait adds to each queue; 0 where there is no room to wait."""
    nodes = network.nodes
    waiting_room = np.repeat(nodes.buffer, np.diff(nodes.first_queue)) > nodes.servers
    return np.asarray(np.maximum(1 / (nodes.service_rate * nodes.servers), tick) * waiting_room)


def mean_wait(network: FlatNetwork, waits: FirstWaits, tick: float) -> Estimate[float]:
    """The system's `waiting_time`. The rows of `waits` are summed."""
    one_wait = max(orbit_stay(network, tick), _wait_area(network, tick).max())
    return ratio(waits.waited.sum(axis=0), waits.started.sum(axis=0), one_wait)


def counted_waits(
    network: FlatNetwork,
    tally: Tally,
    customer_times: CustomerTimes | None,
    attempts: AttemptTotals | None,
) -> FirstWaits:
    """The waits where a customer's first service is its last, from areas.

    All time in the orbit and in waiting lines is then that of starters, or else of the lost.
    """
    queued = (tally.queue_area - tally.busy_area) * (_wait_area(network, 0.0) > 0)[:, None]
    if network.retries.policy == LOST:
        if attempts:
            return FirstWaits(attempts.started, attempts.waited)
        return FirstWaits(tally.busy_area * network.nodes.service_rate[:, None], queued)
    waited = np.vstack([queued, tally.orbit_area])
    if not can_lose(network.retries):
        return FirstWaits(tally.arrivals, waited)
    assert customer_times is not None
    return FirstWaits(tally.exits, np.vstack([waited, -customer_times.lost_time]))


def node_measures(
    model: Network,
    tally: Tally,
    tick: float,
    left: Floats,
    attempts: AttemptTotals | None,
    waits: WaitCounts | None,
) -> NodeMeasures[Estimate[Floats]]:
    network = model._flat
    nodes, starts = network.nodes, network.nodes.first_queue[:-1]
    reached = np.logical_or.reduceat(used_queues(network), starts)
    offered, blocked = tally.offered.sum(axis=0), tally.blocked.sum(axis=0)
    area = np.add.reduceat(tally.queue_area, starts)
    served = np.add.reduceat(left, starts)
    split = network.traffic.split.reshape(-1, nodes.servers.size).mean(axis=0)
    service_time = np.add.reduceat(split / nodes.service_rate, starts)
    visit, wait = (np.maximum.reduceat(f(network, tick), starts) for f in (_visit_area, _wait_area))
    if attempts is None:
        queued = (tally.queue_area - tally.busy_area) * (_wait_area(network, tick) > 0)[:, None]
        waited, none = np.add.reduceat(queued, starts), np.zeros(starts.size)
        of_waits = {
            "waiting_time": known_where(~reached, 0.0, ratio(waited, served, wait)),
            "abandonment": Estimate(none, none, none),
        }
    else:
        of_waits = wait_measures(model, attempts, reached, wait)
    if waits:
        of_waits["service_level"] = service_level(model, waits, reached, wait > 0)
    return NodeMeasures(
        name=model._names,
        offered_rate=ratio(offered, tally.time, reached),
        carried_rate=ratio(offered - blocked, tally.time, reached),
        blocking=known_where(~reached, 0.0, ratio(blocked, offered, 1.0, most=1.0)),
        mean_number=ratio(area, tally.time, visit),
        mean_time=known_where(~reached, service_time, ratio(area, served, wait)),
        **of_waits,
    )


def queue_flows(
    network: FlatNetwork, tally: Tally, attempts: AttemptTotals | None
) -> tuple[Floats, Floats]:
    """The customers offered to each queue, and those blocked there.

    Under complete sharing the choice of queue is independent of blocking, so it need not be
    counted.
    """
    if attempts and attempts.offered is not None and attempts.blocked is not None:
        return attempts.offered, attempts.blocked
    node = owners(network.nodes.first_queue)
    split = network.traffic.split.reshape(-1, node.size, 1)
    return (split * tally.offered[:, node]).sum(axis=0), (split * tally.blocked[:, node]).sum(
        axis=0
    )


def queue_measures(
    model: Network, tally: Tally, tick: float, left: Floats, attempts: AttemptTotals | None
) -> QueueMeasures[Estimate[Floats]]:
    network = model._flat
    nodes, visit, unused = network.nodes, _visit_area(network, tick), ~used_queues(network)
    mean_time = ratio(tally.queue_area, left, _wait_area(network, tick))
    offered, blocked = queue_flows(network, tally, attempts)
    return queues_of(
        model,
        utilization=ratio(tally.busy_area, tally.time * nodes.servers[:, None], visit, most=1.0),
        mean_number=ratio(tally.queue_area, tally.time, visit),
        mean_time=known_where(unused, 1 / nodes.service_rate, mean_time),
        blocking=known_where(unused, 0.0, ratio(blocked, offered, 1.0, most=1.0)),
    )


def class_measures(
    model: Network, tally: Tally, customer_times: CustomerTimes | None
) -> dict[str, Any]:
    """The result's fields `classes` and `class_nodes`."""
    if not model.classes or customer_times is None:
        return {"classes": None, "class_nodes": None}
    network, names = model._flat, model._class_names
    # Areas are not kept by class, so a class's times are those of its customers who have left.
    left = tally.exits + tally.losses
    spent = customer_times.delivered_time + customer_times.lost_time
    found = Outcomes(
        duration=tally.time,
        arrived=left,
        departed=left,
        delivered=tally.exits,
        lost=tally.losses,
        retried=tally.retrials,
        served=customer_times.served.sum(axis=1),
        time_spent=spent,
        delivered_time_spent=customer_times.delivered_time,
        system_area=spent,
        orbit_area=spent - customer_times.visit_time.sum(axis=1),
    )
    estimates = estimated_system(found, _one_event(network, 0.0), can_lose(network.retries))
    classes = ClassMeasures(name=names, **{name: estimates[name] for name in CLASS_NAMES})
    reached = network.traffic.reached.reshape(len(names), -1)
    work = network.traffic.split.reshape(len(names), -1) / network.nodes.service_rate
    service_time = np.add.reduceat(work, network.nodes.first_queue[:-1], axis=1)
    class_nodes = ClassNodeMeasures(
        classes=names,
        nodes=model._names,
        offered_rate=ratio(tally.offered, tally.time, reached),
        carried_rate=ratio(tally.offered - tally.blocked, tally.time, reached),
        blocking=known_where(~reached, 0.0, ratio(tally.blocked, tally.offered, 1.0, most=1.0)),
        mean_number=ratio(customer_times.visit_time, tally.time, service_time * reached),
        mean_time=known_where(
            ~reached, 0.0, ratio(customer_times.visit_time, customer_times.served, service_time)
        ),
    )
    return {"classes": classes, "class_nodes": class_nodes}


def rare_warnings(model: Network, tally: Tally, other_failures: Any) -> Warnings:
    """Warnings that the run saw too few events for some intervals to be reliable.

    A node's rare blocking does not matter beside many failures elsewhere, or of other kinds. If
    there was no failure at all, the measures of blocking are shown as not seen.
    """
    used, starts = used_queues(model._flat), model._flat.nodes.first_queue[:-1]
    unseen = np.logical_or.reduceat(used & (tally.busy_area.sum(axis=1) == 0), starts)
    notes, advice = [], "simulate more customers"
    failures = tally.blocked.sum(axis=(0, 1)) + other_failures
    if failures.sum() > 0 and (failures.sum() < FEW_BLOCKED or bursts(failures) < _FEW_BURSTS):
        effect, rare = (
            ("retrials", "nodes.blocking") if model.orbit else ("losses", "loss_probability")
        )
        finding = (
            f"few customers were blocked ({failures.sum():,.0f}, in about {bursts(failures):.0f} "
            f"bursts), so the intervals for blocking and for the {effect} that it causes are rough"
        )
        caused = ["retrials_per_customer", "orbit_size"] if model.orbit else ["loss_probability"]
        measures, remedy = ("nodes.blocking", *caused), f'{advice}, or set rare to "{rare}"'
        notes.append(ResultWarning(WarningKind.FEW_EVENTS, finding, measures, remedy))
    if unseen.any():
        finding = f"no customer was seen in a queue of {_node_list(model, unseen)}"
        notes.append(ResultWarning(WarningKind.FEW_EVENTS, finding, ["queues"], advice))
    return tuple(notes)


def _node_list(model: Network, nodes: Any) -> str:
    """The name of the first of the flagged nodes and a count of the others, for a message."""
    others = int(nodes.sum()) - 1
    first = model._names.quoted(int(nodes.argmax()))
    return f"{first} and {others:,} other{'s' * (others > 1)}" if others else first
