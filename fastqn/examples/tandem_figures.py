"""Figures 2 to 9 of Avrachenkov and Yechiali (2010)."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastqn as fq


def _two_queues(total: float, panels: list[Any]) -> None:
    """The sojourn time and each queue's blocking, as a total capacity is split."""
    model = fq.example("tandem")

    def split(points: int, **options: Any) -> fq.Sweep:
        first = total * np.linspace(0.2, 0.8, points)
        axes = {"service_rates.0": first, "service_rates.1": total - first}
        return fq.sweep(model, axes, design="zip", **options)

    exact, fixed_point = split(61, method="exact"), split(61, method="decomposition")
    simulated = split(13, task="simulate", customers=300_000, seed=1)
    for found in (exact, fixed_point, simulated, split(61, method="mean-value")):
        found.plot("sojourn_time", ax=panels[0])
    for queue in (0, 1):
        for found in (exact, fixed_point, simulated):
            found.plot(f"nodes.{queue}.blocking", ax=panels[1 + queue])
        panels[1 + queue].set_ylabel(f"share blocked at queue {queue + 1}")
    for panel in panels:
        panel.set_xlabel(f"μ₁, with μ₁ + μ₂ = {total:g}")


def _three_queues(colours: Any, contours: Any) -> None:
    model: Any = fq.example("tandem-three")
    rates = np.linspace(2.5, 8, 23)
    first, second = (grid.ravel() for grid in np.meshgrid(rates, rates))
    kept = first + second <= 12.5
    first, second = first[kept], second[kept]
    axes = {"service_rates.0": first, "service_rates.1": second}
    found = fq.sweep(
        model, axes | {"service_rates.2": 15 - first - second}, design="zip", method="exact"
    )
    time, levels = found["sojourn_time"], [1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3]
    filled = colours.tricontourf(first, second, time, [1, *levels], extend="max")
    colours.figure.colorbar(filled, ax=colours, label="sojourn time, exact")
    contours.clabel(contours.tricontour(first, second, time, levels), fontsize="small")
    best = fq.allocate_capacity(model, 15, "exact").service_rates
    contours.plot(best[0], best[1], "k+", label="least: " + ", ".join(f"{r:.3f}" for r in best))
    contours.legend(frameon=False, fontsize="small", loc="upper right")
    for panel in (colours, contours):
        panel.set(xlabel="μ₁", ylabel="μ₂, with μ₁ + μ₂ + μ₃ = 15")


def draw() -> Figure:
    figure = Figure((13.5, 9.6), layout="constrained")
    panels = list(figure.subplots(3, 3).flat)
    _two_queues(10, panels[:3])
    _two_queues(100, panels[3:6])
    _three_queues(panels[6], panels[7])
    panels.pop().remove()
    for number, panel in enumerate(panels, 2):
        panel.set_title(f"Figure {number}")
    return figure
