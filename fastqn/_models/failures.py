"""The fields that say how attempts fail and when customers give up: their checks and arrays."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.distribution import clean_distribution, own_mean
from fastqn._models.part import INHERITED, NEVER
from fastqn.kernels.arrays import (
    CLASSICAL,
    CONSTANT,
    ENDLESS,
    LOST,
    NO_TARGET,
    FlatNetwork,
    Floats,
    Patience,
    RetryPolicy,
    Timeouts,
    neutral,
)

ORBIT_FIELDS = ("persistence", "max_retrials", "backoff", "max_delay", "budget")
NODE_FIELDS = ("abandonment_rate", "patience", "target_wait")
CLIENT_FIELDS = ("timeout", "cancel")
BUDGET_FIELDS = ("tokens", "refill")
MOST_RETRIALS, LARGEST_BACKOFF = 10**9, 1e6
POLICIES = {"classical": CLASSICAL, "constant": CONSTANT}
NO_RETRIES = RetryPolicy(
    policy=LOST,
    rate=np.zeros(1),
    persistence=np.zeros(1),
    max_retrials=np.array([ENDLESS]),
    backoff=np.ones(1),
    max_delay=np.array([math.inf]),
    budget=np.array([math.inf, 0.0]),
)


def _optional(value: Any, field: str) -> float | None:
    return None if value is None else check.rate(value, field)


def clean_retry_rules(given: Any) -> dict[str, Any]:
    """The checked values of the `ORBIT_FIELDS` of an orbit."""
    persistence, backoff = given.persistence, given.backoff
    if type(persistence) is not float or persistence != 1:
        persistence = 1 if persistence is None else persistence
        chances = np.minimum(check.probabilities(persistence, "persistence", (0, 1)), 1.0)
        persistence = tuple(chances.tolist()) if chances.ndim else float(chances)
    backoff = check.number(1 if backoff is None else backoff, "backoff", 1, LARGEST_BACKOFF)
    limit, budget = given.max_retrials, given.budget
    if limit is not None:
        limit = check.count(limit, "max_retrials", MOST_RETRIALS, least=0)
    if budget is not None:
        table = check.table(budget, "budget", BUDGET_FIELDS, BUDGET_FIELDS)
        budget = {name: check.number(table[name], f"budget.{name}") for name in BUDGET_FIELDS}
    max_delay = _optional(given.max_delay, "max_delay")
    if given.policy != "classical" and (backoff != 1 or max_delay):
        raise InputError(
            f"{'backoff' if backoff != 1 else 'max_delay'} sets each customer's own delay, so it "
            'needs policy = "classical"'
        )
    return dict(zip(ORBIT_FIELDS, (persistence, limit, backoff, max_delay, budget), strict=True))


def clean_patience(given: Any, count: int | None = None) -> dict[str, Any]:
    """The checked values of the `NODE_FIELDS` of a node, or of an array of `count` nodes."""
    law, rate = clean_distribution(given.patience, "patience"), given.abandonment_rate
    if isinstance(rate, type(NEVER)) or rate is None:
        if law is not None and own_mean(law) is None:
            raise InputError("patience gives only a shape; give abandonment_rate too")
        rate = NEVER if law is None else 1 / cast(float, own_mean(law))
    found = {"abandonment_rate": rate, "patience": law, "target_wait": given.target_wait}
    dimensions = (0, 1) if count else (0,)
    for name in "abandonment_rate", "target_wait":
        if found[name] is not NEVER and found[name] is not None:
            values = check.within(found[name], name, 0, check.LARGEST_RATE, dimensions)
            if count and values.ndim:
                check.same_length(values, name, count, "node")
            found[name] = values if values.ndim else float(values)
    return found


def clean_timeout(given: Any, unset: Any = False) -> dict[str, Any]:
    """The checked values of the `CLIENT_FIELDS` of a model or a class."""
    is_set = not isinstance(given.cancel, type(INHERITED) | None)
    cancel = check.flag(given.cancel, "cancel") if is_set else unset
    return {"timeout": _optional(given.timeout, "timeout"), "cancel": cancel}


def abandons(node: Any) -> bool:
    rate = node.abandonment_rate
    return bool(rate if isinstance(rate, float) else rate.any())


def retry_policy(orbit: Any) -> RetryPolicy:
    """An orbit's fields as arrays. With no orbit, nobody persists."""
    if orbit is None:
        return NO_RETRIES
    limit, budget = orbit.max_retrials, orbit.budget
    return RetryPolicy(
        policy=POLICIES[orbit.policy],
        rate=np.array([orbit.rate]),
        persistence=np.array(orbit.persistence, np.float64, ndmin=1),
        max_retrials=np.array([ENDLESS if limit is None else limit], np.int64),
        backoff=np.array([orbit.backoff]),
        max_delay=np.array([orbit.max_delay or math.inf]),
        budget=np.array([budget["tokens"], budget["refill"]]) if budget else NO_RETRIES.budget,
    )


def flatten_patience(entries: Sequence[Any], size: int) -> Patience:
    """The `NODE_FIELDS` of these nodes and arrays of nodes, which come to `size` nodes."""
    if not any(abandons(node) or node.target_wait is not None for node in entries):
        return Patience(neutral(0.0, size), neutral(NO_TARGET, size))

    def by_node(field: str) -> Floats:
        values = ((getattr(node, field), node.count) for node in entries)
        return np.concatenate(
            [np.full(count, NO_TARGET if own is None else own, np.float64) for own, count in values]
        )

    return Patience._make(map(by_node, Patience._fields))


def flatten_timeouts(model: Any) -> Timeouts:
    clients = model.classes or [model]
    cancels = [model.cancel if type(each.cancel) is not bool else each.cancel for each in clients]
    return Timeouts(
        limit=np.array([each.timeout or model.timeout or math.inf for each in clients]),
        cancel=np.array(cancels, np.bool_),
    )


def can_lose(retries: RetryPolicy) -> bool:
    """Whether a customer whose attempt fails ever leaves unserved."""
    return bool(retries.persistence.min() < 1) or _has_limit(retries)


def fills_an_orbit(network: FlatNetwork) -> bool:
    """Whether anyone ever retries."""
    return bool(network.retries.persistence[0] > 0)


def orbit_is_bounded(retries: RetryPolicy) -> bool:
    """Whether there is a steady state at any load, because customers give up.

    A constant-rate orbit can still fill faster than it empties.
    """
    if retries.persistence[0] == 0 or retries.max_retrials[0] == 0:
        return True
    leaves = retries.persistence[-1] < 1 or not retries.persistence.all() or _has_limit(retries)
    return bool(leaves and retries.policy == CLASSICAL)


def _has_limit(retries: RetryPolicy) -> bool:
    return bool(retries.max_retrials[0] < ENDLESS or retries.budget[0] < math.inf)
