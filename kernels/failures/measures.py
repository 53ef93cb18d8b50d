"""The measures of a network with `Failures`, from its balanced flows."""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import LOST, FailingNetwork, Floats
from fastqn.kernels.decomposition import measures as rows
from fastqn.kernels.decomposition.measures import Measures, record_outcomes
from fastqn.kernels.failures.fixed_point import (
    FAILED_SHARE,
    FIRST,
    LATER,
    RETRIALS_MADE,
    SERVED_SHARE,
    AttemptFlows,
    class_routing,
    fill_gains,
)
from fastqn.kernels.failures.retry_sums import Attempt, retry_sums
from fastqn.kernels.jit import routine, step, variable
from fastqn.kernels.linear_algebra.flow_balance import push, solve_flows
from fastqn.kernels.linear_algebra.vectors import clear, dot
from fastqn.kernels.outcomes import Outcomes, orbit_wait, pooled
from fastqn.kernels.product_form.impatient_node import departure_rate, is_used, solve_node
from fastqn.kernels.product_form.waiting import IN_TIME, WAITED, fill_waits

# Further rows of `AttemptFlows.by_node`, for one class. For each offer: the mean time spent, and
# that counted only if it is served. The other two are scratch.
_SPENT, _SPENT_IF_SERVED, _SENT, _ARRIVING = range(2, 6)


class Details(NamedTuple):
    """Scratch for `fill_waits`, and what the estimate of the error needs.

    By queue, `waited` is the mean wait of an admission, counted only if it is served, and `repeats`
    the extra chance that a retrial fails where its last attempt did. `attempts` has the fields of
    an `Attempt`, by class and by FIRST or LATER.
    """

    waits: Floats
    waited: Floats
    repeats: Floats
    attempts: Floats


def new_details(network: FailingNetwork) -> Details:
    waits, queues = np.empty((5, int(network.nodes.buffer.max()) + 1)), network.nodes.servers.size
    attempts = np.zeros((network.traffic.arrival_rate.size, 2, 4))
    return Details(waits, np.zeros(queues), np.zeros(queues), attempts)


@step
def _repeat_chance(
    network: FailingNetwork, flows: AttemptFlows, details: Details, node: int, queue: int
) -> float:
    """The chance that the first retrial of a customer who failed at a lone queue fails there again.

    The queue is a birth-and-death process, so its resolvent is one tridiagonal solve.
    """
    nodes, patience = network.nodes, network.failures.abandonment_rate[node]
    buffer, offered, servers = (
        nodes.buffer[node],
        flows.work.queues[queue]["offered"],
        nodes.servers[queue],
    )
    rate = max(network.orbit_rate[0], 1.0 / network.failures.max_delay[0])
    chances, onward, value = (
        flows.work.marginals[queue - nodes.first_queue[node]],
        details.waits[3],
        details.waits[4],
    )
    leak, reward = 0.0, 0.0
    for number in range(buffer + 1):
        down, up = departure_rate(nodes, queue, patience, number), offered * (number < buffer)
        fails = (
            max(number + 1 - servers, 0)
            * patience
            / departure_rate(nodes, queue, patience, number + 1)
        )
        leak, reward = rate + down * leak, rate * (fails if up else 1.0) + down * reward
        onward[number], value[number] = up / (leak + up), reward / (leak + up)
        leak, reward = leak / (leak + up), value[number]
    weight = offered * chances[buffer]
    total = weight * value[buffer]
    for number in range(buffer - 1, -1, -1):
        value[number] += onward[number] * value[number + 1]
        abandoned = chances[number + 1] * max(number + 1 - servers, 0) * patience
        weight, total = weight + abandoned, total + abandoned * value[number]
    return float(total / weight) if weight > 0.0 else 0.0


