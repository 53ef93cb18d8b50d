"""No option is silently ignored."""

import pytest

import fastqn as fq
from fastqn._model_files.loading import example_path

RING = example_path("ring")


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
