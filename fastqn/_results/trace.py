"""A network's state over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastqn._display import MOST_ROWS, TextTable, cell
from fastqn._results.base import Readable, spread
from fastqn._results.estimate import Estimate
from fastqn._results.export import Columns
from fastqn._results.warnings import Warnings
from fastqn.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Paths:
    """Sample paths. `orbit_size` is indexed by path and time, and `occupancy` also by node."""

    orbit_size: Ints
    occupancy: Ints

    def __post_init__(self) -> None:
        self.orbit_size.flags.writeable = self.occupancy.flags.writeable = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trace(Readable):
    """What `trace` returns.

    `orbit_size` and `in_nodes` are indexed by time, and `occupancy` by time and node. They are
    means over `replications` sample paths, with 95% intervals that are NaN if there is only one
    path. `paths` has the first ten paths themselves.
    """

    method: str
    warnings: Warnings
    retrial_policy: str | None = None
    time: Floats
    orbit_size: Estimate[Floats]
    in_nodes: Estimate[Floats]
    nodes: Sequence[str]
    occupancy: Estimate[Floats]
    paths: Paths
    replications: int
    seed: int

    def plot(self, measure: str | None = None, *, ax: Any = None) -> Any:
        """Draw "orbit_size" or "in_nodes" over time. Returns matplotlib's axes."""
        from fastqn._plots.results import plot_layout

        return plot_layout(self._layout(), measure, ax)

    def _columns(self) -> Columns:
        columns = {"time": self.time} | spread("orbit_size", self.orbit_size)
        columns |= spread("in_nodes", self.in_nodes)
        for node in range(len(self.nodes)):
            columns |= spread(f"occupancy.{node}", self.occupancy[:, node])
        return columns

    def _blocks(self) -> list[TextTable]:
        shown = np.unique(np.linspace(0, self.time.size - 1, MOST_ROWS - 3).round().astype(int))
        columns = self.time, self.orbit_size, self.in_nodes
        rows = [[cell(column[row]) for column in columns] for row in shown]
        what = "One path" if self.replications == 1 else f"Mean of {self.replications:,} paths"
        title = f"{what} (seed {self.seed}), at {shown.size} of {self.time.size:,} times"
        if self.retrial_policy:
            title += f"; {self.retrial_policy} retrial policy"
        return [TextTable(title, ["time", "orbit_size", "in_nodes"], rows, 0)]
