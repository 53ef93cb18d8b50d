"""For each task and method of the catalog, how one of its engines is held to the truth.

A check takes an engine and a `Draw` whose model it takes, and fails if they disagree. It returns
whether that engine really ran and was compared: another may be chosen as faster, or it may warn.
"""

import contextlib
import itertools
import math
from unittest import mock

import numpy as np
import pytest

import fastqn as fq
from fastqn._dispatch.batches import BatchTask
from fastqn._engines import catalog
from fastqn._engines.exact.solution import chain_arrays
from fastqn._results.estimate import Estimate
from fastqn.kernels.exact.layout import is_plain
from fastqn.kernels.status import MISSING
from tests.reference import clients, decomposition, sharing, truths
from tests.reference.feature_models import LAST_CHANGE, states_of_nodes
from tests.reference.networks import written_out
from tests.reference.sources import Reference
from tests.reference.truths import disagreements, half_width, mean, measures_of, true_measures

# The errors that docs/accuracy.md allows an approximation in a measure that it does not warn about.
BOUNDS = {
    "sojourn_time": 0.05,
    "throughput": 0.05,
    "loss_probability": 0.25,
    "retrials_per_customer": 0.25,
}
QUIETLY = {"seed": 2, "progress": False}


@contextlib.contextmanager
def alone(engine):
    """Set aside the method's other engines, but for the core, and see that this one is asked."""
    rivals = catalog.engines_of(engine.task, engine.method)
    others = {each for each in rivals if each is not engine and each.name not in truths.CORE}
    with truths.without_engines(others) as used:
        yield
    # A result of these names its engine, which is better evidence.
    names_engine = engine.task in ("simulate", "trace") or engine.method == "simulation"
    assert engine in used or names_engine


def agree(found, truth, relative=truths.ROUNDING):
    differing = disagreements(found, truth, relative)
    assert not differing, differing
    return True


def within_bounds(found, draw):
    doubted = {path for warning in found.warnings for path in warning.measures}
    for path in (trusted := BOUNDS.keys() - doubted):
        agree({path: found[path]}, true_measures(draw), BOUNDS[path])
    return "sojourn_time" in trusted


def by_the_paper(draw):
    """The draw as the slow decomposition takes it, which reads only the mean times; or None."""
    single = draw.as_one_class()
    plain = single and single.model._features.keys() <= truths.ONE_CLASS_LAYOUT | truths.TIMES
    return single.network if plain else None


def load_of(model):
    """The path and the value of a rate that sets the model's load."""
    if isinstance(model, fq.FiniteSource):
        return "request_rates.0", model.request_rates[0]
    classes = getattr(model, "classes", None)
    return "arrival_rate", sum(each.arrival_rate for each in classes or [model])


def scaled(model, factor):
    path, rate = load_of(model)
    return model.with_values({path: factor * rate})


def solves_exactly(engine, draw):
    if not truths.has_chain(draw):
        return False
    with alone(engine):
        found = measures_of(fq.solve(draw.model, "exact"))
    if draw.network is None:
        agree(found, Reference(draw.model).measures)
    elif engine is catalog.ONE_SERVER:
        return agree(found, truths.by_core(draw))
    elif (
        states_of_nodes(draw.network) <= 20
        and not draw.is_roomy
        and is_plain(chain_arrays(draw.network))
    ):
        # Erlang's formula makes the shape of a service time irrelevant wherever one is taken.
        agree(found, sharing.solve_chain(draw.network), 1e-5)
    return agree(found, truths.by_chain(draw)) and agree(found, truths.by_core(draw))


def decomposes(engine, draw):
    with alone(engine):
        found = fq.solve(draw.model, "decomposition")
    if plain := by_the_paper(draw):
        agree(measures_of(found), decomposition.solve(plain))
    return within_bounds(found, draw) or bool(plain)


def refines(engine, draw):
    with alone(engine):
        found = fq.solve(draw.model, "refined")
    # A small model is handed to the exact method, which says nothing of this engine.
    return within_bounds(found, draw) and states_of_nodes(draw.network) > 500


def follows_mean_values(engine, draw):
    truth = decomposition.solve(draw.network)
    with alone(engine):
        found = fq.solve(draw.model, "mean-value", blocking=truth["nodes.blocking"])
    return agree({"sojourn_time": found.sojourn_time}, truth)


