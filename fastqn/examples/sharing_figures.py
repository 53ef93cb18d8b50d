"""Buffer-sharing policies as one port of a switch becomes overloaded."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastqn as fq
from fastqn._plots import style

POLICIES: dict[str, dict[str, Any]] = {
    "complete sharing": {},
    "limit of 24 a port": {"nodes.queue_limits": 24},
    "5 reserved a port": {"nodes.reserved": 5},
    "complete partition": {"nodes.reserved": 8},
    "dynamic threshold, α = 1": {"nodes.alpha": 1},
}
MARKERS = "osv^x"
HOT_LOADS, COLD_LOAD = np.linspace(0.5, 1.6, 12), 0.48


def blocking(policy: dict[str, Any], hot_load: float, port: int) -> float:
    """Limits and reservations have a closed form. The threshold is simulated, by splitting."""
    loads, path = np.array([hot_load, *[COLD_LOAD] * 7]), f"queues.{port}.blocking"
    traffic = {"arrival_rate": loads.sum(), "nodes.split": loads / loads.sum()}
    model = fq.example("hot-port").with_values(traffic | policy)
    return float(fq.solve(model, "auto", precision=0.25, precision_of=path, progress=False)[path])


def draw() -> Figure:
    figure: Figure = style.new_figure(1, 2, (9.6, 3.9))
    hot, cold = figure.axes
    cold.sharey(hot)
    titles = {hot: "The hot port", cold: f"Each other port, at load {COLD_LOAD}"}
    for port, (panel, title) in enumerate(titles.items()):
        for at, (name, policy) in enumerate(POLICIES.items()):
            lost = [blocking(policy, load, port) for load in HOT_LOADS]
            line, colour = MARKERS[at] + "-", style.colour(at)
            panel.semilogy(HOT_LOADS, lost, line, color=colour, markersize=4.5, label=name)
        panel.set(title=title, xlabel="load of the hot port")
    hot.set_ylabel("share of packets dropped")
    style.legend(hot)
    return figure
