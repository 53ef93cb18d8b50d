"""A simulated value with its confidence interval."""

import math
import re
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from fastqn._numbers import number_column
from fastqn.kernels.arrays import Floats

_Value = TypeVar("_Value", float, Floats)


@dataclass(frozen=True, eq=False)
class Estimate(Generic[_Value]):
    """A mean and the ends of its 95% confidence interval; arrays where the measure is a list.

    All three are NaN where the run saw nothing to estimate from.
    """

    mean: _Value
    low: _Value
    high: _Value

    def __post_init__(self) -> None:
        for value in (self.mean, self.low, self.high):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __getitem__(self, index: Any) -> "Estimate[Any]":
        """The estimate of one entry, or of a slice, of a list."""
        parts = (np.asarray(value)[index] for value in (self.mean, self.low, self.high))
        return Estimate(*(part if part.ndim else float(part) for part in parts))

    def __float__(self) -> float:
        """The mean, of one measure or of a list with one entry."""
        if np.size(self.mean) != 1:
            raise TypeError(
                f"this estimate has {np.size(self.mean)} entries; pick one, or use .mean"
            )
        return float(np.asarray(self.mean).item())

    def __format__(self, spec: str) -> str:
        """With a precision or a type, as in ".3f", the mean. Otherwise the whole interval."""
        if not re.search(r"[.,_]|[eEfFgGn%]$", spec):
            return format(str(self), spec)
        if isinstance(self.mean, np.ndarray):
            return f"[{', '.join(format(self[index], spec) for index in range(len(self.mean)))}]"
        return format(self.mean, spec)

    def __str__(self) -> str:
        if isinstance(self.mean, np.ndarray):
            return f"[{', '.join(str(self[index]) for index in range(len(self.mean)))}]"
        return "not seen" if math.isnan(self.mean) else number_column([self])[0]
