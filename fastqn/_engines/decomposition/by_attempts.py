"""Runs the decomposition by attempts on one network."""

import math
from collections.abc import Iterator

import numpy as np

from fastqn._engines.decomposition.limits import LoadLimits, NodesAtLimit
from fastqn._errors import ConvergenceError, InputError
from fastqn._models.sharing import nodes_with_policy
from fastqn.kernels.arrays import FlatNetwork, Floats, owners, with_array
from fastqn.kernels.by_attempts import load_curve, stand_in, steady_states
from fastqn.kernels.by_attempts.bottlenecks import RESOLUTION, find_limit_nodes, new_limit_nodes
from fastqn.kernels.by_attempts.equations import ATTEMPTS, STEPS, TOTAL_ARRIVALS, total_rate
from fastqn.kernels.by_attempts.fixed_point import iterate
from fastqn.kernels.by_attempts.load_curve import LIMIT_TOLERANCE, NO_LIMITS
from fastqn.kernels.by_attempts.measures import measure, new_times
from fastqn.kernels.decomposition.error_terms import Shapes
from fastqn.kernels.decomposition.fixed_point import WORST_ERROR
from fastqn.kernels.decomposition.limits import is_overloaded
from fastqn.kernels.decomposition.measures import Measures, new_measures
from fastqn.kernels.decomposition.trust import SECOND_SOLUTION, TRUSTED, Diagnosis, estimate_errors
from fastqn.kernels.forked_compilation import Call, compile_together

# To check for overload, the limit is found only to the tolerance _ROUGH, unless the load is within
# the relative distance _NEAR of it.
_ROUGH, _NEAR = 1e-6, 1e-3
_HISTORY_ROWS = 1000
# A kernel cannot be interrupted, so the nodes may take about a minute for one point at most.
_MOST_WORK = 6e10


def point_work(network: FlatNetwork) -> float:
    """About the nanoseconds that one point takes.

    Raises:
        InputError: Nodes with abandonment or a sharing policy make that too long.
    """
    nodes, routes = network.nodes, network.routing.target.size
    places, queues = nodes.buffer.astype(np.float64), np.diff(nodes.first_queue)
    widths = np.minimum(places / 4, 20 * places**0.5)
    pools = np.maximum.reduceat(nodes.servers, nodes.first_queue[:-1])
    abandons = network.patience.abandonment_rate > 0
    widths = np.where(abandons, widths, np.minimum(widths, pools / 10))
    evaluations = (10 if network.retries.persistence[0] else 3) * (6 if routes else 1)
    in_nodes = evaluations * 10 * places @ (queues + (queues - 1) * widths)
    if in_nodes > _MOST_WORK and (abandons.any() or nodes_with_policy(network).any()):
        raise InputError("nodes has too many shared places for this decomposition; use simulate")
    in_routes = network.traffic.arrival_rate.size * min(places.size, 96) ** 3 + 50 * routes
    return float(in_nodes + evaluations * (100 + in_routes))


