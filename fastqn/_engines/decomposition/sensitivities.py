"""A measure's derivatives by every rate of the decomposition."""

from functools import partial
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

# These measures are divided by the total arrival rate, which adds a term to their derivatives.
_PER_ARRIVAL = (
    "sojourn_time",
    "loss_probability",
    "retrials_per_customer",
    "services_per_customer",
)


def decomposed_sensitivities(given: Model, measure: str) -> Sensitivities:
    """The derivatives of one system measure by the arrival, service and retrial rates."""
    model, found = as_network(given), solve_decomposed(given)
    check.one_of(measure, "measure", SYSTEM_NAMES)
    differentiate = _by_differences if model._gives_up or model._has_policy else _by_adjoint
    by_class, by_service, by_orbit = differentiate(model, found, measure)
    scale, rates = 1 / value if (value := found[measure]) else 0.0, model._flat.traffic.arrival_rate
    classes = ClassSensitivities(
        name=model._class_names, derivative=by_class, elasticity=by_class * rates * scale
    )
    return Sensitivities(
        method="decomposition",
        warnings=found.warnings,
        retrial_policy=found.retrial_policy,
        measure=measure,
        value=value,
        arrival_rate=float(by_class @ rates / rates.sum()),
        orbit_rate=by_orbit if model.orbit else None,
        queues=QueueSensitivities._of(model, by_service, scale, measure),
        classes=classes if model.classes else None,
    )


def _by_differences(model: Network, found: Solution, name: str) -> tuple[Floats, Floats, float]:
    """As `_by_adjoint`, from two solves for each rate."""
    from fastqn._engines.decomposition.differences import central_differences

    slopes = partial(central_differences, model, name)
    by_orbit = float(slopes("retries.rate")[0]) if model.orbit else 0.0
    return slopes("traffic.arrival_rate"), slopes("nodes.service_rate"), by_orbit


def _by_adjoint(network: Network, found: Solution, name: str) -> tuple[Floats, Floats, float]:
    """The derivatives by the classes' arrival rates, the service rates and the orbit's rate."""
    flat, value = network._flat, found[name]
    if name == "delivered_time" and flat.retries.policy != LOST:
        name = "sojourn_time"
    nodes, rates = flat.nodes, flat.traffic.arrival_rate
    solver, starts = new_flow_solver(nodes.buffer.size), nodes.first_queue[:-1]
    offered = (
        found.class_nodes.offered_rate if found.class_nodes else found.nodes.offered_rate[None]
    )
    work = flat.traffic.split.reshape(rates.size, -1) / nodes.service_rate
    # The covariances are divided by the loads below. The floor gives the right limit at zero load.
    loads = np.maximum((offered[:, found.queues.node] * work).sum(axis=0), 1e-100)
    covariance = np.empty((2, loads.size))
    covariances(nodes, loads, scratch_for(nodes), np.empty((3, nodes.buffer.max() + 1)), covariance)
    # The derivatives of each node's mean number and admission probability by each class's offered
    # rate.
    more_number, more_admitted = np.add.reduceat(covariance[:, None] / loads * work, starts, axis=2)
    admitted = np.where(
        offered.any(0), found.nodes.carried_rate / np.maximum(offered.sum(0), 1e-300), 1.0
    )
    weights, by_orbit = _weights(network, found, name, admitted, solver)
    direct = weights.number * more_number + weights.admitted * more_admitted
    if rates.size == 1:
        displaced = offered[0] * more_admitted[0]
        gain = np.clip(admitted + displaced, 0, 1)
        spill = np.clip(found.nodes.blocking - displaced, 0, 1)
        offer, excess = Adjoint(flat, 0, gain, spill, solver).of(
            direct[0], np.ravel(weights.carried), weights.blocked
        )
        offers, admission_value = offer[None], offered[0] * excess
    else:
        adjoints = [
            Adjoint(flat, kind, admitted, found.nodes.blocking, solver)
            for kind in range(rates.size)
        ]
        offers, admission_value = _solve_coupled_adjoints(
            adjoints, weights, offered, direct, more_admitted
        )
    by_node = (
        np.broadcast_to(weights.number, admission_value.shape),
        admission_value + weights.admitted,
    )
    by_service = -(np.array(by_node)[:, found.queues.node] * covariance).sum(axis=0) * (
        loads > 1e-100
    )
    by_class = (offers * flat.traffic.entry.reshape(offers.shape)).sum(axis=1)
    by_class -= (name in _PER_ARRIVAL) * value / rates.sum()
    return by_class, by_service / nodes.service_rate, by_orbit


