"""The flow balance of a network with several classes (Vinarskiy 2017), with losses or retrials.

Given each node's admission probability π, every class's flows solve a linear system; the flows give
each queue's load, and the loads give π again. The unknowns are y = −log π, one for each node
whatever the number of classes, and that cycle defines the equations y = F(y).

With retrials, the "attempt rate", which is the total rate of arrivals and retrials, is held fixed.
The arrival rate is then a result, with each class keeping its share. That problem is as well
conditioned at saturation as in light traffic.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.jit import kernel, routine, step, view
from fastqn.kernels.linear_algebra import gmres
from fastqn.kernels.linear_algebra.flow_balance import (
    FlowSolver,
    factor,
    new_flow_solver,
    push,
    solve_flows,
)
from fastqn.kernels.linear_algebra.gmres import Krylov, new_krylov
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, dot, norm, set_scaled
from fastqn.kernels.product_form.convolution import ADMITS, Scratch, convolve
from fastqn.kernels.product_form.node import occupancy, queue_means
from fastqn.kernels.product_form.node_ratios import scratch_for

# Entries of `ClassFlows.state`: the rates of attempts, arrivals and retrials over all classes, the
# root mean square of F(y) − y, and the number of Newton steps taken.
TOTAL_ATTEMPTS, TOTAL_ARRIVALS, TOTAL_RETRIALS, RESIDUAL, NEWTON_STEPS = range(5)
_DEPTH = 40


class ByClass(NamedTuple):
    """Arrays whose first index is the class.

    `fresh[k, i]` is the mean number of times that an arrival of class k is offered to node i until
    it exits or is blocked, and `repeated[k, i]` is the same for a retrial. `offered` is the offered
    rate, and `sensitivity` the derivative of the node's F by that rate.

    `retrials` is the class's retrial rate, and `exit_chance` the probability that a retrial exits
    without being blocked again. `matrices` holds the LU factors of each class's traffic equations.
    """

    arrival_visits: Floats
    retrial_visits: Floats
    offered: Floats
    sensitivity: Floats
    retrials: Floats
    exit_chance: Floats
    matrices: Floats


class ByNode(NamedTuple):
    """Arrays with one entry for each node.

    `neg_log_admission` is y, `admitted` is π, and `blocked` is 1 − π. `residual` is F(y) − y, and
    `change` is the Newton step. `elasticity` is the sum of ∂F/∂log(load) over the node's queues.
    `source` and `flow` are scratch for linear solves.
    """

    neg_log_admission: Floats
    admitted: Floats
    blocked: Floats
    residual: Floats
    change: Floats
    elasticity: Floats
    source: Floats
    flow: Floats


class ClassFlows(NamedTuple):
    """The state of the iteration on y. The fields from `scratch` on are work arrays."""

    state: Floats
    classes: ByClass
    nodes: ByNode
    scratch: Scratch
    ratios: Floats
    means: Floats
    solver: FlowSolver
    krylov: Krylov


def new_class_flows(network: FlatNetwork) -> ClassFlows:
    size, count = network.nodes.buffer.size, network.traffic.arrival_rate.size
    solver, scratch = new_flow_solver(size), scratch_for(network.nodes)
    arrival_visits, retrial_visits, offered, sensitivity = np.zeros((4, count, size))
    matrices = np.empty((count, *solver.matrix.shape))
    return ClassFlows(
        state=np.zeros(5),
        classes=ByClass(
            arrival_visits,
            retrial_visits,
            offered,
            sensitivity,
            np.zeros(count),
            np.ones(count),
            matrices,
        ),
        nodes=ByNode(*np.zeros((len(ByNode._fields), size))),
        scratch=scratch,
        ratios=np.empty(network.nodes.buffer.max()),
        means=np.empty((2, scratch.load.size)),
        solver=solver,
        krylov=new_krylov(size, min(size, _DEPTH)),
    )


@view
def routing_of(network: FlatNetwork, kind: int) -> Routing:
    routing, size = network.routing, network.nodes.buffer.size
    first = kind * size
    return Routing(routing.start[first:], routing.target, routing.probability, routing.exit[first:])


@view
def solver_of(flows: ClassFlows, kind: int) -> FlowSolver:
    return FlowSolver(
        flows.classes.matrices[kind],
        flows.solver.krylov,
        flows.solver.vectors,
        flows.solver.iterate_at,
    )


@view
def split_of(network: FlatNetwork, kind: int, node: int) -> Floats:
    """The probabilities with which a class joins each of a node's queues."""
    first = kind * network.nodes.servers.size
    queues = network.nodes.first_queue
    return network.traffic.split[first + queues[node] : first + queues[node + 1]]


