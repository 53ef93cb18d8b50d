"""`solve` by the method "exact", for a small network."""

import math

import numpy as np

from fastqn import _checks as check
from fastqn._engines.exact.chain import NodeChain, rate_matrix
from fastqn._engines.exact.delivery import delivered_number
from fastqn._engines.exact.delivery_with_orbit import delivered_with_orbit
from fastqn._engines.exact.orbits import MOST_WORK, SolvedChain
from fastqn._engines.exact.rewards import flows_of, reward_rates, totals_of
from fastqn._engines.exact.saturated import SaturatedNetwork
from fastqn._engines.exact.steady_state import affordable_chain, solve_chain
from fastqn._engines.margins import require_margin
from fastqn._engines.steady_flows import SteadyFlows, measures_of
from fastqn._errors import ConvergenceError, InputError
from fastqn._models.failures import can_lose, fills_an_orbit, orbit_is_bounded
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.paths.node_paths import require_queue
from fastqn._results.network import Convergence, Solution
from fastqn._results.warnings import ResultWarning, WarningKind
from fastqn.kernels.arrays import Floats

_WORST_ERROR = 1e-7


class ChainDistributions:
    """Queue-length distributions, computed on demand.

    Each call builds and solves the chain again, so that a result holds no large matrix.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self._model, self._tolerance = model, tolerance

    def _of(self, node: int | str, queue: int | None) -> Floats:
        model = as_network(self._model)
        node, nodes = model._names.one(node, "node"), model._flat.nodes
        chain = affordable_chain(model._flat, MOST_WORK)
        numbers = chain.number[:, nodes.first_queue[node] : nodes.first_queue[node + 1]]
        if queue is not None:
            require_queue("queue", queue := check.count(queue, "queue", 2**31, 0), numbers.shape[1])
            numbers = numbers[:, [queue]]
        shape = chain.size, nodes.buffer[node] + 1
        holds = rate_matrix(1.0, np.arange(chain.size), numbers.sum(axis=1), *shape)
        return solve_chain(chain, holds, self._tolerance, MOST_WORK).plain

    def of_node(self, node: int | str) -> Floats:
        return self._of(node, None)

    def of_queue(self, node: int | str, queue: int) -> Floats:
        return self._of(node, queue)


def _to_be_delivered(chain: NodeChain, solved: SolvedChain, flows: SteadyFlows) -> float:
    """The mean number present who will leave served, or NaN if that takes too many states."""
    try:
        if fills_an_orbit(chain.network):
            return delivered_with_orbit(chain, solved)
        if chain.network.routing.target.size:
            assert solved.chances is not None
            return delivered_number(chain, solved.chances)
    except InputError:
        return math.nan
    # Here whoever starts a service is delivered.
    assert flows.waits is not None
    return float(flows.waits.waited.sum() + flows.busy.sum())


def solve_exact(model: Model, tolerance: float = check.TOLERANCE) -> Solution:
    return solve_within(model, check.tolerance(tolerance), MOST_WORK)


def solve_within(
    model: Model, tolerance: float, budget: float = MOST_WORK, with_delivered: bool = True
) -> Solution:
    """The exact solution, or an `InputError` if it would take more work than `budget`.

    Without `with_delivered`, the costly `delivered_time` of a model with losses is NaN.
    """
    network = as_network(model)
    flat, warnings = network._flat, []
    saturated = None if orbit_is_bounded(flat.retries) else SaturatedNetwork(flat)
    chain = affordable_chain(flat, budget)
    if saturated:
        require_margin(saturated.margin, network)
    solved = solve_chain(chain, reward_rates(chain), tolerance, budget)
    flows, imbalance = flows_of(flat, totals_of(solved), solved.orbit_size)
    if can_lose(flat.retries):
        delivered = _to_be_delivered(chain, solved, flows) if with_delivered else math.nan
        flows = flows._replace(delivered=delivered)
    measures = measures_of(network, flows)
    if with_delivered and math.isnan(measures["delivered_time"]):
        finding = "delivered_time is left out, as following one customer takes too many states"
        warnings.append(
            ResultWarning(WarningKind.LEFT_OUT, finding, ["delivered_time"], "simulate it")
        )
    leaving = measures["throughput"] / network._total_rate + measures["loss_probability"]
    error = float(np.max([solved.error, abs(leaving - 1), imbalance]))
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
            algorithm=solved.algorithm, iterations=solved.iterations, error=error
        ),
        _distributions=ChainDistributions(model, tolerance),
    )