def _weights(
    model: Network, found: Solution, name: str, admitted: Floats, solver: FlowSolver
) -> tuple[Weights, float]:
    """The measure's partial derivatives, as `Weights` and by the orbit's rate."""
    flat, rate = model._flat, model._total_rate
    exits = flat.routing.exit.reshape(-1, admitted.size)
    lost, retried = split_blocked(flat.retries.policy, 1.0)
    if name == "delivered_time":
        if model._several_classes:
            raise InputError(
                "measure cannot be delivered_time with several classes; choose another"
            )
        # Time spent at a node counts towards this measure with the probability that the customer is
        # then delivered.
        delivery = (
            balanced(reversed_routing(flat, 0), admitted, solver, exits[0]) / found.throughput
        )
        source = np.repeat(found.nodes.mean_number, np.diff(flat.routing.start))
        sent = np.bincount(flat.routing.target, flat.routing.probability * source, admitted.size)
        arriving = balanced(flat.routing, admitted, solver, sent.astype(np.float64))
        return Weights(
            delivery, -exits * found.delivered_time / found.throughput, arriving * delivery
        ), 0.0
    orbit_rate = float(flat.retries.rate[0])
    wait = orbit_wait(flat.retries.policy, orbit_rate, found.retrials_per_customer * rate)
    # By Little's law, the orbit's size is its inflow times the mean wait. These are the derivatives
    # of that size by the inflow and by the orbit's rate, under either policy.
    size_by_inflow, size_by_rate = orbit_rate * wait**2, 0.0 - found.orbit_size * wait
    return {
        "sojourn_time": (
            Weights(number=1 / rate, blocked=size_by_inflow / rate),
            size_by_rate / rate,
        ),
        "mean_number": (Weights(number=1.0, blocked=size_by_inflow), size_by_rate),
        "orbit_size": (Weights(blocked=size_by_inflow), size_by_rate),
        "throughput": (Weights(carried=exits), 0.0),
        "loss_probability": (Weights(blocked=lost / rate), 0.0),
        "retrials_per_customer": (Weights(blocked=retried / rate), 0.0),
        "services_per_customer": (Weights(carried=1 / rate), 0.0),
    }[name]


def _solve_coupled_adjoints(
    adjoints: list[Adjoint],
    weights: Weights,
    offered: Floats,
    direct: Floats,
    more_admitted: Floats,
) -> tuple[Floats, Floats]:
    """Solve the adjoint equations of several classes together.

    The classes interact only through the nodes' admission probabilities. The unknowns are therefore
    the marginal values of those probabilities, one for each node, and GMRES finds them. Returns the
    marginal values of each class's offers, and those of the admission probabilities.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    def respond(rewards: Floats, carried: Any, blocked: float) -> tuple[Floats, Floats]:
        parts = zip(adjoints, rewards, np.broadcast_to(carried, offered.shape), strict=True)
        offers, excess = np.swapaxes(
            [adjoint.of(own, leaves, blocked) for adjoint, own, leaves in parts], 0, 1
        )
        return offers, (offered * excess).sum(axis=0)

    def apply(admission_value: Any) -> Any:
        return admission_value - respond(admission_value * more_admitted, 0.0, 0.0)[1]

    size = offered.shape[1]
    operator: Any = LinearOperator((size, size), matvec=apply, dtype=np.float64)
    first = respond(direct, weights.carried, weights.blocked)[1]
    admission_value, failed = gmres(operator, first, rtol=1e-8, restart=100, maxiter=20)
    if failed:
        raise ConvergenceError("the derivatives did not converge; the load is too near the limit")
    return respond(direct + admission_value * more_admitted, weights.carried, weights.blocked)
