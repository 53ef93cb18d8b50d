"""The orbit, where customers whose attempt has failed wait to retry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from fastqn import _checks as check
from fastqn._models import field_table
from fastqn._models.component import Component
from fastqn._models.distribution import FROM_TIMES, DistributionField, keep_distribution
from fastqn._models.failures import POLICIES, clean_retry_rules
from fastqn._models.node_names import Entry, clean_entry


@dataclass(frozen=True, eq=False, kw_only=True)
class Orbit(Component):
    """Where customers wait to enter the network again after a failed attempt.

    An attempt fails when it is blocked, abandons a queue or times out.

    Args:
        rate: The retrial rate (μ0).
        policy: "classical": each customer retries at `rate`. "constant": the orbit as a whole does.
        entry: The share of retrials that enters at each node (γ). By default, as arrivals do.
        retrial: The distribution of the time to a retrial. Exponential by default.
        persistence: The chance of retrying after a failure; or a list of them for the first
            failure, the second and so on, whose last value repeats. The others are lost.
        max_retrials: The retrials that one customer may make. No limit by default.
        backoff, max_delay: The mean delay before retrial n is min(max_delay, backoff^(n−1) / rate).
            The distribution `retrial` is the jitter.
        budget: `{"tokens": ..., "refill": ...}`, one bucket for all, which starts full. A customer
            who would retry takes a token, or is lost if less than one is left. Each delivered
            customer adds `refill`.
    """

    rate: float = FROM_TIMES
    policy: Literal["classical", "constant"] = "classical"
    entry: Entry | None = None
    retrial: DistributionField = None
    persistence: float | Sequence[float] = 1.0
    max_retrials: int | None = None
    backoff: float = 1.0
    max_delay: float | None = None
    budget: Mapping[str, float] | None = None

    _rows = field_table.ORBIT_ROWS

    def __post_init__(self) -> None:
        self._keep("rate", check.rate(keep_distribution(self, "retrial", "rate"), "rate"))
        check.one_of(self.policy, "policy", POLICIES)
        self._keep("entry", clean_entry(self.entry, "entry"))
        self._keep_all(clean_retry_rules(self))
