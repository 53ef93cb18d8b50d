"""Warnings about a model itself, which every engine's result carries."""

import numpy as np

from fastqn._models.distribution import own_mean
from fastqn._models.features import Feature
from fastqn._models.model import Model
from fastqn._models.network import Network, NetworkCase, as_network
from fastqn._models.paths.timetable import timetable
from fastqn._models.size_limits import UNLIMITED_SERVERS
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings

# For each field that holds a distribution, the field that sets its mean.
_RATES = {
    "interarrival": "arrival_rate",
    "service": "service_rates",
    "retrial": "rate",
    "patience": "abandonment_rate",
}
_ALLOWED = 0.01


def model_warnings(model: Model) -> Warnings:
    return rescaling_warnings(model) + server_warnings(model)


def server_warnings(model: Model) -> Warnings:
    """A warning if a queue ever has more servers than its node has places."""
    scheduled = Feature.SCHEDULE in model._features
    if not isinstance(model, Network | NetworkCase) or not (
        scheduled or Feature.SEVERAL_SERVERS in model._features
    ):
        return ()
    network = as_network(model)
    nodes = network._flat.nodes
    servers, places = nodes.servers[None], nodes.buffer[None]
    if scheduled:
        table = timetable(model)[1]
        servers, places = table.servers, table.buffer
    if servers.max() <= places.min():
        return ()
    limited = servers * (servers < UNLIMITED_SERVERS)
    most = np.maximum.reduceat(limited, nodes.first_queue[:-1], axis=1)
    if not (idle := most > places).any():
        return ()
    row, node = np.argwhere(idle)[0]
    finding = (
        f"{network._names.quoted(int(node))} has {most[row, node]:,} servers"
        f"{' by its schedule' * bool(row)}, but only {places[row, node]:,} can work: its buffer "
        "counts those in service too"
    )
    return (ResultWarning(WarningKind.IDLE_SERVERS, finding, advice="raise the buffer"),)


def rescaling_warnings(model: Model) -> Warnings:
    """A warning for each list of times whose mean is not the one that its rate sets."""
    if not any(map(own_mean, model._general_times().values())):
        return ()
    found = {}
    for prefix, component in as_network(model)._components():
        for times, rate in _RATES.items():
            if (own := own_mean(getattr(component, times, None))) is None:
                continue
            if not (rates := np.ravel(getattr(component, rate))).any():
                continue
            means = 1 / rates[rates > 0]
            if abs((used := means[np.abs(means - own).argmax()]) / own - 1) > _ALLOWED:
                path = (
                    model._own_path(prefix + times)
                    if isinstance(model, NetworkCase)
                    else prefix + times
                )
                found[path] = ResultWarning(
                    WarningKind.RESCALED,
                    f"the times of {path} have the mean {own:.4g}, but are rescaled to the mean "
                    f"{used:.4g} that its rate sets",
                    EVERY_MEASURE,
                    "leave the rate out to use them as they are",
                )
    return tuple(found.values())