@routine
def _balance_classes(network: FlatNetwork, flows: ClassFlows, accuracy: float) -> bool:
    """Find each class's offered and retrial rates at the present π. False if a solve fails."""
    traffic, classes, nodes = network.traffic, flows.classes, flows.nodes
    size, solved = nodes.admitted.size, True
    arrivals = retrials = 0.0
    for kind in range(traffic.arrival_rate.size):
        routing, solver = routing_of(network, kind), solver_of(flows, kind)
        factor(routing, nodes.admitted, solver.matrix)
        for system in range(1 if network.retries.policy == LOST else 2):
            entry = (traffic.retrial_entry if system else traffic.entry)[kind * size :][:size]
            visits = (classes.retrial_visits if system else classes.arrival_visits)[kind]
            solved &= solve_flows(routing, nodes.admitted, solver, entry, visits, accuracy, True)
        if network.retries.policy != LOST:
            exits = 0.0
            for node in range(size):
                exits += (
                    routing.exit[node] * nodes.admitted[node] * classes.retrial_visits[kind, node]
                )
            classes.exit_chance[kind] = exits
            first_blocked = dot(nodes.blocked, classes.arrival_visits[kind])
            classes.retrials[kind] = traffic.arrival_rate[kind] * first_blocked / exits
        arrivals += traffic.arrival_rate[kind]
        retrials += classes.retrials[kind]
    scale = (
        1.0
        if network.retries.policy == LOST
        else flows.state[TOTAL_ATTEMPTS] / (arrivals + retrials)
    )
    flows.state[TOTAL_ARRIVALS], flows.state[TOTAL_RETRIALS] = scale * arrivals, scale * retrials
    for kind in range(traffic.arrival_rate.size):
        classes.retrials[kind] *= scale
        set_scaled(
            classes.offered[kind], scale * traffic.arrival_rate[kind], classes.arrival_visits[kind]
        )
        add_scaled(classes.offered[kind], classes.retrials[kind], classes.retrial_visits[kind])
    return solved


@routine
def convolve_mixed(network: FlatNetwork, flows: ClassFlows, node: int) -> float:
    """Convolve a node for its present mix of classes, and return its total offered rate.

    Leaves the queues' loads in `flows.scratch.load` and the ratios in `flows.ratios`, both for an
    offered rate of 1.
    """
    nodes, offered = network.nodes, flows.classes.offered
    first, count, rate = nodes.first_queue[node], offered.shape[0], 0.0
    load = flows.scratch.load[: nodes.first_queue[node + 1] - first]
    clear(load)
    for kind in range(count):
        rate += offered[kind, node]
    for kind in range(count):
        share = offered[kind, node] / rate if rate > 0.0 else 1.0 / count
        add_scaled(load, share, split_of(network, kind, node))
    for queue in range(load.size):
        load[queue] /= nodes.service_rate[first + queue]
    convolve(load, nodes.servers[first:], flows.scratch, flows.ratios[: nodes.buffer[node]])
    return rate


@step
def _linearise_node(network: FlatNetwork, flows: ClassFlows, node: int) -> float:
    """Return F at a node, and store its `sensitivity` and `elasticity`.

    ∂F/∂log(load of queue q) is L_q(N) − L_q(N − 1), where L_q(N) is the mean number in that queue
    when the node's buffer is N.
    """
    nodes, rate = network.nodes, convolve_mixed(network, flows, node)
    first, buffer = nodes.first_queue[node], nodes.buffer[node]
    load = flows.scratch.load[: nodes.first_queue[node + 1] - first]
    state = occupancy(flows.ratios[:buffer], rate, flows.scratch.places[ADMITS])
    for fewer in range(2):
        means = flows.means[fewer]
        clear(means)
        if buffer > fewer:
            ratios = flows.ratios[: buffer - fewer]
            queue_means(load, nodes.servers[first:], ratios, rate, flows.scratch, means)
    by_flow = flows.means[0][: load.size]
    flows.nodes.elasticity[node] = 0.0
    for queue in range(load.size):
        gain = max(by_flow[queue] - flows.means[1, queue], 0.0)
        flows.nodes.elasticity[node] += gain
        flow = rate * load[queue] * nodes.service_rate[first + queue]
        by_flow[queue] = gain / flow if flow > 1e-280 else 0.0
    for kind in range(flows.classes.offered.shape[0]):
        flows.classes.sensitivity[kind, node] = dot(by_flow, split_of(network, kind, node))
    return math.log1p(state.blocked / state.admitted)


