"""Every engine of the catalog, on random combinations of all features, against the truth.

`tests/reference/truths.py` says where the truth comes from and states the tolerances. A failure
prints the `Draw` that builds its model. `FASTQN_CONFORMANCE_ROUNDS=20` draws twenty times as many.
"""

import itertools
import math
import os
import zlib
from functools import cache

import numpy as np
import pytest

import fastqn as fq
from fastqn._engines import catalog
from fastqn._models.features import Feature
from tests.reference import truths
from tests.reference.engine_checks import CHECKS, is_costly
from tests.reference.feature_models import NEEDS, POLICIES, Draw, random_draw

pytestmark = pytest.mark.needs_jit

ROUNDS = int(os.environ.get("FASTQN_CONFORMANCE_ROUNDS", "1"))
# The most further models to draw in search of one with a feature that an engine has not yet met.
MOST_FURTHER_DRAWS = 300
# A costly check stops at this many models a round, once they cover the engine's features.
FEW_MODELS = 3


@pytest.fixture(autouse=True)
def _no_search_for_storms(request, monkeypatch):
    """That search follows a simulation, changes none of its measures, and can take far longer."""
    if "after simulating" not in request.node.name:
        monkeypatch.setattr("fastqn._dispatch.overload_checks.storm_warnings", lambda *_: ())


def random_for(scope, *purpose):
    """A generator that stays the same when other engines are added to the catalog."""
    names = [kind.__name__ for kind in scope.kinds] + sorted(each.name for each in scope.features)
    return np.random.default_rng(zlib.crc32(repr((names, purpose)).encode()))


@cache
def shared_draws():
    """Models from every scope in the catalog, since the narrow ones are seldom hit by chance."""
    scopes = dict.fromkeys(scope for engine in catalog.ENGINES for scope in engine.scopes)
    others = {*Feature} - {*POLICIES, Feature.SCHEDULE}
    with_everything = [Draw(fq.Network, frozenset({policy, *others}), 1) for policy in POLICIES]
    return with_everything + [
        random_draw(random_for(scope, turn), *scope)
        for scope in scopes
        # Wider scopes have more combinations.
        for turn in range(ROUNDS * (1 + len(scope.features) // 8))
    ]


def declared_features(engine):
    """Every scope allows a target wait, but a tandem and finite sources have no such field."""
    features = {feature for scope in engine.scopes for feature in scope.features}
    waits = any(issubclass(fq.RetrialQueue, scope.kinds) for scope in engine.scopes)
    return features if waits else features - {Feature.SERVICE_LEVEL}


def further_draws(engine, unmet):
    """Models that each have one of the features in `unmet`, which shrinks meanwhile."""
    for turn in range(MOST_FURTHER_DRAWS):
        scopes = [scope for scope in engine.scopes if scope.features & unmet]
        if not scopes:
            return
        scope = scopes[turn % len(scopes)]
        wanted = [feature for feature in Feature if feature in scope.features & unmet]
        yield random_draw(random_for(scope, "further", turn), *scope, {wanted[turn % len(wanted)]})


@pytest.mark.parametrize("engine", catalog.ENGINES, ids=lambda e: f"{e.task}: {e.name}")
def test_an_engine_agrees_with_the_truth_on_every_feature_that_it_declares(engine):
    unmet = declared_features(engine)
    check, compared = CHECKS[engine.task, engine.method], 0
    enough = FEW_MODELS * ROUNDS if is_costly(engine) else math.inf
    for draw in itertools.chain(shared_draws(), further_draws(engine, unmet)):
        features = draw.model._features.keys()
        if not engine.takes(draw.model) or (compared >= enough and not features & unmet):
            continue
        try:
            if check(engine, draw):
                unmet.difference_update(features)
                compared += 1
        except Exception as error:
            error.add_note(f"The model is {draw!r}.model")
            raise
    assert compared, "the engine was never run and compared"
    assert not unmet, "no model with these features was run and compared"


def test_every_feature_is_drawn():
    drawn = {feature for draw in shared_draws() for feature in draw.model._features}
    assert drawn == set(Feature)


@pytest.mark.parametrize("feature", Feature, ids=lambda feature: feature.name)
def test_an_engine_that_ignored_a_feature_would_be_caught(feature):
    """Among a few draws, the feature changes the truth by more than the tolerance."""
    features = {feature, Feature.WAITING_ROOM, *NEEDS.get(feature, ())}
    if feature is Feature.GENERAL_RETRIALS:
        # The shape of the delays shows only where blocking is common.
        features.remove(Feature.WAITING_ROOM)
    other = {
        Feature.CONSTANT_ORBIT if feature is Feature.CLASSICAL_ORBIT else Feature.CLASSICAL_ORBIT
    }
    features |= set() if feature in POLICIES else other

    def truth(draw):
        if feature is Feature.SCHEDULE:
            return truths.path_of(fq.trace(draw.model, 4, method="exact", points=5))
        return truths.by_core(draw)

    def is_noticed(seed):
        draw = Draw(fq.Network, frozenset(features), seed)
        plain = draw._replace(features=draw.features - {feature} | other)
        assert feature in draw.model._features.keys() - plain.model._features.keys()
        ours, theirs = truth(draw), truth(plain)
        if feature is Feature.SERVICE_LEVEL:
            return "nodes.service_level" in ours.keys() - theirs.keys()
        alike = {
            path
            for path in theirs
            if truths.mean(ours[path]).shape == truths.mean(theirs[path]).shape
        }
        return truths.disagreements(ours, {path: theirs[path] for path in alike})

    assert any(map(is_noticed, range(1, 12)))