def solves_to_its_precision(engine, draw):
    with alone(engine):
        found = fq.solve(draw.model, "auto", precision=0.03, **QUIETLY)
    assert found.error <= 0.03
    spread = found.sojourn_time * (1 + found.error * np.array([0, -1, 1]))
    return agree({"sojourn_time": Estimate(*spread)}, true_measures(draw))


def has_a_closed_form(engine, draw):
    with alone(engine):
        found = fq.solve(draw.model, "auto")
    assert found.route == "closed form"
    return agree(measures_of(found), true_measures(draw))


def differentiates(engine, draw):
    with alone(engine):
        found = fq.sensitivities(draw.model)
    low, high = (fq.solve(scaled(draw.model, 1 + step)).sojourn_time for step in (-1e-4, 1e-4))
    slope = (high - low) / (2e-4 * load_of(draw.model)[1])
    assert found.arrival_rate == pytest.approx(slope, rel=1e-4, abs=1e-6)
    return True


def simulates(engine, draw):
    # Engines that can keep histograms do so by other code.
    tails = engine.name in ("sources", *truths.CORE) and draw.seed % 5 == 0
    with alone(engine):
        found = fq.simulate(draw.model, customers=truths.CUSTOMERS, tails=tails, **QUIETLY)
    if found.engine != engine.name:
        return False
    assert half_width(found.throughput) < 0.02 * found.throughput.mean
    if engine.name in truths.CORE and not truths.has_chain(draw):
        slow = clients.simulated(draw.network, batches=20, customers=400)
        ends = {p: Estimate(at, at - 2 * error, at + 2 * error) for p, (at, error) in slow.items()}
        return agree(measures_of(found), ends)
    return agree(measures_of(found), true_measures(draw))


def splits(path):
    def check(engine, draw):
        truth = true_measures(draw)[path]
        # The splitting tests have rarer events, which take longer.
        if np.any((half_width(truth) >= 0.1 * mean(truth)) | (mean(truth) < 1e-4)):
            return False
        # So short a plain run leaves the measure to splitting.
        with alone(engine):
            found = fq.simulate(draw.model, rare=path, customers=200, **QUIETLY)
        assert np.all(half_width(found[path]) <= 0.11 * found[path].mean)
        return agree({path: found[path]}, {path: truth}) and found.rare_events > 0

    return check


def traces(engine, draw):
    """The engine follows the first moments as another does, or else settles where it should."""
    exact, span = engine.method == "exact", {"duration": LAST_CHANGE + 2, "points": 6}
    has_chain = truths.has_chain(draw, "trace")
    if exact and not has_chain:
        return False
    if not (has_chain or engine.name == "lanes"):
        return _settles(engine, draw)
    span["orbit_size"] = 0 if draw.network.orbit is None else 2
    options = {} if exact else {"paths": 4000, **QUIETLY}
    options |= {"measures": ["occupancy"]} if engine.name == "lanes" else {}
    with alone(engine):
        found = fq.trace(draw.model, method=engine.method, **span, **options)
    if has_chain and not exact:
        truth = fq.trace(draw.network, method="exact", **span)
    else:
        truth = truths.traced_by_core(draw.network, paths=4000, **span)
    # A count that no path happened to show has no interval.
    seen = {name: _widened(each, 1 / 4000) for name, each in truths.path_of(truth).items()}
    return found.engine == engine.name and agree(truths.path_of(found), seen)


def _widened(estimate, amount):
    return Estimate(estimate.mean, estimate.low - amount, estimate.high + amount)


def _settles(engine, draw):
    truth = true_measures(draw.after_its_schedule())
    duration = 5000 / load_of(draw.model)[1]
    with alone(engine):
        found = fq.trace(draw.model, duration, points=2, paths=20, **QUIETLY)
    # The start and the schedule take up a few thousandths of the run.
    totals = {path: _widened(each, 1e-3) for path, each in found.totals.items()}
    return found.engine == engine.name and agree(totals, truth, 0.005)


def _divides_growth_from_rest(engine, draw):
    """With no other source of the limit, plain runs must fill the orbit above it and not below."""
    model, options = draw.network, {"precision": 0.1, "customers": 100_000, **QUIETLY}
    if model.orbit.budget:
        # The usual refill pays for so few retrials that there is no limit.
        model = model.with_values({"orbit.budget": {"tokens": 100, "refill": 20}})
    if model.orbit.policy == "constant":
        # Customers who give up keep a fast orbit busy only in a flood, where runs decide slowly.
        model = model.with_values({"orbit.rate": 0.2 * load_of(model)[1]})
    with alone(engine):
        found = fq.stability(model, "simulation", **options)
    if found.warnings or not 0 < found.max_arrival_rate < math.inf:
        return False
    for share in 0.7, 1.3:
        loaded = model.with_values({"arrival_rate": (rate := share * found.max_arrival_rate)})
        path = fq.trace(loaded, 6000 / rate, points=3, paths=2, **QUIETLY)
        assert (np.diff(path.orbit_size.mean)[-1] > 100) == (share > 1)
    return True


