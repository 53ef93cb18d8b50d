"""`trace`: a model's state over time, from a chosen start and under its schedule."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch.model_notes import model_warnings
from fastqn._engines import catalog
from fastqn._engines.traces.plan import TraceRequest
from fastqn._errors import InputError
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model, require_model
from fastqn._models.network import as_network
from fastqn._models.node_names import NodeNames, by_label
from fastqn._models.paths.timetable import timetable
from fastqn._models.sharing import nodes_with_policy
from fastqn._results.trace import OF_COLLAPSE, OF_COUNTS, OF_INTERVALS, Trace
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import LOST, Ints

_MOST_CUSTOMERS = 100_000_000
_QUANTILES = (0.5, 0.9, 0.99)
# A simulation of this many customers shows how long the model takes to reach its steady state.
_PILOT_CUSTOMERS = 20_000


def trace(
    model: Model,
    duration: float,
    *,
    method: str = "simulation",
    points: int = 201,
    paths: int = 1,
    orbit_size: int = 0,
    occupancy: Literal["empty", "full", "steady"]
    | int
    | Sequence[int]
    | Mapping[str, int] = "empty",
    measures: Sequence[str] | None = None,
    quantiles: Sequence[float] | None = None,
    level: int = 0,
    tolerance: float | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Trace:
    """Follow a model over time, to watch a retry storm build or drain, or a day go by.

    The model need not be stable. Customers present at the start begin their service or their wait
    for a retrial afresh; their classes are drawn in proportion to the arrival rates.

    Args:
        model: The model, whose `schedule` is followed.
        duration: How long to follow it.
        method: "simulation", or "exact" for a small network of one class with exponential times.
        points: At how many evenly spaced times to record the state, 0 and `duration` included.
        paths: How many independent paths to average.
        orbit_size: The customers in orbit at the start.
        occupancy: The customers in each node at the start: "empty", "full", one number for all, a
            list, or a mapping by name. Or "steady", for the steady state before any change.
        measures: Those that are needed. If they are only numbers present and recovery, the others
            are left out, and a small exponential network runs many times faster.
        quantiles: The probabilities at which to give quantiles of the sojourn and recovery times.
        level: A path has recovered once its backlog, after the last change, is at most this.
        tolerance: For "exact", the most probability that may be left out (1e-10).
        seed, n_jobs, progress: As for `simulate`.
    """
    exact = check.one_of(method, "method", ("simulation", "exact")) == "exact"
    notes = model_warnings(require_model(model))
    # Customers who start in orbit retry even where nobody else would.
    catalog.select(model := model if orbit_size else model._simplified(), "trace", method)
    time = np.linspace(0, check.rate(duration, "duration"), check.count(points, "points", 10**7, 2))
    paths, n_jobs = check.count(paths, "paths", 10**9), check.jobs(n_jobs)
    unused = (
        {"paths": paths > 1, "seed": seed is not None}
        if exact
        else {"tolerance": tolerance is not None}
    )
    for name in filter(unused.get, unused):
        raise InputError(f'{name} has no effect on the method "{method}"; drop it')
    wanted = np.ravel(OF_INTERVALS if measures is None else measures).tolist()
    known = OF_COUNTS + OF_COLLAPSE + OF_INTERVALS
    counts_only = {check.one_of(name, "measures", known) for name in wanted} <= {*OF_COUNTS}
    steady = isinstance(occupancy, str) and occupancy == "steady"
    if steady and orbit_size:
        raise InputError('orbit_size cannot stand beside the occupancy "steady"; drop it')
    names, held = _start(model, orbit_size, "empty" if steady else by_label(occupancy, "occupancy"))
    changes, table = timetable(model)
    warm_up, doubts = _warm_up(model, exact) if steady else (0.0, ())
    request = TraceRequest(
        model,
        time,
        changes[changes <= time[-1]],
        table,
        held,
        int(orbit_size),
        warm_up,
        check.count(level, "level", _MOST_CUSTOMERS, least=0),
        check.quantile_levels(_QUANTILES if quantiles is None else quantiles, "quantiles").ravel(),
    )
    if exact:
        from fastqn._engines.traces.exact import exact_trace

        found = exact_trace(
            request, steady, check.tolerance(tolerance or check.TOLERANCE), progress
        )
    else:
        from fastqn._engines.traces.simulated import simulated_trace

        binned = quantiles is not None and not counts_only
        found = simulated_trace(
            request, paths, counts_only, binned, check.seed(seed), n_jobs, progress
        )
    asked = bool(level or orbit_size or {"recovered", "recovery_time"} & {*wanted})
    return Trace(
        method=method,
        warnings=notes + doubts + _recovery_warnings(request, found, changes.size, asked),
        retrial_policy=model._retrial_policy,
        time=time,
        nodes=names,
        changes=request.changes,
        **found,
    )


def _recovery_warnings(
    request: TraceRequest, found: Mapping[str, Any], changes: int, asked: bool
) -> Warnings:
    """Unless it was `asked` about, recovery matters only after a storm or a large backlog."""
    notes, paths, measures = [], found["replications"], ["recovered", "recovery_time"]
    if later_changes := changes - request.changes.size:
        finding = f"the trace ends with {later_changes:,} of the schedule's changes still to come"
        notes.append(ResultWarning(WarningKind.UNUSED_OPTION, finding, measures))
    stormy = found["backlog"].mean.max() > request.timetable.buffer.sum(axis=1).max()
    stormy |= "collapsed" in found and found["collapsed"].mean > 0
    if (asked or stormy) and paths and (left := round(paths * (1 - found["recovered"].mean))):
        finding = (
            f"{left:,} of {paths:,} paths never recovered, and are not in the mean recovery_time"
        )
        notes.append(ResultWarning(WarningKind.UNRECOVERED, finding, measures))
    if not paths and math.isnan(found["recovery_time"].mean):
        finding = "recovery_time is left out, as the nodes have too many states"
        notes.append(ResultWarning(WarningKind.LEFT_OUT, finding, ["recovery_time"]))
    return tuple(notes)


def _warm_up(model: Model, exact: bool) -> tuple[float, Warnings]:
    """How long a path takes to forget an empty start, and any doubts about where it then is.

    Raises:
        OverloadError: The model has no steady state before its schedule.
    """
    from fastqn._dispatch.overload_checks import refuse_certain_overload
    from fastqn._dispatch.simulate import simulate

    plain = model.with_values({"schedule": None})
    if exact:
        refuse_certain_overload(plain)
        return 0.0, ()
    pilot = simulate(
        plain, customers=_PILOT_CUSTOMERS, control_variates=False, seed=0, progress=False
    )
    kept = WarningKind.SHORT_WARM_UP, WarningKind.HEAVY_TAIL
    time = pilot.warmup_customers / pilot.customers * pilot.duration / pilot.replications
    return time, tuple(warning for warning in pilot.warnings if warning.kind in kept)


def _start(model: Model, orbit_size: int, occupancy: Any) -> tuple[Sequence[str], Ints]:
    """The nodes' names, and the customers in each at the start."""
    orbiting = check.count(orbit_size, "orbit_size", _MOST_CUSTOMERS, least=0)
    most = _MOST_CUSTOMERS
    if isinstance(model, FiniteSource):
        names, buffer = NodeNames([("servers", 1)]), np.array([model._flat.servers])
        visited, most = np.ones(1, np.bool_), int(model._flat.size.sum())
    else:
        names, network = as_network(model)._names, as_network(model)._flat
        buffer = network.nodes.buffer
        visited = network.traffic.reached.reshape(-1, buffer.size).max(axis=0)
        if orbiting and network.retries.policy == LOST:
            raise InputError("orbit_size must be 0, since the model has no orbit")
    held = np.zeros(buffer.size, np.int64)
    if isinstance(occupancy, str):
        held = (
            buffer
            * visited
            * (check.one_of(occupancy, "occupancy", ("empty", "full", "steady")) == "full")
        )
    elif isinstance(occupancy, Mapping):
        for name, number in occupancy.items():
            nodes = np.asarray(names.select(name, "occupancy"))
            held[nodes] = check.count(number, f"occupancy.{name}", _MOST_CUSTOMERS, least=0)
    else:
        given = check.counts(occupancy, "occupancy", _MOST_CUSTOMERS, least=0)
        if given.ndim:
            check.same_length(given, "occupancy", buffer.size, "node")
        held[:] = given
    check.require(held <= buffer, held, "occupancy", "at most the node's buffer")
    check.require(visited | (held == 0), held, "occupancy", "0, as no traffic goes there")
    if model._has_policy:
        unplaced = nodes_with_policy(as_network(model)._flat) & (held > 0)
        check.require(
            ~unplaced, held, "occupancy", '0 at a node with a sharing policy, or "steady"'
        )
    if held.sum() + orbiting * isinstance(model, FiniteSource) > most:
        raise InputError(
            f"occupancy and orbit_size come to over {most:,} customers; start with fewer"
        )
    return names, held
