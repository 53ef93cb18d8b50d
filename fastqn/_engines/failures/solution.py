"""`solve` by decomposition for a network with `Failures`, and its load limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastqn import _checks as check
from fastqn._engines.decomposition.solution import solution_of
from fastqn._engines.failures.batch import doubts, solve_points
from fastqn._engines.margins import APPROXIMATE_LIMIT, load_limit
from fastqn._errors import ConvergenceError, OverloadError
from fastqn._models.changes import Changes
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._results.network import Convergence, Solution, queue_labels
from fastqn.kernels.arrays import Floats
from fastqn.kernels.decomposition.sweep_loop import CODE
from fastqn.kernels.failures.fixed_point import (
    EVALUATIONS,
    FLOW_ERROR,
    flooded_margin,
    new_attempt_flows,
)
from fastqn.kernels.product_form.impatient_node import new_node_work, node_distributions
from fastqn.kernels.status import INVALID, METASTABLE, OVERLOADED, UNCONVERGED


@dataclass(frozen=True)
class _Distributions:
    """`offered` is each queue's offered rate."""

    model: Network
    offered: Floats

    def _of(self, node: int | str) -> tuple[Floats, Floats]:
        """The distribution of the node's total, and a row for each of its queues."""
        at, network = self.model._names.one(node, "node"), self.model._failing
        work, totals = new_node_work(network.nodes), np.empty(network.nodes.buffer[at] + 1)
        work.queues["offered"] = self.offered
        node_distributions(network.nodes, work, at, network.failures.abandonment_rate[at], totals)
        return totals, work.marginals[: np.diff(network.nodes.first_queue)[at], : totals.size]

    def of_node(self, node: int | str) -> Floats:
        return self._of(node)[0]

    def of_queue(self, node: int | str, queue: int) -> Floats:
        rows = self._of(node)[1]
        return np.array(rows[check.count(queue, "queue", len(rows) - 1, least=0)])


def decomposed_margin(model: Network) -> Callable[[float], float]:
    """A function of the total arrival rate that is positive where an endless orbit would shrink."""
    network, flows = model._failing, new_attempt_flows(model._failing)

    def margin(rate: float) -> float:
        rates = network.traffic.arrival_rate * (rate / model._total_rate)
        changed = network._replace(traffic=network.traffic._replace(arrival_rate=rates))
        if math.isnan(found := flooded_margin(changed, flows)):
            raise ConvergenceError("the load limit was not found by decomposition; use simulate")
        return found

    return margin


def solve_by_attempts(given: Model, tolerance: float = check.TOLERANCE) -> Solution:
    model, no_columns = as_network(given), np.zeros(0, np.int64)
    points, flows, out = solve_points(
        Changes(model._failing, {}, 1), no_columns, check.tolerance(tolerance)
    )
    if (status := points.status[0]) == OVERLOADED:
        limit = load_limit(decomposed_margin(model), model._total_rate)
        raise OverloadError(
            f"arrival_rate {model._total_rate:.6g} is above this network's limit of {limit:.5g} by "
            f"decomposition{model._with_orbit}; {APPROXIMATE_LIMIT}",
            limit,
        )
    if status == UNCONVERGED:
        raise ConvergenceError('the decomposition did not converge; use the method "auto"')
    if status == INVALID:
        raise ConvergenceError(
            "the mean time is infinite or beyond the range of floating point, as when backoff has "
            "no max_delay and many attempts fail, or almost no customer gets through"
        )
    iterations, error = int(flows.state[EVALUATIONS]), float(flows.state[FLOW_ERROR])
    return solution_of(
        model,
        out,
        queue_labels(model._flat.nodes),
        Convergence(algorithm="anderson", iterations=iterations, error=error),
        doubts(points.findings[0, CODE], status == METASTABLE),
        _Distributions(model, out.load),
    )
