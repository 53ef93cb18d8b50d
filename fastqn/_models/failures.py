"""The fields that say how attempts fail and when customers give up: their checks and arrays."""

import math
from typing import Any, cast

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.distribution import clean_distribution, own_mean
from fastqn._models.part import NEVER
from fastqn._models.sharing import flatten_sharing, has_policy
from fastqn.kernels.arrays import (
    CLASSICAL,
    ENDLESS,
    LOST,
    NO_TARGET,
    FailingNetwork,
    Failures,
    FlatNetwork,
)

ORBIT_FIELDS = ("persistence", "max_retrials", "backoff", "max_delay", "budget")
NODE_FIELDS = ("abandonment_rate", "patience", "target_wait")
CLIENT_FIELDS = ("timeout", "cancel")
MOST_RETRIALS, LARGEST_BACKOFF = 10**9, 1e6


def _optional(value: Any, field: str) -> float | None:
    return None if value is None else check.rate(value, field)


def clean_retry_rules(given: Any) -> dict[str, Any]:
    """The checked values of the `ORBIT_FIELDS` of an orbit."""
    persistence, backoff = given.persistence, given.backoff
    if type(persistence) is not float or persistence != 1:
        chances = check.probabilities(
            1 if persistence is None else persistence, "persistence", (0, 1)
        )
        chances = np.minimum(chances, 1.0)
        persistence = tuple(chances.tolist()) if chances.ndim else float(chances)
    if type(backoff) is not float or backoff != 1:
        backoff = float(
            check.within(1 if backoff is None else backoff, "backoff", 1, LARGEST_BACKOFF)
        )
    limit, budget = given.max_retrials, given.budget
    if limit is not None:
        limit = check.count(limit, "max_retrials", MOST_RETRIALS, least=0)
    if budget is not None:
        table = check.table(budget, "budget", ("tokens", "refill"), ("tokens", "refill"))
        budget = {
            name: float(check.within(table[name], f"budget.{name}", 0, check.LARGEST_RATE))
            for name in ("tokens", "refill")
        }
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
    for name in "abandonment_rate", "target_wait":
        if found[name] is not NEVER and found[name] is not None:
            values = check.within(
                found[name], name, 0, check.LARGEST_RATE, (0, 1) if count else (0,)
            )
            if count and values.ndim:
                check.same_length(values, name, count, "node")
            found[name] = values if values.ndim else float(values)
    return found


def clean_timeout(given: Any) -> dict[str, Any]:
    """The checked values of the `CLIENT_FIELDS` of a model or a class."""
    cancel = given.cancel is not None and check.flag(given.cancel, "cancel")
    return {"timeout": _optional(given.timeout, "timeout"), "cancel": cancel}


def abandons(node: Any) -> bool:
    rate = node.abandonment_rate
    return bool(rate if isinstance(rate, float) else rate.any())


def has_failures(model: Any) -> bool:
    """Whether a network sets any of these fields, or a buffer-sharing policy."""
    orbit = model.orbit
    if orbit and tuple(getattr(orbit, name) for name in ORBIT_FIELDS) != (1, None, 1, None, None):
        return True
    timed = any(each.timeout for each in (model, *(model.classes or ())))
    return timed or any(
        abandons(node) or node.target_wait is not None or has_policy(node) for node in model.nodes
    )


def with_failures(model: Any, flat: FlatNetwork) -> FailingNetwork:
    """A network's arrays with its `Failures` and `Sharing`, which may all be the defaults."""
    rules: Any = [getattr(model.orbit, name, None) for name in ORBIT_FIELDS]
    persistence, limit, backoff, max_delay, budget = rules if model.orbit else (0, 0, 1, *rules[3:])

    def by_node(field: str) -> Any:
        values = ((getattr(node, field), node.count) for node in model.nodes)
        return np.concatenate(
            [np.full(count, NO_TARGET if own is None else own, np.float64) for own, count in values]
        )

    clients = model.classes or [model]
    failures = Failures(
        persistence=np.array(persistence, np.float64, ndmin=1),
        max_retrials=np.array([ENDLESS if limit is None else limit], np.int64),
        backoff=np.array([backoff], np.float64),
        max_delay=np.array([max_delay or math.inf]),
        budget=np.array(list(rules[-1].values()) if budget else [math.inf, 0.0]),
        abandonment_rate=by_node("abandonment_rate"),
        target_wait=by_node("target_wait"),
        timeout=np.array([each.timeout or model.timeout or math.inf for each in clients]),
        cancel=np.array([each.cancel or model.cancel for each in clients], np.bool_),
    )
    return FailingNetwork(*flat[:5], failures, flatten_sharing(model.nodes))


def failures_of(network: Any) -> Failures | None:
    """The `Failures` of a flat model, if it has them."""
    return getattr(network, "failures", None)


def can_lose(network: Any) -> bool:
    """Whether a flat network's customers ever leave unserved."""
    if network.policy == LOST or (failures := failures_of(network)) is None:
        return bool(network.policy == LOST)
    return bool(failures.persistence.min() < 1) or _has_limit(failures)


def orbit_is_bounded(network: Any) -> bool:
    """Whether a flat network has a steady state at any load, because its customers give up.

    A constant-rate orbit can still fill faster than it empties.
    """
    if network.policy == LOST or (failures := failures_of(network)) is None:
        return bool(network.policy == LOST)
    if failures.persistence[0] == 0 or failures.max_retrials[0] == 0:
        return True
    leaves = failures.persistence[-1] < 1 or not failures.persistence.all() or _has_limit(failures)
    return bool(leaves and network.policy == CLASSICAL)


def _has_limit(failures: Failures) -> bool:
    return bool(failures.max_retrials[0] < ENDLESS or failures.budget[0] < math.inf)
