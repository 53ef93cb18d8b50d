import json

import pytest

import fastqn as fq
from fastqn._model_files.loading import example_paths
from tests.reference import decomposition
from tests.reference.expected import expected

SOLVED = expected("symmetric.toml")


@pytest.fixture
def model(cases):
    return cases / "symmetric.toml"


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_set_changes_the_model_and_warnings_go_to_standard_error(cli, model, symmetric):
    settings = ["--set", "arrival_rate=4", "--set", "nodes.switch-1.service_rates=[1, 2.5]"]
    done = cli("solve", model, *settings, "--json")
    changed = symmetric.with_values({"arrival_rate": 4, "nodes.1.service_rates": [1, 2.5]})
    assert strict(done.out) == fq.solve(changed).to_dict()
    assert done.err.startswith("warning: outside")


def test_tables_keep_their_digits_in_a_narrow_window(cli, model, monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    done = cli("solve", model, "--algorithm", "substitution", "--history")
    for value in (SOLVED["sojourn_time"], SOLVED["nodes.blocking"][0]):
        assert f"{value:.6g}" in done.out
    assert "Offered rates by iteration" in done.out


def test_an_infinite_limit_is_null(cli, model):
    assert (
        strict(cli("stability", model, "--set", "orbit=none", "--json").out)["max_arrival_rate"]
        is None
    )


@pytest.mark.parametrize("verb", ["solve", "simulate", "compare"])
def test_overload_exits_3(cli, model, verb):
    done = cli(verb, model, "--set", "arrival_rate=4.8", "--json")
    assert (done.status, done.out) == (3, "")
    limit = expected("symmetric.toml", "stability")["max_arrival_rate"]
    assert f"4.8 is above this network's limit of {limit:.5g}" in done.err


def test_stability_exits_0_whatever_its_verdict(cli, model):
    done = cli("stability", model, "--set", "arrival_rate=4.8")
    assert (done.status, done.out.split(",")[0]) == (0, "Unstable")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "--set", "nodes.buffer=0"], "symmetric.toml with --set: nodes.0.buffer"),
        (["solve", "--set", "arrival_rate"], "write it as path=value"),
        (["solve", "--set", "orbit.rate=1", "--set", "orbit.rate=2"], "twice"),
        (["solve", "--out", "result.txt"], "must end in .json or .csv"),
        (["solve", "--out", "no/such/folder.csv"], "does not exist"),
        (["solve", "--customers", "5"], "no option of the method"),
        (["simulate", "--customers", "0.5"], "customers must be"),
        (["sweep"], "needs an axis"),
        (["sweep", "--vary", "arrival_rate=1:2"], "start:stop:num"),
        (["sweep", "--vary", "arrival_rate=1:2:0"], "num must be"),
        (["sweep", "--vary", "nodes.buffer=1:10:3"], "num counts the values"),
        (["compare", "--measures", "nodes.blokcing"], 'did you mean "blocking"'),
    ],
)
def test_bad_input_exits_2(cli, model, arguments, message):
    done = cli(arguments[0], model, *arguments[1:])
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_a_result_never_replaces_its_model(cli, tmp_path):
    path = tmp_path / "net.json"
    path.write_text(text := '{"arrival_rate": 1, "nodes": [{"buffer": 1, "service_rates": [1]}]}')
    assert cli("solve", path, "--out", path).status == 2
    assert path.read_text() == text


def test_sweep_marks_overloaded_points(cli, model, tmp_path):
    axes = ["--vary", "arrival_rate=3.6:4.6:2", "--vary", "nodes.service_rates=[1,1],[2,2]"]
    found = strict(cli("sweep", model, *axes, "--json", "--out", tmp_path / "grid.csv").out)
    assert found["status"] == [["ok", "ok"], ["overloaded", "ok"]]
    assert [row[0] for row in found["sojourn_time"]] == [
        pytest.approx(SOLVED["sojourn_time"]),
        None,
    ]
    assert len((tmp_path / "grid.csv").read_text().splitlines()) == 5


@pytest.mark.needs_jit
def test_compare_lines_the_engines_up(cli, model, symmetric):
    options = ["--customers", "1e5", "--seed", "1", "--measures", "sojourn_time"]
    found = strict(cli("compare", model, *options, "--json").out)
    assert found["decomposition"]["sojourn_time"] == pytest.approx(SOLVED["sojourn_time"])
    # 7.24 is the value on which independent simulators agree, good to 0.3%.
    assert found["simulation"]["sojourn_time"]["mean"] == pytest.approx(7.24, rel=0.06)
    rows = cli("compare", model, *options, "--vary", "arrival_rate=2,3").out.splitlines()[3:]
    for rate, row in zip((2, 3), rows, strict=True):
        truth = decomposition.solve(symmetric.with_values({"arrival_rate": rate}))["sojourn_time"]
        assert row.split()[:3] == [str(rate), "sojourn_time", f"{truth:.6g}"]


@pytest.mark.parametrize("name", example_paths())
def test_every_example_is_listed_and_runs(cli, tmp_path, name):
    assert name in cli("example").out
    (tmp_path / "model.toml").write_text(cli("example", name).out)
    if fq.example(name).schedule:
        assert strict(cli("trace", tmp_path / "model.toml", "--duration", 30, "--json").out)[
            "changes"
        ]
    else:
        assert strict(cli("stability", tmp_path / "model.toml", "--json").out)["stable"]


def test_a_result_never_replaces_the_models_routing(cli, tmp_path):
    routes, model = tmp_path / "routes.csv", tmp_path / "net.toml"
    routes.write_text("0.5\n")
    model.write_text(
        'arrival_rate = 1\nrouting = "routes.csv"\nnodes = [{buffer = 3, service_rates = [4]}]'
    )
    assert cli("solve", model, "--out", routes).status == 2
    assert routes.read_text() == "0.5\n"