def finds_the_limit(engine, draw):
    simulated = engine.method == "simulation"
    by_chain = engine.method != "exact" or not engine.takes(draw.network or draw.model)
    truth = truths.true_limit(draw, by_chain, not simulated)
    if (
        engine is catalog.SATURATED_SIMULATION
        and draw.model._gives_up
        and truth in (None, math.inf)
    ):
        return truth is None and _divides_growth_from_rest(engine, draw)
    if engine is catalog.GOODPUT_CURVE and truth != math.inf:
        # Runs under an endless orbit find a finite limit.
        return False
    if truth is None or (
        not by_chain and truth != math.inf and not truths.has_chain(draw, "stability")
    ):
        return False
    options = {"precision": 0.03, "customers": 500_000, **QUIETLY} if simulated else {}
    with alone(engine):
        found = fq.stability(draw.model, engine.method, **options)
    if truth == math.inf:
        assert (found.stable, found.max_arrival_rate) == (True, math.inf)
        return found.criterion == engine.name
    assert found.criterion == engine.name
    limit = (found.intervals or {}).get("max_arrival_rate", found.max_arrival_rate)
    if not half_width(limit) < 0.1 * mean(limit):
        assert "imprecise" in [warning.kind for warning in found.warnings]
        assert limit.low < mean(truth) < limit.high
        return False
    if found.basis == "sufficient":
        assert 0.5 * mean(truth) < limit <= (1 + 1e-5) * mean(truth) + half_width(truth)
        return True
    # A simulated limit without an interval is good to about 2%, and to 5% from so short a run.
    return agree({"limit": limit}, {"limit": truth}, 0.05 if found.basis == "approximate" else 1e-5)


def finds_the_decomposed_limit(engine, draw):
    with alone(engine):
        found = fq.stability(draw.model, "decomposition")
    limit = found.max_arrival_rate
    if found.basis == "exact" and (truth := truths.true_limit(draw, by_core=False)) is not None:
        assert limit == pytest.approx(truth, rel=1e-5)
        return True
    if found.basis != "exact":
        assert "approximation" in [warning.kind for warning in found.warnings]
    if plain := by_the_paper(draw):
        assert _decomposed_output(plain, limit) == pytest.approx(limit, rel=1e-6)
    return bool(plain)


def _decomposed_output(network, arrival_rate):
    """The decomposition's throughput under an endless orbit."""
    net = written_out(network)
    retrials = net.orbit.rate if net.orbit.policy == "constant" else 1e9
    carried = np.zeros(len(net.nodes))
    for _ in range(60):
        offered = arrival_rate * net.entry + retrials * net.retrial_entry + carried @ net.routing
        pairs = zip(net.nodes, offered, strict=True)
        carried = offered * [decomposition.occupancy(*pair)[:-1].sum() for pair in pairs]
    return carried @ (1 - net.routing.sum(axis=1))


def renews(engine, draw):
    queue = draw.model
    if queue.interarrival and queue.interarrival.dist != "erlang":
        return False
    with alone(engine):
        found = fq.stability(queue)
    # The mean of the lesser of a gap and an exponential delay, from the gap's Laplace transform.
    phases, delay = queue.interarrival.shape if queue.interarrival else 1, 1 / queue.retrial_rate
    truth = delay * (1 - (1 + 1 / (delay * phases * queue.arrival_rate)) ** -phases)
    return agree({"idle": found.renewed_idle_time}, {"idle": truth})


def _swept_in_a_batch(engine, model, **options):
    """A sweep over two loads, and whether a compiled loop answered them."""
    make, statuses = BatchTask.batch, []

    def watched(*arguments):
        if (batch := make(*arguments)) is not None and batch.compiled:
            run = batch.run

            def recorded(changes):
                statuses.extend((answers := run(changes)).status)
                return answers

            batch.run = recorded
        return batch

    path, rate = load_of(model)
    with alone(engine), mock.patch.object(BatchTask, "batch", watched):
        found = fq.sweep(model, {path: [rate / 2, rate]}, progress=False, **options)
    return found, any(status != MISSING for status in statuses)


