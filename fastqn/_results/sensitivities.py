"""A measure's derivatives by a network's rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastqn._display import MOST_ROWS, TextTable
from fastqn._results.levels import Level, Result
from fastqn.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QueueSensitivities(Level):
    """By each queue's service rate; by its capacity, which is that rate times its servers; and in
    per cent for one per cent.
    """

    node: Ints
    queue: Ints
    derivative: Floats
    per_capacity: Floats
    elasticity: Floats
    _names: Sequence[str]
    _rising: bool

    _labels = ("node", "queue")

    @property
    def ranking(self) -> Ints:
        """The queues' positions, first that where a unit of capacity helps most."""
        return np.argsort(-self.per_capacity if self._rising else self.per_capacity, kind="stable")

    def _shown(self) -> tuple[str, Ints]:
        rows = self.ranking[: MOST_ROWS if len(self) <= MOST_ROWS else MOST_ROWS // 2]
        part = f" ({rows.size} of {len(self):,})" if rows.size < len(self) else ""
        return f"Where added capacity helps most{part}", rows

    def _blocks(self) -> list[TextTable]:
        (block,) = super()._blocks()
        return [block._replace(rows=[[self._names[int(row[0])], *row[1:]] for row in block.rows])]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassSensitivities(Level):
    """By each class's arrival rate."""

    name: Sequence[str]
    derivative: Floats
    elasticity: Floats

    _title, _labels, _worst_by = "By each class's arrival rate", ("name",), "elasticity"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivities(Result):
    """What `sensitivities` returns: the measure's `value`, and its derivative by each rate.

    With classes, `arrival_rate` is their total at a fixed mix.
    """

    measure: str
    value: float
    arrival_rate: float
    orbit_rate: float | None
    queues: QueueSensitivities
    classes: ClassSensitivities | None

    _about = ("measure",)

    def _heading(self) -> str:
        return f"The value of {self.measure} by {self.method}, and its derivative by each rate"
