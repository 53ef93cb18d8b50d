"""`solve` by the method "refined", for a single-class retrial network."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.decomposition.adjoint import PRECISE, balanced
from fastqn._engines.decomposition.load_limit import require_stable, storm_warnings
from fastqn._engines.decomposition.one_class import Decomposition
from fastqn._engines.decomposition.trust import trust_warnings
from fastqn._engines.margins import APPROXIMATE_LIMIT, load_limit
from fastqn._engines.refined.aggregated_chain import ChainMeans, solve_aggregated_chain
from fastqn._engines.refined.conditional_rates import ConditionalNodes
from fastqn._engines.refined.trust import Decomposed, reason_for_doubt
from fastqn._engines.steady_flows import NoDistributions, SteadyFlows, measures_of
from fastqn._errors import ConvergenceError, InputError, OverloadError
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.usage import (
    decomposed_limit_is_exact,
    log_phases,
    queues_in_use,
    retrials_enter_all,
)
from fastqn._results.network import Convergence, Solution
from fastqn._results.warnings import EVERY_MEASURE, Warnings, untrusted
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, Routing, owners, starts_of
from fastqn.kernels.decomposition import measures as kernels
from fastqn.kernels.decomposition.error_terms import Shapes
from fastqn.kernels.decomposition.trust import RelativeErrors, trusted
from fastqn.kernels.outcomes import ORBIT

# Up to this many states of the nodes, and for one queue of any size, the exact chain is solved
# instead. The key is whether the orbit is classical.
_EXACT_UP_TO = {True: 500, False: 250}
_EXACT_WORK = 2e9
# Setting up the aggregated chain costs about nodes × (sum of buffers)². Above this limit, the
# decomposition is used alone.
_MOST_WORK = 20_000_000
# The chain is not tried if the decomposition's errors are within this share of their bounds.
_GOOD_ENOUGH = 0.5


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

    The result is the decomposition without self-loops where that is the more trustworthy, and where
    the aggregated chain is too large or does not converge.
    """
    model = as_network(given)
    if (exact := _exactly(model)) is not None:
        return exact
    network, moving = without_self_loops(model._flat)
    decomposition, limits = require_stable(stand_in := model._with_flat(network))
    assert isinstance(decomposition, Decomposition)
    decomposition.solve("newton", check.TOLERANCE, None, False)
    if (out := decomposition.measure()) is None:
        raise ConvergenceError("the measures are beyond the range of floating point")
    plain, storms = (
        Decomposed(out, *decomposition.errors(out, Shapes())),
        storm_warnings(stand_in, limits),
    )
    held, blocking = out.nodes[kernels.NODE_NUMBER], out.nodes[kernels.BLOCKING]
    unrefined = ChainMeans(
        out.system[ORBIT], held, blocking, decomposition.iterations, decomposition.error
    )
    good_enough = trusted(RelativeErrors(*(error / _GOOD_ENOUGH for error in plain.errors)))
    if not good_enough and (found := _by_chain(stand_in, decomposition)) is not None:
        measures = measures_of(model, _flows(model, decomposition, moving, found, out))
        load, all_fed = model._total_rate / limits.peak, retrials_enter_all(network)
        doubt = reason_for_doubt(found, measures, plain, moving, load, all_fed)
        if not (doubt and trusted(plain.errors)):
            doubts: Warnings = (untrusted(doubt, EVERY_MEASURE),) if doubt else ()
            return _solution("chain of two numbers", found, measures, storms + doubts)
    measures = measures_of(model, _flows(model, decomposition, moving, unrefined, out))
    doubts = trust_warnings(model, *plain)
    return _solution("decomposition without self-loops", unrefined, measures, storms + doubts)


def _by_chain(model: Network, decomposition: Decomposition) -> ChainMeans | None:
    """The aggregated chain's means, or None if it is too large or does not converge."""
    buffers, rate = model._flat.nodes.buffer, model._total_rate
    if buffers.size * float(buffers.sum()) ** 2 > _MOST_WORK:
        return None
    found = solve_aggregated_chain(conditional := ConditionalNodes(decomposition))
    if (
        found is None
        and not decomposed_limit_is_exact(model._flat)
        and conditional.margin(rate) <= 0
    ):
        limit = load_limit(conditional.margin, rate)
        raise OverloadError(
            f"arrival_rate {rate:.6g} is above this network's limit of {limit:.5g} by the "
            f"refined method{model._with_orbit}; {APPROXIMATE_LIMIT}",
            limit,
        )
    return found


def _solution(
    algorithm: str, found: ChainMeans, measures: dict[str, Any], warnings: Warnings
) -> Solution:
    return Solution(
        method="refined",
        warnings=warnings,
        **measures,
        convergence=Convergence(algorithm=algorithm, iterations=found.sweeps, error=found.error),
        _distributions=NoDistributions("refined"),
    )


def _exactly(model: Network) -> Solution | None:
    """The solution of the exact chain, or None if the model is too large or unsuitable for it."""
    flat = model._flat
    small = log_phases(flat) <= math.log(_EXACT_UP_TO[flat.policy == CLASSICAL])
    if not ((small or queues_in_use(flat).sum() == 1) and catalog.EXACT_CHAIN.takes(model)):
        return None
    from fastqn._engines.exact.solution import solve_within

    try:
        return replace(solve_within(model, 1e-3, _EXACT_WORK), method="refined")
    except (InputError, ConvergenceError):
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
