import json

import pytest

import fastqn as fq

LINES = fq.Network(nodes=[fq.Node(buffer=20, servers=20, service_rates=[1.0])], arrival_rate=28)
CENTRE = fq.example("redials")


@pytest.mark.parametrize("vary", ["nodes.servers", ["nodes.buffer", "nodes.servers"]])
def test_twenty_eight_erlangs_need_thirty_lines(vary):
    found = fq.optimize(LINES, vary, target={"nodes.blocking": 0.1})
    assert found.values == {"nodes.servers": 30, "nodes.buffer": 30}


def test_together_they_keep_the_room_to_wait(cli, tmp_path):
    fq.save(CENTRE, tmp_path / "centre.toml")
    flags = "--vary", "nodes.servers", "--vary", "nodes.buffer", "--method", "exact", "--json"
    done = cli(
        "optimize", tmp_path / "centre.toml", *flags, "--target", "nodes.service_level>=0.95"
    )
    values = json.loads(done.out)["values"]
    assert values["nodes.buffer"] == values["nodes.servers"] + 30
    levels = [
        fq.solve(CENTRE.with_values({path: n - less for path, n in values.items()}), "exact")
        for less in (0, 1)
    ]
    assert levels[0].nodes.service_level >= 0.95 > levels[1].nodes.service_level


@pytest.mark.parametrize(
    "target",
    [
        {"throughput": ">=18"},
        {"throughput>=": 18},
        {"throughput>": 18},
        ["throughput >= 18"],
        "throughput>=18",
    ],
)
def test_each_spelling_of_a_lower_bound(target):
    found = fq.optimize(CENTRE, "nodes.service_rates", target=target)
    assert found.solution.throughput == pytest.approx(18)
    assert ">= 18" in str(found)


def test_a_measure_to_keep_high_needs_a_lower_bound():
    with pytest.raises(fq.InputError, match="give it a lower bound"):
        fq.optimize(CENTRE, "nodes.servers", target={"nodes.service_level": 0.8})
    with pytest.raises(fq.TargetError):
        fq.optimize(CENTRE, "nodes.servers", target={"throughput": ">=20"})


def test_the_fields_of_a_client_can_be_chosen():
    least = fq.optimize(CENTRE, "orbit.persistence", target={"loss_probability": 0.015})
    assert least.solution.loss_probability == pytest.approx(0.015)
    node = fq.Node(buffer=50, servers=50, service_rates=[1.0])
    model, options = (
        fq.Network(nodes=[node], arrival_rate=1, timeout=1),
        {"method": "auto", "precision": 0.03},
    )
    found = fq.optimize(model, "timeout", target={"loss_probability": 0.1}, **options)
    # A tenth of exponential services last longer than log 10.
    assert found.values["timeout"] == pytest.approx(2.303, rel=0.04)


def test_a_days_staffing_table():
    search = {"vary": "nodes.servers,nodes.buffer", "target": ["nodes.service_level>=0.8"]}
    found = fq.sweep(CENTRE, {"arrival_rate": [3, 40]}, task="optimize", **search)
    for at, rate in enumerate(found["arrival_rate"]):
        design = fq.optimize(CENTRE.with_values({"arrival_rate": rate}), **search)
        assert found["nodes.servers"][at] == design.values["nodes.servers"]


@pytest.mark.parametrize("rate", [10, 14.5, 19, 22])
@pytest.mark.parametrize("level", [0.2, 0.8, 0.99])
def test_a_design_comes_with_its_own_model_and_solution(rate, level):
    model = CENTRE.with_values({"arrival_rate": rate})
    found = fq.optimize(model, "nodes.servers", target={"nodes.service_level": f">={level}"})
    assert found.model == model.with_values(found.values)
    fresh = fq.solve(found.model)
    assert found.solution.sojourn_time == fresh.sojourn_time
    assert found.solution.warnings == fresh.warnings
