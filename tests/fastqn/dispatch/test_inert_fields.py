"""A field set to a value that can never act changes no answer or verdict, in any function."""

import numpy as np
import pytest

import fastqn as fq

pytestmark = pytest.mark.needs_jit

# By name: what the model must have for it, and the values that then cannot act.
INERT = {
    "a list of ones": ({}, {"orbit.persistence": [1, 1]}),
    "a repeated chance": ({"orbit.persistence": 0.7}, {"orbit.persistence": [0.7, 0.7]}),
    "a limit never reached": ({"orbit.persistence": [0.8, 0]}, {"orbit.max_retrials": 5}),
    "chances never used": ({"orbit.max_retrials": 1}, {"orbit.persistence": [1, 0.2]}),
    "a second delay": ({"orbit.max_retrials": 1}, {"orbit.backoff": 3}),
    "a cap above the delay": ({}, {"orbit.max_delay": 1e3}),
    "a budget never drawn on": (
        {"orbit.persistence": 0},
        {"orbit.budget": {"tokens": 1, "refill": 0}},
    ),
    "delays never waited": ({"orbit.persistence": 0}, {"orbit.retrial": "uniform"}),
    "an entry never used": ({"orbit.persistence": 0}, {"orbit.entry": [0, 1]}),
    "no retrial allowed": (
        {"orbit.persistence": 0},
        {"orbit.persistence": 1, "orbit.max_retrials": 0},
    ),
    "cancelling with no timeout": ({}, {"cancel": True}),
    "patience with no room to wait": ({"nodes.buffer": 1}, {"nodes.abandonment_rate": 2}),
    "limits at the buffer": ({}, {"nodes.queue_limits": 3}),
    "a threshold above the buffer": ({}, {"nodes.alpha": 3}),
    "places kept for the only queue": ({}, {"nodes.1.reserved": 1}),
    "a target wait": ({}, {"nodes.target_wait": 1}),
}
LOAD = {"arrival_rate": [0.2, 0.4]}
QUIET = {"progress": False}


def network(seed):
    random = np.random.default_rng(seed)
    rates = random.uniform(1, 2, 3)
    nodes = [fq.Node(buffer=3, service_rates=rates[:2]), fq.Node(buffer=2, service_rates=rates[2:])]
    routing = random.uniform(0, 0.3, (2, 2))
    orbit = {"rate": random.uniform(0.2, 2)}
    return fq.Network(nodes=nodes, arrival_rate=0.4, routing=routing, orbit=orbit)


def answers(model):
    """Each function's number and the kinds of its warnings, or its refusal."""
    target = {"nodes.blocking": 0.05}
    calls = [
        *((fq.solve, (method,), {}, "sojourn_time") for method in (None, "exact", "refined")),
        (fq.solve, ("auto",), {"precision": 0.05, "customers": 2e4}, "sojourn_time"),
        (fq.simulate, (), {"customers": 2e4, "seed": 1}, "sojourn_time"),
        (fq.stability, (), {"seed": 1}, "max_arrival_rate"),
        (fq.stability, (), {"seed": 1}, "stable"),
        (fq.sensitivities, (), {}, "arrival_rate"),
        (fq.sweep, (LOAD,), {}, "sojourn_time"),
        (fq.sweep, (LOAD,), {"method": "exact"}, "sojourn_time"),
        (fq.sweep, (LOAD,), {"task": "stability"}, "max_arrival_rate"),
        (fq.optimize, ("arrival_rate",), {"target": target}, "values"),
        (fq.trace, (5,), {"method": "exact", "points": 2}, "in_nodes"),
    ]
    for function, arguments, options, name in calls:
        try:
            found = function(model, *arguments, **options, **QUIET)
        except fq.InputError:
            yield function.__name__, arguments, "refused"
            continue
        value = found[name] if function is fq.sweep else getattr(found, name)
        value = [*value.values()] if name == "values" else getattr(value, "mean", value)
        value = found[name] if callable(value) else value
        numbers = [f"{each:.4g}" for each in np.ravel(value).astype(float)]
        yield function.__name__, arguments, numbers, {warning.kind for warning in found.warnings}


@pytest.mark.parametrize(("seed", "name"), [*enumerate(INERT)])
def test_a_field_that_cannot_act_changes_nothing(seed, name):
    setting, inert = INERT[name]
    plain = network(seed).with_values(setting)
    assert list(answers(plain.with_values(inert))) == list(answers(plain))


def test_a_sweep_can_make_such_a_field_act():
    model = network(0).with_values({"nodes.queue_limits": 3})
    swept = fq.sweep(model, {"nodes.0.buffer": [3, 8]}, method="exact")["sojourn_time"][1]
    wider = model.with_values({"nodes.0.buffer": 8})
    assert swept == pytest.approx(fq.solve(wider, "exact").sojourn_time)
    assert swept != pytest.approx(
        fq.solve(wider.with_values({"nodes.queue_limits": None}), "exact").sojourn_time, rel=1e-5
    )
