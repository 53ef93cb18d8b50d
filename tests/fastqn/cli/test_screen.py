"""What is printed fits the screen, and can be read."""

import re

import pytest

import fastqn as fq
from fastqn._model_files.loading import example_path
from fastqn._numbers import number_column

LONG = "the database of customers in the western region, and its standby 東京"


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    "command",
    [
        "solve crossing",
        "solve unlike-terminals",
        "solve redials --method exact",
        "simulate crossing --customers 1e4 --tails",
        "simulate grpc-service --customers 1e4",
        "simulate unlike-terminals --customers 1e4",
        "compare call-centre --customers 1e4",
        "compare symmetric --method decomposition,refined --vary arrival_rate=3,5 --customers 1e4",
        "stability fat-tree",
        "stability symmetric --vary arrival_rate=3:5:9 --vary nodes.buffer=2:9",
        "sensitivities fat-tree",
        "optimize hot-port --vary nodes.queue_limits",
        "trace outage --duration 30 --paths 4",
        "sweep symmetric --vary arrival_rate=1:5:30 --task simulate --customers 1e3",
    ],
)
def test_tables_fit_80_columns_and_show_no_negative_probability(cli, command):
    verb, name, *options = command.split()
    done = cli(verb, example_path(name), *options)
    assert done.status == 0
    assert max(map(len, done.out.splitlines())) <= 80
    assert not re.search(r"\(-", done.out)


def test_long_names_are_folded_and_not_cut(symmetric):
    nodes = [fq.Node(name=f"{k}: {LONG}", buffer=2 + k, service_rates=[1, 2]) for k in range(2)]
    text = str(fq.solve(fq.Network(nodes=nodes, arrival_rate=1)))
    assert max(len(line) + line.count("東京") * 2 for line in text.splitlines()) <= 80
    assert all(word in text for word in LONG.split())


def test_the_answer_comes_first_and_like_nodes_share_a_row(symmetric):
    lines = str(fq.solve(symmetric)).splitlines()
    assert lines[1].split()[0] == "sojourn_time"
    assert sum("switch-0 to switch-4" in line for line in lines) == 2
    assert str(fq.solve(fq.example("hot-port"))).splitlines()[1].split()[0] == "loss_probability"


def test_a_column_has_one_style():
    assert number_column([0.5, 0.00125]) == ["0.50000", "0.00125"]
    assert number_column([0.5, 1e-12]) == ["5.000e-01", "1.000e-12"]
    rare, usual = fq.Estimate(1e-3, 0.0, 4e-3), fq.Estimate(0.25, 0.24, 0.26)
    assert number_column([rare, usual]) == [
        "0.001 (0.000 to 0.004)",
        "0.250 (0.240 to 0.260)",
    ]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate --jobs 0", "--jobs cannot be 0"),
        ("solve --max-iterations 0", "--max-iterations must be"),
        ("simulate --precision-of throughput", "--precision-of has no effect without --precision"),
        ("sweep --vary orbit.rate=1,2 --task trace", "needs --duration"),
        ("sweep --vary orbit.rate=1,2 --task optimize --target sojourn_time=5", "needs --choose"),
        ("simulate --customers 10 --duration 5", "--customers and --duration both"),
    ],
)
def test_errors_name_flags_as_they_are_typed(cli, command, message):
    verb, *options = command.split()
    assert message in cli(verb, example_path("ring"), *options).err


@pytest.mark.needs_jit
def test_compare_marks_an_overloaded_point_and_goes_on(cli):
    options = "--vary", "arrival_rate=9,3", "--measures", "sojourn_time", "--customers", "1e4"
    done = cli("compare", example_path("symmetric"), *options)
    assert done.status == 0
    assert re.search(r"9 +overloaded\n 3 +sojourn_time", done.out)


def test_an_estimate_is_a_number_to_python():
    estimate = fq.Estimate(1.23456, 1.2, 1.26912)
    assert float(estimate) == 1.23456
    assert f"{estimate:.2f}" == "1.23"


@pytest.mark.parametrize("name", ["crossing", "tandem", "terminals", "weibull-queue", "outage"])
def test_a_model_shows_in_a_notebook(name):
    assert "<table>" in fq.example(name)._repr_html_()


def test_a_name_stays_text_in_a_notebook():
    model = fq.Network(nodes=[fq.Node(name="<b>x", buffer=1, service_rates=[1])], arrival_rate=1)
    assert "&lt;b&gt;x" in model._repr_html_()


def test_a_long_finite_source_solve_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("fastqn._progress._IN_LOG", (0.0, 0.0))
    rates = [0.1 + 0.01 * k for k in range(10)]
    model = fq.FiniteSource(request_rates=rates, service_rates=1, retrial_rates=1)
    fq.solve(model, progress=False)
    assert "solving" not in capsys.readouterr().err
    fq.solve(model)
    assert "fastqn: solving" in capsys.readouterr().err
