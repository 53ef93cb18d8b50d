import itertools
import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

import fastqn as fq
from fastqn._design import search
from fastqn._model_files.loading import example_path
from tests.reference.builders import sources
from tests.reference.sources import Reference


def three_nodes(seed):
    rng = np.random.default_rng(seed)
    nodes = [fq.Node(buffer=4, service_rates=rng.uniform(0.8, 2, size)) for size in (1, 2, 1)]
    routing = 0.5 * rng.dirichlet(np.ones(4), 3)[:, :3]
    orbit = fq.Orbit(rate=0.3) if seed % 2 else None
    return fq.Network(
        nodes=nodes, arrival_rate=1.3, entry=rng.dirichlet([3] * 3), routing=routing, orbit=orbit
    )


def measure_at(model, sizes, measure):
    try:
        return fq.solve(
            model.with_values({f"nodes.{k}.buffer": size for k, size in enumerate(sizes)})
        )[measure]
    except fq.OverloadError:
        return math.inf


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(6))
def test_buffers_against_exhaustive_search(seed, monkeypatch):
    monkeypatch.setattr(search, "_EXHAUSTIVE", 0)
    model, measure = three_nodes(seed), "sojourn_time" if seed % 2 else "loss_probability"
    every = {
        s: measure_at(model, s, measure)
        for s in itertools.product(range(1, 13), repeat=3)
        if sum(s) <= 14
    }
    least = min(value for sizes, value in every.items() if sum(sizes) == 14)
    assert fq.optimize(model, "nodes.buffer", total=14).solution[measure] == pytest.approx(least)
    found = fq.optimize(model, "nodes.buffer", target={measure: 1.2 * least})
    assert sum(found.values.values()) == min(
        sum(s) for s, value in every.items() if value <= 1.2 * least
    )


@pytest.mark.needs_jit
@pytest.mark.parametrize(("seed", "method"), [(0, None), (1, None), (3, "exact")])
def test_capacity_against_a_grid(seed, method):
    model = three_nodes(seed).with_values(
        {"nodes.1.service_rates": [1.0], "nodes.1.servers": 2, "nodes.buffer": 2}
    )
    measure = "sojourn_time" if seed % 2 else "loss_probability"
    found = fq.optimize(model, "nodes.service_rates", total=6, method=method)
    assert found.model._flat.nodes.service_rate @ [1, 2, 1] == pytest.approx(6)
    first, second = (
        grid.ravel() for grid in np.meshgrid(*[np.linspace(0.6, 2.9, 9 if method else 60)] * 2)
    )
    axes = {
        f"nodes.{k}.service_rates": rates
        for k, rates in enumerate([first, (6 - first - second) / 2, second])
    }
    least = np.nanmin(fq.sweep(model, axes, design="zip", method=method)[measure])
    assert 0.9 * least < found.solution[measure] <= least


def test_a_tandems_capacity_is_the_papers_allocation():
    model = fq.example("tandem-three").with_values({"service": "deterministic"})
    found = fq.optimize(model, "service_rates", total=15).model.service_rates
    assert found == pytest.approx(fq.allocate_capacity(model).service_rates, rel=1e-5)


@pytest.mark.needs_jit
@pytest.mark.parametrize("method", ["decomposition", "refined"])
def test_the_largest_load_just_meets_the_tighter_bound(symmetric, method):
    target = {"sojourn_time": 12, "nodes.blocking": 0.05}
    found = fq.optimize(symmetric, "arrival_rate", target=target, method=method).solution
    assert 0.0499 < found.nodes.blocking.max() <= 0.05
    assert found.sojourn_time < 12


