"""`solve` by the method "refined", for a single-class retrial network."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.batches import Answers, Reasons, outcome, tabulated
from fastqn._engines.decomposition.distributions import service_levels
from fastqn._engines.decomposition.load_limit import require_stable, storm_warnings
from fastqn._engines.decomposition.one_class import Decomposition
from fastqn._engines.decomposition.small_networks import Solved, take_workspace
from fastqn._engines.decomposition.wording import Wording
from fastqn._engines.margins import APPROXIMATE_LIMIT, load_limit, load_limits
from fastqn._engines.refined.aggregated_chain import AggregatedNetwork, ChainMeans
from fastqn._engines.refined.trust import reason_for_doubt
from fastqn._engines.steady_flows import NoDistributions, SteadyFlows, measures_of, swept_measures
from fastqn._errors import ConvergenceError, InputError, OverloadError
from fastqn._models.changes import Changes
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.usage import decomposed_limit_is_exact, log_states, queues_in_use
from fastqn._results.network import Convergence, Solution, SolvedNodes
from fastqn._results.selection import MeasurePath
from fastqn._results.warnings import EVERY_MEASURE, Warnings, untrusted
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, Nodes, Routing
from fastqn.kernels.decomposition.error_terms import Shapes
from fastqn.kernels.decomposition.measures import BLOCKING, NODE_NUMBER, measure, new_measures
from fastqn.kernels.decomposition.trust import RelativeErrors, diagnose, trusted
from fastqn.kernels.jit import unchecked
from fastqn.kernels.outcomes import ORBIT
from fastqn.kernels.refined import flows as kernels
from fastqn.kernels.status import OVERLOADED

# Up to this many states of the nodes, and for one queue of any size, the exact chain is solved
# instead. The key is whether the orbit is classical.
_EXACT_UP_TO = {True: 500, False: 250}
_EXACT_WORK = 2e9
# Setting up the aggregated chain costs about nodes × (sum of buffers)². Above this limit, the
# decomposition is used alone.
_MOST_WORK = 20_000_000
# The chain is not tried if the decomposition's errors are within this share of their bounds.
_GOOD_ENOUGH = 0.5
_drop_self_loops, _balance_at = unchecked(kernels.drop_self_loops), unchecked(kernels.balance_at)


class _Refinement(NamedTuple):
    algorithm: str
    means: ChainMeans
    flows: kernels.RefinedFlows
    warnings: Warnings

    @property
    def steady_flows(self) -> SteadyFlows:
        return SteadyFlows(
            self.flows.blocked, self.flows.number, self.flows.busy, self.means.orbit_size
        )


def solve_refined(given: Model) -> Solution:
    """Solve by the exact chain if it is small, and otherwise by the aggregated chain.

    The result is the decomposition without self-loops where that is the more trustworthy, and where
    the aggregated chain is too large or does not converge.
    """
    model = as_network(given)
    if (exact := _exactly(model)) is not None:
        return exact
    found = _refine(model, model._flat)
    how = Convergence(
        algorithm=found.algorithm, iterations=found.means.sweeps, error=found.means.error
    )
    measures = measures_of(model, found.steady_flows)
    if model._has_target:
        nodes = measures["nodes"]
        measures["nodes"] = replace(nodes, service_level=_service_levels(model._flat, nodes))
    return Solution(
        method="refined",
        warnings=found.warnings,
        **measures,
        convergence=how,
        _distributions=NoDistributions("refined"),
    )


def _service_levels(network: FlatNetwork, nodes: SolvedNodes) -> Floats:
    """Those of the product forms that have the nodes' mean numbers.

    The offered rates would not do: they count the retrials that come while a node is still full.
    """
    poisson, out = Decomposition(network), new_measures(network)
    rates, used = poisson.flows.offered, np.flatnonzero(nodes.mean_number > 0)

    def shortfall(chosen: Any, trial: Floats) -> Floats:
        rates[at := used[chosen]] = trial
        measure(network, poisson.convolved, poisson.flows, out)
        return np.asarray(np.log(nodes.mean_number[at] / out.nodes[NODE_NUMBER, at]))

    start = nodes.offered_rate[used]
    found = load_limits(shortfall, start, shortfall(slice(None), start))
    shortfall(slice(None), np.where(np.isnan(found), start, found))
    return service_levels(network, out.offered)


def is_solved_exactly(model: Network) -> bool:
    flat = model._flat
    small = log_states(flat) <= math.log(_EXACT_UP_TO[flat.retries.policy == CLASSICAL])
    return bool(small or queues_in_use(flat).sum() == 1) and catalog.EXACT_CHAIN.takes(model)


def _exactly(model: Network) -> Solution | None:
    """The solution of the exact chain, or None if the model is too large or unsuitable for it."""
    if not is_solved_exactly(model):
        return None
    from fastqn._engines.exact.solution import solve_within

    try:
        return solve_within(model, 1e-3, _EXACT_WORK)._with(method="refined")
    except (InputError, ConvergenceError):
        return None


def _without_self_loops(network: FlatNetwork) -> FlatNetwork:
    buffer, first_queue, service_rate, servers = network.nodes
    nodes = Nodes(np.empty_like(buffer), first_queue, np.empty_like(service_rate), servers)
    start, target, probability, exits = routing = Routing._make(map(np.empty_like, network.routing))
    routes = _drop_self_loops(network, nodes, routing, np.empty_like(exits))
    return FlatNetwork(
        nodes, Routing(start, target[:routes], probability[:routes], exits), *network[2:]
    )


def _refine(model: Network, network: FlatNetwork) -> _Refinement:
    """Solve the model with these arrays."""
    stand_in = model._with_flat(network := _without_self_loops(network))
    workspace = take_workspace(network)
    plain = workspace and workspace.solve(network, check.TOLERANCE, Shapes())
    found = _improved(stand_in, plain or _decomposed(stand_in))
    if workspace:
        workspace.put_back()
    return found


def _decomposed(model: Network) -> Solved:
    decomposition = Decomposition(model._flat)
    require_stable(model, limits := decomposition.solve("newton", check.TOLERANCE, None, False))
    if (out := decomposition.measure()) is None:
        raise ConvergenceError("the measures are beyond the range of floating point")
    errors, terms = decomposition.errors(out, Shapes())
    how = decomposition.iterations, decomposition.error, diagnose(out, terms, errors)
    return Solved(decomposition.convolved, decomposition.flows, out, terms, errors, limits, *how)


def _improved(model: Network, plain: Solved) -> _Refinement:
    storms, network = storm_warnings(model, plain.limits), model._flat
    good_enough = trusted(RelativeErrors(*(error / _GOOD_ENOUGH for error in plain.errors)))
    if not good_enough and (found := _by_chain(model, plain)) is not None:
        doubt = reason_for_doubt(network, found, flows := _flows(network, plain, found), plain)
        if not (doubt and trusted(plain.errors)):
            doubts: Warnings = (untrusted(doubt, EVERY_MEASURE),) if doubt else ()
            return _Refinement("chain of two numbers", found, flows, storms + doubts)
    nodes, orbit_size = plain.out.nodes, float(plain.out.system[ORBIT])
    found = ChainMeans(
        orbit_size, nodes[NODE_NUMBER], nodes[BLOCKING], plain.iterations, plain.error
    )
    doubts = Wording.of(model).doubts(plain.diagnosis)
    flows = _flows(network, plain, found)
    return _Refinement("decomposition without self-loops", found, flows, storms + doubts)


def _by_chain(model: Network, plain: Solved) -> ChainMeans | None:
    """The aggregated chain's means, or None if it is too large or does not converge."""
    buffers, rate = model._flat.nodes.buffer, model._total_rate
    if buffers.size * float(buffers.sum()) ** 2 > _MOST_WORK:
        return None
    found = (chain := AggregatedNetwork(model._flat, plain)).solve()
    if found is None and not decomposed_limit_is_exact(model._flat) and chain.margin(rate) <= 0:
        limit = load_limit(chain.margin, rate)
        raise OverloadError(
            f"arrival_rate {rate:.6g} is above this network's limit of {limit:.5g} by the "
            f"refined method{model._with_orbit}; {APPROXIMATE_LIMIT}",
            limit,
        )
    return found


