"""Every engine against every feature: it refuses the model, or it matches a slow reference.

After changing the catalog, `make engine-table` writes the manual's table of engines again.
"""

import dataclasses
import itertools
import math
import re
from pathlib import Path

import numpy as np
import pytest

import fastqn as fq
from fastqn._design.tandem_stages import lemma_blocking
from fastqn._dispatch.overload_checks import storm_warnings
from fastqn._engines import catalog
from fastqn._engines.declaration import Engine
from fastqn._models.features import (
    FAILURE_GROUP,
    POLICY_GROUP,
    SHARING_GROUP,
    STRUCTURE_GROUP,
    TIMES_GROUP,
    Feature,
)
from fastqn._models.network import NetworkCase
from tests.reference import decomposition, failing_models
from tests.reference.feature_models import SAMPLES, true_margin, true_measures
from tests.reference.networks import written_out
from tests.reference.statistics import assert_near

PAGE = Path(__file__).parents[3] / "docs" / "engines.md"


def papers_method(name, scale=1.0):
    """The decomposition, slowly. It reads only mean times, which the papers allow in a tandem."""
    model, plain = SAMPLES[name]
    general = [path for path in model._general_times() if path != "service"]
    if isinstance(model, fq.Tandem):
        assert not general or model.orbit.policy == "classical"
    elif model._general_times():
        # Erlang's formula holds for any service time.
        assert model._features.keys() <= {
            Feature.LOSSES,
            Feature.SEVERAL_SERVERS,
            Feature.SEVERAL_CLASSES,
            Feature.GENERAL_SERVICE,
        }
    return decomposition.solve(plain.with_values({"arrival_rate": scale * plain.arrival_rate}))


def solves_truly(engine, name, model):
    found = fq.solve(model, engine.method)
    for path, truth in true_measures(name).items():
        assert found[path] == pytest.approx(truth, rel=1e-3 if engine.method == "refined" else 1e-5)


def solves_to_its_precision(engine, name, model):
    found = fq.solve(model, "auto", precision=0.02)
    assert found.error <= 0.02
    assert found.sojourn_time == pytest.approx(
        true_measures(name)["sojourn_time"], rel=2 * found.error + 1e-5
    )


def has_a_product_form(engine, name, model):
    catalog.require(model, engine)
    found = fq.solve(model, "auto")
    assert found.route == "closed form"
    for path, truth in true_measures(name).items():
        assert found[path] == pytest.approx(truth, rel=1e-5)


def decomposes(engine, name, model):
    found = fq.solve(model, engine.method)
    assert found.sojourn_time == pytest.approx(papers_method(name)["sojourn_time"], rel=1e-8)


def follows_mean_values(engine, name, model):
    fq.solve(model, engine.method, blocking=0.01)
    truth = papers_method(name)
    found = fq.solve(model, engine.method, blocking=truth["nodes.blocking"])
    assert found.sojourn_time == pytest.approx(truth["sojourn_time"], rel=1e-8)


def differentiates(engine, name, model):
    found = fq.sensitivities(model)
    low, high = (papers_method(name, scale)["sojourn_time"] for scale in (1 - 1e-5, 1 + 1e-5))
    slope = (high - low) / (2e-5 * SAMPLES[name].plain.arrival_rate)
    assert found.arrival_rate == pytest.approx(slope, rel=1e-5)


def sweeps(engine, name, model):
    if isinstance(model, fq.FiniteSource):
        fq.sweep(model, {"servers": [1]}, method="decomposition")
    found = fq.sweep(model, {"arrival_rate": [SAMPLES[name].plain.arrival_rate]})
    assert found["sojourn_time"] == pytest.approx([papers_method(name)["sojourn_time"]], rel=1e-8)


def sweeps_truly(engine, name, model):
    catalog.require(model, engine)
    path = "request_rates.0" if isinstance(model, fq.FiniteSource) else "arrival_rate"
    own = model.request_rates[0] if path != "arrival_rate" else SAMPLES[name].plain.arrival_rate
    found = fq.sweep(model, {path: [own]}, method="exact")
    for measure, truth in true_measures(name).items():
        assert found[measure][0] == pytest.approx(truth, rel=1e-5)


