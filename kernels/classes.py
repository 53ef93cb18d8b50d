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

from fastqn.kernels import krylov as gmres
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.convolution import ADMITS, Scratch, convolve
from fastqn.kernels.curves import scratch_for
from fastqn.kernels.jit import kernel, step, view
from fastqn.kernels.krylov import Krylov, new_krylov
from fastqn.kernels.linear import Linear, factor, new_linear, push, solve
from fastqn.kernels.node import occupancy, queue_means
from fastqn.kernels.vectors import add_scaled, clear, dot, norm, set_scaled

# Entries of `Mix.state`: total rates, then the root mean square of F(y) − y, and a count.
ATTEMPT_RATE, ARRIVAL_RATE, RETRIAL_RATE, RESIDUAL, ITERATIONS = range(5)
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
    """`hindrance` is y; `elasticity` is the sum of ∂F/∂log(load) over a node's queues."""

    hindrance: Floats
    admitted: Floats
    blocked: Floats
    residual: Floats
    change: Floats
    elasticity: Floats
    source: Floats
    flow: Floats


class Mix(NamedTuple):
    state: Floats
    classes: ByClass
    nodes: ByNode
    scratch: Scratch
    ratios: Floats
    means: Floats
    linear: Linear
    krylov: Krylov


def new_mix(network: FlatNetwork) -> Mix:
    size, count = network.nodes.buffer.size, network.traffic.arrival_rate.size
    linear, scratch = new_linear(size), scratch_for(network.nodes)
    fresh, repeated, offered, sensitivity = np.zeros((4, count, size))
    matrices = np.empty((count, *linear.matrix.shape))
    return Mix(
        state=np.zeros(5),
        classes=ByClass(
            fresh, repeated, offered, sensitivity, np.zeros(count), np.ones(count), matrices
        ),
        nodes=ByNode(*np.zeros((len(ByNode._fields), size))),
        scratch=scratch,
        ratios=np.empty(network.nodes.buffer.max()),
        means=np.empty((2, scratch.load.size)),
        linear=linear,
        krylov=new_krylov(size, min(size, _DEPTH)),
    )


@view
def routing_of(network: FlatNetwork, kind: int) -> Routing:
    routing, size = network.routing, network.nodes.buffer.size
    first = kind * size
    return Routing(routing.start[first:], routing.target, routing.probability, routing.exit[first:])


@view
def linear_of(mix: Mix, kind: int) -> Linear:
    return Linear(mix.classes.matrices[kind], mix.linear.krylov, mix.linear.vectors)


@view
def split_of(network: FlatNetwork, kind: int, node: int) -> Floats:
    first = kind * network.nodes.servers.size
    queues = network.nodes.first_queue
    return network.traffic.split[first + queues[node] : first + queues[node + 1]]


@kernel
def _balance_classes(network: FlatNetwork, mix: Mix, accuracy: float) -> bool:
    """Each class's offered rates at the present π."""
    traffic, classes, nodes = network.traffic, mix.classes, mix.nodes
    size, solved = nodes.admitted.size, True
    arrivals = retrials = 0.0
    for kind in range(traffic.arrival_rate.size):
        routing, linear = routing_of(network, kind), linear_of(mix, kind)
        factor(routing, nodes.admitted, linear.matrix)
        for system in range(1 if network.policy == LOST else 2):
            entry = (traffic.retrial_entry if system else traffic.entry)[kind * size :][:size]
            visits = (classes.repeated if system else classes.fresh)[kind]
            solved &= solve(routing, nodes.admitted, linear, entry, visits, accuracy, True)
        if network.policy != LOST:
            exits = 0.0
            for node in range(size):
                exits += routing.exit[node] * nodes.admitted[node] * classes.repeated[kind, node]
            classes.exit_chance[kind] = exits
            first_blocked = dot(nodes.blocked, classes.fresh[kind])
            classes.retrials[kind] = traffic.arrival_rate[kind] * first_blocked / exits
        arrivals += traffic.arrival_rate[kind]
        retrials += classes.retrials[kind]
    scale = 1.0 if network.policy == LOST else mix.state[ATTEMPT_RATE] / (arrivals + retrials)
    mix.state[ARRIVAL_RATE], mix.state[RETRIAL_RATE] = scale * arrivals, scale * retrials
    for kind in range(traffic.arrival_rate.size):
        classes.retrials[kind] *= scale
        set_scaled(classes.offered[kind], scale * traffic.arrival_rate[kind], classes.fresh[kind])
        add_scaled(classes.offered[kind], classes.retrials[kind], classes.repeated[kind])
    return solved


