"""Runs the multiclass kernels on one network."""

import math
from collections.abc import Iterator

import numpy as np

from fastqn._engines.decomposition.limits import LoadLimits, NodesAtLimit
from fastqn._errors import ConvergenceError, InputError
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, with_array
from fastqn.kernels.decomposition.error_terms import ErrorTerms, Shapes, new_error_terms
from fastqn.kernels.decomposition.fixed_point import WORST_ERROR
from fastqn.kernels.decomposition.measures import Measures, new_measures
from fastqn.kernels.decomposition.trust import RelativeErrors
from fastqn.kernels.forked_compilation import Call, compile_together
from fastqn.kernels.multiclass import load_curve, newton
from fastqn.kernels.multiclass.bottlenecks import find_limit_nodes, new_limit_nodes
from fastqn.kernels.multiclass.equations import (
    NEWTON_STEPS,
    TOTAL_ATTEMPTS,
    evaluate,
    newton_direction,
)
from fastqn.kernels.multiclass.load_curve import LIMIT_TOLERANCE, CurveLimits
from fastqn.kernels.multiclass.measures import estimate_class_errors, measure_classes
from fastqn.kernels.multiclass.newton import FULL_PRECISION

# To check for overload, the limit is found only to the tolerance _ROUGH, unless the load is within
# the relative distance _NEAR of it.
_ROUGH, _NEAR = 1e-6, 1e-3
# To start a node as full, its y = −log(admission probability) is set to _FULL. _RELAXATION steps of
# damped substitution then keep Newton's method in that start's basin of attraction.
_FULL, _RELAXATION = 10.0, 100
_HISTORY_ROWS = 1000


class ClassDecomposition:
    """The counterpart of `Decomposition`, with the same methods, for several classes."""

    def __init__(self, network: FlatNetwork) -> None:
        self.network = network
        self.error = math.inf
        self.iterations = 0
        self.history: Floats | None = None
        self._curve = newton.new_continuation(network)
        self._limit = CurveLimits(math.inf, math.inf, math.inf, math.inf)
        self._rate = load_curve.total_rate(network)
        compile_together(self._heaviest_calls)

    def _heaviest_calls(self) -> list[list[Call]]:
        network, flows, out = self.network, self._curve.flows, new_measures(self.network)
        terms = new_error_terms(network, flows.classes.retrial_visits.ravel(), Shapes())
        return [
            [(evaluate, (network, flows, 1.0)), (newton_direction, (network, flows, 1.0))],
            [(measure_classes, (network, flows, out))],
            [(estimate_class_errors, (network, flows, out, terms))],
        ]

    def flood(self) -> None:
        """Returns None, since the paper's equations 6 to 8 hold for one class only."""

    def limits(self, precise: bool = True) -> LoadLimits:
        """The arrival rates at the peak and at the end of the load curve (see `load_curve`)."""
        if self.network.retries.policy != LOST:
            tolerance = LIMIT_TOLERANCE if precise else _ROUGH
            self._limit = limit = load_curve.find_limit(self.network, self._curve, tolerance)
            if math.isnan(limit.peak):
                raise ConvergenceError("the load limit of this mix of classes could not be found")
            distance = min(abs(rate / self._rate - 1) for rate in (limit.peak, limit.end))
            if not precise and distance < _NEAR:
                return self.limits()
        return LoadLimits(self._limit.peak, self._limit.end, self._limit.end)

    def at_limit(self) -> NodesAtLimit | None:
        """The nodes' state at the limit, or None for a loss network. Call after `limits`."""
        if self.network.retries.policy == LOST:
            return None
        rates, found = self.network.nodes.service_rate.copy(), new_limit_nodes(self.network)
        network = with_array(self.network, "nodes.service_rate", rates)
        if not find_limit_nodes(network, self._curve, self._limit, found):
            raise ConvergenceError("the nodes' state at the load limit could not be found")
        return NodesAtLimit(*found[:4])

    def solve(self, algorithm: str, tolerance: float, most: int | None, history: bool) -> None:
        """Find the offered rates, starting from the empty network.

        Newton's last steps are cheap, so it continues to full precision whatever the tolerance.
        """
        if algorithm != "newton":
            raise InputError(
                f'algorithm "{algorithm}" is proven for one class only; use "newton" for several'
            )
        self._curve = curve = newton.new_continuation(self.network, _HISTORY_ROWS * history)
        self.error = load_curve.find_flows(
            self.network, curve, self._rate, self._limit.peak_attempts
        )
        self.iterations = int(curve.flows.state[NEWTON_STEPS])
        if history:
            self.history = np.vstack([curve.history[1 : self.iterations + 1], self._offered()])
        if most is not None and self.iterations > most:
            raise ConvergenceError(f"Newton's method needs more than max_iterations = {most}")
        if not self.error <= max(tolerance, WORST_ERROR):
            raise ConvergenceError(
                "the flows of these classes could not be found; the load may be too close to the "
                "limit"
            )

    def other_starts(self) -> Iterator[tuple[str, Floats | None]]:
        """Solve again from other starting points, to check uniqueness.

        Yields each start's name and the offered rates reached, or None if the network never drains.
        Two classes that crowd each other out can have solutions that neither the empty nor the full
        start finds. So it also starts with the more congested half of the nodes full, and then with
        the other half.
        """
        network, curve = self.network, self._curve
        if self._rate >= self._limit.end:
            yield "full", None
            return
        busier = np.argsort(np.argsort(-curve.flows.nodes.neg_log_admission)) < curve.saved.size / 2
        for start, full in (("full", True), ("half full", busier), ("half full", ~busier)):
            newton.start_at(curve, 0.0)
            curve.flows.nodes.neg_log_admission[:] = _FULL * full
            attempts = curve.flows.state[TOTAL_ATTEMPTS] = self._limit.end_attempts
            evaluate(network, curve.flows, FULL_PRECISION)
            newton.relax(network, curve, newton.DAMPING, _RELAXATION)
            if not load_curve.find_flows(network, curve, attempts, attempts) <= WORST_ERROR:
                raise ConvergenceError(f"the iteration from a {start} network did not converge")
            yield start, self._offered()

    def measure(self) -> Measures | None:
        out = new_measures(self.network)
        return out if measure_classes(self.network, self._curve.flows, out) else None

    def errors(self, out: Measures, shapes: Shapes) -> tuple[RelativeErrors, ErrorTerms]:
        flows = self._curve.flows
        terms = new_error_terms(self.network, flows.classes.retrial_visits.ravel(), shapes)
        return estimate_class_errors(self.network, flows, out, terms), terms

    def _offered(self) -> Floats:
        return np.asarray(self._curve.flows.classes.offered.sum(axis=0))
