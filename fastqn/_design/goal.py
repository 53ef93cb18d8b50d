"""The cost function by which `optimize` compares designs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch.solve import solve
from fastqn._errors import ConvergenceError, InputError, OverloadError
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.selection import choose_measures, level_sizes, shared_measures

# The least cost of a design that cannot be solved. An overloaded design costs more the greater its
# overload, which leads a search back towards stable designs.
NO_ANSWER = 1e200


class Goal:
    """Upper bounds on some measures. A measure with several entries is judged by its largest."""

    def __init__(self, model: Model, bounds: Mapping[str, Any], field: str, method: str) -> None:
        if not isinstance(bounds, Mapping):
            raise InputError(f"{field} must map measures to bounds; found {check.shown(bounds)}")
        self.method = method
        self.choices = choose_measures(
            list(bounds), shared_measures(model), model, level_sizes(model)
        )
        for path in bounds:
            if path not in self.choices or self.choices[path].name in (
                "throughput",
                "carried_rate",
            ):
                raise InputError(
                    f"{field}: {path} is not one measure to keep low; try loss_probability"
                )
        self.bounds = {path: check.rate(bound, f"{field}.{path}") for path, bound in bounds.items()}

    def values(self, result: Any) -> dict[str, float]:
        return {path: float(np.max(measure.of(result))) for path, measure in self.choices.items()}

    def ratio_of(self, result: Any) -> float:
        return max(value / self.bounds[path] for path, value in self.values(result).items())

    def _ratio(self, model: Model) -> float:
        return self.ratio_of(solve(model, self.method))

    def cost(self, model: Model) -> float:
        """The largest ratio of a measure to its bound. A cost of 1 or less meets the target."""
        try:
            return self._ratio(model)
        except OverloadError as error:
            return NO_ANSWER * (
                1 + as_network(model)._total_rate / max(error.max_arrival_rate, 1e-50)
            )
        except ConvergenceError:
            return NO_ANSWER


def finite(cost: float) -> float:
    """Map a cost onto the range −1 to 1, increasing, with 0 where the target is just met.

    This keeps the huge costs of overloaded designs from upsetting a root finder.
    """
    return 1 - 2 / (1 + math.sqrt(cost))
