"""The cost of a design by the method "auto", whose measures may be simulated."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fastqn._design.goal import Goal
from fastqn._dispatch import auto_defaults
from fastqn._dispatch.auto import RARE_BELOW, SAFETY, Routes
from fastqn._errors import ConvergenceError
from fastqn._models.model import Model
from fastqn._results.warnings import WarningKind

_FIRST_CUSTOMERS = 200_000
# A design whose simulation has not settled in this many customers counts as having no answer.
_SETTLED_BY = 4_000_000
# A rare measure is first found to one precision, and by default at best to the other.
_FIRST_RARE_PRECISION, _RARE_PRECISION = 0.3, 0.1


def rare_path(model: Model, bounds: Mapping[str, float], lower: Collection[str]) -> str | None:
    """The measure with the lowest upper bound, if only splitting can show that it is met."""
    rare = [path for path in bounds if path not in lower and bounds[path] < RARE_BELOW]
    splits = (
        path
        for path in sorted(rare, key=bounds.__getitem__)
        if Routes(model, precision_of=path).can_split
    )
    return next(splits, None)


class AutoGoal(Goal):
    """A simulated design meets a bound only if its whole interval does.

    Each run grows until the interval is clear of the bounds, or has reached the precision. The
    options are those of `solve` by the method "auto".
    """

    def __init__(self, model: Model, bounds: Mapping[str, Any], field: str, **options: Any) -> None:
        super().__init__(model, bounds, field, "auto")
        self._options, self._has_target = options, field == "target"
        self._precision = self._routes(model, 0, options["precision_of"]).precision
        self._simulated = 0

    def noise(self) -> float:
        return self._precision / 2 if self._simulated else 1e-6

    def _routes(self, model: Model, draw: int, measure: str | None) -> Routes:
        seed = auto_defaults.seed(self._options["seed"]) + draw
        options: dict[str, Any] = self._options | {"precision_of": measure, "seed": seed}
        return Routes(model, **options)

    def _ratio(self, model: Model) -> float:
        routes = self._routes(model, 0, None)
        if (found := routes.exactly(routes.expected_work)) is not None:
            return self.ratio_of(found)
        customers = min(_FIRST_CUSTOMERS, routes.most_customers)
        if (rare := self._rare_measure(model)) is not None:
            return self._ratio_by_splitting(self._routes(model, 0, rare))
        while True:
            last = customers == routes.most_customers
            try:
                low, mean, high = self._interval(routes.by_simulation(customers, False).simulation)
            except ConvergenceError:
                if last or customers >= _SETTLED_BY:
                    raise
            else:
                self._simulated = max(self._simulated, customers)
                clear = self._has_target and (low > 1 or high <= 1)
                if clear or last or high - mean <= self._precision * mean:
                    return high if self._has_target else mean
            customers = min(4 * customers, routes.most_customers)

    def _rare_measure(self, model: Model) -> str | None:
        """The goal's measure that calls for splitting, if one does."""
        if self._has_target:
            return rare_path(model, self.bounds, self.lower)
        (path,) = self.bounds
        if not (routes := self._routes(model, 0, path)).can_split:
            return None
        short = routes.by_simulation(min(_FIRST_CUSTOMERS, routes.most_customers), False)
        return path if self.values(short)[path] < RARE_BELOW else None

    def _ratio_by_splitting(self, routes: Routes) -> float:
        self._precision = self._options["precision"] or _RARE_PRECISION
        precision, self._simulated = max(_FIRST_RARE_PRECISION, self._precision), _FIRST_CUSTOMERS
        while True:
            low, mean, high = self._interval(routes.by_splitting(precision).simulation)
            if precision <= self._precision or (self._has_target and (low > 1 or high <= 1)):
                return high if self._has_target else mean
            precision = max(precision / 3, self._precision)

    def _interval(self, simulation: Any) -> tuple[float, float, float]:
        """The low end, mean and high end of the cost."""
        ends = []
        for path, measure in self.choices.items():
            found = measure.of(simulation)
            widened = [
                found.mean + SAFETY * (end - found.mean)
                for end in (found.low, found.mean, found.high)
            ]
            ends.append(sorted(self.ratio(path, self.worst(path, end)) for end in widened))
        low, mean, high = np.max(ends, axis=0).tolist()
        return low, mean, high

    def solution(self, model: Model, draw: int) -> Any:
        """The design's measures. If simulated, they are from a run that the search never saw."""
        asked = self._options["precision_of"]
        routes = self._routes(model, draw, asked or next(iter(self.choices)))
        if (found := routes.exactly(routes.expected_work)) is not None:
            return found
        customers = min(max(4 * self._simulated, routes.expected_customers), routes.most_customers)
        if (rare := self._rare_measure(model)) is not None and asked in (None, rare):
            precision = self._options["precision"] or _RARE_PRECISION
            return self._routes(model, draw, rare).by_splitting(precision)
        found = routes.by_simulation(routes.most_customers if asked else customers)
        if asked or not self._has_target or self._interval(found.simulation)[2] > 1:
            return found
        # A measure far below its bound need not be precise.
        kept = (each for each in found.warnings if each.kind is not WarningKind.IMPRECISE)
        return found._with(warnings=tuple(kept))
