"""`solve` by the method "exact", for one server with any distribution of service times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.margins import LEAST_MARGIN, exact_overload
from fastqn._engines.one_server.levels import MOST_CROSSING_WORK
from fastqn._engines.one_server.retrials import RetrialFormulas, RetrialRates, joint_distribution
from fastqn._engines.one_server.waiting_room import BufferState, in_time, occupancy
from fastqn._engines.steady_flows import SteadyFlows, Waits, measure_arrays
from fastqn._errors import ConvergenceError, InputError, OverloadError
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.paths.node_paths import require_queue
from fastqn._results.auto import CLOSED_FORM
from fastqn._results.distributions import Distributions
from fastqn._results.network import Convergence, Solution, solved_fields
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import FlatNetwork, Floats

# An answer with a larger error is refused, unless the tolerance allows it.
LARGEST_ERROR = 1e-6
# With a larger error, a service level is left out and a loss gets a warning.
_WORST_LEVEL_ERROR = _WORST_DOUBT = 1e-4
_OF_LOSSES = "loss_probability", "nodes.blocking", "queues.blocking", "classes.loss_probability"
_OF_ORBITS = "sojourn_time", "delivered_time", "waiting_time", "mean_number", "orbit_size"


def service_law(model: Model) -> Any:
    return as_network(model)._entries[0].service


@dataclass(frozen=True)
class OneServerDistributions(Distributions):
    """Each call solves the chain again, so that a result holds no long array."""

    model: Network
    tolerance: float

    def joint(self, node: int | str) -> Floats:
        self.model._names.one(node, "node")
        if self.model.orbit is None:
            return self.of_node(node)[None]
        rates = RetrialRates.of(self.model._flat)
        return joint_distribution(service_law(self.model), rates, self.tolerance)

    def of_orbit(self) -> Floats:
        return np.ones(1) if self.model.orbit is None else self.joint(0).sum(axis=1)

    def of_node(self, node: int | str) -> Floats:
        self.model._names.one(node, "node")
        if self.model.orbit is None:
            return np.asarray(
                _occupancy(self.model, self.tolerance, MOST_CROSSING_WORK)[0].over_time()[0]
            )
        load = RetrialRates.of(self.model._flat).load
        return np.array([1 - load, load])

    def of_queue(self, node: int | str, queue: int) -> Floats:
        require_queue("queue", check.count(queue, "queue", 2**31, 0), 1)
        return self.of_node(node)


def _occupancy(model: Network, tolerance: float, budget: float) -> tuple[BufferState, Floats]:
    nodes = model._flat.nodes
    load = model._flat.traffic.arrival_rate / nodes.service_rate
    return occupancy(service_law(model), load, int(nodes.buffer[0]), tolerance, budget)


def loss_flows(flat: FlatNetwork, found: BufferState, level: float = np.nan) -> SteadyFlows:
    """The flows of M/G/1/K, at one point or at as many as the network has."""
    arrivals = flat.traffic.arrival_rate
    overflow, waiting = (each.reshape(arrivals.shape) for each in (found.overflow, found.waiting))
    carried = arrivals / (1 + overflow)
    busy, waits = carried / flat.nodes.service_rate, Waits(0 * carried, waiting, level * carried)
    present = waiting + busy
    return SteadyFlows(carried * overflow, present, busy, 0.0, present[..., 0], waits)


def orbit_flows(flat: FlatNetwork, size: Floats, retrials: Floats) -> SteadyFlows:
    """The flows of M/G/1/1 with retrials. Each blocked attempt leads to one retrial."""
    arrivals = flat.traffic.arrival_rate
    busy, waits = arrivals / flat.nodes.service_rate, Waits(0 * arrivals, 0 * arrivals, arrivals)
    blocked = retrials.reshape(arrivals.shape)
    return SteadyFlows(blocked, busy, busy, size.reshape(arrivals.shape[:-1]), None, waits)


def is_in_doubt(found: BufferState) -> Any:
    return found.doubt > _WORST_DOUBT * found.overflow


def _with_losses(model: Network, tolerance: float, budget: float) -> tuple[Any, float, Warnings]:
    (found, errors), flat = _occupancy(model, tolerance, budget), model._flat
    error, level, warnings = _checked(errors[0], tolerance), np.nan, []
    if is_in_doubt(found)[0]:
        finding = (
            f"loss_probability may be too low by up to {found.doubt[0]:.1g}, as the far tail of "
            "this SciPy distribution is left out"
        )
        advice = "use one of fastqn's own distributions"
        warnings.append(ResultWarning(WarningKind.IMPRECISE, finding, _OF_LOSSES, advice))
    elif found.doubt[0]:
        error = max(error, float(found.doubt[0] / found.overflow[0]))
    if (target := flat.patience.target_wait[0]) >= 0:
        rate = flat.nodes.service_rate[0]
        load = flat.traffic.arrival_rate[0] / rate
        level, level_error = in_time(service_law(model), load, found.left[0], target * rate)
        if level_error <= max(_WORST_LEVEL_ERROR, tolerance):
            error = max(error, level_error)
        else:
            level, finding = np.nan, "service_level is left out, as its inversion did not settle"
            measures = ["nodes.service_level"]
            warnings.append(ResultWarning(WarningKind.LEFT_OUT, finding, measures, "simulate it"))
    return measure_arrays(flat, loss_flows(flat, found, level)), error, tuple(warnings)


def _with_retrials(model: Network, tolerance: float) -> tuple[Any, float, Warnings]:
    if (rates := RetrialRates.of(flat := model._flat)).spare <= LEAST_MARGIN:
        limit = float(rates.limit)
        raise OverloadError(exact_overload(model._total_rate, limit, model._with_orbit), limit)
    size, retrials, errors = RetrialFormulas(service_law(model), tolerance).at(rates)
    with np.errstate(invalid="ignore"):
        system, by_node, by_queue = measure_arrays(flat, orbit_flows(flat, size, retrials))
    warnings: Warnings = ()
    if size == np.inf:
        finding = (
            "the mean orbit and the mean times are infinite, as service has no finite variance"
        )
        warnings = (ResultWarning(WarningKind.HEAVY_TAIL, finding, _OF_ORBITS),)
    if retrials == np.inf:
        system["loss_probability"] = 0.0
        by_node["blocking"], by_queue["blocking"] = np.ones((2, 1))
    return (system, by_node, by_queue), _checked(errors, tolerance), warnings


def _checked(error: Any, tolerance: float) -> float:
    if not error <= max(LARGEST_ERROR, tolerance):
        raise ConvergenceError(
            f"the queue cannot be solved to better than a relative error of {error:.1g}; the load "
            "is too close to the limit, or service is hard to integrate; raise the tolerance"
        )
    return float(error)


def solve_one_server(
    model: Model, tolerance: float = check.TOLERANCE, quantiles: Any = None
) -> Solution:
    if quantiles is None:
        return solve_within(model, check.tolerance(tolerance), MOST_CROSSING_WORK)
    if not catalog.EXACT_CHAIN.takes(model):
        raise InputError(
            'quantiles by the method "exact" need service times of phase type; use the method '
            '"auto", or simulate'
        )
    from fastqn._engines.exact import solution

    return solution.solve_within(model, check.tolerance(tolerance), quantiles=quantiles)


def solve_within(model: Model, tolerance: float, budget: float) -> Solution:
    """The exact solution, or an `InputError` if it would take more work than `budget`."""
    if (network := as_network(model)).orbit is None:
        (measures, error, warnings), how = (
            _with_losses(network, tolerance, budget),
            "embedded chain",
        )
    else:
        (measures, error, warnings), how = _with_retrials(network, tolerance), CLOSED_FORM
    return Solution(
        method="exact",
        warnings=warnings,
        **solved_fields(network, *measures),
        convergence=Convergence(algorithm=how, iterations=0, error=error),
        _distributions=OneServerDistributions(network, tolerance),
    )
