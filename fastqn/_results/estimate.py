"""A simulated value with its confidence interval."""

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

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

    def __str__(self) -> str:
        if isinstance(self.mean, np.ndarray):
            return f"[{', '.join(str(self[index]) for index in range(len(self.mean)))}]"
        mean, low, high = float(self.mean), float(self.low), float(self.high)
        width = max(high - mean, mean - low)
        if math.isnan(mean):
            return "not seen"
        if not width > 1e-9 * abs(mean):
            return f"{mean:.6g}"
        if min(high - mean, mean - low) < 0.8 * width:
            return f"{mean:.3g} ({low:.2g} to {high:.2g})"
        digits = max(math.floor(math.log10(abs(mean) or width)) - math.floor(math.log10(width)), 0)
        return f"{mean:#.{digits + 2}g} ± {width:.2g}".replace(". ", " ")
