"""A trace by simulation: its paths, shared among followers, and the estimates from their totals."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from fastqn._engines import catalog
from fastqn._engines.declaration import Engine
from fastqn._engines.simulation.attempts import AttemptSimulator
from fastqn._engines.simulation.intervals import known_where, mean_of, ratio
from fastqn._engines.simulation.sources import SourceSimulator
from fastqn._engines.simulation.threads import take_turns
from fastqn._engines.traces import followers
from fastqn._engines.traces.plan import TraceRequest
from fastqn._memory import require_memory
from fastqn._models.features import Feature
from fastqn._models.finite_source import FiniteSource
from fastqn._models.network import as_network
from fastqn._progress import Progress
from fastqn._results.estimate import Estimate
from fastqn._results.trace import Paths, TraceQuantiles
from fastqn.kernels.arrays import Floats
from fastqn.kernels.paths import records
from fastqn.kernels.paths.records import MERGED, MOMENT, PATH, TRACE_BINS, PathPlan, PathTotals
from fastqn.kernels.simulation.histogram import edges

# The paths are shared among this many followers, whose totals give the flows' intervals. In the
# lanes a follower has at least _LANE_PATHS.
_FOLLOWERS, _LANE_PATHS, _PATHS_KEPT = 20, 4096, 10
_Z = 1.959964


def _choose(
    request: TraceRequest, counts_only: bool
) -> tuple[Engine, Callable[[Any], followers.Follower], PathPlan]:
    """The engine, what makes its followers from a seed, and their plan."""
    if isinstance(model := request.model, FiniteSource):
        sources = SourceSimulator(model._flat, tails=False)
        return catalog.SOURCE_TRACE, partial(followers.SourceFollower, sources), request.plan()
    in_lanes = counts_only and catalog.LANE_TRACE.takes(model)
    if in_lanes and (spacing := followers.lane_spacing(request)):
        network = followers.lane_network(as_network(model), spacing)
        return catalog.LANE_TRACE, partial(followers.LaneFollower, network), request.plan(spacing)
    core = AttemptSimulator(as_network(model), complete=True, steady=request.warm_up > 0)
    # A timeout that outlasts the trace never acts, and so must not delay a recovery.
    limit = core.timeouts.limit
    acting = np.where(limit <= request.warm_up + request.time[-1], limit, np.inf)
    core.timeouts = core.timeouts._replace(limit=acting)
    return catalog.EVENT_TRACE, partial(followers.EventFollower, core, request), request.plan()


def _new_totals(request: TraceRequest, paths: int, kept: int, binned: bool) -> PathTotals:
    points, nodes = request.time.size, request.held.size
    return PathTotals(
        sums=np.zeros((points, nodes + 3)),
        squares=np.zeros((points, nodes + 3)),
        kept=np.zeros((min(kept, paths), points, nodes + 3), np.int64),
        flows=np.zeros((points, records.FIRST_NODE + 2 * nodes)),
        histograms=np.zeros((points * binned, 2, TRACE_BINS), np.int32),
        per_unit=float(np.median(request.timetable.service_rate[0])),
        recovery=np.full(paths, np.inf),
        collapse=np.full(paths, np.inf),
        progress=np.array([0, 0, -1, 0]),
    )


def _follow(
    follower: followers.Follower, plan: PathPlan, totals: PathTotals, report: Progress
) -> Iterator[bool]:
    done = 0.0
    while totals.progress[PATH] < totals.recovery.size:
        follower.follow(plan, totals)
        reached = min(
            totals.progress[PATH] + totals.progress[MOMENT] / plan.time.size, totals.recovery.size
        )
        report.add(reached - done)
        done = reached
        yield True


def _ratio(top: Floats, bottom: Floats, most: float = np.inf) -> Estimate[Any]:
    """`ratio` over the followers. One follower alone gives no interval."""
    if top.shape[-1] > 1:
        return ratio(top, np.broadcast_to(bottom, top.shape), most=most)
    mean = ratio(np.repeat(top, 2, -1), np.repeat(np.broadcast_to(bottom, top.shape), 2, -1)).mean
    return Estimate(mean, mean * np.nan, mean * np.nan)


def _flow_measures(request: TraceRequest, flows: Floats, time: Floats) -> dict[str, Estimate[Any]]:
    """`flows` has its columns on the first axis, and `time` the time that they were gathered in."""
    arrivals, retrials, delivered, lost, delivered_ages, lost_ages = flows[: records.FIRST_NODE]
    found = {
        "arrival_rate": _ratio(arrivals, time),
        "attempt_rate": _ratio(arrivals + retrials, time),
        "throughput": _ratio(delivered, time),
        "loss_probability": _ratio(lost, delivered + lost, 1.0),
        "sojourn_time": _ratio(delivered_ages + lost_ages, delivered + lost),
        "delivered_time": _ratio(delivered_ages, delivered),
    }
    if Feature.SERVICE_LEVEL in request.model._features:
        in_time, decided = (
            np.moveaxis(flows[records.FIRST_NODE + at :: 2], 0, -2) for at in (0, 1)
        )
        untargeted = as_network(request.model)._flat.patience.target_wait < 0
        found["service_level"] = known_where(untargeted, np.nan, _ratio(in_time, decided, 1.0))
    return found


def _time_quantiles(totals: Sequence[PathTotals], rows: slice, levels: Floats) -> Estimate[Floats]:
    """By point and probability. Woodruff's interval maps that of the share below the quantile."""
    bounds = np.append(0.0, edges()[2::MERGED]).clip(max=edges()[-2]) / totals[0].per_unit
    bounds[1] = 0.0
    found = np.full((3, len(totals[0].histograms), levels.size), np.nan)
    for point in range(1, found.shape[1]):
        below = np.array([each.histograms[point, rows].sum(axis=0) for each in totals]).cumsum(
            axis=1
        )
        if not (count := (pooled := below.sum(axis=0))[-1]):
            continue
        share = _ratio(below[:, pooled.searchsorted(levels * count)].T * 1.0, below[:, -1] * 1.0)
        # However alike the followers are, the sample's own size limits what is known.
        half = np.maximum(share.high - share.mean, _Z * np.sqrt(levels * (1 - levels) / count))
        for row, shares in enumerate([levels, levels - half, levels + half]):
            ranks = np.nan_to_num(shares, nan=0.5).clip(1e-12, 1) * count
            at = pooled.searchsorted(ranks)
            before = np.where(at > 0, pooled[at - 1], 0)
            inside = (ranks - before) / (pooled[at] - before)
            values = bounds[at] + inside * (bounds[at + 1] - bounds[at])
            found[row, point] = np.where(shares >= 1, np.inf, values + 0 * shares)
    return Estimate(*found)


