"""Quantiles of times, and simulated distributions of counts."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from fastqn._display import MOST_ROWS
from fastqn._errors import InputError
from fastqn._results.estimate import Estimate
from fastqn._results.levels import Level
from fastqn.kernels.arrays import Floats, Ints

_Many = TypeVar("_Many")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Quantiles(Level, Generic[_Many]):
    """Quantiles of the times in the system: plain arrays if solved, estimates if simulated.

    `sojourn_time` covers all customers, and `delivered_time` only those that are not lost.
    `waiting_time` covers those who start service, and is None for finite sources.
    """

    probability: Floats
    sojourn_time: _Many
    delivered_time: _Many
    waiting_time: _Many | None

    _labels = ("probability",)

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in super()._fields().items() if value is not None}

    def _shown(self) -> tuple[str, list[Ints]]:
        return "Quantiles", list(np.arange(len(self))[:, None])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountDistribution(Level):
    """The probability of each count, and in `exceeded` the probability of a larger one.

    Counts run 0, 1, 2, ... to the largest seen. From 2,048 on they are grouped in bins, and a row
    covers every count from its own up to the next row's.
    """

    count: Ints
    probability: Estimate[Floats]
    exceeded: Estimate[Floats]
    _caption: str

    _labels, _noun = ("count",), "count"

    def _shown(self) -> tuple[str, list[Ints]]:
        rows = np.arange(len(self))
        if len(self) > MOST_ROWS:
            rows = (
                np.unique(np.geomspace(1, len(self), MOST_ROWS // 2).round().astype(np.int64)) - 1
            )
        return self._caption, list(rows[:, None])

    def _row_path(self, row: int) -> str:
        return str(self.count[row])

    def _row(self, which: str, path: str) -> Any:
        rows = np.flatnonzero(self.count == int(which)).tolist() if which.isdecimal() else []
        if not len(rows):
            raise InputError(f"{path}: no row has the count {which}; see the column count")
        return int(rows[0])