def sweeps_the_limit(engine, name, model):
    catalog.require(model, engine)
    method = "decomposition" if engine is catalog.LIMIT_SWEEP else "exact"
    found = fq.sweep(model, {"arrival_rate": [0.1]}, task="stability", method=method)
    assert found["max_arrival_rate"] == pytest.approx(
        [fq.stability(model, method).max_arrival_rate]
    )


def simulates(engine, name, model):
    found = fq.simulate(model, customers=400_000, seed=2)
    assert found.engine == engine.name
    for path, truth in true_measures(name).items():
        assert_near(found[path], truth, 0.04, path)


def splits(engine, name, model):
    catalog.require(model, engine)
    truths = true_measures(name)
    if engine is catalog.SPLITTING_OF_LOSSES and "loss_probability" in truths:
        found = fq.simulate(
            model, rare="loss_probability", customers=2000, seed=2
        ).loss_probability.mean
    else:
        # So short a plain run leaves the blocking to splitting.
        found = fq.simulate(model, rare="nodes.blocking", customers=200, seed=2).nodes.blocking.mean
        found = found @ fq.simulate(model, customers=50_000, seed=2).nodes.offered_rate.mean
        found /= SAMPLES[name].plain.arrival_rate
    assert found == pytest.approx([*truths.values()][1], rel=0.15)


def traces(engine, name, model):
    if engine is catalog.LANE_TRACE:
        path = fq.trace(model, 1e4, points=1000, paths=64, measures=["backlog"], seed=1)
    elif engine is catalog.EXACT_TRACE:
        path = fq.trace(model, 1, method="exact", points=2, occupancy="steady")
    else:
        path = fq.trace(model, 6e5, points=50_000, seed=1)
    assert path.engine == engine.name
    rate = path.totals["arrival_rate"].mean if path.totals else SAMPLES[name].plain.arrival_rate
    time = (path.in_nodes.mean + path.orbit_size.mean).mean() / rate
    # About five standard errors of the mean of that many samples.
    tolerance = 1e-5 if path.error else 0.05
    assert time == pytest.approx(true_measures(name)["sojourn_time"], rel=tolerance)


def finds_the_limit(engine, name, model):
    options = {"precision": 0.02, "seed": 1} if engine.method == "simulation" else {}
    found = fq.stability(model, engine.method, **options)
    plain, limit = SAMPLES[name].plain, found.max_arrival_rate
    if plain is None or plain.orbit is None:
        assert (found.stable, limit) == (True, math.inf)
        return
    assert found.criterion == engine.name
    if engine.method == "simulation":
        ends = found.intervals["max_arrival_rate"]
        assert true_margin(name, ends.low) > 0 > true_margin(name, ends.high)
    elif engine.method == "nbu":
        assert -1e-9 < true_margin(name, limit) < 0.1
    elif engine.method == "exact":
        assert true_margin(name, limit) == pytest.approx(0, abs=1e-5)
    else:
        papers_method(name)
        assert decomposed_output(plain, limit) == pytest.approx(limit, rel=1e-6)


def decomposed_output(plain, arrival_rate):
    """The decomposition's throughput under an endless orbit."""
    net = written_out(plain)
    retrials = net.orbit.rate if net.orbit.policy == "constant" else 1e9
    carried = np.zeros(len(net.nodes))
    for _ in range(100):
        offered = arrival_rate * net.entry + retrials * net.retrial_entry + carried @ net.routing
        full = [
            decomposition.occupancy(*pair)[:-1].sum()
            for pair in zip(net.nodes, offered, strict=True)
        ]
        carried = offered * full
    return carried @ (1 - net.routing.sum(axis=1))


def renews(engine, name, model):
    catalog.require(model, engine)
    # The mean of the lesser of a gap and an exponential delay, from the gap's Laplace transform.
    phases, delay = model.interarrival.shape if model.interarrival else 1, 1 / model.retrial_rate
    truth = delay * (1 - (1 + 1 / (delay * phases * model.arrival_rate)) ** -phases)
    assert fq.stability(model).renewed_idle_time == pytest.approx(truth)


def refuses_an_overload(engine, name, model):
    catalog.require(model, engine)
    with pytest.raises(fq.OverloadError) as raised:
        fq.simulate(model.with_values({"arrival_rate": 50}))
    assert true_margin(name, raised.value.max_arrival_rate) == pytest.approx(0, abs=1e-5)


def sees_no_storm(engine, name, model):
    catalog.require(model, engine)
    assert true_margin(name, SAMPLES[name].plain.arrival_rate) > 0
    assert storm_warnings(model, 1) == ()


