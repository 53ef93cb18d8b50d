"""Runs the single-class kernels on one network, in calls short enough for Ctrl-C to get through."""

import math
from collections.abc import Iterator

import numpy as np

from fastqn._checks import TOLERANCE
from fastqn._engines.decomposition.limits import LoadLimits, NodesAtLimit
from fastqn._errors import ConvergenceError
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats
from fastqn.kernels.decomposition import fixed_point as kernels
from fastqn.kernels.decomposition.error_terms import ErrorTerms, Shapes, new_error_terms
from fastqn.kernels.decomposition.fixed_point import (
    ARRIVAL_RATE,
    CONVERGED,
    ERROR,
    ITERATIONS,
    RUNNING,
    STEP,
)
from fastqn.kernels.decomposition.limits import (
    fill_all_nodes,
    find_elasticities,
    is_overloaded,
    new_elasticities,
)
from fastqn.kernels.decomposition.measures import Measures, measure, new_measures
from fastqn.kernels.decomposition.storms import safe_load
from fastqn.kernels.decomposition.trust import Diagnosis, RelativeErrors, diagnose, estimate_errors
from fastqn.kernels.product_form.node_ratios import convolve_nodes, new_node_ratios

# The approximate number of operations that one call of a kernel may take.
WORK_PER_CALL = 20_000_000
_LARGEST_HISTORY = 100_000_000
_MOST_SUBSTITUTIONS = 1_000_000


def iteration_work(network: FlatNetwork) -> int:
    """The approximate number of operations in one evaluation of the flow balance."""
    return int(network.nodes.buffer.sum()) + network.routing.target.size


