"""Figures 2 to 9 of Avrachenkov and Yechiali (2010)."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastqn as fq
from fastqn._plots import style


def _two_queues(total: float, panels: list[Any]) -> None:
    """The sojourn time and each queue's blocking, as a total capacity is split."""
    model: Any = fq.example("tandem")

    def split(points: int, **options: Any) -> fq.Sweep:
        first = total * np.linspace(0.2, 0.8, points)
        axes = {"service_rates.0": first, "service_rates.1": total - first}
        return fq.sweep(model, axes, design="zip", **options)

    exact, fixed_point = split(61, method="exact"), split(61, method="decomposition")
    simulated = split(13, task="simulate", customers=300_000, seed=1)
    # The curves nearly coincide, so each is narrower than the one beneath it.
    looks: dict[fq.Sweep, dict[str, Any]] = {
        exact: {"linewidth": 4, "alpha": 0.55},
        fixed_point: {},
        simulated: {"linestyle": "none", "zorder": 4, "markersize": 5, "markeredgecolor": "white"},
    }
    mean_value = {split(61, method="mean-value"): {"linestyle": ":", "linewidth": 2}}
    for found, look in (looks | mean_value).items():
        found.plot("sojourn_time", ax=panels[0], **look)
    for queue in (0, 1):
        for found, look in looks.items():
            found.plot(f"nodes.{queue}.blocking", ax=panels[1 + queue], **look)
        panels[1 + queue].set_ylabel(f"share blocked at queue {queue + 1}")
    for panel in panels:
        # These figures show the approximations' errors, so marks of doubt would add nothing.
        for marks in [each for each in panel.collections if each.get_label() == style.DOUBTED]:
            marks.remove()
        panel.set_xlabel(f"μ₁, with μ₁ + μ₂ = {total:g}")
        style.legend(panel, title=f"λ = {model.arrival_rate:g}, μ₀ = {model.orbit.rate:g}")


def _three_queues(colours: Any, contours: Any) -> None:
    model: Any = fq.example("tandem-three")
    rates = np.linspace(2.5, 8, 23)
    first, second = (grid.ravel() for grid in np.meshgrid(rates, rates))
    kept = first + second <= 12.5
    first, second = first[kept], second[kept]
    third = 15 - first - second
    axes = {"service_rates.0": first, "service_rates.1": second, "service_rates.2": third}
    found = fq.sweep(model, axes, design="zip", method="exact")
    time, levels = found["sojourn_time"], [1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3]
    filled = colours.tricontourf(first, second, time, [1, *levels], extend="max")
    colours.figure.colorbar(filled, ax=colours, label="sojourn time, exact")
    contours.clabel(contours.tricontour(first, second, time, levels), fontsize="small")
    best = fq.allocate_capacity(model, 15, "exact").service_rates
    contours.plot(best[0], best[1], "k+", label="least: " + ", ".join(f"{r:.3f}" for r in best))
    rates_given = f"λ = {model.arrival_rate:g}, μ₀ = {model.orbit.rate:g}"
    style.legend(contours, loc="upper left", bbox_to_anchor=(1, 1))
    for panel in (colours, contours):
        panel.set(xlabel="μ₁", ylabel="μ₂, with μ₁ + μ₂ + μ₃ = 15")
        panel.text(0.98, 0.98, rates_given, ha="right", va="top", transform=panel.transAxes)
    contours.get_legend().set_in_layout(False)


def draw() -> Figure:
    figure: Figure = style.new_figure(3, 3, (13.5, 9.6))
    panels = list(figure.axes)
    _two_queues(10, panels[:3])
    _two_queues(100, panels[3:6])
    _three_queues(panels[6], panels[7])
    panels.pop().remove()
    for number, panel in enumerate(panels, 2):
        panel.set_title(f"Figure {number}")
    return figure
