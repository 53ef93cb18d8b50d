"""A network's state over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastqn._display import MOST_ROWS, TextTable, more, spread_rows
from fastqn._numbers import cell, number_column
from fastqn._results.base import Readable, spread
from fastqn._results.estimate import Estimate
from fastqn._results.export import Columns
from fastqn._results.warnings import Warnings
from fastqn.kernels.arrays import Floats, Ints

# The measures that need only the numbers present, and those of the intervals between points.
OF_COUNTS = ("orbit_size", "in_nodes", "occupancy", "backlog", "recovered", "recovery_time")
OF_COLLAPSE = ("collapsed", "collapse_time")
OF_INTERVALS = (
    *("arrival_rate", "attempt_rate", "throughput", "loss_probability"),
    *("sojourn_time", "delivered_time", "service_level"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Paths:
    """Sample paths. `orbit_size` is indexed by path and time, and `occupancy` also by node."""

    orbit_size: Ints
    occupancy: Ints

    def __post_init__(self) -> None:
        self.orbit_size.flags.writeable = self.occupancy.flags.writeable = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TraceQuantiles:
    """Quantiles at each `probability`. Those of the times are indexed by time first.

    A path that has not recovered counts as later than all others, so a quantile may be infinite.
    """

    probability: Floats
    recovery_time: Estimate[Floats]
    sojourn_time: Estimate[Floats] | None = None
    delivered_time: Estimate[Floats] | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trace(Readable):
    """What `trace` returns. What was not asked for, or the method does not give, is None.

    Estimates are means over `replications` sample paths, with 95% intervals that are NaN if there
    is only one path. `paths` has the first ten paths themselves. By the method "exact" the
    intervals are bounds, from the probability `error` that was left out.

    Attributes:
        orbit_size, in_nodes, occupancy, backlog: The numbers present, by time; `occupancy` also by
            node. The backlog is the orbit plus the timed-out attempts still in nodes.
        arrival_rate, attempt_rate, throughput, loss_probability, sojourn_time, delivered_time,
            service_level: Each of the interval that ends at that time, so NaN at the first. Losses
            and times are those of the customers who left in it. `service_level` is also by node.
        totals: Those measures over the whole run, by name.
        changes: The times at which the schedule changed the model.
        recovered: The share of paths whose backlog fell to the level after the last change. With
            timeouts, the attempts present at that change must have ended first, and a path that has
            collapsed has not recovered.
        recovery_time: Their mean time from that change. By the method "exact" it is the mean over
            all paths, however long they take.
        collapsed: The share of paths that end in a storm, in which more customers are lost or pile
            up in the orbit than are delivered.
        collapse_time: The mean time at which those storms began.
    """

    method: str
    warnings: Warnings
    retrial_policy: str | None = None
    time: Floats
    orbit_size: Estimate[Floats]
    in_nodes: Estimate[Floats]
    backlog: Estimate[Floats]
    nodes: Sequence[str]
    occupancy: Estimate[Floats]
    arrival_rate: Estimate[Floats] | None = None
    attempt_rate: Estimate[Floats] | None = None
    throughput: Estimate[Floats] | None = None
    loss_probability: Estimate[Floats] | None = None
    sojourn_time: Estimate[Floats] | None = None
    delivered_time: Estimate[Floats] | None = None
    service_level: Estimate[Floats] | None = None
    totals: Mapping[str, Estimate[Any]] | None = None
    changes: Floats
    recovered: Estimate[float]
    recovery_time: Estimate[float]
    collapsed: Estimate[float] | None = None
    collapse_time: Estimate[float] | None = None
    quantiles: TraceQuantiles
    paths: Paths
    engine: str
    replications: int
    seed: int | None
    error: float | None = None
    states: int | None = None

    def plot(self, measure: str | None = None, *, ax: Any = None, **keywords: Any) -> Any:
        """Draw a measure over time, by default the orbit or the losses. Returns matplotlib's axes.

        With no arguments, a trace that follows a schedule draws its load, backlog, goodput and
        latency one above another, and returns the backlog's axes.
        """
        from fastqn._plots.results import plot_layout

        return plot_layout(self._layout(), measure, ax, **keywords)

    def _columns(self) -> Columns:
        columns = {"time": self.time} | spread("orbit_size", self.orbit_size)
        columns |= spread("in_nodes", self.in_nodes)
        for node in range(len(self.nodes)):
            columns |= spread(f"occupancy.{node}", self.occupancy[:, node])
        for name in "backlog", *OF_INTERVALS[:-1]:
            columns |= {} if getattr(self, name) is None else spread(name, getattr(self, name))
        for node in range(len(self.nodes) * (self.service_level is not None)):
            columns |= spread(
                f"service_level.{node}", self.service_level and self.service_level[:, node]
            )
        for at, probability in enumerate(self.quantiles.probability.tolist()):
            for name in "sojourn_time", "delivered_time":
                if times := getattr(self.quantiles, name):
                    columns |= spread(f"{name}.p{100 * probability:g}", times[:, at])
        return columns

    def _blocks(self) -> list[TextTable]:
        shown = spread_rows(self.time.size, MOST_ROWS - 3)
        names = ["time", "orbit_size", "in_nodes", *["throughput"] * (self.throughput is not None)]
        columns = {
            name: number_column([getattr(self, name)[row] for row in shown]) for name in names
        }
        rows = [
            [text.replace("not seen", "") for text in row]
            for row in zip(*columns.values(), strict=True)
        ]
        what = "One path" if self.replications == 1 else f"Mean of {self.replications:,} paths"
        title = (
            f"{what} (seed {self.seed})"
            if self.error is None
            else f"Exact (error {self.error:.0e})"
        )
        if self.retrial_policy:
            title += f"; {self.retrial_policy} retrial policy"
        summary = dict(self.totals or {})
        if self.collapsed is not None and self.collapsed.mean:
            summary = {name: getattr(self, name) for name in OF_COLLAPSE} | summary
        if self.changes.size or self.backlog.mean[0]:
            summary = {"recovered": self.recovered, "recovery_time": self.recovery_time} | summary
        whole = [[name, cell(value)] for name, value in summary.items()]
        over_time = TextTable(title, names, rows, 0, more(self.time.size - len(shown), "time"))
        return (
            [TextTable(title, ["", ""], whole), over_time._replace(title="Over time")]
            if whole
            else [over_time]
        )