class Decomposition:
    """A network's convolved nodes, and the state of the iteration on its flows."""

    # The name of the algorithm, and the least difference between elasticities that is no rounding.
    algorithm, resolution = "newton", 1e-9

    def __init__(self, network: FlatNetwork) -> None:
        nodes = network.nodes
        self.network = network
        self.convolved = new_node_ratios(nodes)
        self.flows = kernels.new_flows(nodes.buffer.size)
        self._history: list[Floats] | None = None
        work = np.cumsum(nodes.buffer * np.diff(nodes.first_queue)) // WORK_PER_CALL
        begin = 0
        for end in [*(np.flatnonzero(np.diff(work)) + 1).tolist(), work.size]:
            convolve_nodes(network, self.convolved, begin, end)
            begin = end
        loses = network.retries.policy == LOST
        self._goal = kernels.GIVEN_INFLOW if loses else kernels.FIND_RETRIALS

    @property
    def iterations(self) -> int:
        return int(self.flows.state[ITERATIONS])

    @property
    def error(self) -> float:
        return float(self.flows.state[ERROR])

    @property
    def history(self) -> Floats | None:
        return np.concatenate(self._history) if self._history else None

    def flood(self) -> float:
        """The throughput when every node that arrivals enter is always full: equations 6 to 8."""
        return self._saturate(flood=True)

    def limits(self, precise: bool = True) -> LoadLimits:
        """The load limits, which coincide because one class has a unique solution below the limit.

        They are always found to full precision, so `precise` has no effect.
        """
        loses = self.network.retries.policy == LOST
        safe = limit = math.inf if loses else self._saturate(flood=False)
        if not decomposed_limit_is_exact(self.network):
            safe = safe_load(self.network, self.convolved, self.flows, limit)
        return LoadLimits(limit, limit, safe)

    def at_limit(self) -> NodesAtLimit:
        """The nodes at the limit. Call after `limits`, or after `flood` for a loss network."""
        flows, found = self.flows, new_elasticities(self.network)
        if not find_elasticities(self.network, flows, found):
            raise ConvergenceError("the flows cannot be balanced: customers almost never exit")
        return NodesAtLimit(self.capacities(), flows.carried.copy(), flows.saturated, found.values)

    def solve(
        self, algorithm: str, tolerance: float, most: int | None, history: bool
    ) -> LoadLimits:
        """Find the offered rates in at most `most` iterations, starting from the empty network.

        Returns the load limits, and does no more if the load is not below them.
        """
        self.algorithm, limits = algorithm, self.limits()
        if is_overloaded(self.network.traffic.arrival_rate[0], limits.peak):
            return limits
        self.start(0.0)
        self._history = [self.flows.offered[None].copy()] if history else None
        if algorithm == "newton":
            self._newton(self._goal, tolerance, most or kernels.MOST_ITERATIONS)
        else:
            self._substitute(tolerance, most or _MOST_SUBSTITUTIONS)
        return limits

    def has_second_regime(self) -> bool:
        """False, since the solution for one class is unique."""
        return False

    def other_starts(self) -> Iterator[tuple[str, Floats]]:
        """Check uniqueness: yields "full" and the offered rates reached from a full network."""
        self._history = None
        self.start(1e6 * self.capacities())
        self._newton(self._goal, TOLERANCE, kernels.MOST_ITERATIONS)
        yield "full", self.flows.offered

    def measure(self) -> Measures | None:
        """The measures at the present offered rates, or None if one could not be computed."""
        out = new_measures(self.network)
        return out if measure(self.network, self.convolved, self.flows, out) else None

    def errors(self, out: Measures, shapes: Shapes) -> tuple[RelativeErrors, ErrorTerms]:
        """The estimated errors of these measures. Call straight after `measure`."""
        terms = new_error_terms(self.network, self.flows.response, shapes)
        return estimate_errors(self.network, self.convolved, out, terms), terms

    def diagnose(self, out: Measures, shapes: Shapes) -> Diagnosis:
        """Whether these measures are trusted. Call straight after `measure`."""
        errors, terms = self.errors(out, shapes)
        return diagnose(out, terms, errors)

    def capacities(self) -> Floats:
        """What each node carries when always full."""
        return 1 / self.convolved.ratios.take(self.convolved.start + self.network.nodes.buffer - 1)

    def start(self, offered: float | Floats) -> None:
        """Begin an iteration from these offered rates."""
        self.flows.offered[:] = offered * self.network.traffic.reached
        self.flows.response[:] = 0.0
        self.flows.saturated[:] = False
        kernels.restart(self.flows, self.network.traffic.arrival_rate[0], 0.0)

    def _saturate(self, flood: bool) -> float:
        """The throughput with an infinite orbit. For `flood`, see the kernel `start_saturated`."""
        network, flows = self.network, self.flows
        if not math.isnan(limit := fill_all_nodes(network, self.convolved, flows)):
            return limit
        kernels.start_saturated(network, self.convolved, flows, flood)
        self._newton(kernels.FIND_LIMIT, TOLERANCE, kernels.MOST_ITERATIONS)
        return float(flows.state[ARRIVAL_RATE])

    def _substitute(self, tolerance: float, most: int) -> None:
        """The paper's successive substitution, until the error is within the tolerance.

        Near the load limit a substitution step is far smaller than the error. So the error is
        estimated by a trial Newton step, which is then undone.
        """
        flows, threshold = self.flows, tolerance
        rows = min(WORK_PER_CALL // iteration_work(self.network) + 1, 10_000)
        iterates = np.empty((rows, flows.offered.size))
        while self.iterations < most:
            room = iterates[: most - self.iterations]
            taken = kernels.substitute(self.network, self.convolved, flows, threshold, room)
            self._record(room[:taken])
            if (moved := flows.state[STEP]) <= threshold:
                error = flows.state[ERROR] = self._distance_to_solution()
                if error <= tolerance:
                    return
                if moved == 0.0:
                    break
                threshold = 0.5 * moved * tolerance / error
        raise ConvergenceError(
            f"substitution did not reach a tolerance of {tolerance:g} in {self.iterations:,} "
            'iterations; it is slow near the load limit, so use the algorithm "newton"'
        )

    def _distance_to_solution(self) -> float:
        flows = self.flows
        offered, state = flows.offered.copy(), flows.state.copy()
        kernels.newton(self.network, self.convolved, flows, self._goal, 0.0, 1)
        error = self.error
        flows.offered[:], flows.state[:] = offered, state
        return error

    def _newton(self, goal: int, tolerance: float, most: int) -> None:
        budget = WORK_PER_CALL // (10 * iteration_work(self.network)) + 1
        ended = RUNNING
        while ended == RUNNING and self.iterations < most:
            steps = 1 if self._history is not None else min(budget, most - self.iterations)
            ended = kernels.newton(self.network, self.convolved, self.flows, goal, tolerance, steps)
            self._record(self.flows.offered[None])
        if ended == RUNNING:
            raise ConvergenceError(
                f"Newton's method stopped at max_iterations = {most} with a relative error near "
                f"{self.error:.1g}; allow more"
            )
        if ended != CONVERGED:
            raise ConvergenceError(
                f"the flows cannot be found to better than a relative error of {self.error:.1g}; "
                "the load is too close to the limit, or customers almost never exit"
            )

    def _record(self, iterates: Floats) -> None:
        if self._history is None:
            return
        if self.iterations * iterates.shape[1] > _LARGEST_HISTORY:
            raise ConvergenceError(
                f"the history outgrew {_LARGEST_HISTORY:,} values before the iteration converged; "
                "solve without it"
            )
        self._history.append(iterates.copy())
