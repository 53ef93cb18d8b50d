"""Exact answers for times that are not exponential, beside line-solver, and their sweeps."""

import numpy as np
import pytest

import fastqn as fq
from fastqn._models.phase_type import matrix_form

pytestmark = pytest.mark.filterwarnings("ignore")
CONTENDERS = pytest.mark.parametrize("contender", ["fastqn", "line-solver"])
H2 = fq.Distribution(dist="hyperexponential", cv=2)
E2, E4 = (fq.Distribution(dist="erlang", shape=shape) for shape in (2, 4))


def pool(interarrival, service, servers, load, places, orbit=None):
    node = fq.Node(buffer=places, servers=servers, service_rates=[1.0], service=service)
    return fq.Network(
        nodes=[node], arrival_rate=load * servers, interarrival=interarrival, orbit=orbit
    )


def arrival_matrices(model):
    """The rates of the phases' moves without an arrival, and with one."""
    initial, generator = matrix_form(model.interarrival)
    generator = generator * model.arrival_rate
    return generator, np.outer(-generator.sum(axis=1), initial)


def peer():
    return pytest.importorskip("line_solver.api.qsys")


def contest(timed, group, contender, ours, theirs, target=None, rounds=5):
    run = ours if contender == "fastqn" else theirs
    return timed(group, contender, run, rounds=rounds, target=target)


@CONTENDERS
def test_loss_with_regular_services(timed, contender):
    model = pool(None, "deterministic", 1, 0.8, 20)
    found = contest(
        timed,
        "Loss of M/D/1/20 at load 0.8",
        contender,
        lambda: fq.solve(model, "exact").loss_probability,
        lambda: peer().qsys_mapg1k([[-0.8]], [[0.8]], {"type": "det", "d": 1.0}, 20)[
            "lossProbability"
        ],
        target=5,
        rounds=50,
    )
    assert found == pytest.approx(4.82718e-5, rel=1e-5)


def pool_in_peer(model):
    """It takes the buffer to be endless."""
    node = model.nodes[0]
    return peer().qsys_mapphc(*arrival_matrices(model), *matrix_form(node.service), node.servers)


@CONTENDERS
def test_bursty_pool(timed, contender):
    model = pool(H2, H2, 10, 0.95, 2000)
    found = contest(
        timed,
        "Sojourn time of H2/H2/10 at load 0.95",
        contender,
        lambda: fq.solve(model, "exact").sojourn_time,
        lambda: pool_in_peer(model).meanSojournTime,
        target=5,
    )
    assert found == pytest.approx(7.7662, rel=1e-5)


@CONTENDERS
def test_erlang_services(figure, contender):
    model, group = pool(H2, E4, 2, 0.9, 1000), "Mean wait of H2/E4/2 at load 0.9"
    if contender != "fastqn":
        try:
            figure(group, contender, f"{pool_in_peer(model).meanWaitingTime:.6g}")
        except ValueError as error:
            figure(group, contender, f"fails: {error}")
        return
    found = fq.solve(model, "exact").nodes.waiting_time[0]
    simulated = fq.simulate(model, customers=10**7, seed=1, progress=False).nodes.waiting_time[0]
    figure(group, contender, f"{found:.6g}, and simulated {simulated}")
    assert abs(found - simulated.mean) < simulated.high - simulated.low


RETRYING = {
    "M/H2/5/5 with retrials at load 0.8": (None, 5, 0.8, 5),
    "E2/H2/100/100 with retrials at load 0.9": (E2, 100, 0.9, None),
}


@CONTENDERS
@pytest.mark.parametrize("name", RETRYING)
def test_retrials(timed, figure, name, contender):
    interarrival, servers, load, target = RETRYING[name]
    model = pool(interarrival, H2, servers, load, servers, fq.Orbit(rate=1.0, policy="classical"))

    def in_peer():
        return peer().qsys_bmapphnn_retrial(
            dict(zip(["D0", "D1"], arrival_matrices(model), strict=True)),
            dict(zip(["beta", "S"], matrix_form(H2), strict=True)),
            servers,
            {"alpha": 1.0, "gamma": 0.0, "p": 0.0, "R": servers - 1},
        )

    def ours():
        return fq.solve(model, "exact").orbit_size

    group, rounds = f"Mean orbit of {name}", 5 if target else 1
    try:
        found = contest(timed, group, contender, ours, lambda: in_peer().L_orbit, target, rounds)
    except (ValueError, RuntimeError, MemoryError) as error:
        if contender == "fastqn" or target:
            raise
        figure(group, contender, f"fails: {error}")
        return
    figure(group, f"{contender}'s value", f"{found:.8g}")
    if contender != "fastqn":
        assert found == pytest.approx(ours(), rel=1e-4)


def swept(model, axes):
    return fq.sweep(model, axes, method="exact", progress=False)


def test_sweep_with_persistence(seconds, figure):
    rates = {"arrival_rate": 4, "service_rate": 1, "retrial_rate": 1}
    model = fq.RetrialQueue(**rates, servers=5, policy="classical", persistence=0.8)
    axes = {"arrival_rate": np.linspace(1, 8, 100), "persistence": np.linspace(0.05, 0.95, 100)}
    taken = seconds(lambda: swept(model, axes), rounds=1)
    figure("Exact sweeps", "100 × 100 of M/M/5 with persistence", f"{taken:.3g} s (target 3 s)")


@pytest.mark.parametrize("policy", ["classical", "constant"])
@pytest.mark.parametrize("service", ["deterministic", {"dist": "lognormal", "cv": 2}])
def test_sweep_of_one_server(seconds, figure, policy, service):
    rates = {"arrival_rate": 0.5, "service_rate": 1, "retrial_rate": 5}
    model = fq.RetrialQueue(**rates, policy=policy, service=service)
    axes = {"arrival_rate": np.linspace(0.01, 1, 317), "service_rate": np.linspace(1, 2, 316)}
    each = seconds(lambda: swept(model, axes)) / (317 * 316)
    label = f"M/G/1, {model.service.dist}, {policy}"
    figure("Exact sweeps", label, f"{each * 1e6:.2g} µs a point (target 10)")
