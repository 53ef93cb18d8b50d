"""A run of every engine that is brief enough for its kernels to run as plain Python.

Each returns what it found, the truth, and the relative tolerance between them. The simulations are
short, so their tolerances are wide: each engine's own tests measure its accuracy.
"""

from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.simulation.attempts import AttemptSimulator
from fastqn._engines.simulation.impatient import ImpatientLanes, ImpatientSimulator, Places
from fastqn._engines.simulation.lane_clocks import ClockSimulator
from fastqn._engines.simulation.lane_customers import CustomerLanes
from fastqn._engines.simulation.lane_phases import PhaseLayout, PhaseSimulator
from fastqn._engines.simulation.lanes import LaneSimulator
from fastqn._engines.simulation.saturation import Saturation
from fastqn._engines.simulation.uniformised import UniformisedSimulator
from fastqn.kernels.linear_algebra.flow_balance import DENSE_UP_TO
from tests.reference import chain, classes, decomposition, failing_models, limits
from tests.reference.builders import always_the_chain, sources, unlike
from tests.reference.coverage import classical_queue
from tests.reference.networks import random_network
from tests.reference.sources import Reference, one_server_utilization

CASES = Path(__file__).parents[1] / "cases"
# Each stands in for `choose_simulator`.
SIMULATORS = {
    "lanes": lambda model, _, controlled: LaneSimulator(model._flat, controlled),
    "customer lanes": lambda model, _, controlled: CustomerLanes(model._flat, controlled),
    "phases": lambda model, _, controlled: PhaseSimulator(PhaseLayout(model), controlled),
    "clocks": lambda model, *_: ClockSimulator(model),
    "counting": lambda model, *_: UniformisedSimulator(model._flat, tracks_customers=False),
    "following": lambda model, *_: UniformisedSimulator(model._flat, tracks_customers=True),
    "events": lambda model, tails, _: AttemptSimulator(model, tails),
}
ORBITS = {
    "lost": None,
    "classical": fq.Orbit(rate=2.0),
    "constant": fq.Orbit(rate=4.0, policy="constant"),
}
RETRYING = "classical", "constant"


def small(policy):
    values = {"arrival_rate": 0.6, "nodes.buffer": 2, "orbit": ORBITS[policy]}
    return fq.load(CASES / "small.toml").with_values(values)


def small_truth(model):
    return chain.solve(model, largest_orbit=25)["sojourn_time"]


def decomposed(policy, algorithm="newton", size=3):
    model = random_network(1, size=size, buffers=(2, 5), policy=policy, load=0.5)
    found = fq.solve(model, algorithm=algorithm)
    return found.sojourn_time, decomposition.solve(model)["sojourn_time"], 1e-8


def distribution():
    node = fq.Node(buffer=3, service_rates=[1.0])
    found = fq.solve(fq.Network(nodes=[node], arrival_rate=2.0))
    truth = 2 ** np.arange(4) / 15
    return [found.node_distribution(0), found.queue_distribution(0, 0)], [truth, truth], 1e-12


def normalization():
    return fq.log_normalization([2.0], 3), np.log(15), 1e-12


def sensitivity():
    model = small("classical")
    low, high = (
        decomposition.solve(model.with_values({"arrival_rate": 0.6 + step}))["sojourn_time"]
        for step in (-1e-5, 1e-5)
    )
    return fq.sensitivities(model).arrival_rate, (high - low) / 2e-5, 1e-6


def several_classes(policy):
    model = classes.random_classes(1, size=2, buffers=(2, 4), policy=policy, load=0.5, count=2)
    found = fq.solve(model, check_uniqueness=True)
    return found.classes.sojourn_time, classes.solve(model)["classes.sojourn_time"], 1e-8


def swept(model, reference):
    rates = model._total_rate * np.array([0.5, 1.0])
    truth = [reference.solve(model.with_values({"arrival_rate": r}))["sojourn_time"] for r in rates]
    return fq.sweep(model, {"arrival_rate": rates})["sojourn_time"], truth, 1e-8


def swept_as_single_calls(model, axes, measure="sojourn_time", task="solve", method=None):
    ((path, values),) = axes.items()
    truth = [
        getattr(getattr(fq, task)(model.with_values({path: v}), method), measure) for v in values
    ]
    return fq.sweep(model, axes, task=task, method=method)[measure], truth, 1e-8


def swept_limits(model):
    return swept_as_single_calls(model, {"orbit.rate": [2.0, 3.0]}, "max_arrival_rate", "stability")


def swept_exactly(policy):
    model = small(policy).with_values({"nodes.buffer": 1})
    return swept_as_single_calls(
        model, {"arrival_rate": [0.1, 0.2]}, "delivered_time", method="exact"
    )


