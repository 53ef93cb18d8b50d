"""What a design is judged by."""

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

# A cost of this or more stands for a design with no answer; it rises with the overload.
NO_ANSWER = 1e200


class Goal:
    """Bounds on some measures. A list's worst entry counts."""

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
        return {path: float(np.max(choice.of(result))) for path, choice in self.choices.items()}

    def cost(self, model: Model) -> float:
        """The largest share of its bound that a measure takes; 1 or less meets the target."""
        try:
            values = self.values(solve(model, self.method))
        except OverloadError as error:
            return NO_ANSWER * (
                1 + as_network(model)._total_rate / max(error.max_arrival_rate, 1e-50)
            )
        except ConvergenceError:
            return NO_ANSWER
        return max(values[path] / bound for path, bound in self.bounds.items())


def finite(cost: float) -> float:
    """A rising function of the cost that is 0 at the target, and stays finite past the limit."""
    return 1 - 2 / (1 + math.sqrt(cost))