def sweeps(engine, draw):
    if engine.method == "exact" and not truths.has_chain(draw):
        return False
    singly = [fq.solve(scaled(draw.model, factor), engine.method) for factor in (0.5, 1)]
    paths = [path for path in measures_of(singly[0]) if "." not in path]
    if draw.network and draw.network._flat.routing.target.size:
        # Only a single call follows a customer to its first service.
        paths = [path for path in paths if path != "waiting_time"]
    found, batched = _swept_in_a_batch(engine, draw.model, method=engine.method, measures=paths)
    truth = {path: [each[path] for each in singly] for path in paths}
    return agree({path: found[path] for path in paths}, truth) and batched


def sweeps_the_limit(engine, draw):
    of_networks = any(fq.Network in scope.kinds for scope in engine.scopes)
    method = "decomposition" if of_networks else "exact"
    found, batched = _swept_in_a_batch(engine, draw.model, task="stability", method=method)
    truth = fq.stability(draw.model, method).max_arrival_rate
    assert found["max_arrival_rate"] == pytest.approx([truth, truth], rel=1e-6)
    return batched


def refuses_an_overload(engine, draw):
    with alone(engine), pytest.raises(fq.OverloadError) as raised:
        fq.simulate(scaled(draw.model, 100))
    return agree({"limit": raised.value.max_arrival_rate}, {"limit": truths.true_limit(draw)}, 1e-5)


def sees_no_false_storm(engine, draw):
    limit = truths.true_limit(draw, by_core=False)
    if limit is None or load_of(draw.model)[1] > 0.8 * limit:
        return False
    with alone(engine):
        found = fq.simulate(draw.model, customers=1000, **QUIETLY)
    assert "metastable" not in [warning.kind for warning in found.warnings]
    return True


def orders_stages(engine, draw):
    """The order given is as good as the best of all orders."""
    tandem = draw.model
    fixed = engine.method == "mean-value"
    blocking = np.linspace(0.1, 0.4, len(tandem.service_rates))

    def sojourn_time(order):
        rates = np.take(tandem.service_rates, order)
        if not fixed:
            nodes = [draw.network.nodes[stage] for stage in order]
            return decomposition.solve(draw.network.with_values({"nodes": nodes}))["sojourn_time"]
        # The time in orbit is the same in any order, so that in service decides.
        passes = np.cumprod(1 - blocking[list(order)][::-1])[::-1]
        return np.sum(1 / (np.append(passes[1:], 1) * rates))

    with alone(engine):
        found = fq.best_order(tandem, blocking=blocking if fixed else None)
    best = min(map(sojourn_time, itertools.permutations(range(blocking.size))))
    return agree({"time": sojourn_time(found)}, {"time": best})


CHECKS = {
    ("solve", "decomposition"): decomposes,
    ("solve", "mean-value"): follows_mean_values,
    ("solve", "refined"): refines,
    ("solve", "exact"): solves_exactly,
    ("solve", "auto"): solves_to_its_precision,
    ("closed forms of auto", None): has_a_closed_form,
    ("sensitivities", None): differentiates,
    ("simulate", None): simulates,
    ("simulation of a rare blocking", None): splits("nodes.blocking"),
    ("simulation of a rare loss", None): splits("loss_probability"),
    ("trace", "simulation"): traces,
    ("trace", "exact"): traces,
    ("stability", "decomposition"): finds_the_decomposed_limit,
    ("stability", "exact"): finds_the_limit,
    ("stability", "nbu"): finds_the_limit,
    ("stability", "simulation"): finds_the_limit,
    ("stability", None): renews,
    ("sweep", "decomposition"): sweeps,
    ("sweep", "exact"): sweeps,
    ("sweep of stability", None): sweeps_the_limit,
    ("check before simulating", None): refuses_an_overload,
    ("check after simulating", None): sees_no_false_storm,
    ("best_order, allocate_capacity", "decomposition"): orders_stages,
    ("best_order, allocate_capacity", "mean-value"): orders_stages,
}


def is_costly(engine):
    """Whether the engine is given only a few models, which cover its features."""
    slow = (engine.task, engine.method) in {("solve", "auto"), ("stability", "simulation")}
    # The chain's limit is held against a simulated one, for want of another.
    slow |= engine is catalog.ORBIT_DRIFT
    against_slow_reference = engine.task == "simulate" and engine.name in truths.CORE
    return slow or against_slow_reference or engine.name == "splitting"
