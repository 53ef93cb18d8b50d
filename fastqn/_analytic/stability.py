"""The load limit of a network, and the nodes that set it."""

import numpy as np

from fastqn._analytic.decomposition import Decomposition, limit_is_exact
from fastqn._errors import ConvergenceError, OverloadError
from fastqn._models.network import Network, require_network
from fastqn._models.routing import as_sparse
from fastqn._results.stability import NodeLimits, Stability
from fastqn.kernels.arrays import CONSTANT, LOST, Floats, Routing
from fastqn.kernels.fixed_point import LIMIT_MARGIN
from fastqn.kernels.linear import balance_flows

_MOST_BOTTLENECKS = 10


def stability(model: Network) -> Stability:
    """Whether a network has a steady state, its load limit, and its bottlenecks.

    At the limit the orbit is endless. A classical orbit then keeps every node that retrials enter
    full, and a constant one sends its whole rate; the limit is the arrival rate that equals the
    network's output in that state. A network that loses blocked customers is stable at any load.
    """
    network = require_network(model)._flat
    decomposition = Decomposition(network)
    flooded = decomposition.flood()
    limit = decomposition.limit()
    flows = decomposition.flows
    elasticity = _elasticities(decomposition, flooded if network.policy == LOST else limit)
    ranked = np.argsort(-elasticity.round(9), kind="stable")[:_MOST_BOTTLENECKS]
    exact = network.policy == LOST or limit_is_exact(network)
    return Stability(
        method="decomposition",
        warnings=(),
        stable=not is_overloaded(model, limit),
        arrival_rate=model.arrival_rate,
        max_arrival_rate=limit,
        max_throughput=flooded,
        basis="exact" if exact else "approximate",
        bottlenecks=tuple(
            model._names[node] for node in ranked if elasticity[node] >= 0.5 * elasticity.max()
        ),
        nodes=NodeLimits(
            name=model._names,
            capacity=decomposition.capacities(),
            carried_rate=flows.carried.copy(),
            saturated=flows.saturated,
            elasticity=elasticity,
        ),
    )


def is_overloaded(model: Network, limit: float) -> bool:
    return model.arrival_rate >= limit * (1 - LIMIT_MARGIN)


def require_stable(model: Network) -> Decomposition:
    """The model's decomposition, unless it is overloaded."""
    decomposition = Decomposition(model._flat)
    if is_overloaded(model, decomposition.limit()):
        raise _overload_error(model)
    return decomposition


def _overload_error(model: Network) -> OverloadError:
    found = stability(model)
    limit = found.max_arrival_rate
    remedy = f"add capacity at {model._names.quoted(int(found.nodes.elasticity.round(9).argmax()))}"
    if model._flat.policy == CONSTANT and found.nodes.elasticity.sum() < 0.75:
        remedy = f"raise orbit.rate, or {remedy}"
    digits = next((n for n in range(5, 17) if f"{limit:.{n}g}" != f"{model.arrival_rate:.{n}g}"), 5)
    relation = "above" if model.arrival_rate > limit * (1 + LIMIT_MARGIN) else "at"
    digits = digits if relation == "above" else 5
    return OverloadError(
        f"arrival_rate {model.arrival_rate:.{max(digits, 6)}g} is {relation} this network's limit "
        f"of {limit:.{digits}g}; lower it, or {remedy}",
        limit,
    )


def _elasticities(decomposition: Decomposition, limit: float) -> Floats:
    """d log(limit) / d log(speed) of each node, from the flows at the limit.

    Speeding a node up adds c − λc′ to what it carries. One adjoint solve gives the share of that
    which exits; a higher limit brings more arrivals, some of which exit in turn.
    """
    network, flows = decomposition.network, decomposition.flows
    reverse = as_sparse(network.routing).T.tocsr()
    start, target = reverse.indptr.astype(np.int64), reverse.indices.astype(np.uint32)
    routing = Routing(start, target, reverse.data, network.routing.exit)
    exits = np.zeros(flows.gain.size)
    if not balance_flows(routing, flows.gain, flows.linear, routing.exit, exits, 1e-12):
        raise ConvergenceError("the bottlenecks cannot be ranked: customers almost never exit")
    gained = exits * np.maximum(flows.carried - flows.offered * flows.gain, 0.0)
    # By homogeneity the gains sum to the limit, with that of a constant orbit's rate.
    retrials = network.orbit_rate[0] * (network.policy == CONSTANT)
    total = gained.sum() + retrials * (network.traffic.retrial_entry * flows.gain) @ exits
    return np.asarray(gained / (total or limit))