class AttemptDecomposition:
    """The counterpart of `Decomposition`, with the same methods, for any other network."""

    algorithm, resolution = "anderson", RESOLUTION

    def __init__(self, network: FlatNetwork) -> None:
        if network.nodes.buffer.sum() > 10_000:
            point_work(network)
        # The search for bottlenecks changes the service rates for a moment.
        self.network = with_array(network, "nodes.service_rate", network.nodes.service_rate.copy())
        self.error, self.iterations = math.inf, 0
        self.history: Floats | None = None
        self._curve = load_curve.new_curve(network, bool(network.patience.abandonment_rate.any()))
        self._flows, self._times = self._curve.iteration.flows, new_times(network)
        self._limits, self._rate, self._several = NO_LIMITS, total_rate(network), False
        compile_together(self._heaviest_calls)

    def _heaviest_calls(self) -> list[list[Call]]:
        network, flows, out = self.network, self._flows, new_measures(self.network)
        plain = stand_in.new_stand_in(network, out, Shapes())
        return [
            [(iterate, (network, self._curve.iteration, 0, 1.0, 0))],
            [(measure, (network, flows, self._times, out))],
            [(estimate_errors, (network, flows.solvers.convolved, out, plain.terms))],
            [(stand_in.build_stand_in, (network, flows, out, plain))],
        ]

    def flood(self) -> None:
        """Returns None, since the paper's equations 6 to 8 hold for one plain class only."""

    def limits(self, precise: bool = True) -> LoadLimits:
        """The arrival rates at the peak and at the end of the load curve (see `load_curve`)."""
        tolerance = LIMIT_TOLERANCE if precise else _ROUGH
        self._limits = found = load_curve.find_limits(self.network, self._curve, tolerance)
        if math.isnan(found.peak):
            raise ConvergenceError("the load limit was not found by decomposition; use simulate")
        if not precise and min(abs(r / self._rate - 1) for r in (found.peak, found.end)) < _NEAR:
            return self.limits()
        return LoadLimits(found.peak, found.end, found.safe)

    def at_limit(self) -> NodesAtLimit | None:
        """The nodes' state at the limit, or None if there is no limit. Call after `limits`."""
        if self._limits.peak == math.inf:
            return None
        found = new_limit_nodes(self.network)
        if not find_limit_nodes(self.network, self._curve, self._limits, found):
            raise ConvergenceError("the nodes' state at the load limit could not be found")
        return NodesAtLimit(*found[:4])

    def solve(
        self, algorithm: str, tolerance: float, most: int | None, history: bool
    ) -> LoadLimits:
        """As for `Decomposition`, but limits that cannot matter at this load are left infinite."""
        if algorithm != "newton":
            raise InputError(
                f'algorithm "{algorithm}" is proven for one class only, with no giving up and no '
                "sharing policy; leave it out"
            )
        network, limits = self.network, LoadLimits(math.inf, math.inf, math.inf)
        if steady_states.needs_limits(network):
            limits = self.limits(precise=False)
        if is_overloaded(self._rate, limits.peak):
            return limits
        rows = np.zeros((_HISTORY_ROWS * history, network.nodes.buffer.size))
        curve = self._curve._replace(iteration=self._curve.iteration._replace(history=rows))
        self.error, self._several = steady_states.find_flows(
            network, curve, self._limits, tolerance
        )
        self.iterations = int(curve.state[STEPS])
        if not self.error <= max(tolerance, WORST_ERROR):
            if is_overloaded(self._rate, (limits := self.limits()).peak):
                return limits
            raise ConvergenceError(
                "the decomposition did not converge, as can happen very near the load limit; use "
                'the method "auto"'
            )
        if most is not None and self.iterations > most:
            raise ConvergenceError(f"the iteration needs more than max_iterations = {most}")
        if history:
            self.history = np.vstack([rows[: self.iterations], self._offered()])
        return limits

    def measure(self) -> Measures | None:
        out = new_measures(self.network)
        return out if measure(self.network, self._flows, self._times, out) else None

    def diagnose(self, out: Measures, shapes: Shapes) -> Diagnosis:
        if self._several or steady_states.has_fixed_inputs(self.network):
            return SECOND_SOLUTION if self._several else TRUSTED
        plain = stand_in.new_stand_in(self.network, out, shapes)
        return stand_in.diagnose_attempts(self.network, self._flows, self._times, out, plain)

    def has_second_regime(self) -> bool:
        """Whether more retrials would sustain themselves. Call after `diagnose`."""
        return bool(steady_states.has_second_regime(self.network, self._curve, self._limits))

    def other_starts(self) -> Iterator[tuple[str, Floats]]:
        """Solve again from other starts. Yields the name of each, and the offered rates reached.

        Two classes that crowd each other out can have solutions that neither the empty nor the full
        start finds. So it also starts with the more congested half of the nodes full, and then with
        the other half.
        """
        network, curve, nodes = self.network, self._curve, self.network.nodes
        blocked = np.maximum.reduceat(curve.queues["blocked"], nodes.first_queue[:-1])
        busier = (np.argsort(np.argsort(-blocked)) < blocked.size / 2)[owners(nodes.first_queue)]
        self.limits()
        most = min(self._limits.end_attempts, steady_states.most_attempts(network, curve))
        for start, full in (("full", True), ("half full", busier), ("half full", ~busier)):
            loads = np.where(full, steady_states.FULL_LOAD, 1 / steady_states.FULL_LOAD)
            curve.queues["offered"] = loads * nodes.servers * nodes.service_rate
            curve.state[ATTEMPTS], span = most, (most, most)
            steady_states.relax(network, curve, _ROUGH)
            error = load_curve.find_crossing(network, curve, TOTAL_ARRIVALS, self._rate, span, 1e-8)
            if not error <= WORST_ERROR:
                raise ConvergenceError(f"the iteration from a {start} network did not converge")
            yield start, self._offered()

    def _offered(self) -> Floats:
        starts = self.network.nodes.first_queue[:-1]
        return np.asarray(np.add.reduceat(self._curve.queues["offered"], starts))
