"""The method "auto" beside each of its routes alone, on seeded models of unlike kinds.

Times are CPU times with the kernels loaded. A route alone is stopped once it is clearly the slower.
"""

import math
import multiprocessing
import os
import resource
import signal
import time
from typing import NamedTuple

import numpy as np

import fastqn as fq
from bench.auto_models import request
from fastqn._dispatch import auto
from fastqn._dispatch.simulate import run_simulation

MODELS, TARGET = int(os.environ.get("FASTQN_AUTO_MODELS", "120")), 10
# The most customers that "auto" may simulate.
CUSTOMERS = 3 * 10**7


class TooSlowError(Exception):
    pass


class Timed(NamedTuple):
    seconds: float = math.inf
    value: float = math.nan
    error: float = math.nan


def cpu_time():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed_route(function, path):
    """`function` gives a result and its error, or None. A quick one is timed twice."""
    best = Timed()
    for _ in range(2):
        start = cpu_time()
        try:
            if (found := function()) is None:
                break
            value = found[0][path]
            value = value.mean if isinstance(value, fq.Estimate) else value
        except (TooSlowError, fq.ConvergenceError):
            break
        best = min(best, Timed(cpu_time() - start, value, found[1]))
        if best.seconds > 1.5:
            break
    return best


def ends_within(seconds, function):
    """Whether it ends in this much CPU time. The estimates under test cannot be trusted to say."""

    def limited():
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
        # A long factorisation is made in a further process, whose time only the clock shows.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, 3 * seconds)
        function()

    (child := multiprocessing.get_context("fork").Process(target=limited)).start()
    child.join()
    return child.exitcode not in (-signal.SIGVTALRM, -signal.SIGALRM)


def compare(seed):
    """The kind of model, the route taken, and "auto", the exact route and simulation, timed."""
    kind, model, options = request(seed)
    precision, path, routes = options["precision"], options["precision_of"], []

    def by_auto():
        found = fq.solve(model, "auto", **options, customers=CUSTOMERS, progress=False)
        routes.append(found.route)
        return found, found.error

    def exactly():
        found = auto.Routes(model._simplified(), **options, progress=False).exactly(math.inf)
        return found and (found, found.error)

    def watch(spent):
        if spent > max(3 * work, 3e8):
            raise TooSlowError

    def simulated():
        stop = {"precision": precision / auto.SAFETY, "precision_of": path}
        levels = auto.chosen_quantiles(False, None, path)
        found = run_simulation(model, **stop, levels=levels, seed=1, progress=False, watcher=watch)
        return found, precision

    chosen = timed_route(by_auto, path)
    work = 1e9 * min(chosen.seconds, 3.0)
    quick = routes[-1] != auto.SIMULATION or ends_within(chosen.seconds + 0.1, exactly)
    exact = timed_route(exactly, path) if quick else Timed()
    return kind, routes[-1], chosen, exact, timed_route(simulated, path)


def test_auto_is_never_far_slower_than_the_best_route(figure):
    ratios, exact, checked, outside = {}, 0, 0, []
    for seed in range(MODELS):
        kind, route, chosen, *alone = compare(seed)
        ratios[f"{kind}, seed {seed}"] = chosen.seconds / min(chosen, *alone).seconds
        exact += route != auto.SIMULATION
        if (other := alone[route != auto.SIMULATION]).seconds < math.inf:
            checked += 1
            gap = abs(chosen.value - other.value)
            outside.append(gap / max((chosen.error + other.error) * abs(other.value), 1e-300))
    group, worst = f"auto over the best route, on {MODELS} models", max(ratios, key=ratios.get)
    median, high = np.quantile([*ratios.values()], [0.5, 0.95])
    met = "met" if ratios[worst] < TARGET else "MISSED"
    figure(group, "median, 95th percentile", f"{median:.2f}x, {high:.2f}x")
    figure(group, "worst", f"{ratios[worst]:.2f}x, on {worst} (target {TARGET}x: {met})")
    figure(group, "answered exactly", f"{exact}")
    agreeing = sum(each <= 1 for each in outside)
    figure(group, "within the errors of the other route", f"{agreeing} of {checked}")
    assert agreeing >= 0.9 * checked
    assert max(outside) < 2.5