@kernel
def evaluate(network: FlatNetwork, flows: ClassFlows, accuracy: float) -> float:
    """Recompute the flows, F and its derivatives at the present y.

    Returns the root mean square of F(y) − y, or infinity if it cannot be computed.
    """
    nodes = flows.nodes
    for node in range(nodes.neg_log_admission.size):
        nodes.admitted[node] = math.exp(-nodes.neg_log_admission[node])
        nodes.blocked[node] = -math.expm1(-nodes.neg_log_admission[node])
    residual = math.inf
    if _balance_classes(network, flows, accuracy):
        for node in range(nodes.neg_log_admission.size):
            nodes.residual[node] = (
                _linearise_node(network, flows, node) - nodes.neg_log_admission[node]
            )
        residual = norm(nodes.residual) / math.sqrt(nodes.residual.size)
    if not residual < math.inf:
        residual = math.inf
        # These are the starting guesses of the next solves, which must not inherit a NaN.
        for kind in range(flows.classes.arrival_visits.shape[0]):
            clear(flows.classes.arrival_visits[kind])
            clear(flows.classes.retrial_visits[kind])
    flows.state[RESIDUAL] = residual
    return residual


@step
def _apply_jacobian(
    network: FlatNetwork, flows: ClassFlows, change: Floats, image: Floats, accuracy: float
) -> None:
    """Set `image` to (I − F′) × `change`, by one linear solve per class and without forming F′."""
    classes, nodes = flows.classes, flows.nodes
    set_scaled(image, 1.0, change)
    more_retrials = 0.0
    for kind in range(classes.offered.shape[0]):
        routing, offered = routing_of(network, kind), classes.offered[kind]
        clear(nodes.source)
        clear(nodes.flow)
        for node in range(change.size):
            push(routing, node, -nodes.admitted[node] * change[node] * offered[node], nodes.source)
        solve_flows(
            routing, nodes.admitted, solver_of(flows, kind), nodes.source, nodes.flow, accuracy
        )
        if network.retries.policy != LOST:
            fewer_exits = 0.0
            for node in range(change.size):
                leaving = routing.exit[node] * nodes.admitted[node]
                fewer_exits += leaving * (change[node] * offered[node] - nodes.flow[node])
            more = fewer_exits / classes.exit_chance[kind]
            add_scaled(nodes.flow, more, classes.retrial_visits[kind])
            more_retrials += more
        for node in range(change.size):
            image[node] -= classes.sensitivity[kind, node] * nodes.flow[node]
    if network.retries.policy != LOST:
        # The attempt rate is fixed, so an increase in retrials scales every flow down.
        add_scaled(image, more_retrials / flows.state[TOTAL_ATTEMPTS], nodes.elasticity)


@kernel
def newton_direction(network: FlatNetwork, flows: ClassFlows, accuracy: float) -> bool:
    """Solve (I − F′) change = residual by GMRES, which on a small network is a direct method.

    Returns whether I − F′ appears to have a negative eigenvalue, which marks an unstable fixed
    point. The cosine of each Givens rotation has the same sign as the determinant of I − F′
    projected on the Krylov subspace so far, and a negative determinant implies that the projection
    has a negative eigenvalue.
    """
    nodes, krylov = flows.nodes, flows.krylov
    length = norm(nodes.residual)
    gmres.start(krylov, nodes.residual, length)
    used, left, negative = 0, length, False
    while used < krylov.triangle.shape[0] and left > accuracy * length:
        _apply_jacobian(network, flows, krylov.basis[used], krylov.basis[used + 1], 0.1 * accuracy)
        left = gmres.extend(krylov, used)
        negative |= krylov.cosine[used] < 0.0
        used += 1
    gmres.combine(krylov, used, nodes.change)
    return negative