def overloaded():
    with pytest.raises(fq.OverloadError) as raised:
        fq.solve(small("classical").with_values({"arrival_rate": 50}))
    return (
        raised.value.max_arrival_rate,
        fq.stability(small("classical"), "decomposition").max_arrival_rate,
        1e-9,
    )


def exact(policy):
    # So small a chain would otherwise never reach the Gauss–Seidel kernel.
    with mock.patch("fastqn._engines.exact.steady_state._RELAXED_FROM", 0):
        return fq.solve(model := small(policy), "exact").sojourn_time, small_truth(model), 1e-7


def one_queue(policy):
    model = fq.Network(
        nodes=[fq.Node(buffer=3, service_rates=[1])],
        arrival_rate=0.5,
        orbit={"rate": 2, "policy": policy},
    )
    return fq.solve(model, "exact").sojourn_time, small_truth(model), 1e-7


def one_server():
    """A gamma distribution with a shape of nearly 1 is nearly exponential."""
    node = fq.Node(buffer=3, service_rates=[1], target_wait=1)
    plain = fq.Network(nodes=[node], arrival_rate=0.5)
    general = plain.with_values({"nodes.service": {"dist": "gamma", "shape": 1 + 1e-9}})
    return *(fq.solve(each, "exact").nodes.service_level[0] for each in (general, plain)), 1e-7


def storm():
    """One place that sends out bursts. Its true limit lies between the two loads."""
    nodes = [
        fq.Node(buffer=1, service_rates=[10, 0.1], split=[0.9, 0.1]),
        fq.Node(buffer=1, service_rates=[1.5]),
    ]
    model = fq.Network(
        nodes=nodes, arrival_rate=0.1, entry=[1, 0], routing=[[0, 1], [0, 0]], orbit={"rate": 1}
    )
    limit = limits.exact_output(model)
    found = fq.sweep(model, {"arrival_rate": [0.99 * limit, 1.01 * limit]})
    return (
        [fq.stability(model).max_arrival_rate, *(found.status == "metastable")],
        [limit, 0, 1],
        1e-4,
    )


def refined(policy):
    with always_the_chain():
        return fq.solve(model := small(policy), "refined").sojourn_time, small_truth(model), 0.05


# So small a chain would otherwise be factored, and never reach the preconditioner.
@mock.patch("fastqn._engines.finite_source.unlike_sources._SMALL", 0)
def finite_sources(request, counts, servers):
    model = sources(request, 2.0, 0.7, counts, servers)
    found, truth = fq.solve(model), Reference(model)
    return (
        [
            found.sojourn_time,
            found.sources.waiting_time_variance[0],
            found.waiting_time_cdf(1.0)[0],
        ],
        [truth.measures["sojourn_time"], truth.variance(0), truth.cdf(0, 1.0)],
        1e-7,
    )


def seven_unlike_sources():
    # More than four single sources reach the unrolled block, and the steps between blocks.
    return fq.solve(model := unlike(7)).utilization, one_server_utilization(model), 1e-9


def simulated(simulator, policy):
    model = small(policy)
    if simulator in ("clocks", "phases") and policy == "lost":
        model = model.with_values({"nodes.servers": 1})
    with mock.patch("fastqn._dispatch.simulate.choose_simulator", SIMULATORS[simulator]):
        tails = simulator == "events"
        found = fq.simulate(model, customers=4000, seed=1, tails=tails)
    return found.sojourn_time.mean, small_truth(model), 0.1


def simulated_deep_buffer():
    # More places than 8 bits can count, which makes it an M/M/1 queue.
    model = fq.Network(nodes=[fq.Node(buffer=200, service_rates=[1.0])], arrival_rate=0.3)
    return fq.simulate(model, customers=4000, seed=1).sojourn_time.mean, 1 / 0.7, 0.1


def simulated_sources():
    model = sources([0.3, 0.5], 2.0, 1.5, [2, 1])
    found = fq.simulate(model, customers=4000, seed=1, tails=True)
    return found.sojourn_time.mean, Reference(model).measures["sojourn_time"], 0.1


def traced_in_lanes():
    found = fq.trace(
        model := small("classical"),
        2,
        paths=100,
        orbit_size=5,
        measures="backlog",
        points=3,
        seed=1,
    )
    truth = fq.trace(model, 2, orbit_size=5, points=3, method="exact")
    return found.backlog.mean, truth.backlog.mean, 0.25


def traced_sources():
    found = fq.trace(model := sources([0.3, 0.5], 2.0, 1.5, [2, 1]), 4000, points=2, seed=1)
    return found.totals["sojourn_time"].mean, Reference(model).measures["sojourn_time"], 0.1


