"""A measure's derivatives for a `FlatNetwork`, by central differences."""

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import chunks
from fastqn._engines.failures.batch import point_work, solve_points
from fastqn._engines.failures.solution import solve_by_attempts
from fastqn._errors import ConvergenceError
from fastqn._models.changes import Change, Changes
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._results.sensitivities import ClassSensitivities, QueueSensitivities, Sensitivities
from fastqn.kernels.arrays import ALL_STALE, LOST, Floats, array_named
from fastqn.kernels.outcomes import SYSTEM_NAMES
from fastqn.kernels.status import OVERLOADED

_STEP, _TOLERANCE = 1e-5, 1e-13


def _log_slopes(model: Network, array: str, column: int) -> Floats:
    """The measure's derivative by the logarithm of each entry of one of the model's arrays."""
    network, slopes = model._flat, []
    rates = array_named(network, array)
    for chunk in chunks(rates.size, 2 * point_work(network), 256):
        entries = np.arange(rates.size)[chunk]
        values = rates[entries] * np.exp(_STEP * np.kron(np.eye(entries.size), [[1], [-1]]))
        changes = Changes(network, {array: Change(entries, values, ALL_STALE)}, len(values))
        points = solve_points(changes, np.array([column]), _TOLERANCE).points
        if (points.status >= OVERLOADED).any():
            raise ConvergenceError("the derivatives were not found; the load is too near the limit")
        slopes.append((points.table[::2, 0] - points.table[1::2, 0]) / (2 * _STEP))
    return np.concatenate(slopes)


def difference_sensitivities(given: Model, measure: str) -> Sensitivities:
    model, found = as_network(given), solve_by_attempts(given)
    flat, column = model._flat, SYSTEM_NAMES.index(check.one_of(measure, "measure", SYSTEM_NAMES))
    by_service, by_class, by_orbit = (
        _log_slopes(model, array, column)
        for array in ("nodes.service_rate", "traffic.arrival_rate", "retries.rate")
    )
    scale, rates = 1 / value if (value := found[measure]) else 0.0, flat.nodes.service_rate
    classes = ClassSensitivities(
        name=model._class_names,
        derivative=by_class / flat.traffic.arrival_rate,
        elasticity=by_class * scale,
    )
    return Sensitivities(
        method="decomposition",
        warnings=found.warnings,
        retrial_policy=found.retrial_policy,
        measure=measure,
        value=value,
        arrival_rate=float(by_class.sum() / model._total_rate),
        orbit_rate=None
        if flat.retries.policy == LOST
        else float(by_orbit[0] / flat.retries.rate[0]),
        queues=QueueSensitivities._of(model, by_service / rates, scale, measure),
        classes=classes if model.classes else None,
    )