def _flows(network: FlatNetwork, plain: Solved, found: ChainMeans) -> kernels.RefinedFlows:
    flows = kernels.new_refined_flows(network)
    if not _balance_at(network, plain.flows.solver, plain.out, found.number, found.blocking, flows):
        raise ConvergenceError("the flows cannot be balanced: customers almost never exit")
    return flows


class RefinedBatch:
    """The method at many points of a network that is too large to be solved exactly."""

    compiled = False

    def __init__(self, model: Network, measures: Sequence[MeasurePath]) -> None:
        self._model, self._measures = model, measures
        buffers = model._flat.nodes.buffer
        self.work = (
            3e5 + min(40.0 * buffers.size * float(buffers.sum()) ** 2, 1e9) + 500.0 * buffers.sum()
        )

    def run(self, changes: Changes) -> Answers:
        count, nodes, texts = changes.points, changes.flat.nodes, dict[int, str]()
        sizes, status = (nodes.buffer.size, *[nodes.servers.size] * 2), np.empty(count, np.uint8)
        arrays = [*(np.ones((count, size)) for size in sizes), np.ones(count)]
        for row, flat in enumerate(changes.each()):
            flows, status[row], text = outcome(
                partial(_refine, self._model, flat), lambda found: found.steady_flows
            )
            texts |= {row: text} if text else {}
            for array, values in zip(
                arrays, flows if status[row] < OVERLOADED else (), strict=False
            ):
                array[row] = values
        levels = swept_measures(
            changes.all_stacked(), SteadyFlows(arrays[0], arrays[1], arrays[2], arrays[3])
        )
        table = tabulated(levels, self._measures, status < OVERLOADED).table
        return Answers(table, status, [Reasons.written(texts)])