@pytest.mark.parametrize(
    ("name", "vary", "target", "step"),
    [
        ("symmetric", "nodes.buffer", {"nodes.blocking": 1e-9}, -1),
        ("call-centre", "nodes.menu.servers", {"loss_probability": 0.05}, -1),
        ("terminals", "counts", {"sojourn_time": 60}, 1),
        ("tandem", "service_rates", {"sojourn_time": 0.3}, -1e-6),
    ],
)
def test_one_step_further_misses_the_target(name, vary, target, step):
    found = fq.optimize(fq.example(name), vary, target=target, uniform=vary == "nodes.buffer")
    ((measure, bound),), further = (
        target.items(),
        found.model.with_values({vary: found.values[vary] + step}),
    )
    assert np.max(found.solution[measure]) <= bound < np.max(fq.solve(further)[measure])


# A customer has two services of mean 1: in an empty network, or at M/M/1 queues loaded to 0.72.
@pytest.mark.needs_jit
@pytest.mark.parametrize(("vary", "best"), [("arrival_rate", 2.0), ("nodes.buffer", 2 / 0.28)])
def test_an_impossible_target_gives_the_best_value(symmetric, vary, best):
    with pytest.raises(fq.TargetError, match="best reached") as raised:
        fq.optimize(symmetric.with_values({"orbit.rate": 0.01}), vary, target={"sojourn_time": 1.5})
    assert raised.value.best["sojourn_time"] == pytest.approx(best, rel=1e-3)


@pytest.mark.needs_jit
def test_the_command_confirms_and_saves(cli, tmp_path):
    flags = "--vary", "arrival_rate", "--target", "sojourn_time=14", "--confirm", "--seed", 1
    done = cli(
        "optimize", example_path("symmetric"), *flags, "--save", tmp_path / "best.toml", "--json"
    )
    found = json.loads(done.out)
    assert found["simulation"]["sojourn_time"]["low"] > 14 >= found["solution"]["sojourn_time"]
    assert "misses its target" in done.err
    assert fq.load(tmp_path / "best.toml").arrival_rate == found["values"]["arrival_rate"]
    assert "simulation" in cli("optimize", example_path("symmetric"), *flags).out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give one"),
        ({"total": 3}, "total must be a whole number from 5"),
        ({"target": {"throughput": 1}}, "not one measure to keep low"),
        ({"target": {"sojurn_time": 1}}, "did you mean"),
        ({"total": 30, "method": "decomposition", "seed": 1}, "no effect without confirm"),
    ],
)
def test_bad_questions(symmetric, options, message):
    with pytest.raises(fq.InputError, match=message):
        fq.optimize(symmetric, "nodes.buffer", **options)


def test_a_plateau_does_not_end_the_search():
    def utilization(servers):
        """Of an M/M/c/100 queue. It stays near 1 up to 20 servers."""
        busy = np.minimum(np.arange(101), servers)
        weights = np.cumprod([1, *(20 / busy[1:])])
        return weights @ busy / (servers * weights.sum())

    fewest = next(servers for servers in range(1, 101) if utilization(servers) <= 0.79)
    pool = fq.Network(nodes=[fq.Node(buffer=100, service_rates=[1.0])], arrival_rate=20.0)
    found = fq.optimize(pool, "nodes.servers", target={"queues.utilization": 0.79})
    assert found.values == {"nodes.servers": fewest}


def test_a_hump_does_not_end_the_search():
    def excess(rate):
        return Reference(sources(rate, 1, 0.1, 10)).measures["sojourn_time"] - 12

    # The search starts beyond the maximum of the response time, where the target is met again.
    found = fq.optimize(sources(1e3, 1, 0.1, 10), "request_rates", target={"sojourn_time": 12})
    assert found.values["request_rates"] == pytest.approx(brentq(excess, 0.01, 1), rel=1e-5)


@pytest.mark.needs_jit
@pytest.mark.parametrize("method", ["exact", "auto"])
def test_a_target_that_holds_at_every_slow_rate_has_no_best_one(method):
    node, orbit = fq.Node(buffer=3, service_rates=[1.0]), {"rate": 1, "persistence": 0.8}
    model = fq.Network(nodes=[node], arrival_rate=0.6, orbit=orbit)
    with pytest.raises(fq.InputError, match=r"target holds at any orbit\.rate"):
        fq.optimize(model, "orbit.rate", target={"nodes.blocking": 0.2}, method=method)
