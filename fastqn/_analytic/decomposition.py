"""Runs the single-class kernels on one network, in calls short enough for Ctrl-C to get through."""

import math

import numpy as np

from fastqn._errors import ConvergenceError
from fastqn.kernels import fixed_point as kernels
from fastqn.kernels.arrays import CLASSICAL, LOST, FlatNetwork, Floats
from fastqn.kernels.curves import convolve_nodes, new_curves
from fastqn.kernels.fixed_point import ARRIVAL_RATE, CONVERGED, ERROR, ITERATIONS, RUNNING, STEP

TOLERANCE = 1e-10
# Roughly the arithmetic that one call of a kernel may do.
WORK_PER_CALL = 20_000_000
_LARGEST_HISTORY = 100_000_000


def iteration_work(network: FlatNetwork) -> int:
    return int(network.nodes.buffer.sum()) + network.routing.target.size


def limit_is_exact(network: FlatNetwork) -> bool:
    """With every node always full, each is a closed network and no flow need be Poisson."""
    fed = network.traffic.retrial_entry > 0
    return network.policy == CLASSICAL and bool(np.all(fed | ~network.traffic.reached))


class Decomposition:
    """A network's convolved nodes, and the state of the iteration on its flows."""

    def __init__(self, network: FlatNetwork) -> None:
        nodes = network.nodes
        self.network = network
        self.curves = new_curves(nodes)
        self.flows = kernels.new_flows(nodes.buffer.size)
        self.history: list[Floats] | None = None
        work = np.cumsum(nodes.buffer * np.diff(nodes.first_queue)) // WORK_PER_CALL
        begin = 0
        for end in [*(np.flatnonzero(np.diff(work)) + 1).tolist(), work.size]:
            convolve_nodes(network, self.curves, begin, end)
            begin = end
        self._goal = kernels.GIVEN_INFLOW if network.policy == LOST else kernels.FIND_RETRIALS

    @property
    def iterations(self) -> int:
        return int(self.flows.state[ITERATIONS])

    @property
    def error(self) -> float:
        return float(self.flows.state[ERROR])

    def capacities(self) -> Floats:
        return 1 / self.curves.ratios.take(self.curves.start + self.network.nodes.buffer - 1)

    def saturate_all(self) -> Floats:
        """Put the flows in the state where every node is always full; returns what each carries."""
        flows, reached = self.flows, self.network.traffic.reached
        flows.saturated[:], flows.carried[:] = reached, self.capacities() * reached
        flows.offered[:] = flows.gain[:] = 0.0
        return flows.carried

    def limit(self) -> float:
        """The largest arrival rate at which the flows balance."""
        if self.network.policy == LOST:
            return math.inf
        if limit_is_exact(self.network):
            return float(self.network.routing.exit @ self.saturate_all())
        kernels.start_saturated(self.network, self.curves, self.flows, False)
        self._newton(kernels.FIND_LIMIT, TOLERANCE, kernels.MOST_ITERATIONS)
        return float(self.flows.state[ARRIVAL_RATE])

    def flood(self) -> float:
        """The throughput when every node that arrivals enter is always full: equations 6 to 8."""
        kernels.start_saturated(self.network, self.curves, self.flows, True)
        self._newton(kernels.FIND_LIMIT, TOLERANCE, kernels.MOST_ITERATIONS)
        return float(self.flows.state[ARRIVAL_RATE])

    def start_empty(self, history: bool) -> None:
        self.flows.offered[:] = self.flows.response[:] = 0.0
        self.flows.saturated[:] = False
        kernels.restart(self.flows, self.network.traffic.arrival_rate[0], 0.0)
        self.history = [self.flows.offered[None].copy()] if history else None

    def newton(self, tolerance: float, most: int) -> None:
        self._newton(self._goal, tolerance, most)

    def substitute(self, tolerance: float, most: int) -> None:
        """Iterate until a Newton step, which is not taken, shows the error to be within tolerance.

        The size of a substitution step says little: near the limit it is far below the error.
        """
        flows, threshold = self.flows, tolerance
        rows = min(WORK_PER_CALL // iteration_work(self.network) + 1, 10_000)
        iterates = np.empty((rows, flows.offered.size))
        while self.iterations < most:
            room = iterates[: most - self.iterations]
            taken = kernels.substitute(self.network, self.curves, flows, threshold, room)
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
        kernels.newton(self.network, self.curves, flows, self._goal, 0.0, 1)
        error = self.error
        flows.offered[:], flows.state[:] = offered, state
        return error

    def _newton(self, goal: int, tolerance: float, most: int) -> None:
        budget = WORK_PER_CALL // (10 * iteration_work(self.network)) + 1
        ended = RUNNING
        while ended == RUNNING and self.iterations < most:
            steps = 1 if self.history is not None else min(budget, most - self.iterations)
            ended = kernels.newton(self.network, self.curves, self.flows, goal, tolerance, steps)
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
        if self.history is None:
            return
        if self.iterations * iterates.shape[1] > _LARGEST_HISTORY:
            raise ConvergenceError(
                f"the history outgrew {_LARGEST_HISTORY:,} values before the iteration converged; "
                "solve without it"
            )
        self.history.append(iterates.copy())