def follows_the_lemma(engine, name, model):
    catalog.require(model, engine)
    found = lemma_blocking(model.arrival_rate / model.service_rates)
    assert found == pytest.approx(papers_method(name)["nodes.blocking"])


def orders_by_index(engine, name, model):
    catalog.require(model, engine)
    blocking = np.array([0.1, 0.4])

    def time_in_service(order):
        # The time in orbit is the same in any order.
        passes = np.cumprod(1 - blocking[list(order)][::-1])[::-1]
        return (np.append(passes[1:], 1) * model.service_rates[list(order)]) ** -1 @ [1, 1]

    best = min(itertools.permutations(range(2)), key=time_in_service)
    assert fq.best_order(model, blocking=blocking) == best


CHECKS = {
    ("solve", "decomposition"): decomposes,
    ("solve", "mean-value"): follows_mean_values,
    ("solve", "refined"): solves_truly,
    ("solve", "exact"): solves_truly,
    ("solve", "auto"): solves_to_its_precision,
    ("closed forms of auto", None): has_a_product_form,
    ("sensitivities", None): differentiates,
    ("simulate", None): simulates,
    ("simulation of a rare blocking", None): splits,
    ("simulation of a rare loss", None): splits,
    **{("trace", method): traces for method in ("simulation", "exact")},
    **{("stability", method): finds_the_limit for method in ("decomposition", "exact", "nbu")},
    ("stability", "simulation"): finds_the_limit,
    ("stability", None): renews,
    ("sweep", "decomposition"): sweeps,
    ("sweep", "exact"): sweeps_truly,
    ("sweep of stability", None): sweeps_the_limit,
    ("check before simulating", None): refuses_an_overload,
    ("check after simulating", None): sees_no_storm,
    ("best_order, allocate_capacity", "decomposition"): follows_the_lemma,
    ("best_order, allocate_capacity", "mean-value"): orders_by_index,
}


OF_FAILURES = set(failing_models.VALUES)
# A schedule has no steady state to compare. The tests in the folder `traces` check its engines.
# Those in `failures/test_sharing.py` check the policies.
UNSAMPLED = OF_FAILURES | {Feature.SCHEDULE} | {f for f in Feature if f.group == SHARING_GROUP}
# The tests in the folder `failures` check the engines that take only models with these features.
GENERAL = [e for e in catalog.ENGINES if any(e.takes(model) for model, _ in SAMPLES.values())]


@pytest.mark.parametrize("task", ["solve", "stability"])
def test_a_method_refuses_each_feature_of_failures_that_it_does_not_declare(task):
    refused = 0
    for feature in OF_FAILURES - {Feature.SERVICE_LEVEL} - {Feature.PERSISTENCE}:
        model = failing_models.MODELS[feature.name]
        for method in catalog.methods_of(task, model):
            if not any(engine.takes(model) for engine in catalog.engines_of(task, method)):
                with pytest.raises(fq.InputError, match=r"orbit\.|nodes\.|timeout|cancel"):
                    getattr(fq, task)(model, method)
                refused += 1
    assert refused >= 5


def test_every_engine_is_checked_here_or_with_failures():
    for engine in set(catalog.ENGINES) - set(GENERAL):
        models = (
            *failing_models.MODELS.values(),
            failing_models.PAIR.with_values({"nodes.reserved": 1}),
        )
        assert any(engine.takes(model) for model in models), engine.name


@pytest.mark.parametrize("engine", GENERAL, ids=lambda e: f"{e.task}: {e.name}")
def test_an_engine_refuses_each_feature_or_matches_the_reference(engine, monkeypatch):
    rivals, takes = set(catalog.engines_of(engine.task, engine.method)) - {engine}, Engine.takes
    monkeypatch.setattr(Engine, "takes", lambda self, m: self not in rivals and takes(self, m))
    # A simulator is to run wherever it can, not only where it is the fastest.
    monkeypatch.setattr("fastqn._engines.simulation.choice._STEPS_PER_EVENT", math.inf)
    monkeypatch.setattr("fastqn._engines.simulation.choice._lanes_pay", lambda *_: True)
    monkeypatch.setattr("fastqn._engines.simulation.choice._phases_pay", lambda *_: True)
    answered = set()
    for name, (model, _) in SAMPLES.items():
        try:
            CHECKS[engine.task, engine.method](engine, name, model)
            answered |= model._features.keys()
        except fq.InputError:
            if engine.takes(model):
                raise
        except AssertionError as error:
            raise AssertionError(name) from error
    assert (
        answered >= {feature for scope in engine.scopes for feature in scope.features} - UNSAMPLED
    )


