"""The measures of a `FlatNetwork`, from its balanced flows."""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import LOST, FlatNetwork, Floats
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
    has_fixed_inputs,
    next_offers,
)
from fastqn.kernels.failures.nodes import solve_any_node
from fastqn.kernels.failures.retry_sums import Attempt, retry_sums
from fastqn.kernels.jit import routine, step, variable
from fastqn.kernels.linear_algebra.flow_balance import push, solve_flows
from fastqn.kernels.linear_algebra.vectors import clear, dot
from fastqn.kernels.outcomes import Outcomes, orbit_wait, pooled
from fastqn.kernels.product_form.impatient_node import departure_rate, is_used
from fastqn.kernels.product_form.limited_node import MARGINALS, MEANS
from fastqn.kernels.product_form.tilting import count_shared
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


def new_details(network: FlatNetwork) -> Details:
    waits, queues = np.empty((5, int(network.nodes.buffer.max()) + 1)), network.nodes.servers.size
    attempts = np.zeros((network.traffic.arrival_rate.size, 2, 4))
    return Details(waits, np.zeros(queues), np.zeros(queues), attempts)


@step
def _repeat_chance(
    network: FlatNetwork, flows: AttemptFlows, details: Details, node: int, queue: int
) -> float:
    """The chance that the first retrial of a customer who failed at a lone queue fails there again.

    The queue is a birth-and-death process, so its resolvent is one tridiagonal solve.
    """
    nodes, patience = network.nodes, network.patience.abandonment_rate[node]
    offered, servers = flows.work.queues[queue]["offered"], nodes.servers[queue]
    room = network.sharing.reserved[queue] + count_shared(nodes, network.sharing, node)
    buffer = min(network.sharing.limit[queue], room)
    rate = max(network.retries.rate[0], 1.0 / network.retries.max_delay[0])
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
def _sum_waits(
    network: FlatNetwork, flows: AttemptFlows, details: Details, node: int, queue: int
) -> tuple[float, float]:
    """From a queue's distribution, the rates of waiting time and of services begun in time."""
    nodes, reserved = network.nodes, network.sharing.reserved
    servers, patience, most = (
        nodes.servers[queue],
        network.patience.abandonment_rate[node],
        nodes.buffer[node],
    )
    for other in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        most -= reserved[other] * (other != queue)
    most, capacity = min(most, network.sharing.limit[queue]), servers * nodes.service_rate[queue]
    fill_waits(
        capacity, patience, network.patience.target_wait[node], details.waits, most - servers
    )
    chances, waited, in_time = flows.work.marginals[queue - nodes.first_queue[node]], 0.0, 0.0
    for number in range(1, most + 1):
        # As many join at each number as leave from it.
        flow = chances[number] * departure_rate(nodes, queue, patience, number)
        waited += flow * details.waits[WAITED, max(number - servers, 0)]
        in_time += flow * details.waits[IN_TIME, max(number - servers, 0)]
    return waited, in_time


@step
def _measure_queue(network: FlatNetwork, flows: AttemptFlows, queue: int, out: Measures) -> None:
    state, own = flows.work.queues[queue], out.queues[:, queue]
    used, held = is_used(network.nodes, flows.work, queue), state["busy"] + state["waiting"]
    carried, out.load[queue] = state["offered"] * state["admitted"], state["offered"]
    own[rows.UTILIZATION] = min(state["busy"] / network.nodes.servers[queue], 1.0)
    own[rows.QUEUE_NUMBER], own[rows.QUEUE_BLOCKING] = (
        held,
        state["blocked"] * (out.load[queue] > 0.0),
    )
    service_time = 1.0 / network.nodes.service_rate[queue]
    own[rows.QUEUE_TIME] = held / carried if used and held else service_time