def traced():
    # With a server for everyone, each of those in orbit leaves it at its first retrial.
    node = fq.Node(buffer=2000, service_rates=[2.0], servers=2000)
    model = fq.Network(nodes=[node], arrival_rate=1.0, orbit=fq.Orbit(rate=0.5))
    found = fq.trace(model, 1.0, points=3, orbit_size=1000, occupancy=5, seed=1)
    return found.orbit_size.mean, 1000 * np.exp(-0.5 * found.time), 0.1


def saturated_network(policy):
    drain = Saturation(model := small(policy), seed=1, most=4000).drain_rate()
    return model.arrival_rate + drain.mean, limits.exact_output(model), 0.1


def saturated_queue():
    model = fq.RetrialQueue(arrival_rate=0.3, service_rate=1, retrial_rate=2)
    # One short run, and none of the further runs that would find the limit.
    with mock.patch.multiple(
        "fastqn._engines.stability.simulated", _MEASURED=4000, _EVENT_BUDGET=0
    ):
        found = fq.stability(model, "simulation", customers=4000, seed=1)
    # The server idles for a time of mean 1 / (λ + μ0) after each service.
    return [found.saturated_utilization, found.renewed_utilization], 1 / (1 + 1 / 2.3), 0.1


def two_retrial_queues(tails):
    # Each class has its own single place, so each is a classical M/M/1 retrial queue.
    load = np.array([0.2, 0.3])
    kinds = [
        {"arrival_rate": rate, "entry": entry} for rate, entry in zip(load, np.eye(2), strict=True)
    ]
    nodes = [fq.Node(buffer=1, service_rates=[1.0], count=2)]
    model = fq.Network(nodes=nodes, classes=kinds, orbit=fq.Orbit(rate=2.0))
    found = fq.simulate(model, customers=4000, seed=1, tails=tails)
    return found.classes.sojourn_time.mean, 1 + load / (1 - load) * (1 + 1 / 2.0), 0.15


def general_times():
    model, truth, _ = classical_queue(0.3, 2.0, "deterministic", 1.0)
    return fq.simulate(model, customers=4000, seed=1).sojourn_time.mean, truth["sojourn_time"], 0.1


def phases_in_a_pool():
    # With a server for everyone, the arrivals' distribution does not matter.
    node = fq.Node(
        buffer=12, servers=12, service_rates=[1.0], service={"dist": "erlang", "shape": 2}
    )
    gaps = {"dist": "hyperexponential", "cv": 1.2}
    found = fq.simulate(
        fq.Network(nodes=[node], arrival_rate=3, interarrival=gaps), customers=4000, seed=1
    )
    return [found.engine == "phases", found.sojourn_time.mean], 1.0, 0.1


def peak_of_crossing_classes():
    # By symmetry each node is an M/M/1/2 queue offered x; a class then sustains x π² / (1 + π).
    orders = [([1, 0], [[0, 1], [0, 0]]), ([0, 1], [[0, 0], [1, 0]])]
    model = fq.Network(
        nodes=[fq.Node(buffer=2, service_rates=[1.0], count=2)],
        orbit=fq.Orbit(rate=1.0),
        classes=[{"arrival_rate": 0.1, "entry": e, "routing": r} for e, r in orders],
    )
    offered = np.linspace(0.1, 5, 100_000)
    admitted = (1 + offered) / (1 + offered + offered**2)
    return (
        fq.stability(model).max_arrival_rate,
        2 * max(offered * admitted**2 / (1 + admitted)),
        1e-6,
    )


def two_classes():
    return classes.random_classes(1, size=2, buffers=(2, 4), policy="classical", count=2)


FAILING = {
    "lanes": lambda model: ImpatientLanes(Places(model)),
    "uniformised": lambda model: ImpatientSimulator(Places(model)),
    "attempts": AttemptSimulator,
}


def impatient(**values):
    return failing_models.MODELS["classical queue"].with_values(values)


def by_attempts():
    model = failing_models.MODELS["no orbit"].with_values({"routing": None})
    found, truth = fq.solve(model), fq.solve(model, "exact")
    return found.node_distribution(0), truth.node_distribution(0), 1e-9


def limit_by_attempts():
    # Three servers of rate 1 are never idle.
    return fq.stability(impatient(persistence=1), "decomposition").max_arrival_rate, 3, 1e-6


def simulated_failures(name):
    batch = FAILING[name](impatient()._network).start(np.random.SeedSequence(1))
    batch.advance(320 if name == "lanes" else 10_000)
    tally = batch.tally()
    return tally.exits.sum() / tally.time.sum(), fq.solve(impatient(), "exact").throughput, 0.1