@pytest.mark.parametrize("feature", [each for each in Feature if each not in UNSAMPLED])
def test_each_feature_has_a_sample_whose_answer_it_changes(feature):
    names = [name for name, sample in SAMPLES.items() if feature in sample.model._features]
    changes = []
    for name in (name for name in names if feature.name in name):
        kind, policy, added = name.split()
        other = "CONSTANT_ORBIT" if policy == "CLASSICAL_ORBIT" else "CLASSICAL_ORBIT"
        without = f"{kind} {policy} None" if added == feature.name else f"{kind} {other} {added}"
        own, plain = true_measures(name), true_measures(without)
        changes += [abs(own[path] / plain[path] - 1) for path in own.keys() & plain.keys()]
    assert max(changes) > 0.05


@pytest.mark.parametrize("task", ["solve", "stability"])
def test_the_method_that_a_refusal_names_takes_the_model(task):
    named = 0
    for model, _ in SAMPLES.values():
        for method in catalog.methods_of(task, model):
            try:
                catalog.select(model, task, method)
            except fq.InputError as error:
                advice = str(error).rpartition(";")[2]
                assert "use simulate" in advice
                for other in re.findall(r'the method "(.*?)"', advice):
                    named += catalog.select(model, task, other).method == other
    assert named > 10


def test_a_special_case_of_a_network_has_its_networks_features():
    @dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
    class Clockwork(NetworkCase):
        arrival_rate: float

        def __post_init__(self):
            node = fq.Node(buffer=2, service_rates=[1.0], service="deterministic")
            self._keep("_network", fq.Network(nodes=[node], arrival_rate=self.arrival_rate))

    model = Clockwork(arrival_rate=0.5)
    for method in ("decomposition", "exact"):
        with pytest.raises(fq.InputError, match=r"service is not exponential.*use simulate"):
            fq.solve(model, method)
    # M/D/1/2 loses 1 − 1 / (ρ + exp(−ρ)) of its arrivals.
    assert_near(fq.simulate(model, seed=1).loss_probability, 1 - 1 / (0.5 + math.exp(-0.5)), 0.02)


def engine_table():
    groups = POLICY_GROUP, STRUCTURE_GROUP, TIMES_GROUP, FAILURE_GROUP, SHARING_GROUP
    rows = [["Engine", "`method`", "Models", *groups], ["---"] * 8]
    tables = {}
    for engine in catalog.ENGINES:
        name = engine.name[0].upper() + engine.name[1:]
        if engine.task in ("simulate", "trace"):
            name = f"`{engine.name}`"
        if engine.condition:
            name += f", where {engine.condition.text}"
        for at, (kinds, features) in enumerate(engine.scopes):
            cells = []
            for group in groups:
                members = [feature for feature in Feature if feature.group == group]
                taken = [feature.label for feature in members if feature in features]
                left = [feature.label for feature in members if feature not in features]
                short = f"all but {left[0]}" if len(left) == 1 and len(taken) > 2 else None
                cells.append("all" if not left else short or ", ".join(taken) or "none")
            models = "networks" if fq.Network in kinds else f"`{kinds[0].__name__}`"
            method = f"`{engine.method}`" if engine.method and not at else ""
            tables.setdefault(engine.task, [*rows]).append(
                ["or" if at else name, method, models, *cells]
            )
    return "\n".join(
        f"## {task[0].upper()}{task[1:]}\n\n" * (task.count(" ") > 1)
        + f"## `{task.replace(', ', '`, `')}`\n\n" * (task.count(" ") <= 1)
        + "".join(f"| {' | '.join(row)} |\n" for row in table)
        for task, table in tables.items()
    )


def page_with_table():
    return PAGE.read_text(encoding="utf-8").partition("\n## ")[0] + "\n" + engine_table()


def test_the_manuals_table_is_the_catalogs():
    assert PAGE.read_text(encoding="utf-8") == page_with_table()


if __name__ == "__main__":
    PAGE.write_text(page_with_table(), encoding="utf-8")
