"""`solve` by the method "exact", for a small network."""

import math

import numpy as np

from fastqn import _checks as check
from fastqn._engines.exact.delivery import delivered_number
from fastqn._engines.exact.failure_flows import to_be_delivered, wait_columns
from fastqn._engines.exact.orbits import MOST_WORK, Losses, SolvedChain
from fastqn._engines.exact.phases import BLOCKED, persistence_of
from fastqn._engines.exact.saturated import SaturatedNetwork
from fastqn._engines.exact.small_network import SmallNetwork
from fastqn._engines.margins import require_margin
from fastqn._engines.steady_flows import SteadyFlows, Waits, measures_of
from fastqn._errors import ConvergenceError
from fastqn._models.failures import can_lose, orbit_is_bounded
from fastqn._models.model import Model
from fastqn._models.paths.node_paths import require_queue
from fastqn._models.routing import as_sparse
from fastqn._results.network import Convergence, Solution
from fastqn._results.warnings import ResultWarning, WarningKind
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, owners

_WORST_ERROR = 1e-7


class ChainDistributions:
    """Queue-length distributions, computed on demand.

    Each call builds and solves the chain again, so that a result holds no large matrix.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self._model, self._tolerance = model, tolerance

    def _of(self, node: int | str, queue: int | None) -> Floats:
        small = SmallNetwork(self._model, solving=True)
        node, nodes = small.model._names.one(node, "node"), small.flat.nodes
        numbers: Ints = small.phases.number[
            :, nodes.first_queue[node] : nodes.first_queue[node + 1]
        ]
        if queue is not None:
            require_queue("queue", queue := check.count(queue, "queue", 2**31, 0), numbers.shape[1])
            numbers = numbers[:, [queue]]
        held, chain = numbers.sum(axis=1), small.chain(self._tolerance)
        if isinstance(chain, Losses):
            return np.asarray(np.bincount(held, chain.chances, nodes.buffer[node] + 1), np.float64)
        return chain.means(1.0 * (held[:, None] == np.arange(nodes.buffer[node] + 1))).plain

    def of_node(self, node: int | str) -> Floats:
        return self._of(node, None)

    def of_queue(self, node: int | str, queue: int) -> Floats:
        return self._of(node, queue)


def _flows(small: SmallNetwork, chain: SolvedChain, with_delivered: bool) -> SteadyFlows:
    phases, traffic, failures = (
        small.phases,
        small.flat.traffic,
        small.model._gives_up or small.model._has_policy,
    )
    node, routed = owners(small.flat.nodes.first_queue), np.zeros(phases.number.shape)
    for move in phases.moves:
        if move.source >= 0 and move.sink == BLOCKED:
            refusers = (
                traffic.split * (node == move.node)
                if move.refuser < 0
                else np.arange(node.size) == move.refuser
            )
            routed[move.origin] += move.rate[:, None] * refusers
    parts = [phases.refuses * traffic.split, routed, phases.number, phases.busy]
    if failures:
        parts += [phases.number - phases.busy, wait_columns(small)]
    means, ends = chain.means(np.hstack(parts)), np.cumsum([part.shape[1] for part in parts[:-1]])
    full, refused, number, busy, *of_waits = np.split(means.plain, ends)
    refused = refused + small.arrival_rate * traffic.entry[node] * full
    refused += traffic.retrial_entry[node] * means.retrying[: full.size]
    blocked = np.bincount(node, refused).astype(np.float64)
    flows = SteadyFlows(blocked, number, busy, means.orbit_size, refused=refused)
    if failures:
        abandoned = of_waits[0] * small.flat.patience.abandonment_rate[node]
        by_node = of_waits[1][: 2 * blocked.size] + means.retrying[-2 * blocked.size :]
        flows = flows._replace(waits=Waits(abandoned, *by_node.reshape(2, -1)))
    if not can_lose(small.flat.retries):
        return flows
    if not with_delivered:
        return flows._replace(delivered=np.nan)
    if failures:
        return flows._replace(delivered=to_be_delivered(small, chain, flows))
    assert isinstance(chain, Losses)
    return flows._replace(delivered=delivered_number(phases, chain.chances))


def _imbalance(network: FlatNetwork, flows: SteadyFlows) -> float:
    """The largest relative gap between a queue's offered flow and its served plus blocked flow.

    Rounding errors are largest at a very slow queue, where a residual summed over all states would
    not reveal them.
    """
    nodes, traffic = network.nodes, network.traffic
    node, served = owners(nodes.first_queue), flows.busy * nodes.service_rate
    offered = np.bincount(node, served) @ as_sparse(network.routing)
    offered += traffic.arrival_rate * traffic.entry
    abandoned = flows.waits.abandoned if flows.waits else np.zeros(1)
    retried = persistence_of(network) * (flows.blocked.sum() + abandoned.sum())
    inflow = (offered + retried * traffic.retrial_entry)[node] * traffic.split
    assert flows.refused is not None
    outflow = served + abandoned + flows.refused
    return float((np.abs(outflow - inflow) / np.maximum(inflow, 1e-100 * offered.sum())).max())


def solve_exact(model: Model, tolerance: float = check.TOLERANCE) -> Solution:
    return solve_within(model, check.tolerance(tolerance), MOST_WORK)


def solve_within(
    model: Model, tolerance: float, budget: float = MOST_WORK, with_delivered: bool = True
) -> Solution:
    """The exact solution, or an `InputError` if it would take more work than `budget`.

    Without `with_delivered`, the costly `delivered_time` of a model with losses is NaN.
    """
    small = SmallNetwork(model, solving=True, budget=budget)
    if not orbit_is_bounded(small.flat.retries):
        saturated = (
            None
            if (small.model._gives_up or small.model._has_policy)
            else SaturatedNetwork(small.flat)
        )
        require_margin((saturated if saturated and saturated.small else small).margin, small.model)
    chain = small.chain(tolerance)
    measures = measures_of(small.model, flows := _flows(small, chain, with_delivered))
    warnings = []
    if with_delivered and math.isnan(measures["delivered_time"]):
        finding = "delivered_time is left out, as following one customer takes too many states"
        warnings.append(
            ResultWarning(WarningKind.LEFT_OUT, finding, ["delivered_time"], "simulate it")
        )
    leaving = measures["throughput"] / small.arrival_rate + measures["loss_probability"]
    error = float(np.max([chain.error, abs(leaving - 1), _imbalance(small.flat, flows)]))
    if not error <= max(_WORST_ERROR, tolerance):
        raise ConvergenceError(
            f"the chain cannot be solved to better than a relative error of {error:.1g}; the load "
            "is too close to the limit, or the rates lie too far apart"
        )
    return Solution(
        method="exact",
        warnings=tuple(warnings),
        **measures,
        convergence=Convergence(
            algorithm=chain.algorithm, iterations=chain.iterations, error=error
        ),
        _distributions=ChainDistributions(model, tolerance),
    )
