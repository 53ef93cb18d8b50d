"""The orbit, where blocked customers wait to retry."""

from dataclasses import dataclass
from typing import Literal

from fastqn import _checks as check
from fastqn._models import field_table
from fastqn._models.component import Component
from fastqn._models.distribution import (
    FROM_TIMES,
    DistributionField,
    clean_distribution,
    rate_or_own,
)
from fastqn._models.node_names import Entry, clean_entry
from fastqn.kernels.arrays import CLASSICAL, CONSTANT

POLICIES = {"classical": CLASSICAL, "constant": CONSTANT}


@dataclass(frozen=True, eq=False, kw_only=True)
class Orbit(Component):
    """Where blocked customers wait before they enter the network again.

    Args:
        rate: The retrial rate (μ0).
        policy: "classical": each customer retries at `rate`. "constant": the orbit as a whole does.
        entry: The share of retrials that enters at each node (γ). By default, as arrivals do.
        retrial: The distribution of the time to a retrial. Exponential by default.
    """

    rate: float = FROM_TIMES
    policy: Literal["classical", "constant"] = "classical"
    entry: Entry | None = None
    retrial: DistributionField = None

    _rows = field_table.ORBIT_ROWS

    def __post_init__(self) -> None:
        self._keep("retrial", clean_distribution(self.retrial, "retrial"))
        self._keep("rate", check.rate(rate_or_own(self.rate, "rate", self.retrial), "rate"))
        check.one_of(self.policy, "policy", POLICIES)
        self._keep("entry", clean_entry(self.entry, "entry"))
