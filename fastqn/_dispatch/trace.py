"""`trace`: a network's state over time, from a chosen start."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from joblib import Parallel, delayed

from fastqn import _checks as check
from fastqn._dispatch.model_notes import rescaling_warnings
from fastqn._engines import catalog
from fastqn._engines.simulation.intervals import mean_of
from fastqn._engines.simulation.path_follower import PathFollower
from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn._models.model import Model, require_model
from fastqn._models.network import Network, as_network
from fastqn._models.node_names import by_label
from fastqn._progress import Progress
from fastqn._results.trace import Paths, Trace
from fastqn.kernels.arrays import LOST, Ints

_PATHS_KEPT = 10
_MOST_CUSTOMERS = 100_000_000


def trace(
    model: Model,
    duration: float,
    *,
    points: int = 201,
    paths: int = 1,
    orbit_size: int = 0,
    occupancy: Literal["empty", "full"] | int | Sequence[int] | Mapping[str, int] = "empty",
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Trace:
    """Follow the orbit and the nodes over time, to watch a retry storm build or drain.

    The model need not be stable. Customers present at the start begin their service or their wait
    for a retrial afresh; their classes are drawn in proportion to the arrival rates.

    Args:
        model: The model.
        duration: How long to follow it.
        points: At how many evenly spaced times to record the state, 0 and `duration` included.
        paths: How many independent paths to average.
        orbit_size: The customers in orbit at the start.
        occupancy: The customers in each node at the start: "empty", "full", one number for all, a
            list, or a mapping by name.
        seed, n_jobs, progress: As for `simulate`.
    """
    catalog.select(require_model(model), "trace")
    network = as_network(model)
    points = check.count(points, "points", 10**7, least=2)
    paths = check.count(paths, "paths", 10**9)
    time = np.linspace(0, check.rate(duration, "duration"), points)
    seed, n_jobs = check.seed(seed), check.jobs(n_jobs)
    start = _starting_places(network, orbit_size, by_label(occupancy, "occupancy"))
    buffer = network._flat.nodes.buffer
    size = 8 * points * (buffer.size + 2) * (2 * min(paths, _PATHS_KEPT) + 8)
    require_memory(size, "this trace", "record fewer points")
    kept: list[Ints] = []
    with Progress(progress) as report:
        report.begin("tracing", paths * points, "points")
        follower = PathFollower(network, time, start, seed, report)
        parallel = Parallel(n_jobs, require="sharedmem", return_as="generator")
        total, squares = np.zeros((2, points, buffer.size + 2))
        try:
            for levels in parallel(delayed(follower.follow)(path) for path in range(paths)):
                occupied = buffer - levels[:, :-1]
                levels = np.column_stack([occupied, occupied.sum(axis=1), levels[:, -1]])
                if len(kept) < _PATHS_KEPT:
                    kept.append(levels)
                # Sum the deviations from the first path, not the values themselves, so that the
                # variance of a large orbit is not lost to cancellation.
                total += (deviation := (levels - kept[0]).astype(np.float64))
                squares += deviation**2
        finally:
            follower.stopped.set()
    means, first = mean_of(kept[0], total, squares, paths), np.stack(kept)
    return Trace(
        method="simulation",
        warnings=rescaling_warnings(model),
        retrial_policy=model._retrial_policy,
        time=time,
        orbit_size=means[:, -1],
        in_nodes=means[:, -2],
        nodes=network._names,
        occupancy=means[:, :-2],
        paths=Paths(orbit_size=first[..., -1], occupancy=first[..., :-2]),
        replications=paths,
        seed=seed,
    )


def _starting_places(model: Network, orbit_size: int, occupancy: Any) -> Ints:
    """The node of each customer present at the start, or −1 for the orbit."""
    network = model._flat
    buffer = network.nodes.buffer
    visited = network.traffic.reached.reshape(-1, buffer.size).any(axis=0)
    orbiting = check.count(orbit_size, "orbit_size", _MOST_CUSTOMERS, least=0)
    if orbiting and network.policy == LOST:
        raise InputError("orbit_size must be 0, since the model has no orbit")
    held = np.zeros(buffer.size, np.int64)
    if isinstance(occupancy, str):
        held = (
            buffer * visited * (check.one_of(occupancy, "occupancy", ("empty", "full")) == "full")
        )
    elif isinstance(occupancy, Mapping):
        for name, number in occupancy.items():
            nodes = np.asarray(model._names.select(name, "occupancy"))
            held[nodes] = check.count(number, f"occupancy.{name}", _MOST_CUSTOMERS, least=0)
    else:
        given = check.counts(occupancy, "occupancy", _MOST_CUSTOMERS, least=0)
        if given.ndim:
            check.same_length(given, "occupancy", buffer.size, "node")
        held[:] = given
    check.require(held <= buffer, held, "occupancy", "at most the node's buffer")
    check.require(visited | (held == 0), held, "occupancy", "0, as no traffic goes there")
    if held.sum() > _MOST_CUSTOMERS:
        raise InputError(f"occupancy comes to over {_MOST_CUSTOMERS:,} customers; start with fewer")
    return np.repeat(np.arange(-1, buffer.size), [orbiting, *held])