@step
def _measure_queue(
    network: FailingNetwork,
    flows: AttemptFlows,
    details: Details,
    node: int,
    queue: int,
    out: Measures,
) -> float:
    """Returns the rate of the queue's customers who start service within the target."""
    nodes, failures, state = network.nodes, network.failures, flows.work.queues[queue]
    servers, patience, rate = (
        nodes.servers[queue],
        failures.abandonment_rate[node],
        nodes.service_rate[queue],
    )
    chances, buffer = flows.work.marginals[queue - nodes.first_queue[node]], nodes.buffer[node]
    fill_waits(
        servers * rate, patience, failures.target_wait[node], details.waits, buffer - servers
    )
    carried = waited = in_time = 0.0
    for number in range(1, buffer + 1):
        # As many join at each number as leave from it.
        flow, place = (
            chances[number] * departure_rate(nodes, queue, patience, number),
            max(number - servers, 0),
        )
        carried, waited = carried + flow, waited + flow * details.waits[WAITED, place]
        in_time += flow * details.waits[IN_TIME, place]
    details.waited[queue] = waited / carried if carried else 0.0
    out.load[queue] = state["offered"]
    out.queues[rows.UTILIZATION, queue] = min(state["busy"] / servers, 1.0)
    out.queues[rows.QUEUE_NUMBER, queue] = held = state["busy"] + state["waiting"]
    out.queues[rows.QUEUE_TIME, queue] = held / carried if carried else 1.0 / rate
    return in_time


@step
def _measure_node(
    network: FailingNetwork, flows: AttemptFlows, details: Details, node: int, out: Measures
) -> None:
    nodes, state, own = network.nodes, flows.work.nodes[node], out.nodes[:, node]
    solve_node(nodes, flows.work, node, network.failures.abandonment_rate[node])
    offered = number = served = abandoned = waited = in_time = unhindered = 0.0
    first, end, used = nodes.first_queue[node], nodes.first_queue[node + 1], 0
    for queue in range(first, end):
        used += is_used(nodes, flows.work, queue)
    for queue in range(first, end):
        queued = flows.work.queues[queue]
        in_time += _measure_queue(network, flows, details, node, queue, out)
        rate = queued["offered"] * state["admitted"]
        offered, number = offered + queued["offered"], number + queued["busy"] + queued["waiting"]
        served, abandoned = served + rate * queued["serves"], abandoned + rate * queued["abandons"]
        waited += rate * details.waited[queue]
        unhindered += network.traffic.split[queue] / nodes.service_rate[queue]
        details.repeats[queue] = 0.0
        if flows.state[RETRIALS_MADE] > 0.0 and is_used(nodes, flows.work, queue):
            fails = state["blocked"] + state["admitted"] * queued["abandons"]
            # In a shared buffer, a failure is remembered for as long as the queue's number is.
            memory = network.orbit_rate[0] * queued["variance"]
            again = fails + (1.0 - fails) * memory / (memory + rate)
            if used == 1:
                again = _repeat_chance(network, flows, details, node, queue)
            details.repeats[queue] = max(again - fails, 0.0)
    carried = served + abandoned
    own[rows.OFFERED], own[rows.CARRIED], own[rows.BLOCKING] = offered, carried, state["blocked"]
    own[rows.NODE_NUMBER], own[rows.LOG_NORMALIZATION] = number, state["log_normalization"]
    own[rows.NODE_TIME] = number / carried if used else unhindered
    own[rows.WAITING_TIME] = waited / served if used else 0.0
    own[rows.ABANDONMENT] = abandoned / carried if used else 0.0
    level = min(in_time / carried, 1.0) if used else 1.0
    own[rows.SERVICE_LEVEL] = level if network.failures.target_wait[node] >= 0.0 else math.nan


@step
def _fill_times(
    network: FailingNetwork, flows: AttemptFlows, details: Details, kind: int, out: Measures
) -> float:
    """Fill a class's rows of times, and its measures at the nodes. Returns its rate of services."""
    nodes, rates, visits, services = network.nodes, flows.rates[kind], flows.visits[kind], 0.0
    for node in range(nodes.buffer.size):
        state, spent, if_served = flows.work.nodes[node], 0.0, 0.0
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            share = network.traffic.split[kind * nodes.servers.size + queue]
            service = flows.work.queues[queue]["serves"] / nodes.service_rate[queue]
            spent += share * out.queues[rows.QUEUE_TIME, queue]
            if_served += share * (details.waited[queue] + service)
        flows.by_node[_SPENT, node] = state["admitted"] * spent
        flows.by_node[_SPENT_IF_SERVED, node] = state["admitted"] * if_served
        offered = rates[FIRST] * visits[FIRST, node] + rates[LATER] * visits[LATER, node]
        services += offered * flows.by_node[SERVED_SHARE, node]
        if len(out.class_nodes):
            own, reached = (
                out.class_nodes[kind],
                network.traffic.reached[kind * nodes.buffer.size + node],
            )
            own[rows.OFFERED, node], own[rows.CARRIED, node] = offered, offered * state["admitted"]
            own[rows.BLOCKING, node], own[rows.NODE_TIME, node] = (
                reached * state["blocked"],
                reached * spent,
            )
            own[rows.NODE_NUMBER, node] = offered * state["admitted"] * spent
    return services


