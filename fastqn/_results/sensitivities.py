"""A measure's derivatives with respect to a network's rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fastqn._models.network import Network
from fastqn._results.levels import Level, Result
from fastqn._results.network import QueueLevel, queue_labels
from fastqn.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QueueSensitivities(QueueLevel):
    """How the measure depends on the speed of each queue.

    `derivative` is with respect to the service rate, and `per_capacity` with respect to the
    capacity, which is that rate times the servers. `elasticity` is the percentage change in the
    measure for a 1% increase in the rate.
    """

    derivative: Floats
    per_capacity: Floats
    elasticity: Floats
    _rising: bool

    @classmethod
    def _of(cls, model: Network, derivative: Floats, scale: float, measure: str) -> Self:
        """`scale` is the reciprocal of the measure's value."""
        nodes = model._flat.nodes
        return cls(
            **queue_labels(nodes),
            derivative=derivative + 0.0,
            per_capacity=derivative / nodes.servers + 0.0,
            elasticity=derivative * nodes.service_rate * scale + 0.0,
            _node_names=model._names,
            _rising=measure == "throughput",
        )

    @property
    def ranking(self) -> Ints:
        """The queues' positions, starting with the one where a unit of capacity helps most."""
        return np.argsort(-self.per_capacity if self._rising else self.per_capacity, kind="stable")

    def _shown(self) -> tuple[str, list[Ints]]:
        sign = 1 if self._rising else -1
        groups = self._alike(self._printed(), sign * self.per_capacity)
        groups.sort(key=lambda rows: -sign * self.per_capacity[rows[0]])
        return "Where added capacity helps most", groups


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassSensitivities(Level):
    """The measure's derivative and elasticity with respect to each class's arrival rate."""

    name: Sequence[str]
    derivative: Floats
    elasticity: Floats

    _title, _labels, _worst_by = "By each class's arrival rate", ("name",), "elasticity"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivities(Result):
    """What `sensitivities` returns: the measure's `value`, and its derivative for each rate.

    With classes, `arrival_rate` is the derivative with respect to the total arrival rate, while
    each class keeps its share.
    """

    measure: str
    value: float
    arrival_rate: float
    orbit_rate: float | None
    queues: QueueSensitivities
    classes: ClassSensitivities | None

    _about = ("measure",)

    def _heading(self) -> str:
        what = f"The value of {self.measure} by {self.method}, and its derivative by each rate"
        return what + self._orbit_note()
