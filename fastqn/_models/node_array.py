"""Many nodes with different parameters, given as arrays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastqn import _checks as check
from fastqn._models import field_table
from fastqn._models.component import Component
from fastqn._models.distribution import DistributionField, clean_distribution
from fastqn._models.failures import clean_patience
from fastqn._models.part import NEVER
from fastqn._models.sharing import clean_sharing
from fastqn._models.size_limits import LARGEST_BUFFER


@dataclass(frozen=True, eq=False, kw_only=True)
class NodeArray(Component):
    """Nodes with the same number of queues, and no Python object for each.

    Give it as a network's `nodes`, or list it there among other arrays and single nodes.

    Args:
        buffer: Each node's places, or one number for all.
        service_rates: A row for each node and a column for each queue.
        split: Shares like `service_rates`, or one row for all. Even by default.
        servers: Servers like `service_rates`, or one row or one number for all. 1 by default.
        service: The distribution of service times. Exponential by default.
        name: The group's name. Its nodes are `name-0`, `name-1`, ...
        abandonment_rate, target_wait: As for a `Node`: each node's, or one number for all.
        patience: As for a `Node`.
        queue_limits, reserved, alpha: As for a `Node`, and in the same shapes as `servers`.
    """

    buffer: ArrayLike
    service_rates: ArrayLike
    split: ArrayLike | None = None
    servers: ArrayLike | None = None
    service: DistributionField = None
    name: str | None = None
    abandonment_rate: ArrayLike = NEVER
    patience: DistributionField = None
    target_wait: ArrayLike | None = None
    queue_limits: ArrayLike | None = None
    reserved: ArrayLike = 0
    alpha: ArrayLike | None = None

    _rows = field_table.NODE_ARRAY_ROWS

    def __post_init__(self) -> None:
        self._keep("service_rates", rates := check.rates(self.service_rates, "service_rates", (2,)))
        self._keep("buffer", buffer := check.counts(self.buffer, "buffer", LARGEST_BUFFER))
        if buffer.ndim:
            check.same_length(buffer, "buffer", self.count, "node")
        if self.split is not None:
            split = check.probabilities(self.split, "split", (1, 2))
            self._keep("split", check.by_queue(split, "split", rates.shape))
            total = split.sum(axis=-1)
            valid = check.sums_to_one(split).reshape(total.shape)
            check.require(valid, total, "split", "shares that sum to 1")
        if self.servers is not None:
            servers = check.counts(self.servers, "servers", LARGEST_BUFFER, (0, 1, 2))
            check.by_queue(servers, "servers", rates.shape)
            self._keep("servers", servers)
        self._keep("service", clean_distribution(self.service, "service"))
        if self.name is not None:
            check.name(self.name, "name")
        self._keep_all(clean_patience(self, self.count) | clean_sharing(self))

    @property
    def count(self) -> int:
        """The number of nodes."""
        return int(np.shape(self.service_rates)[0])
