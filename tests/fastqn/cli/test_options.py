"""No option is silently ignored."""

import json

import numpy as np
import pytest

import fastqn as fq
from fastqn._model_files.loading import example_path

RING = example_path("ring")
STUDY = """
arrival_rate = 1
nodes = [{ buffer = 2, service_rates = [1] }]
sweep = { task = "simulate", customers = 5000, seed = 1, axes = { arrival_rate = [1, 2] } }
"""


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate --quantiles 0.5 --quantiles 0.9", "--quantiles is given twice"),
        ("solve --method exact --method refined", "--method is given twice"),
        ("solve --set orbit.rate=2 --set orbit=none", "while orbit is removed"),
        ("solve --set nodes.2.buffer=8 --set nodes.switch-2.buffer=3", "set the same value"),
        ("sweep --vary arrival_rate=1,2 --option out=x", '--option has no field "out"'),
        ("sweep --vary arrival_rate=1,2 --option model=3", '--option has no field "model"'),
        ("optimize --vary nodes.buffer --set nodes.1.buffer=2 --total 20", "overwritten"),
        ("optimize --vary arrival_rate --uniform --target sojourn_time=9", "uniform is for"),
    ],
)
def test_the_command_refuses_what_would_have_no_effect(cli, command, message):
    verb, *options = command.split()
    done = cli(verb, RING, *options)
    assert (done.status, done.out) == (2, "")
    assert message in done.err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: fq.simulate(model, tails="no"), "tails must be true or false"),
        (lambda model: fq.solve(model, history="no"), "history must be true or false"),
        (lambda model: fq.sweep(model, {"arrival_rate": [1]}, history=True), "history is not"),
        (lambda model: fq.sweep(model, {"arrival_rate": range(1, 10**10)}), "number of values"),
    ],
)
def test_so_do_the_functions(symmetric, call, message):
    with pytest.raises(fq.InputError, match=message):
        call(symmetric)


def test_stability_says_what_it_did_not_need():
    (note,) = fq.stability(fq.example("call-centre"), "simulation", seed=1).warnings
    assert note.startswith('not needed: the method "simulation", seed, since')
    queue = fq.example("weibull-queue")
    assert fq.stability(queue, precision=0.1).warnings[0].startswith("not needed: precision")
    assert not fq.stability(queue).warnings


def test_flags_replace_a_studys_task_and_its_stopping_rule(cli, tmp_path):
    (study := tmp_path / "study.toml").write_text(STUDY)
    timed = json.loads(cli("sweep", study, "--duration", 4000, "--json").out)
    assert timed["study"]["options"] == {"duration": 4000}
    np.testing.assert_allclose(fq.sweep(study, task="solve")["loss_probability"], [1 / 3, 4 / 7])


def test_a_sweep_does_not_blame_the_load_for_its_options(symmetric):
    found = fq.sweep(symmetric, {"arrival_rate": [3.0]}, max_iterations=1)
    assert found.warnings == ('1 of 1 points are "unconverged"; see their reason',)


def test_too_many_points_are_refused_before_any_is_made(symmetric, monkeypatch):
    monkeypatch.setattr(np, "linspace", lambda *_: pytest.fail("a range was written out"))
    axes = {path: {"start": 1, "stop": 2, "num": 10**8} for path in ("arrival_rate", "orbit.rate")}
    with pytest.raises(fq.InputError, match="the number of points"):
        fq.sweep(symmetric, axes)