@step
def _time_attempt(
    network: FailingNetwork, flows: AttemptFlows, kind: int, which: int, own: Floats
) -> None:
    """Fill in the fields of an `Attempt`. Time spent is routed, and fails, with its customers."""
    routing, visits, by_node = (
        class_routing(network, kind),
        flows.visits[kind, which],
        flows.by_node,
    )
    sent, arriving, passes = by_node[_SENT], by_node[_ARRIVING], by_node[SERVED_SHARE]
    clear(sent)
    clear(arriving)
    for node in range(visits.size):
        push(routing, node, visits[node] * by_node[_SPENT_IF_SERVED, node], sent)
    solved = solve_flows(routing, passes, flows.solver, sent, arriving, 1e-13, True)
    own[0], own[1], own[2] = flows.chances[kind, which, 0], flows.chances[kind, which, 1], 0.0
    for node in range(visits.size):
        leaving = visits[node] * by_node[_SPENT_IF_SERVED, node] + passes[node] * arriving[node]
        own[2] += routing.exit[node] * leaving if solved else math.nan
    abandoning = max(dot(visits, by_node[_SPENT]) - dot(visits, by_node[_SPENT_IF_SERVED]), 0.0)
    own[3] = abandoning + dot(arriving, by_node[FAILED_SHARE])


@step
def _attempt(own: Floats, more_failures: float) -> Attempt:
    """The attempt, with this share of its successes turned into failures."""
    kept = 1.0 - more_failures
    return Attempt(own[0] * kept, own[1] + own[0] * more_failures, own[2] * kept, own[3])


@routine
def class_outcomes(
    network: FailingNetwork, details: Details, kind: int, delay: float, more: tuple[float, float]
) -> Outcomes:
    """A class's outcomes, but for its services. `more` is for `_attempt`, by FIRST or LATER."""
    first, later = (
        _attempt(details.attempts[kind, FIRST], more[0]),
        _attempt(details.attempts[kind, LATER], more[1]),
    )
    sums, rate = (
        retry_sums(network.failures, first, later, delay),
        network.traffic.arrival_rate[kind],
    )
    in_nodes = first.success_time + first.failure_time
    in_nodes += sums.retrials * (later.success_time + later.failure_time)
    present, waiting = rate * (in_nodes + sums.orbit_time), rate * sums.orbit_time
    flows = rate * sums.delivered, rate * sums.lost, rate * sums.retrials
    return Outcomes(
        1.0,
        rate,
        rate,
        flows[0],
        flows[1],
        flows[2],
        0.0,
        present,
        rate * sums.delivered_time,
        present,
        waiting,
    )


@step
def first_delay(network: FailingNetwork, retrial_rate: float) -> float:
    return orbit_wait(network.policy, network.orbit_rate[0], retrial_rate)


@step
def _with_services(found: Outcomes, services: float) -> Outcomes:
    return pooled(found, Outcomes(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, services, 0.0, 0.0, 0.0, 0.0))


@routine
def measure_attempts(
    network: FailingNetwork, flows: AttemptFlows, details: Details, out: Measures
) -> bool:
    """Fill in every measure. False if one is infinite, or could not be found."""
    for node in range(network.nodes.buffer.size):
        _measure_node(network, flows, details, node, out)
    delay, finite = first_delay(network, flows.state[RETRIALS_MADE]), True
    total = Outcomes(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for kind in range(flows.rates.shape[0]):
        fill_gains(network, flows, kind)
        services = _fill_times(network, flows, details, kind, out)
        for which in range(1 if network.policy == LOST else 2):
            _time_attempt(network, flows, kind, which, details.attempts[kind, which])
        own = _with_services(class_outcomes(network, details, kind, delay, (0.0, 0.0)), services)
        total = pooled(total, own)
        if len(out.class_nodes):
            finite &= record_outcomes(variable(LOST), own, out.classes[kind])
    return finite & record_outcomes(variable(LOST), total, out.system)