def _passages(times: Floats, levels: Floats) -> tuple[Estimate[Any], ...]:
    """The share of these times that are finite, their mean, and the quantiles of them all."""
    count, ended = times.size, times[np.isfinite(times)]
    # Clopper and Pearson's interval.
    good, bad = ended.size, count - ended.size
    low = float(special.betaincinv(good, bad + 1, 0.025)) if good else 0.0
    high = float(special.betaincinv(good + 1, bad, 0.975)) if bad else 1.0
    mean = Estimate(np.nan, np.nan, np.nan)
    if ended.size:
        deviations = ended - ended[0]
        mean = mean_of(
            ended[0], deviations.sum(keepdims=True), (deviations**2).sum(keepdims=True), ended.size
        )[0]
    ordered, middle = np.concatenate([[0.0], np.sort(times), [np.inf]]), count * levels
    half = _Z * np.sqrt(middle * (1 - levels))
    ranks = np.ceil(middle), np.floor(middle - half), np.ceil(middle + half) + 1
    quantiles = Estimate(*(ordered[rank.clip(0, count + 1).astype(np.int64)] for rank in ranks))
    return Estimate(ended.size / count, low, high), mean, quantiles


def simulated_trace(
    request: TraceRequest,
    paths: int,
    counts_only: bool,
    binned: bool,
    seed: int,
    n_jobs: int,
    shown: bool,
) -> dict[str, Any]:
    """The fields of a `Trace`. With `binned`, they include the quantiles of the sojourn time."""
    engine, new_follower, plan = _choose(request, counts_only)
    in_lanes = engine is catalog.LANE_TRACE
    count = min(-(-paths // _LANE_PATHS) if in_lanes else paths, _FOLLOWERS)
    each = 8 * (6 * request.held.size + 24) + 8 * TRACE_BINS * binned
    require_memory(
        request.time.size * each * (count + 10) + 24 * paths, "this trace", "record fewer points"
    )
    sizes = np.full(count, paths // count) + (np.arange(count) < paths % count)
    totals = [_new_totals(request, size, _PATHS_KEPT if in_lanes else 1, binned) for size in sizes]
    with Progress(shown) as report:
        report.begin("tracing", paths, "paths")
        seeds = (np.random.SeedSequence(seed, spawn_key=(at,)) for at in range(count))
        tasks = [
            _follow(new_follower(own), plan, part, report)
            for own, part in zip(seeds, totals, strict=True)
        ]
        take_turns(tasks, n_jobs, threading.Event())
    sums, squares = np.sum([(part.sums, part.squares) for part in totals], axis=0)
    means = mean_of(plan.start, sums, squares, paths)
    kept = np.concatenate([part.kept for part in totals])[:_PATHS_KEPT]
    recovery, collapse = np.hstack([(part.recovery, part.collapse) for part in totals])
    if Feature.TIMEOUT in request.model._features:
        limit = as_network(request.model)._flat.timeouts.limit.min()
        recovery[np.isfinite(collapse) & (limit <= plan.time[-1])] = np.inf
    *of_recovery, quantiles = _passages(recovery, request.probabilities)
    found: dict[str, Any] = dict(zip(("recovered", "recovery_time"), of_recovery, strict=True))
    if engine is catalog.EVENT_TRACE and not counts_only:
        since_start = np.maximum(collapse - request.warm_up, 0.0)
        found["collapsed"], found["collapse_time"], _ = _passages(since_start, np.zeros(0))
    times: Any = {}
    if not counts_only:
        flows = np.stack([part.flows.T for part in totals], axis=-1)
        flows[:, 0], spans = 0.0, np.diff(request.time, prepend=0.0)[:, None] * sizes
        found |= _flow_measures(request, flows, spans)
        found["totals"] = _flow_measures(request, flows.sum(axis=1), spans.sum(axis=0))
    if binned:
        by_name = {"sojourn_time": slice(2), "delivered_time": slice(1)}
        times = {
            name: _time_quantiles(totals, rows, request.probabilities)
            for name, rows in by_name.items()
        }
    return found | {
        "engine": engine.name,
        "orbit_size": means[:, records.ORBITING_NOW],
        "in_nodes": means[:, records.ALL_NODES],
        "backlog": means[:, records.BACKLOG],
        "occupancy": means[:, : records.ALL_NODES],
        "paths": Paths(
            orbit_size=kept[..., records.ORBITING_NOW], occupancy=kept[..., : records.ALL_NODES]
        ),
        "quantiles": TraceQuantiles(
            probability=request.probabilities, recovery_time=quantiles, **times
        ),
        "replications": paths,
        "seed": seed,
    }
