"""The measures of a network, from the balanced flows of its attempts."""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import ENDLESS, FlatNetwork, Floats
from fastqn.kernels.by_attempts.equations import (
    FIRST,
    LATER,
    TOTAL_RETRIALS,
    AttemptFlows,
    class_routing,
    fill_shares,
    follow_attempts,
    kinds_of_attempt,
    offered_by,
)
from fastqn.kernels.by_attempts.retry_sums import Attempt, retry_sums
from fastqn.kernels.decomposition import measures as rows
from fastqn.kernels.decomposition.measures import Measures, record_outcomes
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.linear_algebra.flow_balance import push, solve_flows
from fastqn.kernels.linear_algebra.vectors import clear, dot
from fastqn.kernels.outcomes import Outcomes, orbit_wait, pooled, steady_outcomes
from fastqn.kernels.product_form.any_node import average_split, solve_any_node, sum_waits
from fastqn.kernels.product_form.impatient_node import is_used
from fastqn.kernels.product_form.limited_node import MEANS


class Times(NamedTuple):
    """How long attempts take.

    Attributes:
        success, failure: By class and by FIRST or LATER, as in an `Attempt`.
        waited: By queue, the mean wait of an admission, counted only if it is served.
        spent, spent_if_served: For one class, the mean time that an offer to each node takes, and
            that time counted only if it is served.
        sent, arriving: Scratch by node.
    """

    success: Floats
    failure: Floats
    waited: Floats
    spent: Floats
    spent_if_served: Floats
    sent: Floats
    arriving: Floats


def new_times(network: FlatNetwork) -> Times:
    by_attempt = np.zeros((2, network.traffic.arrival_rate.size, 2))
    by_node = np.zeros((4, network.nodes.buffer.size))
    return Times._make((*by_attempt, np.zeros(network.nodes.servers.size), *by_node))


@step
def _measure_queue(network: FlatNetwork, flows: AttemptFlows, queue: int, out: Measures) -> None:
    work, own = flows.solvers.work, out.queues[:, queue]
    state, used = work.queues[queue], is_used(network.nodes, work, queue)
    held, carried = state["busy"] + state["waiting"], state["offered"] * state["admitted"]
    out.offered[queue] = state["offered"]
    own[rows.UTILIZATION] = min(state["busy"] / network.nodes.servers[queue], 1.0)
    own[rows.QUEUE_NUMBER] = held
    own[rows.QUEUE_BLOCKING] = state["blocked"] if state["offered"] > 0.0 else 0.0
    service_time = 1.0 / network.nodes.service_rate[queue]
    own[rows.QUEUE_TIME] = held / carried if used and held else service_time


@step
def _measure_node(
    network: FlatNetwork, flows: AttemptFlows, times: Times, node: int, out: Measures
) -> None:
    nodes, own, work = network.nodes, out.nodes[:, node], flows.solvers.work
    solve_any_node(network, flows.solvers, node, variable(MEANS))
    offered = blocked = number = served = abandoned = waited = unhindered = 0.0
    used = False
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        state, used = work.queues[queue], used or is_used(nodes, work, queue)
        _measure_queue(network, flows, queue, out)
        rate, wait = state["offered"] * state["admitted"], state["waiting"]
        if network.patience.abandonment_rate[node] > 0.0:
            wait = sum_waits(network, work, node, queue)[0]
        times.waited[queue], waited = wait / rate if rate else 0.0, waited + wait
        offered, blocked = offered + state["offered"], blocked + state["offered"] * state["blocked"]
        served, abandoned = served + rate * state["serves"], abandoned + rate * state["abandons"]
        number += state["busy"] + state["waiting"]
        unhindered += average_split(network, queue) / nodes.service_rate[queue]
    carried = served + abandoned
    own[rows.OFFERED], own[rows.CARRIED], own[rows.NODE_NUMBER] = offered, carried, number
    own[rows.BLOCKING] = min(blocked / offered, 1.0) if offered else 0.0
    own[rows.LOG_NORMALIZATION] = work.nodes[node]["log_normalization"]
    own[rows.NODE_TIME], own[rows.WAITING_TIME], own[rows.ABANDONMENT] = unhindered, 0.0, 0.0
    if used and carried:
        own[rows.NODE_TIME], own[rows.ABANDONMENT] = number / carried, abandoned / carried
        own[rows.WAITING_TIME] = waited / served


