"""The command `compile`, which fills the kernel cache by running each engine once."""

import contextlib
import logging
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Annotated, Any

import fastqn as fq
from fastqn import _checks as check
from fastqn._cli.options import option
from fastqn._errors import FastqnError
from fastqn._processes import tied_to_this_process

# The simulations run only to be compiled, so they are as short as they can be.
_BRIEF: dict[str, Any] = {"customers": 1000, "seed": 0, "progress": False}


def _pair(**changes: Any) -> "fq.Network":
    """Two nodes in a row, the first of which sends out bursts."""
    nodes = [{"buffer": 2, "service_rates": [2.0, 1.0]}, {"buffer": 2, "service_rates": [2.0]}]
    table: dict[str, Any] = {"nodes": nodes, "entry": [1, 0], "routing": [[0, 1], [0, 0]]}
    return fq.Network(**table, arrival_rate=0.3, orbit=fq.Orbit(rate=1.0)).with_values(changes)


def _one_class() -> None:
    found = fq.solve(_pair())
    found.node_distribution(0)
    fq.solve(_pair(), algorithm="substitution")
    fq.sensitivities(_pair())
    fq.stability(_pair())
    pools = fq.Node(buffer=2, service_rates=[1.0], servers=2, count=200)
    fq.solve(fq.Network(nodes=[pools], arrival_rate=1.0))
    with contextlib.suppress(fq.OverloadError):
        fq.solve(_pair(arrival_rate=99))


def _classes() -> None:
    model = fq.example("crossing")
    fq.solve(model, check_uniqueness=True)
    fq.solve(model.with_values({"orbit": None}))
    fq.stability(model)


def _sweeps() -> None:
    for task in "solve", "stability":
        fq.sweep(_pair(), {"arrival_rate": [0.1]}, task=task, progress=False)
    fq.sweep(_pair(), {"nodes.target_wait": [0.1]}, progress=False)


def _sweeps_of_classes() -> None:
    for task in "solve", "stability":
        fq.sweep(fq.example("crossing"), {"arrival_rate": [0.1]}, task=task, progress=False)


def _refined() -> None:
    fq.solve(fq.example("symmetric"), "refined")


def _exact() -> None:
    for orbit in None, fq.Orbit(rate=1):
        fq.solve(fq.Tandem(arrival_rate=0.1, service_rates=[1.0] * 11, orbit=orbit), "exact")
    for policy in "classical", "constant":
        queue: dict[str, Any] = {
            "arrival_rate": 0.3,
            "service_rate": 1,
            "retrial_rate": 1,
            "policy": policy,
        }
        fq.solve(fq.RetrialQueue(**queue), "exact")
    fq.sweep(
        _pair(**{"nodes.buffer": 1}), {"orbit": [None, {"rate": 1}]}, method="exact", progress=False
    )


def _one_server() -> None:
    node = fq.Node(buffer=2, service_rates=[1.0], service="uniform", target_wait=1)
    fq.solve(fq.Network(nodes=[node], arrival_rate=0.5), "exact")


def _finite_sources() -> None:
    rates = [0.1 + 0.01 * source for source in range(10)]
    for request, counts in (0.1, 3), (rates, 1):
        model = fq.FiniteSource(
            request_rates=request, service_rates=2, retrial_rates=1, counts=counts
        )
        fq.solve(model).sources.waiting_time_variance  # noqa: B018
    fq.simulate(model, **_BRIEF)


def _lanes() -> None:
    for changes in {}, {"orbit": None}, {"nodes.buffer": 200}:
        fq.simulate(_pair(**changes), **_BRIEF)


def _other_lanes() -> None:
    classes = [fq.CustomerClass(arrival_rate=rate) for rate in (0.1, 0.2)]
    fq.simulate(fq.Network(nodes=_pair().nodes, classes=classes), **_BRIEF)
    for service in {"dist": "erlang", "shape": 2}, "uniform":
        fq.simulate(_pair(**{"nodes.service": service}), **_BRIEF)


def _scalar_simulators() -> None:
    node = fq.Node(buffer=2, service_rates=[1.0], count=400)
    fq.simulate(fq.Network(nodes=[node], arrival_rate=200), **_BRIEF)
    fq.simulate(_pair(**{"nodes.service": "deterministic"}), **_BRIEF)
    fq.stability(_pair(), "simulation", precision=0.1, **_BRIEF)
    fq.stability(fq.example("weibull-queue"), "simulation", precision=0.1, **_BRIEF)


def _failures() -> None:
    model = fq.example("redials")
    fq.solve(model).node_distribution(0)
    fq.stability(model.with_values({"orbit.persistence": 1}), "decomposition")
    fq.solve(limited := _pair(**{"nodes.queue_limits": 1})).node_distribution(0)
    fq.stability(limited, "decomposition")


def _simulated_failures() -> None:
    model = _pair(**{"orbit.persistence": 0.5})
    node = fq.Node(buffer=2, service_rates=[1.0], count=400)
    fq.simulate(model, **_BRIEF)
    fq.simulate(fq.Network(nodes=[node], arrival_rate=400, orbit=model.orbit), **_BRIEF)
    fq.simulate(model, tails=True, **_BRIEF)


def _rare_events() -> None:
    fq.simulate(_pair(), rare="nodes.0.blocking", precision=0.001, **_BRIEF)


def _traces() -> None:
    for model in _pair(), fq.example("terminals"):
        fq.trace(model, 1.0, progress=False)
    fq.trace(_pair(), 1.0, measures=["orbit_size"], progress=False)
    fq.trace(_pair(), 1.0, method="exact", orbit_size=1, progress=False)


# The slowest come first, so that the workers finish together.
_GROUPS: dict[str, Callable[[], None]] = {
    "sweeps with classes": _sweeps_of_classes,
    "classes": _classes,
    "one class": _one_class,
    "sweeps": _sweeps,
    "simulation with classes and general times": _other_lanes,
    "simulation of large and general networks": _scalar_simulators,
    "customers who give up, and sharing policies": _failures,
    "simulation of customers who give up": _simulated_failures,
    "rare events": _rare_events,
    "traces": _traces,
    "the refined method": _refined,
    "simulation": _lanes,
    "exact chains": _exact,
    "finite sources": _finite_sources,
    "one server with general service times": _one_server,
}


def _run(group: str) -> str:
    logging.getLogger("fastqn").setLevel(logging.ERROR)
    from fastqn.kernels import forked_compilation

    forked_compilation.stay_in_this_process()
    _GROUPS[group]()
    return group


def compile_kernels(
    jobs: Annotated[int, option("--jobs", "N", "Processes to use; by default every CPU.")] = -1,
) -> None:
    """Compile every kernel now, as for an image or a cluster, so that no later run has to."""
    from fastqn.kernels.cache import writable_root

    workers, began = min(check.jobs(jobs), len(_GROUPS)), time.monotonic()
    root, chosen = writable_root(), os.environ.get("FASTQN_CACHE_DIR")
    if root is None or (chosen and root != Path(chosen)):
        raise FastqnError("the kernels cannot be kept; set FASTQN_CACHE_DIR to a writable folder")
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, **tied_to_this_process())
    try:
        for done in as_completed([pool.submit(_run, group) for group in _GROUPS]):
            print(f"Ready: {done.result()}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"Every kernel is in {root}, after {time.monotonic() - began:.0f} s")