def traced_failures():
    path = fq.trace(impatient(), 2000, points=1000, orbit_size=1, seed=1)
    return path.in_nodes.mean.mean(), fq.solve(impatient(), "exact").nodes.mean_number[0], 0.15


def limited():
    model = small("classical").with_values({"nodes.queue_limits": 1, "orbit.entry": None})
    fq.stability(model, "decomposition")
    found = fq.solve(model)
    return (
        found.node_distribution(0) @ np.arange(model.nodes[0].buffer + 1),
        found.nodes.mean_number[0],
        1e-9,
    )


def slow_redials():
    model = impatient(retrial_rate=0.05)
    return fq.solve(model).throughput, fq.solve(model, "exact").throughput, 0.01


def limit_after_bursts():
    # The first node sends bursts to one that retrials miss. A limit of 9 places never acts.
    plain = failing_models.PAIR.with_values({"orbit.entry": [1, 0]})
    models = plain.with_values({"nodes.queue_limits": 9}), plain
    return *(fq.stability(each, "decomposition").max_arrival_rate for each in models), 1e-9


def swept_service_levels():
    model = impatient(persistence=1, abandonment_rate=0, arrival_rate=1)
    found = fq.sweep(model, {"target_wait": [0.2]})["nodes.service_level"]
    return found[0], fq.solve(model).nodes.service_level, 1e-8


def split():
    model = fq.Network(nodes=[fq.Node(buffer=5, service_rates=[1.0])], arrival_rate=0.4)
    found = fq.simulate(model, rare="loss_probability", precision=0.5, customers=200_000, seed=1)
    return found.loss_probability.mean, fq.solve(model).loss_probability, 0.4


RUNS = {
    "queue limits": limited,
    "splitting": split,
    **{f"decomposition, {policy}": partial(decomposed, policy) for policy in ORBITS},
    "substitution": partial(decomposed, "classical", "substitution"),
    "sparse decomposition": partial(decomposed, "lost", size=DENSE_UP_TO + 1),
    "distribution": distribution,
    "normalization": normalization,
    "sensitivity": sensitivity,
    **{f"classes, {policy}": partial(several_classes, policy) for policy in ORBITS},
    "sweep": lambda: swept(small("classical"), decomposition),
    "overload": overloaded,
    "sweep of limits": lambda: swept_limits(small("constant")),
    "sweep of the classes' limits": lambda: swept_limits(two_classes()),
    **{f"exact sweep, {policy}": partial(swept_exactly, policy) for policy in ORBITS},
    "sweep of sources": lambda: swept_as_single_calls(unlike(3), {"retrial_rates.0": [0.1, 2.0]}),
    "sweep of classes": lambda: swept(two_classes(), classes),
    **{f"exact, {policy}": partial(exact, policy) for policy in ORBITS},
    **{f"refined, {policy}": partial(refined, policy) for policy in RETRYING},
    **{f"one queue, {policy}": partial(one_queue, policy) for policy in RETRYING},
    "sweep of service levels": swept_service_levels,
    "one server": one_server,
    "storm": storm,
    "decomposition by attempts": by_attempts,
    "decomposition with redials": slow_redials,
    "limit by attempts, after bursts": limit_after_bursts,
    "limit by attempts": limit_by_attempts,
    **{f"{name} with failures": partial(simulated_failures, name) for name in FAILING},
    "trace with failures": traced_failures,
    "identical sources": partial(finite_sources, 0.3, 5, 2),
    "unlike sources": partial(finite_sources, [0.3, 0.5, 0.4], [2, 1, 1], 1),
    "seven unlike sources": seven_unlike_sources,
    "unlike sources, two servers": partial(finite_sources, [0.3, 0.5, 0.4], [2, 1, 1], 2),
    **{
        f"{simulator}, {policy}": partial(simulated, simulator, policy)
        for simulator in SIMULATORS
        for policy in ORBITS
        if (simulator, policy) != ("counting", "lost")
    },
    "simulated deep buffer": simulated_deep_buffer,
    "simulated classes": partial(two_retrial_queues, tails=False),
    "simulated classes, with tails": partial(two_retrial_queues, tails=True),
    "general times": general_times,
    "phases in a pool": phases_in_a_pool,
    "peak of the load curve": peak_of_crossing_classes,
    "simulated sources": simulated_sources,
    "trace": traced,
    "trace in lanes, and exact": traced_in_lanes,
    "trace of sources": traced_sources,
    **{f"saturated, {policy}": partial(saturated_network, policy) for policy in RETRYING},
    "saturated queue": saturated_queue,
}