@step
def _measure_visits(
    network: FlatNetwork, flows: AttemptFlows, times: Times, kind: int, out: Measures
) -> float:
    """Fill in a class's times and measures at the nodes. Returns its rate of services."""
    nodes, services = network.nodes, 0.0
    for node in range(nodes.buffer.size):
        admitted = blocked = spent = if_served = 0.0
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            state = flows.solvers.work.queues[queue]
            share = network.traffic.split[kind * nodes.servers.size + queue]
            joins, service = share * state["admitted"], state["serves"] / nodes.service_rate[queue]
            admitted, blocked = admitted + joins, blocked + share * state["blocked"]
            spent += joins * out.queues[rows.QUEUE_TIME, queue]
            if_served += joins * (times.waited[queue] + service)
        times.spent[node], times.spent_if_served[node] = spent, if_served
        offered = offered_by(flows, kind, node)
        services += offered * flows.served_share[node]
        if len(out.class_nodes):
            own = out.class_nodes[kind, :, node]
            reached = network.traffic.reached[kind * nodes.buffer.size + node]
            own[rows.OFFERED], own[rows.CARRIED] = offered, offered * admitted
            own[rows.BLOCKING], own[rows.NODE_NUMBER] = reached * blocked, offered * spent
            own[rows.NODE_TIME] = spent / admitted if reached and admitted else 0.0
    return services


@step
def _time_attempt(
    network: FlatNetwork, flows: AttemptFlows, times: Times, kind: int, which: int
) -> None:
    """Divide an attempt's time between its outcomes. Time is routed, and fails, with customers."""
    routing, visits = class_routing(network, kind), flows.visits[kind, which]
    clear(times.sent)
    clear(times.arriving)
    for node in range(visits.size):
        push(routing, node, visits[node] * times.spent_if_served[node], times.sent)
    passes, arriving, success = flows.served_share, times.arriving, 0.0
    solved = solve_flows(routing, passes, flows.solver, times.sent, arriving, 1e-13, True)
    for node in range(visits.size):
        leaving = visits[node] * times.spent_if_served[node] + passes[node] * arriving[node]
        success += routing.exit[node] * leaving
    abandoning = max(dot(visits, times.spent) - dot(visits, times.spent_if_served), 0.0)
    times.success[kind, which] = success if solved else math.nan
    times.failure[kind, which] = abandoning + dot(arriving, flows.failed_share)


@step
def _attempt(flows: AttemptFlows, times: Times, kind: int, which: int, spoiled: float) -> Attempt:
    success, failure = flows.success[kind, which], flows.failure[kind, which]
    time, kept = times.success[kind, which], 1.0 - spoiled
    failure_time = times.failure[kind, which] + spoiled * time
    return Attempt(success * kept, failure + success * spoiled, time * kept, failure_time)


@routine
def class_outcomes(
    network: FlatNetwork,
    flows: AttemptFlows,
    times: Times,
    kind: int,
    services: float,
    spoiled: tuple[float, float],
) -> Outcomes:
    """A class's outcomes, if these shares of its FIRST and LATER successes were to fail instead."""
    first = _attempt(flows, times, kind, variable(FIRST), spoiled[FIRST])
    later = _attempt(flows, times, kind, variable(LATER), spoiled[LATER])
    retries, rate = network.retries, network.traffic.arrival_rate[kind]
    delay = orbit_wait(retries.policy, retries.rate[0], flows.state[TOTAL_RETRIALS])
    sums = retry_sums(retries, first, later, delay)
    in_nodes = first.success_time + first.failure_time
    in_nodes += sums.retrials * (later.success_time + later.failure_time)
    return steady_outcomes(
        rate,
        rate * sums.delivered,
        rate * sums.lost,
        rate * sums.retrials,
        services,
        rate * in_nodes,
        rate * sums.orbit_time,
        rate * sums.delivered_time,
    )


@kernel
def measure(network: FlatNetwork, flows: AttemptFlows, times: Times, out: Measures) -> bool:
    """Fill in every measure. False if one is infinite, or could not be found."""
    for node in range(network.nodes.buffer.size):
        _measure_node(network, flows, times, node, out)
    finite, retries = True, network.retries
    if not network.routing.target.size:
        # With no routes and no retrials either, the nodes were not solved until now.
        finite = follow_attempts(network, flows, 0.0)
    loses = retries.max_retrials[0] < ENDLESS
    for chance in retries.persistence:
        loses |= chance < 1.0
    total = steady_outcomes(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for kind in range(flows.rates.shape[0]):
        fill_shares(network, flows, kind)
        services = _measure_visits(network, flows, times, kind, out)
        for which in range(kinds_of_attempt(network)):
            if loses:
                _time_attempt(network, flows, times, kind, which)
            else:
                # All of a customer's time leads to its delivery, so it need not be divided.
                spent = dot(flows.visits[kind, which], times.spent)
                times.success[kind, which], times.failure[kind, which] = spent, 0.0
        own = class_outcomes(network, flows, times, kind, services, (0.0, 0.0))
        total = pooled(total, own)
        if len(out.class_nodes):
            # A class that reserved places shut out has no delivered time, which is no fault.
            shut_out = own.delivered == 0.0 and own.time_spent < math.inf
            finite &= record_outcomes(loses, own, out.classes[kind]) | shut_out
    return finite & record_outcomes(loses, total, out.system)
