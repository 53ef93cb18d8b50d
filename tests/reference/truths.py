"""What a drawn model's measures and load limit truly are, and how an answer is held to them.

The truth comes from the exact chain where there is a small one, and otherwise from the customer
core. Both are reached through the public functions, and are themselves held against each other and
against the slow references.
"""

import contextlib
import math
from functools import cache
from unittest import mock

import numpy as np
from scipy.optimize import newton

import fastqn as fq
from fastqn._engines import catalog
from fastqn._engines.declaration import Engine, first_that_takes
from fastqn._engines.exact.sizes import log_chain_states
from fastqn._models.failures import can_lose
from fastqn._models.features import Feature
from fastqn._results.estimate import Estimate
from fastqn.kernels.exact.layout import orbit_kinds
from tests.reference.feature_models import POLICIES, states_of_nodes
from tests.reference.phase_chain import PhaseChain

# The values of `engine` under which the customer core reports.
CORE = "attempts", "events"
CUSTOMERS = 150_000
# Two estimates may differ by this many half-widths of their difference's 95% interval. That is
# about six standard errors, as one run of the tests makes tens of thousands of comparisons.
HALF_WIDTHS = 3
# The relative difference allowed between two exact answers.
ROUNDING = 1e-6
# The most states of the nodes for which the chain is used. With an orbit whose customers give up,
# `delivered_time` needs a far larger chain.
_MOST_STATES, _MOST_STATES_GIVING_UP = 200, 40
_OF_TRAFFIC = "sojourn_time", "delivered_time", "throughput", "loss_probability"
_OF_VISITS = "offered_rate", "carried_rate", "blocking", "mean_number", "mean_time"
_MEASURES = {
    "": (
        *(*_OF_TRAFFIC, "mean_number", "orbit_size", "retrials_per_customer"),
        *("services_per_customer", "waiting_time", "timeouts_per_customer", "wasted_work"),
    ),
    "nodes.": (*_OF_VISITS, "waiting_time", "abandonment", "service_level"),
    "queues.": ("utilization", "mean_number", "mean_time", "blocking"),
    "classes.": _OF_TRAFFIC,
    "class_nodes.": _OF_VISITS,
    "sources.": ("utilization", "throughput", "response_time", "waiting_time", "blocking"),
}
ONE_CLASS_LAYOUT = {
    *POLICIES,
    *(Feature.SEVERAL_SERVERS, Feature.WAITING_ROOM, Feature.SHARED_BUFFER, Feature.ROUTING),
    *(Feature.RETRIAL_ENTRY, Feature.SERVICE_LEVEL),
}
TIMES = {Feature.GENERAL_ARRIVALS, Feature.GENERAL_SERVICE, Feature.GENERAL_RETRIALS}


@contextlib.contextmanager
def without_engines(engines):
    """Make these engines refuse every model. Yields the set of those that have accepted one."""
    takes, accepting = Engine.takes, set()

    def recorded(engine, model):
        if accepts := engine not in engines and takes(engine, model):
            accepting.add(engine)
        return accepts

    with mock.patch.object(Engine, "takes", recorded):
        yield accepting


def _accelerators(task, method):
    return [e for e in catalog.engines_of(task, method) if e.name not in (*CORE, "sources")]


def measures_of(result):
    """Every measure that the result has, by dotted path."""
    found = {}
    for level, names in _MEASURES.items():
        holder = getattr(result, level[:-1], None) if level else result
        found |= {level + name: getattr(holder, name, None) for name in names}
    return {path: value for path, value in found.items() if value is not None}


def half_width(value):
    """Of an interval that is lopsided, the longer side; of a plain number, 0."""
    if not isinstance(value, Estimate):
        return 0.0
    return np.maximum(np.subtract(value.high, value.mean), np.subtract(value.mean, value.low))


def mean(value):
    return np.asarray(value.mean if isinstance(value, Estimate) else value, float)


