"""`solve` by the method "refined", for a single-class retrial network."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.decomposition.adjoint import PRECISE, balanced
from fastqn._engines.decomposition.load_limit import require_stable
from fastqn._engines.decomposition.one_class import Decomposition
from fastqn._engines.margins import APPROXIMATE_LIMIT, load_limit
from fastqn._engines.refined.aggregated_chain import ChainMeans, solve_aggregated_chain
from fastqn._engines.refined.conditional_rates import ConditionalNodes
from fastqn._engines.steady_flows import NoDistributions, SteadyFlows, measures_of
from fastqn._errors import ConvergenceError, InputError, OverloadError
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.usage import decomposed_limit_is_exact, log_phases
from fastqn._results.network import Convergence, Solution
from fastqn._results.warnings import EVERY_MEASURE, untrusted
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, Routing, owners, starts_of
from fastqn.kernels.decomposition import measures as kernels
from fastqn.kernels.decomposition.trust import trust
from fastqn.kernels.outcomes import ORBIT

# Up to this many states of the nodes, the exact chain is solved instead. The key is whether the
# orbit is classical.
_EXACT_UP_TO = {True: 500, False: 250}
# Setting up the aggregated chain costs about nodes × (sum of buffers)². Above this limit, the
# decomposition is used alone.
_MOST_WORK = 20_000_000
# The fraction of the load limit up to which the accuracy study found errors of at most a few per
# cent. The key is whether retrials enter every node.
_TRUSTED = {True: 0.95, False: 0.7}


def without_self_loops(network: FlatNetwork) -> tuple[FlatNetwork, Floats]:
    """The network with no route from a node to itself, and each node's probability of moving on.

    A customer routed back to its own node keeps its place and cannot be blocked, so its consecutive
    services there are treated as a single slower one.
    """
    routing, nodes = network.routing, network.nodes
    source = owners(routing.start)
    onward = source != routing.target
    moving = routing.exit + np.bincount(source, routing.probability * onward, nodes.buffer.size)
    start = starts_of(np.bincount(source[onward], minlength=moving.size))
    chances = (routing.probability / moving[source])[onward]
    slower = nodes.service_rate * np.repeat(moving, np.diff(nodes.first_queue))
    # A node that no traffic reaches gets a buffer of 1, since its places would only enlarge the
    # chain.
    buffer = np.where(network.traffic.reached, nodes.buffer, 1)
    return network._replace(
        nodes=nodes._replace(service_rate=slower, buffer=buffer),
        routing=Routing(start, routing.target[onward], chances, routing.exit / moving),
    ), moving


def solve_refined(given: Model) -> Solution:
    """Solve by the exact chain if it is small, and otherwise by the aggregated chain.

    If that is too large or does not converge, the result is the decomposition without self-loops.
    """
    model = as_network(given)
    if (exact := _exactly(model)) is not None:
        return exact
    network, moving = without_self_loops(model._flat)
    decomposition, limits = require_stable(model._with_flat(network))
    assert isinstance(decomposition, Decomposition)
    found, nodes, rate = None, network.nodes, model._total_rate
    if nodes.buffer.size * float(nodes.buffer.sum()) ** 2 <= _MOST_WORK:
        found = solve_aggregated_chain(conditional := ConditionalNodes(decomposition))
        if (
            found is None
            and not decomposed_limit_is_exact(network)
            and conditional.margin(rate) <= 0
        ):
            limit = load_limit(conditional.margin, rate)
            raise OverloadError(
                f"arrival_rate {rate:.6g} is above this network's limit of {limit:.5g} by the "
                f"refined method{model._with_orbit}; {APPROXIMATE_LIMIT}",
                limit,
            )
    algorithm = "chain of two numbers" if found else "decomposition without self-loops"
    decomposition.solve("newton", check.TOLERANCE, None, False)
    if (out := decomposition.measure()) is None:
        raise ConvergenceError("the measures are beyond the range of floating point")
    held, blocking = out.nodes[kernels.NODE_NUMBER], out.nodes[kernels.BLOCKING]
    refined = found or ChainMeans(
        out.system[ORBIT], held, blocking, decomposition.iterations, decomposition.error
    )
    measures = measures_of(model, _flows(model, decomposition, moving, refined, out))
    doubt = ""
    if found is not None:
        doubt = _reason_for_doubt(found, measures, moving, rate / limits.peak, conditional.all_fed)
    elif not trust(network, out)[0]:
        doubt = "the network is congested, and its chain is too large or too slow to settle"
    return Solution(
        method="refined",
        warnings=(untrusted(doubt, EVERY_MEASURE),) if doubt else (),
        **measures,
        convergence=Convergence(
            algorithm=algorithm, iterations=refined.sweeps, error=refined.error
        ),
        _distributions=NoDistributions("refined"),
    )


def _reason_for_doubt(
    found: ChainMeans, measures: dict[str, Any], moving: Floats, load: float, all_fed: bool
) -> str:
    """The reason why the result may be more than a few per cent off, or "" if there is none.

    `load` is the arrival rate as a fraction of the load limit.
    """
    carried, number = measures["nodes"].carried_rate * moving, measures["mean_number"]
    if load > 1.001 * _TRUSTED[all_fed]:
        missed = "" if all_fed else ", and retrials miss some nodes"
        return f"the load is {load:.0%} of the limit{missed}"
    if abs(found.corrected) > 0.1 * number:
        return "the answer rests much on its correction of variance"
    flow_error = np.abs(found.output - carried) / np.maximum(carried, 1e-300)
    if flow_error @ found.number > 0.05 * number:
        return "the chain's flows do not balance node by node"
    return ""


def _exactly(model: Network) -> Solution | None:
    """The solution of the exact chain, or None if the model is too large or unsuitable for it."""
    small = log_phases(model._flat) <= math.log(_EXACT_UP_TO[model._flat.policy == CLASSICAL])
    if not (small and catalog.EXACT_CHAIN.takes(model)):
        return None
    from fastqn._engines.exact.solution import solve_exact

    try:
        return replace(solve_exact(model, 1e-3), method="refined")
    except InputError:
        return None


def _flows(
    model: Network,
    decomposition: Decomposition,
    moving: Floats,
    found: ChainMeans,
    out: kernels.Measures,
) -> SteadyFlows:
    """Flows that satisfy the traffic equations exactly at the blocking probabilities in `found`.

    Each node's waiting customers are divided among its queues in the same proportions as in the
    decomposition's measures, `out`.
    """
    network, admitted = decomposition.network, 1 - found.blocking
    traffic, nodes, routing = network.traffic, model._flat.nodes, network.routing
    fresh, per_retrial = (
        balanced(routing, admitted, decomposition.flows.solver, source, PRECISE)
        for source in (model._total_rate * traffic.entry, traffic.retrial_entry)
    )
    retrials = fresh @ found.blocking / (per_retrial * admitted @ routing.exit)
    offered = np.maximum(fresh + retrials * per_retrial, 0)
    starts, queues = nodes.first_queue[:-1], np.diff(nodes.first_queue)
    busy = np.repeat(offered * admitted / moving, queues) * traffic.split / nodes.service_rate
    waiting = out.queues[kernels.QUEUE_NUMBER] - out.queues[kernels.UTILIZATION] * nodes.servers
    waiting = np.maximum(waiting, 0) * (nodes.servers < np.repeat(nodes.buffer, queues))
    scale = np.maximum(found.number - np.add.reduceat(busy, starts), 0)
    scale /= np.maximum(np.add.reduceat(waiting, starts), 1e-200)
    number = busy + waiting * np.repeat(scale, queues)
    return SteadyFlows(offered * found.blocking, number, busy, float(found.orbit_size))
