"""A measure's derivatives by every rate, from the adjoint of the flow balance."""

from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines.decomposition.adjoint import Adjoint, Weights, balanced, reversed_routing
from fastqn._engines.decomposition.solution import solve_decomposed
from fastqn._errors import ConvergenceError, InputError
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._results.network import Solution
from fastqn._results.sensitivities import ClassSensitivities, QueueSensitivities, Sensitivities
from fastqn.kernels.arrays import LOST, Floats
from fastqn.kernels.linear_algebra.flow_balance import FlowSolver, new_flow_solver
from fastqn.kernels.outcomes import SYSTEM_NAMES, orbit_wait, split_blocked
from fastqn.kernels.product_form.derivatives import covariances
from fastqn.kernels.product_form.node_ratios import scratch_for

_PER_ARRIVAL = (
    "sojourn_time",
    "loss_probability",
    "retrials_per_customer",
    "services_per_customer",
)


def adjoint_sensitivities(model: Model, measure: str) -> Sensitivities:
    network = as_network(model)
    flat, found = network._flat, solve_decomposed(model)
    name = check.one_of(measure, "measure", SYSTEM_NAMES)
    if name == "delivered_time" and flat.policy != LOST:
        name = "sojourn_time"
    nodes, rates, value = flat.nodes, flat.traffic.arrival_rate, found[measure]
    solver, starts = new_flow_solver(nodes.buffer.size), nodes.first_queue[:-1]
    offered = (
        found.class_nodes.offered_rate if found.class_nodes else found.nodes.offered_rate[None]
    )
    work = flat.traffic.split.reshape(rates.size, -1) / nodes.service_rate
    # The floor keeps a derivative per unit of load where there is no load.
    loads = np.maximum((offered[:, found.queues.node] * work).sum(axis=0), 1e-100)
    slopes = np.empty((2, loads.size))
    covariances(nodes, loads, scratch_for(nodes), np.empty((3, nodes.buffer.max() + 1)), slopes)
    more_number, more_admitted = np.add.reduceat(slopes[:, None] / loads * work, starts, axis=2)
    admitted = np.where(
        offered.any(0), found.nodes.carried_rate / np.maximum(offered.sum(0), 1e-300), 1.0
    )
    weights, by_orbit = _weights(network, found, name, admitted, solver)
    direct = weights.number * more_number + weights.admitted * more_admitted
    if rates.size == 1:
        crowded = offered[0] * more_admitted[0]
        gain = np.clip(admitted + crowded, 0, 1)
        spill = np.clip(found.nodes.blocking - crowded, 0, 1)
        offer, excess = Adjoint(flat, 0, gain, spill, solver).of(
            direct[0], np.ravel(weights.carried), weights.blocked
        )
        offers, worth = offer[None], offered[0] * excess
    else:
        worths = [
            Adjoint(flat, kind, admitted, found.nodes.blocking, solver)
            for kind in range(rates.size)
        ]
        offers, worth = _coupled(worths, weights, offered, direct, more_admitted)
    by_node = np.broadcast_to(weights.number, worth.shape), worth + weights.admitted
    by_service = -(np.array(by_node)[:, found.queues.node] * slopes).sum(axis=0) * (loads > 1e-100)
    by_class = (offers * flat.traffic.entry.reshape(offers.shape)).sum(axis=1)
    by_class -= (name in _PER_ARRIVAL) * value / rates.sum()
    scale = 1 / value if value else 0.0
    classes = ClassSensitivities(
        name=network._class_names, derivative=by_class, elasticity=by_class * rates * scale
    )
    return Sensitivities(
        method="decomposition",
        warnings=found.warnings,
        measure=measure,
        value=value,
        arrival_rate=float(by_class @ rates / rates.sum()),
        orbit_rate=None if flat.policy == LOST else by_orbit,
        queues=QueueSensitivities(
            node=found.queues.node,
            queue=found.queues.queue,
            derivative=by_service / nodes.service_rate + 0.0,
            per_capacity=by_service / (nodes.service_rate * nodes.servers) + 0.0,
            elasticity=by_service * scale + 0.0,
            _names=network._names,
            _rising=measure == "throughput",
        ),
        classes=classes if network.classes else None,
    )


def _weights(
    model: Network, found: Solution, name: str, admitted: Floats, solver: FlowSolver
) -> tuple[Weights, float]:
    """The measure's weights, and its derivative by the orbit's rate."""
    flat, rate = model._flat, model._total_rate
    exits, (lost, retried) = (
        flat.routing.exit.reshape(-1, admitted.size),
        split_blocked(flat.policy, 1.0),
    )
    if name == "delivered_time":
        if model._several_classes:
            raise InputError(
                "measure cannot be delivered_time with several classes; choose another"
            )
        # Time spent counts with the chance of delivery from there on.
        delivery = (
            balanced(reversed_routing(flat, 0), admitted, solver, exits[0]) / found.throughput
        )
        source = np.repeat(found.nodes.mean_number, np.diff(flat.routing.start))
        sent = np.bincount(flat.routing.target, flat.routing.probability * source, admitted.size)
        arriving = balanced(flat.routing, admitted, solver, sent.astype(np.float64))
        return Weights(
            delivery, -exits * found.delivered_time / found.throughput, arriving * delivery
        ), 0.0
    orbit_rate = float(flat.orbit_rate[0])
    wait = orbit_wait(flat.policy, orbit_rate, found.retrials_per_customer * rate)
    # The orbit holds its inflow times the wait. These are that size's derivatives by the inflow and
    # by the orbit's rate, under either policy.
    stay, shorter = orbit_rate * wait**2, 0.0 - found.orbit_size * wait
    return {
        "sojourn_time": (Weights(number=1 / rate, blocked=stay / rate), shorter / rate),
        "mean_number": (Weights(number=1.0, blocked=stay), shorter),
        "orbit_size": (Weights(blocked=stay), shorter),
        "throughput": (Weights(carried=exits), 0.0),
        "loss_probability": (Weights(blocked=lost / rate), 0.0),
        "retrials_per_customer": (Weights(blocked=retried / rate), 0.0),
        "services_per_customer": (Weights(carried=1 / rate), 0.0),
    }[name]


def _coupled(
    worths: list[Adjoint], weights: Weights, offered: Floats, direct: Floats, more_admitted: Floats
) -> tuple[Floats, Floats]:
    """Classes meet only in the nodes' chances of admission, so their worth is the unknown."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def respond(earned: Floats, carried: Any, blocked: float) -> tuple[Floats, Floats]:
        parts = zip(worths, earned, np.broadcast_to(carried, offered.shape), strict=True)
        offers, excess = np.swapaxes(
            [worth.of(own, leaves, blocked) for worth, own, leaves in parts], 0, 1
        )
        return offers, (offered * excess).sum(axis=0)

    def apply(worth: Any) -> Any:
        return worth - respond(worth * more_admitted, 0.0, 0.0)[1]

    size = offered.shape[1]
    operator: Any = LinearOperator((size, size), matvec=apply, dtype=np.float64)
    first = respond(direct, weights.carried, weights.blocked)[1]
    worth, failed = gmres(operator, first, rtol=1e-8, restart=100, maxiter=20)
    if failed:
        raise ConvergenceError("the derivatives did not converge; the load is too near the limit")
    return respond(direct + worth * more_admitted, weights.carried, weights.blocked)
