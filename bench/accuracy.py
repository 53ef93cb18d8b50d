"""The true measures of the accuracy study's models, and each method's errors on them."""

from typing import NamedTuple

import numpy as np

import fastqn as fq
from fastqn._dispatch.auto import Routes
from fastqn.kernels.outcomes import BOUNDS, SYSTEM_NAMES, UNIMPORTANT
from tests.reference.random_models import random_model

# The rules of trust were chosen on seeds from 100,000 up, and never on these.
SEEDS = range(1000)
# The work, as `exact.orbits` counts it, that one true value may take.
WORK = 3e9
# Fewer blocked customers than this say too little about their rate.
FEW_BLOCKED = 200


class Truth(NamedTuple):
    """`values` has each system measure's mean, low end and high end, which are NaN if unknown."""

    route: str
    values: np.ndarray


def affordable(routes):
    """The customers that `WORK` pays for."""
    return max(round(routes.most_customers * WORK / 6e10), 100_000)


def truth(seed):
    routes, unknown = Routes(model := random_model(seed)), np.full((len(SYSTEM_NAMES), 3), np.nan)
    try:
        if (exact := routes.exactly(WORK)) is not None:
            return Truth("exact", np.array([[exact[name]] * 3 for name in SYSTEM_NAMES]))
        if routes.expected_work > 10 * WORK:
            return Truth("unknown", unknown)
        customers = min(affordable(routes), 10**7)
        found = fq.simulate(model, customers=customers, seed=10**6 + seed, progress=False)
    except fq.OverloadError:
        return Truth("overloaded", unknown)
    except fq.ConvergenceError:
        return Truth("unknown", unknown)
    values = np.array(
        [[found[name].mean, found[name].low, found[name].high] for name in SYSTEM_NAMES]
    )
    if (
        found.loss_probability.mean + found.retrials_per_customer.mean
    ) * found.customers < FEW_BLOCKED:
        values[
            [
                name in ("loss_probability", "orbit_size", "retrials_per_customer")
                for name in SYSTEM_NAMES
            ]
        ] = np.nan
    return (
        Truth("unknown", unknown)
        if {"short-warm-up", "metastable"} & {w.kind for w in found.warnings}
        else Truth("simulated", values)
    )


class Errors(NamedTuple):
    """`errors` has each system measure's relative error, or NaN where it does not count.

    `outside` names the measures that are beyond their bounds even at the nearer end of the
    interval.
    """

    errors: np.ndarray
    outside: set
    warned: bool
    named: set


def errors_of(found, known):
    values, (mean, low, high) = np.array([found[name] for name in SYSTEM_NAMES]), known.values.T
    counts = np.maximum(values, mean) > UNIMPORTANT
    with np.errstate(all="ignore"):
        errors, least = (
            np.where(counts, values / each - 1, np.nan) for each in (mean, values.clip(low, high))
        )
    outside = {
        name
        for name, error in zip(SYSTEM_NAMES, least, strict=True)
        if abs(error) > BOUNDS.get(name, np.inf)
    }
    named = {name for warning in found.warnings for name in warning.measures}
    # Some of the models have idle servers, and that warning says nothing of the accuracy.
    warned = any(warning.kind != "idle-servers" for warning in found.warnings)
    return Errors(errors, outside, warned, named)


def auto_holds(seed, known, simulate):
    """The route of "auto" and whether its sojourn time is within its stated error; or None.

    With `simulate`, it is made to simulate a model that it would solve exactly. A simulated truth's
    own error is added in quadrature.
    """
    routes = Routes(model := random_model(seed), seed=seed, progress=False)
    if simulate and routes.expected_work > WORK:
        return None
    try:
        customers = affordable(routes)
        found = (
            routes.by_simulation(customers)
            if simulate
            else fq.solve(model, "auto", customers=customers, seed=seed, progress=False)
        )
    except fq.ConvergenceError:
        return None
    mean, _, high = known.values[0]
    return found.route, abs(found.sojourn_time - mean) <= np.hypot(found.error * mean, high - mean)