def disagreements(found, truth, relative=ROUNDING):
    """The measures of both that differ by more than their noise and this share of the truth."""
    common, differing = found.keys() & truth.keys(), {}
    assert common, "there is nothing to compare"
    for path in sorted(common):
        ours, theirs = mean(found[path]), mean(truth[path])
        noise = HALF_WIDTHS * np.hypot(half_width(found[path]), half_width(truth[path]))
        near = np.abs(ours - theirs) <= noise + relative * np.abs(theirs) + 1e-9
        if not np.all(near | (np.isnan(ours) & np.isnan(theirs))):
            differing[path] = str(found[path]), str(truth[path])
    return differing


def has_chain(draw, task="solve"):
    """Whether the exact method takes the model, and is quick on it."""
    if draw.network is None:
        return task == "solve"
    takes = first_that_takes(catalog.engines_of(task, "exact"), draw.network)
    flat = draw.network._flat
    most = _MOST_STATES_GIVING_UP if draw.network.orbit and can_lose(flat.retries) else _MOST_STATES
    kinds = orbit_kinds(flat) if task == "solve" else 1
    if not takes or kinds > (3 if Feature.CLASSICAL_ORBIT in draw.features else 1):
        return False
    return math.exp(log_chain_states(flat)) * 4 ** max(kinds - 1, 0) <= most + 0.5


@cache
def by_chain(draw):
    return measures_of(fq.solve(draw.network or draw.model, "exact"))


@cache
def by_core(draw):
    with without_engines(_accelerators("simulate", None)):
        found = fq.simulate(draw.network or draw.model, customers=CUSTOMERS, seed=1, progress=False)
    assert found.engine in (*CORE, "sources")
    # Wider intervals would make a comparison with them worth little.
    assert half_width(found.throughput) < 0.02 * found.throughput.mean
    return measures_of(found)


def true_measures(draw):
    return by_chain(draw) if has_chain(draw) else by_core(draw)


def path_of(trace):
    """The measures of a trace at each point after the first."""
    names = "orbit_size", "in_nodes", "occupancy", "backlog", "attempt_rate", "throughput"
    return {name: getattr(trace, name)[1:] for name in names if getattr(trace, name) is not None}


def traced_by_core(model, *arguments, **options):
    with without_engines(_accelerators("trace", "simulation")):
        found = fq.trace(model, *arguments, **options, seed=1, progress=False)
    assert found.engine in CORE
    return found


def _everyone_leaves(model):
    if isinstance(model, fq.FiniteSource) or model.orbit is None:
        return True
    orbit = model.orbit
    limited = orbit.max_retrials is not None or orbit.budget or np.ravel(orbit.persistence)[-1] < 1
    return orbit.max_retrials == 0 or (orbit.policy == "classical" and bool(limited))


def _slow_limit(draw):
    if not (draw := draw.as_one_class()) or draw.model._features.keys() - ONE_CLASS_LAYOUT - TIMES:
        return None
    shapes = draw.network._general_times().values()
    if states_of_nodes(draw.network) > 25 or any(shape.dist != "erlang" for shape in shapes):
        return None

    def excess(arrival_rate):
        """The output under an endless orbit, less the arrival rate. It is 0 at the limit."""
        network = draw.network.with_values({"arrival_rate": arrival_rate})
        return PhaseChain(network, endless=True).throughput - arrival_rate

    rate = draw.network.arrival_rate
    return newton(excess, rate, x1=rate + excess(rate), tol=1e-6)


@cache
def true_limit(draw, by_chain=True, by_core=True):
    """The load limit from the first source that has it, or None.

    An engine is not its own test, so the chain or the core can be left out.
    """
    if _everyone_leaves(draw.network or draw.model):
        return math.inf
    single = draw.as_one_class() or draw
    if by_chain and has_chain(single, "stability"):
        return fq.stability(single.network, "exact").max_arrival_rate
    if (slow := _slow_limit(draw)) is not None or not by_core:
        return slow
    options = {"precision": 0.02, "customers": 2_000_000, "seed": 1, "progress": False}
    found = fq.stability(draw.network, "simulation", **options)
    # Where customers give up there is no interval, and so short a run is good to about 5%.
    stated = Estimate(*found.max_arrival_rate * (1 + 0.05 / HALF_WIDTHS * np.array([0, -1, 1])))
    return (found.intervals or {}).get("max_arrival_rate", stated)
