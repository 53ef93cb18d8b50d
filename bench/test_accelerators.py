"""Each accelerator against the customer core. One stays while it is twice as fast somewhere."""

import pytest

import fastqn as fq
from bench.previous_jobs import WEIBULL, agents, example, sparse
from fastqn._engines.simulation.attempts import AttemptSimulator

# The model, the options of `simulate`, and the engine expected.
JOBS = {
    "symmetric": (example("symmetric"), {}, "lanes"),
    "symmetric with losses": (example("symmetric", {"orbit": None}), {}, "lanes"),
    "redials": (example("redials"), {}, "lanes"),
    "Erlang service": (
        example("symmetric", {"nodes.service": {"dist": "erlang", "shape": 2}}),
        {},
        "phases",
    ),
    "Weibull arrivals": (example("symmetric", WEIBULL), {}, "clocks"),
    "1,000 nodes": (sparse(1000), {}, "uniformised"),
    "2,000 agents with redials": (lambda: agents(2200, 2000), {}, "uniformised"),
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("label", ["fastqn", "the customer core"])
def test_an_accelerator(timed, monkeypatch, name, label):
    build, options, engine = JOBS[name]
    model = build()

    def run():
        return fq.simulate(model, customers=5e6, seed=1, progress=False, **options)

    chosen = run()
    if label != "fastqn":
        monkeypatch.setattr(
            "fastqn._dispatch.simulate.choose_simulator",
            lambda own, tails, _: AttemptSimulator(own, tails),
        )
    found = timed(f"The engine {engine} on {name}", label, run, rounds=2, target=2)
    assert chosen.engine == engine
    assert found.sojourn_time.mean == pytest.approx(chosen.sojourn_time.mean, rel=0.03)
