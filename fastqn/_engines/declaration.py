"""How an engine declares what it models, and the one check that refuses everything else."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastqn._errors import InputError
from fastqn._models.features import MEASURE_GROUP, POLICY_GROUP, Feature
from fastqn._models.model import Model


class Scope(NamedTuple):
    """Models of these kinds, with any combination of these features and no other."""

    kinds: tuple[type[Model], ...]
    features: frozenset[Feature]


def scope(kinds: tuple[type[Model], ...], *features: Feature) -> Scope:
    """Every scope has the features that only ask for a measure, so they never change the engine."""
    return Scope(kinds, frozenset([*features, *(f for f in Feature if f.group == MEASURE_GROUP)]))


class Condition(NamedTuple):
    """A further demand on a model's values. `text` completes "only where ...".

    `fault`, if there is one, says which field of a model is to blame when the demand is not met.
    A model that has none of the features that it is `about` always meets it.
    """

    text: str
    holds: Callable[[Any], bool]
    fault: Callable[[Any], str] | None = None
    about: frozenset[Feature] = frozenset(Feature)


@dataclass(frozen=True, eq=False)
class Engine:
    """A solver, simulator, criterion, closed form or sweep kernel.

    Attributes:
        name: What the manual calls it, and for a criterion what a result does.
        task: The public function that it serves.
        method: The `method` that selects it there, if that function has one.
        scopes: It takes a model that lies within any one of these.
        needs: For a narrow engine, all that it needs, which a refusal then says.
    """

    name: str
    task: str
    method: str | None
    scopes: tuple[Scope, ...]
    condition: Condition | None = None
    needs: str | None = None

    def knows_kind(self, model: Model) -> bool:
        return any(isinstance(model, kinds) for kinds, _ in self.scopes)

    def takes(self, model: Model) -> bool:
        present = model._features.keys()
        for kinds, features in self.scopes:
            if isinstance(model, kinds) and present <= features:
                return self.condition is None or self.condition.holds(model)
        return False

    def unmodelled(self, model: Model) -> Mapping[Feature, str] | None:
        """The model's features outside the nearest scope, with the paths of their fields.

        None if no scope is for this kind of model.
        """
        outside = (
            {feature: path for feature, path in model._features.items() if feature not in features}
            for kinds, features in self.scopes
            if isinstance(model, kinds)
        )
        return min(outside, key=len, default=None)


def first_that_takes(engines: Iterable[Engine], model: Model) -> Engine | None:
    return next((engine for engine in engines if engine.takes(model)), None)


def refusal(candidates: Sequence[Engine], model: Model, advice: str) -> InputError:
    """The error for a model that none of these engines takes.

    It names the first field that keeps the model from the engine that comes nearest to taking it.
    """
    for engine in candidates:
        if engine.condition and engine.condition.fault and engine.unmodelled(model) == {}:
            return InputError(f"{engine.condition.fault(model)}; {advice}")
    misses = [(engine, outside) for engine in candidates if (outside := engine.unmodelled(model))]
    if not misses:
        engine = candidates[-1]
        subject = engine.task if engine.method is None else f'the method "{engine.method}"'
        needs = f"needs {engine.needs}" if engine.needs else f"takes no {type(model).__name__}"
        return InputError(f"{subject} {needs}; {advice}")

    def distance(miss: tuple[Engine, Mapping[Feature, str]]) -> tuple[bool, int, bool]:
        """An engine for another way of treating blocked customers is the least relevant."""
        other_policy = any(feature.group == POLICY_GROUP for feature in miss[1])
        return other_policy, len(miss[1]), miss[0].condition is not None

    engine, outside = min(misses, key=distance)
    feature = Feature.SCHEDULE if Feature.SCHEDULE in outside else next(iter(outside))
    path = outside[feature]
    objection = feature.objection
    if engine.needs and engine.method and feature is not Feature.SCHEDULE:
        objection = f'but the method "{engine.method}" needs {engine.needs}'
    return InputError(f"{path} {feature.finding}, {objection}; {advice}")