@step
def _measure_node(
    network: FlatNetwork, flows: AttemptFlows, details: Details, node: int, out: Measures
) -> None:
    nodes, own, targeted = (
        network.nodes,
        out.nodes[:, node],
        network.patience.target_wait[node] >= 0.0,
    )
    first, end, used = nodes.first_queue[node], nodes.first_queue[node + 1], 0
    for queue in range(first, end):
        used += is_used(nodes, flows.work, queue)
    lone = used == 1
    detailed = solve_any_node(
        network, flows.solvers, node, MARGINALS if targeted or lone else MEANS
    )
    offered = blocked = number = served = abandoned = waited = in_time = unhindered = 0.0
    for queue in range(first, end):
        state = flows.work.queues[queue]
        _measure_queue(network, flows, queue, out)
        waits = (
            _sum_waits(network, flows, details, node, queue)
            if detailed
            else (state["waiting"], 0.0)
        )
        rate, waited, in_time = (
            state["offered"] * state["admitted"],
            waited + waits[0],
            in_time + waits[1],
        )
        offered, blocked = offered + state["offered"], blocked + state["offered"] * state["blocked"]
        served, abandoned = served + rate * state["serves"], abandoned + rate * state["abandons"]
        number += state["busy"] + state["waiting"]
        unhindered += network.traffic.split[queue] / nodes.service_rate[queue]
        details.waited[queue], details.repeats[queue] = waits[0] / rate if rate else 0.0, 0.0
        if flows.state[RETRIALS_MADE] > 0.0 and is_used(nodes, flows.work, queue) and rate:
            fails = state["blocked"] + state["admitted"] * state["abandons"]
            # In a shared buffer, a failure is remembered for as long as the queue's number is.
            memory = network.retries.rate[0] * state["variance"]
            again = fails + (1.0 - fails) * memory / (memory + rate)
            if lone:
                again = _repeat_chance(network, flows, details, node, queue)
            details.repeats[queue] = max(again - fails, 0.0)
    carried, level = served + abandoned, 1.0
    own[rows.OFFERED], own[rows.CARRIED] = offered, carried
    own[rows.BLOCKING] = min(blocked / offered, 1.0) if offered else 0.0
    own[rows.NODE_NUMBER] = number
    own[rows.LOG_NORMALIZATION] = flows.work.nodes[node]["log_normalization"]
    own[rows.NODE_TIME], own[rows.WAITING_TIME], own[rows.ABANDONMENT] = unhindered, 0.0, 0.0
    if used and carried:
        own[rows.NODE_TIME], own[rows.WAITING_TIME] = number / carried, waited / served
        own[rows.ABANDONMENT], level = abandoned / carried, min(in_time / carried, 1.0)
    own[rows.SERVICE_LEVEL] = level if targeted else math.nan


@step
def _fill_times(
    network: FlatNetwork, flows: AttemptFlows, details: Details, kind: int, out: Measures
) -> float:
    """Fill a class's rows of times, and its measures at the nodes. Returns its rate of services."""
    nodes, rates, visits, services = network.nodes, flows.rates[kind], flows.visits[kind], 0.0
    for node in range(nodes.buffer.size):
        admitted = blocked = spent = if_served = 0.0
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            state = flows.work.queues[queue]
            share = network.traffic.split[kind * nodes.servers.size + queue]
            joins, service = share * state["admitted"], state["serves"] / nodes.service_rate[queue]
            admitted, blocked = admitted + joins, blocked + share * state["blocked"]
            spent += joins * out.queues[rows.QUEUE_TIME, queue]
            if_served += joins * (details.waited[queue] + service)
        flows.by_node[_SPENT, node], flows.by_node[_SPENT_IF_SERVED, node] = spent, if_served
        offered = rates[FIRST] * visits[FIRST, node] + rates[LATER] * visits[LATER, node]
        services += offered * flows.by_node[SERVED_SHARE, node]
        if len(out.class_nodes):
            own = out.class_nodes[kind]
            reached = network.traffic.reached[kind * nodes.buffer.size + node]
            own[rows.OFFERED, node], own[rows.CARRIED, node] = offered, offered * admitted
            own[rows.BLOCKING, node], own[rows.NODE_NUMBER, node] = (
                reached * blocked,
                offered * spent,
            )
            own[rows.NODE_TIME, node] = spent / admitted if reached and admitted else 0.0
    return services


@step
def _time_attempt(
    network: FlatNetwork, flows: AttemptFlows, kind: int, which: int, own: Floats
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
    network: FlatNetwork, details: Details, kind: int, delay: float, more: tuple[float, float]
) -> Outcomes:
    """A class's outcomes, but for its services. `more` is for `_attempt`, by FIRST or LATER."""
    first, later = (
        _attempt(details.attempts[kind, FIRST], more[0]),
        _attempt(details.attempts[kind, LATER], more[1]),
    )
    sums, rate = (
        retry_sums(network.retries, first, later, delay),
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
def first_delay(network: FlatNetwork, retrial_rate: float) -> float:
    return orbit_wait(network.retries.policy, network.retries.rate[0], retrial_rate)


@step
def _with_services(found: Outcomes, services: float) -> Outcomes:
    return pooled(found, Outcomes(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, services, 0.0, 0.0, 0.0, 0.0))


@routine
def measure_attempts(
    network: FlatNetwork, flows: AttemptFlows, details: Details, out: Measures
) -> bool:
    """Fill in every measure. False if one is infinite, or could not be found."""
    for node in range(network.nodes.buffer.size):
        _measure_node(network, flows, details, node, out)
    if has_fixed_inputs(network):
        next_offers(network, flows, 0.0)
    delay, finite = first_delay(network, flows.state[RETRIALS_MADE]), True
    total = Outcomes(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for kind in range(flows.rates.shape[0]):
        fill_gains(network, flows, kind)
        services = _fill_times(network, flows, details, kind, out)
        for which in range(1 if network.retries.policy == LOST else 2):
            _time_attempt(network, flows, kind, which, details.attempts[kind, which])
        own = _with_services(class_outcomes(network, details, kind, delay, (0.0, 0.0)), services)
        total = pooled(total, own)
        if len(out.class_nodes):
            # A class that reserved places shut out has no delivered time, which is no fault.
            shut_out = network.retries.policy == LOST and own.delivered == 0.0
            finite &= record_outcomes(variable(LOST), own, out.classes[kind]) | shut_out
    return finite & record_outcomes(variable(LOST), total, out.system)