@kernel
def convolve_mixed(network: FlatNetwork, mix: Mix, node: int) -> float:
    """Convolve a node for its present mix of classes, at rate 1. Returns its offered rate."""
    nodes, offered = network.nodes, mix.classes.offered
    first, count, rate = nodes.first_queue[node], offered.shape[0], 0.0
    load = mix.scratch.load[: nodes.first_queue[node + 1] - first]
    clear(load)
    for kind in range(count):
        rate += offered[kind, node]
    for kind in range(count):
        share = offered[kind, node] / rate if rate > 0.0 else 1.0 / count
        add_scaled(load, share, split_of(network, kind, node))
    for queue in range(load.size):
        load[queue] /= nodes.service_rate[first + queue]
    convolve(load, nodes.servers[first:], mix.scratch, mix.ratios[: nodes.buffer[node]])
    return rate


@step
def _linearise_node(network: FlatNetwork, mix: Mix, node: int) -> float:
    """F at a node, and its sensitivities: ∂F/∂log(load of q) is L_q(N) − L_q(N − 1)."""
    nodes, rate = network.nodes, convolve_mixed(network, mix, node)
    first, buffer = nodes.first_queue[node], nodes.buffer[node]
    load = mix.scratch.load[: nodes.first_queue[node + 1] - first]
    state = occupancy(mix.ratios[:buffer], rate, mix.scratch.places[ADMITS])
    for fewer in range(2):
        means = mix.means[fewer]
        clear(means)
        if buffer > fewer:
            ratios = mix.ratios[: buffer - fewer]
            queue_means(load, nodes.servers[first:], ratios, rate, mix.scratch, means)
    by_flow = mix.means[0][: load.size]
    mix.nodes.elasticity[node] = 0.0
    for queue in range(load.size):
        gain = max(by_flow[queue] - mix.means[1, queue], 0.0)
        mix.nodes.elasticity[node] += gain
        flow = rate * load[queue] * nodes.service_rate[first + queue]
        by_flow[queue] = gain / flow if flow > 1e-280 else 0.0
    for kind in range(mix.classes.offered.shape[0]):
        mix.classes.sensitivity[kind, node] = dot(by_flow, split_of(network, kind, node))
    return math.log1p(state.blocked / state.admitted)


@kernel
def evaluate(network: FlatNetwork, mix: Mix, accuracy: float) -> float:
    """Bring everything up to date with y. Returns the residual, infinite if it cannot be found."""
    nodes = mix.nodes
    for node in range(nodes.hindrance.size):
        nodes.admitted[node] = math.exp(-nodes.hindrance[node])
        nodes.blocked[node] = -math.expm1(-nodes.hindrance[node])
    residual = math.inf
    if _balance_classes(network, mix, accuracy):
        for node in range(nodes.hindrance.size):
            nodes.residual[node] = _linearise_node(network, mix, node) - nodes.hindrance[node]
        residual = norm(nodes.residual) / math.sqrt(nodes.residual.size)
    if not residual < math.inf:
        residual = math.inf
        for kind in range(mix.classes.fresh.shape[0]):
            clear(mix.classes.fresh[kind])
            clear(mix.classes.repeated[kind])
    mix.state[RESIDUAL] = residual
    return residual


@step
def _apply_jacobian(
    network: FlatNetwork, mix: Mix, change: Floats, image: Floats, accuracy: float
) -> None:
    """(I − F′) × change: one linear solve a class, so the matrix is never formed."""
    classes, nodes = mix.classes, mix.nodes
    set_scaled(image, 1.0, change)
    more_retrials = 0.0
    for kind in range(classes.offered.shape[0]):
        routing, offered = routing_of(network, kind), classes.offered[kind]
        clear(nodes.source)
        clear(nodes.flow)
        for node in range(change.size):
            push(routing, node, -nodes.admitted[node] * change[node] * offered[node], nodes.source)
        solve(routing, nodes.admitted, linear_of(mix, kind), nodes.source, nodes.flow, accuracy)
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
        add_scaled(image, more_retrials / mix.state[ATTEMPT_RATE], nodes.elasticity)


@kernel
def newton_direction(network: FlatNetwork, mix: Mix, accuracy: float) -> bool:
    """Solve (I − F′) change = residual by GMRES, which on a small network is a direct method.

    Returns whether I − F′ showed a negative eigenvalue: a cosine has the sign of a determinant.
    """
    nodes, krylov = mix.nodes, mix.krylov
    length = norm(nodes.residual)
    gmres.start(krylov, nodes.residual, length)
    used, left, negative = 0, length, False
    while used < krylov.triangle.shape[0] and left > accuracy * length:
        _apply_jacobian(network, mix, krylov.basis[used], krylov.basis[used + 1], 0.1 * accuracy)
        left = gmres.extend(krylov, used)
        negative |= krylov.cosine[used] < 0.0
        used += 1
    gmres.combine(krylov, used, nodes.change)
    return negative
