"""Customers who time out, back off and abandon: simulation, exact pools, and a staffing table."""

import math

import numpy as np
import pytest

import fastqn as fq
from bench.baselines.event_list import compiled, output

CUSTOMERS = 3e6
SMALL = {"nodes.api.servers": 3, "nodes.database.servers": 3, "nodes.buffer": 12, "timeout": 0.03}
CLIENTS = {
    "the example service": {},
    "in a retry storm": {"arrival_rate": 1200},
    "with small pools": SMALL | {"arrival_rate": 170},
}
RATES = 10 + 12 * np.sin(np.linspace(0, np.pi, 48))


@pytest.mark.parametrize("name", CLIENTS)
@pytest.mark.parametrize("label", ["fastqn", "C++ event list"])
def test_timeouts_and_backoff(timed, tmp_path, name, label):
    model = fq.example("grpc-service").with_values(CLIENTS[name])
    orbit, program = model.orbit, compiled("retrying_clients", tmp_path)
    words = [CUSTOMERS, model.arrival_rate, model.timeout, orbit.rate, orbit.backoff]
    words += [orbit.max_delay, math.sqrt(3) * orbit.retrial.cv, orbit.max_retrials]
    words += [word for n in model.nodes for word in (n.servers, n.buffer, *n.service_rates)]
    runs = {
        "fastqn": lambda: fq.simulate(model, customers=CUSTOMERS, seed=1).sojourn_time.mean,
        "C++ event list": lambda: float(output(program, words)),
    }
    found = timed(f"Timeouts and backoff: {name}", label, runs[label], CUSTOMERS, "customers", 2, 1)
    assert found == pytest.approx(runs["fastqn"](), rel=0.03)


@pytest.mark.parametrize("engine", ["fastqn", "attempts"])
def test_abandonment_in_lanes(timed, monkeypatch, engine):
    if engine == "attempts":
        monkeypatch.setattr("fastqn._engines.simulation.impatient.Places.fit", lambda _: False)
    model, group = fq.example("redials"), "Simulating the call centre with redials"
    found = timed(
        group, engine, lambda: fq.simulate(model, customers=1e7, seed=1), 1e7, "customers", 2
    )
    assert found.sojourn_time.mean == pytest.approx(fq.solve(model, "exact").sojourn_time, rel=0.01)


@pytest.mark.parametrize(("lines", "load"), [(2100, 2000), (2200, 2200), (4000, 2200)])
def test_two_thousand_agents(benchmark, figure, lines, load):
    node = fq.Node(buffer=lines, servers=2000, service_rates=[1.0], abandonment_rate=1)
    model = fq.Network(nodes=[node], arrival_rate=load, orbit=fq.Orbit(rate=0.3, persistence=0.6))
    found = benchmark.pedantic(lambda: fq.solve(model, "exact"), rounds=1)
    text = f"{benchmark.stats['min']:.3g} s"
    figure("exact, 2,000 agents with redials", f"{lines:,} lines, {load:,} erlangs", text)
    assert found.throughput == pytest.approx(fq.solve(model).throughput, rel=0.01)


def staffing(**values):
    model = fq.example("redials").with_values({"nodes.buffer": 500, **values})
    search = {"vary": "nodes.servers", "target": {"nodes.service_level": ">=0.8"}}
    return fq.sweep(model, {"arrival_rate": RATES}, task="optimize", **search)["nodes.servers"]


@pytest.mark.parametrize("redials", [False, True])
def test_a_days_staffing(seconds, figure, redials):
    values = {} if redials else {"orbit": None}
    text = f"{seconds(lambda: staffing(**values)):.3g} s"
    figure("48 intervals' staffing (target 1 s)", "redials" if redials else "abandonment", text)
    assert np.all(np.abs(staffing(**values) / (5 * RATES) - 1) < 0.1)


@pytest.mark.parametrize("label", ["fastqn", "pyworkforce"])
def test_staffing_by_erlang_c(timed, label):
    queuing, patient = pytest.importorskip("pyworkforce.queuing"), {"nodes.abandonment_rate": 0}

    def peer():
        cases = (
            queuing.ErlangC(transactions=30 * rate, aht=5, asa=0.3333, interval=30)
            for rate in RATES.tolist()
        )
        return [case.required_positions(service_level=0.8)["raw_positions"] for case in cases]

    run = peer if label != "fastqn" else lambda: staffing(orbit=None, **patient)
    assert list(timed("48 intervals' staffing with no abandonment", label, run)) == peer()
