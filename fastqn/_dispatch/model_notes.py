"""Warnings about a model itself, which every engine's result carries."""

import numpy as np

from fastqn._models.distribution import own_mean
from fastqn._models.model import Model
from fastqn._models.network import NetworkCase, as_network
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings

# For each field that holds a distribution, the field that sets its mean.
_RATES = {
    "interarrival": "arrival_rate",
    "service": "service_rates",
    "retrial": "rate",
    "patience": "abandonment_rate",
}
_ALLOWED = 0.01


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
