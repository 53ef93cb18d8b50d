"""The cost function by which `optimize` compares designs."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch.solve import solve
from fastqn._errors import ConvergenceError, InputError, OverloadError
from fastqn._formats.toml_json import parse_value
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.sharing import NoRoomError
from fastqn._results.selection import choose_measures, level_sizes, shared_measures

# The least cost of a design that cannot be solved. An overloaded design costs more the greater its
# overload, which leads a search back towards stable designs.
NO_ANSWER = 1e200
# Measures that are better the higher they are.
RISING = ("throughput", "carried_rate", "service_level")
_BOUND = re.compile(r"\s*(.*?)\s*(?:([<>])=?|=)\s*(\S+)\s*")


def _parsed(given: Any, field: str) -> dict[str, tuple[Any, bool]]:
    """Each measure's bound, and whether it is a lower one."""
    if isinstance(given, Mapping):
        pairs = [(str(path), bound) for path, bound in given.items()]
    elif isinstance(given, str | list | tuple):
        pairs = [(str(text), "") for text in ([given] if isinstance(given, str) else given)]
    else:
        raise InputError(f"{field} must map measures to bounds; found {check.shown(given)}")
    found = {}
    for path, bound in pairs:
        # The sign may end the path, or start the bound.
        name, sign = path.rstrip("<>= "), ">" in path[len(path.rstrip("<>= ")) :]
        if isinstance(bound, str):
            joint = "" if not bound or bound.lstrip()[:1] in "<>" or name != path else "="
            if not (parts := _BOUND.fullmatch(f"{path}{joint}{bound}")):
                raise InputError(f'{field}: write {path} with its bound, as in "throughput>=3"')
            name, sign, bound = parts[1], parts[2] == ">", parse_value(parts[3])
        if name in found:
            raise InputError(f"{field} gives {name} twice; keep one")
        found[name] = bound, sign
    return found


class Goal:
    """Bounds on some measures. A measure with several entries is judged by its worst.

    `lower` has the paths whose bounds are lower ones.
    """

    def __init__(self, model: Model, given: Any, field: str, method: str) -> None:
        bounds, self.method = _parsed(given, field), method
        self.choices = choose_measures(
            list(bounds), shared_measures(model), model, level_sizes(model)
        )
        self.lower = {path for path, (_, is_lower) in bounds.items() if is_lower}
        for path in bounds:
            if path not in self.choices or (
                self.choices[path].name in RISING and path not in self.lower
            ):
                other = f', or give it a lower bound, as in "{path}>=0.8"' * (field == "target")
                raise InputError(
                    f"{field}: {path} is not one measure to keep low; try loss_probability{other}"
                )
        self.bounds = {
            path: check.rate(own, f"{field}.{path}") for path, (own, _) in bounds.items()
        }
        # A search usually ends on the last design that met the target, which `solved` then reuses.
        self._latest: Any = None
        self._last_met: tuple[dict[str, Any], Model, Any] | None = None

    def worst(self, path: str, values: Any) -> float:
        """The worst entry of a measure. Nodes with no target wait have no service level."""
        known = np.asarray(values)
        if self.choices[path].name == "service_level" and not np.isnan(known).all():
            known = known[~np.isnan(known)]
        return float(np.min(known) if path in self.lower else np.max(known))

    def ratio(self, path: str, value: float) -> float:
        """How far a value is from its bound. It is at most 1 if it meets it."""
        if math.isnan(value):
            return NO_ANSWER
        return (
            self.bounds[path] / max(value, 1e-100)
            if path in self.lower
            else value / self.bounds[path]
        )

    def values(self, result: Any) -> dict[str, float]:
        return {
            path: self.worst(path, measure.of(result)) for path, measure in self.choices.items()
        }

    def ratio_of(self, result: Any) -> float:
        return max(self.ratio(path, value) for path, value in self.values(result).items())

    def _ratio(self, model: Model) -> float:
        self._latest = solve(model, self.method, progress=False)
        return self.ratio_of(self._latest)

    def noise(self) -> float:
        """The relative uncertainty of the costs so far."""
        return 1e-9

    def cost_at(self, model: Model, values: Mapping[str, Any]) -> float:
        """The `cost` with these values. Reserved places that do not fit make it infinite."""
        try:
            changed = model.with_values(values)
        except NoRoomError:
            return math.inf
        self._latest = None
        cost = self.cost(changed)
        if cost <= 1 and self._latest is not None and all(map(np.isscalar, values.values())):
            self._last_met = dict(values), changed, self._latest
        return cost

    def solved(self, model: Model, values: Mapping[str, Any], progress: bool) -> tuple[Model, Any]:
        """The model that `cost_at` was given, with these values, and its solution."""
        met = self._last_met
        if met and all(map(np.isscalar, values.values())) and met[0] == values:
            return met[1], met[2]
        designed = model.with_values(values)
        return designed, solve(designed, self.method, progress=progress)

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
