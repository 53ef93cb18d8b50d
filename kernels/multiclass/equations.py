"""The flow balance of a network with several classes (Vinarskiy 2017), with losses or retrials.

Given each node's non-blocking probability π, every class's flows solve a linear system; the flows
give each queue's load, and the loads give π again. The unknowns are y = −log π, one a node
whatever the number of classes, and the equations are y = F(y).

With retrials, the rate of all attempts to enter, new or repeated, is held fixed and the arrival
rate follows. That problem is as well conditioned at saturation as in light traffic.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.jit import kernel, step, view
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

# Entries of `ClassFlows.state`: total rates, then the root mean square of F(y) − y, and a count.
TOTAL_ATTEMPTS, TOTAL_ARRIVALS, TOTAL_RETRIALS, RESIDUAL, NEWTON_STEPS = range(5)
_DEPTH = 40


class ByClass(NamedTuple):
    """A row a class. The first two are visits for one arrival, and for one retrial, before any
    further retrial; `sensitivity` is ∂F/∂(offered). `exit_chance` is that of a retrial.
    """

    fresh: Floats
    repeated: Floats
    offered: Floats
    sensitivity: Floats
    retrials: Floats
    exit_chance: Floats
    matrices: Floats


class ByNode(NamedTuple):
    """`neg_log_admission` is y; `elasticity` is the sum of ∂F/∂log(load) over a node's queues."""

    neg_log_admission: Floats
    admitted: Floats
    blocked: Floats
    residual: Floats
    change: Floats
    elasticity: Floats
    source: Floats
    flow: Floats


class ClassFlows(NamedTuple):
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
    fresh, repeated, offered, sensitivity = np.zeros((4, count, size))
    matrices = np.empty((count, *solver.matrix.shape))
    return ClassFlows(
        state=np.zeros(5),
        classes=ByClass(
            fresh, repeated, offered, sensitivity, np.zeros(count), np.ones(count), matrices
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
    return FlowSolver(flows.classes.matrices[kind], flows.solver.krylov, flows.solver.vectors)


@view
def split_of(network: FlatNetwork, kind: int, node: int) -> Floats:
    first = kind * network.nodes.servers.size
    queues = network.nodes.first_queue
    return network.traffic.split[first + queues[node] : first + queues[node + 1]]


@kernel
def _balance_classes(network: FlatNetwork, flows: ClassFlows, accuracy: float) -> bool:
    """Each class's offered rates at the present π."""
    traffic, classes, nodes = network.traffic, flows.classes, flows.nodes
    size, solved = nodes.admitted.size, True
    arrivals = retrials = 0.0
    for kind in range(traffic.arrival_rate.size):
        routing, solver = routing_of(network, kind), solver_of(flows, kind)
        factor(routing, nodes.admitted, solver.matrix)
        for system in range(1 if network.policy == LOST else 2):
            entry = (traffic.retrial_entry if system else traffic.entry)[kind * size :][:size]
            visits = (classes.repeated if system else classes.fresh)[kind]
            solved &= solve_flows(routing, nodes.admitted, solver, entry, visits, accuracy, True)
        if network.policy != LOST:
            exits = 0.0
            for node in range(size):
                exits += routing.exit[node] * nodes.admitted[node] * classes.repeated[kind, node]
            classes.exit_chance[kind] = exits
            first_blocked = dot(nodes.blocked, classes.fresh[kind])
            classes.retrials[kind] = traffic.arrival_rate[kind] * first_blocked / exits
        arrivals += traffic.arrival_rate[kind]
        retrials += classes.retrials[kind]
    scale = 1.0 if network.policy == LOST else flows.state[TOTAL_ATTEMPTS] / (arrivals + retrials)
    flows.state[TOTAL_ARRIVALS], flows.state[TOTAL_RETRIALS] = scale * arrivals, scale * retrials
    for kind in range(traffic.arrival_rate.size):
        classes.retrials[kind] *= scale
        set_scaled(classes.offered[kind], scale * traffic.arrival_rate[kind], classes.fresh[kind])
        add_scaled(classes.offered[kind], classes.retrials[kind], classes.repeated[kind])
    return solved


@kernel
def convolve_mixed(network: FlatNetwork, flows: ClassFlows, node: int) -> float:
    """Convolve a node for its present mix of classes, at rate 1. Returns its offered rate."""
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
    """F at a node, and its sensitivities: ∂F/∂log(load of q) is L_q(N) − L_q(N − 1)."""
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
    """Bring everything up to date with y. Returns the residual, infinite if it cannot be found."""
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
        for kind in range(flows.classes.fresh.shape[0]):
            clear(flows.classes.fresh[kind])
            clear(flows.classes.repeated[kind])
    flows.state[RESIDUAL] = residual
    return residual


@step
def _apply_jacobian(
    network: FlatNetwork, flows: ClassFlows, change: Floats, image: Floats, accuracy: float
) -> None:
    """(I − F′) × change: one linear solve a class, so the matrix is never formed."""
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
        if network.policy != LOST:
            fewer_exits = 0.0
            for node in range(change.size):
                leaving = routing.exit[node] * nodes.admitted[node]
                fewer_exits += leaving * (change[node] * offered[node] - nodes.flow[node])
            more = fewer_exits / classes.exit_chance[kind]
            add_scaled(nodes.flow, more, classes.repeated[kind])
            more_retrials += more
        for node in range(change.size):
            image[node] -= classes.sensitivity[kind, node] * nodes.flow[node]
    if network.policy != LOST:
        # Attempts are fixed, so more retrials scale every flow down.
        add_scaled(image, more_retrials / flows.state[TOTAL_ATTEMPTS], nodes.elasticity)


@kernel
def newton_direction(network: FlatNetwork, flows: ClassFlows, accuracy: float) -> bool:
    """Solve (I − F′) change = residual by GMRES, which on a small network is a direct method.

    Returns whether I − F′ showed a negative eigenvalue: a cosine has the sign of a determinant.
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
