"""Sweeps that any release can run. As a script, it times the named one and prints JSON."""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np

import fastqn as fq

CASES = Path(__file__).parents[1] / "tests" / "cases"
SYMMETRIC = fq.example("symmetric")
COMPLETE = SYMMETRIC.with_values({"routing": {"topology": "complete", "exit": 0.5}})
STABILITY = {"task": "stability"}


def along(path, first, last, value=None):
    def axes(points):
        values = np.linspace(first, last, points)
        return {path: [value(each) for each in values.tolist()] if value else values}

    return axes


def rate_by_buffer(points):
    return {"nodes.service_rates": np.linspace(0.5, 2, points // 20), "nodes.buffer": range(1, 21)}


def retrial_by_service(points):
    side = math.isqrt(points)
    return {"retrial_rate": np.linspace(0.1, 5, side), "service_rate": np.linspace(1, 8, side)}


# The model, its axes for a number of points, the options, and the lead wanted over release 0.1.0.
JOBS = {
    "a routing entry": (SYMMETRIC, along("routing.0.1", 0.01, 0.3), {}, 100),
    "entry": (SYMMETRIC, along("entry", 0.1, 0.3, lambda p: [p, 0.4 - p, 0.2, 0.2, 0.2]), {}, 100),
    "split": (SYMMETRIC, along("nodes.split", 0.4, 0.6, lambda p: [p, 1 - p]), {}, 100),
    "a topology's exit": (COMPLETE, along("routing.exit", 0.45, 0.9), {}, 100),
    "stability of symmetric": (SYMMETRIC, rate_by_buffer, STABILITY, 200),
    "stability of weibull-queue": (fq.example("weibull-queue"), retrial_by_service, STABILITY, 200),
    "terminals": (fq.example("terminals"), along("request_rates", 0.1, 2), {}, 50),
    "unlike-terminals": (fq.example("unlike-terminals"), along("retrial_rates.0", 0.1, 2), {}, 50),
    "tandem-3, exact": (
        fq.load(CASES / "tandem-3.toml"),
        along("arrival_rate", 0.1, 1.5),
        {"method": "exact"},
        10,
    ),
    "symmetric, refined": (SYMMETRIC, along("arrival_rate", 1, 4.2), {"method": "refined"}, 4),
    "solve in a loop": (SYMMETRIC, along("arrival_rate", 1, 4.2), None, 4),
}
_SHARED_POINTS = 100


def run(name, points):
    """The time for each point, and the mean over the points of one measure."""
    model, axes, options, _ = JOBS[name]
    axes, began = axes(points), time.perf_counter()
    if options is None:
        models = (model.with_values({"arrival_rate": rate}) for rate in axes["arrival_rate"])
        values = np.array([fq.solve(each).mean_number for each in models])
    else:
        found = fq.sweep(model, axes, progress=False, **options)
        values = found["max_arrival_rate" if options == STABILITY else "mean_number"]
    return (time.perf_counter() - began) / values.size, np.nanmean(values)


def measure(name):
    """Each release runs as many points as take it about half a second, and 100 for a check."""
    _, mean = run(name, points := _SHARED_POINTS)
    while (seconds := run(name, points)[0]) * points < 0.3:
        points *= 4
    return {"seconds": min(seconds, run(name, points)[0], run(name, points)[0]), "mean": mean}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
