"""What every kind of model offers the engines."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.component import Component
from fastqn._models.features import GIVING_UP_FEATURES, SHARING_FEATURES, TIME_FEATURES, Feature
from fastqn._models.inert import NEVER_ACTIVATING
from fastqn._models.paths.parameter import Parameter, resolve
from fastqn._models.paths.plain_paths import set_plain_paths
from fastqn._models.schedule import clean_schedule, set_schedule_paths


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Component):
    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with the values at these dotted paths replaced: `{"arrival_rate": 2.5}`."""
        if not isinstance(values, Mapping):
            raise InputError(f"values must map dotted paths to values; found {check.shown(values)}")
        for path in values:
            self._require_field(path)
        for path in (path for path, value in values.items() if value is None):
            if inside := next((other for other in values if other.startswith(f"{path}.")), None):
                raise InputError(f"{inside} cannot be set while {path} is removed; keep one")
        timed = {path: value for path, value in values.items() if path.startswith("schedule.")}
        table = self._table_with({path: values[path] for path in values if path not in timed})
        if timed:
            table["schedule"] = set_schedule_paths(table.get("schedule"), timed)
        return self._from(table, "")

    def _repr_html_(self) -> str:
        from fastqn._display import as_html
        from fastqn._models.showing import model_tables

        return as_html(list(model_tables(self)))

    def _keep_schedule(self) -> None:
        """Check the schedule. Call this once the rest of the model is built."""

        def require_target(parameter: Parameter, value: Any) -> None:
            # What may be 0 in a schedule must be positive in a model.
            positive = np.where(np.equal(value, 0), 1, value).tolist()
            if (key := (parameter.path, np.shape(value))) not in checked:
                if parameter.key == "orbit.rate" and self._retrial_policy is None:
                    raise InputError(f"{parameter.path} cannot change, as the model has no orbit")
                checked.add(key)
                self.with_values({parameter.path: positive, "schedule": None})

        checked: set[Any] = set()
        self._keep("schedule", clean_schedule(self, require_target))

    def _require_field(self, path: object) -> None:
        if (head := str(path).partition(".")[0]) not in self._field_names():
            advice = check.suggestion(head, self._field_names())
            raise InputError(f"{path}: the model has no field {check.shown(head)}; {advice}")

    def _parameter(self, path: str) -> Parameter:
        """What a dotted path means in this model."""
        self._require_field(path)
        return resolve(path, self._rows, self._class_names)

    def _table_with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The model's table with these paths set, unchecked so that several can change together."""
        parameters = {self._parameter(path): value for path, value in values.items()}
        return set_plain_paths(self._table(), parameters)

    @property
    def _class_names(self) -> tuple[str, ...]:
        return ()

    @property
    def _retrial_policy(self) -> str | None:
        return None

    @property
    def _is_empty(self) -> bool:
        """Whether nobody arrives."""
        return False

    @property
    def _gives_up(self) -> bool:
        """Whether it sets any field for giving up, abandoning or timing out."""
        return not GIVING_UP_FEATURES.isdisjoint(self._features)

    @property
    def _has_policy(self) -> bool:
        """Whether any of its nodes has a buffer-sharing policy."""
        return not SHARING_FEATURES.isdisjoint(self._features)

    @property
    def _has_target(self) -> bool:
        """Whether any of its nodes has a target wait, and so a service level."""
        return Feature.SERVICE_LEVEL in self._features

    def _components(self) -> Iterator[tuple[str, Component]]:
        """The model and its parts, each with the start of the dotted paths of its fields."""
        yield "", self

    @cached_property
    def _features(self) -> dict[Feature, str]:
        """The model's features, each with the dotted path of the first field that gives it."""
        found: dict[Feature, str] = {}
        for prefix, component in self._components():
            for feature, path in component._own_features(prefix):
                found.setdefault(feature, path)
        return found

    @cached_property
    def _simpler_values(self) -> dict[str, Any]:
        return {}

    def _simplified(self, varied: Iterable[Parameter] = ()) -> Self:
        """The model without the fields that can never act, whatever values the `varied` take.

        A schedule may make any field act.
        """
        if not (self._gives_up or self._has_policy) or Feature.SCHEDULE in self._features:
            return self
        if any(not (each.field.array or "").startswith(NEVER_ACTIVATING) for each in varied):
            return self
        return self.with_values(self._simpler_values) if self._simpler_values else self

    def _as_if_changed(self, parameters: Iterable[Parameter]) -> Self:
        """A stand-in that has every feature that some values of these parameters would give."""
        possible = {feature: each.path for each in parameters for feature in each.field.features}
        return self._copied(_features=possible | self._features, _simpler_values={})

    def _copied(self, **changes: Any) -> Self:
        """A shallow copy with these attributes replaced, unchecked."""
        vars(copied := object.__new__(type(self))).update(vars(self), **changes)
        return copied

    def _general_times(self) -> dict[str, Any]:
        """The distributions that are not exponential, by dotted path."""
        if TIME_FEATURES.isdisjoint(self._features):
            return {}
        return {
            path: getattr(component, path.removeprefix(prefix))
            for prefix, component in self._components()
            for feature, path in component._own_features(prefix)
            if feature in TIME_FEATURES
        }

    def _with_exponential_times(self) -> Self:
        """The model with the same mean times, all of them exponential."""
        # A path without its positions and names stands for that field of every node or class.
        paths = (path.split(".") for path in self._general_times())
        fields = {
            ".".join(dict.fromkeys([path[0], path[-1]])) if path[-1].isalpha() else path[0]
            for path in paths
        }
        return self.with_values(dict.fromkeys(fields)) if fields else self


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a fastqn model, such as fastqn.load returns; found {check.shown(model)}"
        )
    return model
