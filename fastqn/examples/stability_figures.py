"""Figures 1 to 11 and Table 1 of Avrachenkov, Morozov, Nekrasova and Steyaert (2016)."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastqn as fq
from fastqn._plots import style

TABLE = [(4, 1, 5), (4, 6, 6), (2, 3, 4), (2, 3, 2), (1, 2, 4), (1, 1, 6), (0.8, 1, 2), (0.8, 2, 4)]
RETRIAL_RATES = np.linspace(0.2, 5, 97)


def weibull(shape: float, **fields: Any) -> Any:
    """The paper's Weibull arrivals have scale 1."""
    values = {"interarrival.shape": shape, "arrival_rate": 1 / math.gamma(1 + 1 / shape)}
    return fq.example("weibull-queue").with_values(values | fields)


def table() -> list[list[str]]:
    rows = [["w", "λ", "μ₀", "μ", "Pb⁽⁰⁾", "Pb⁽¹⁾", "Ploss", "L"]]
    for shape, retrial_rate, service_rate in TABLE:
        found = fq.stability(weibull(shape, retrial_rate=retrial_rate, service_rate=service_rate))
        values = found.saturated_utilization, found.renewed_utilization, found.saturated_loss
        settings = f"{shape:g}", f"{found.arrival_rate:.3f}", str(retrial_rate), str(service_rate)
        rows.append([*settings, *(f"{value:.4f}" for value in (*values, found.renewed_loss))])
    return rows


def _region(panel: Any, model: Any, *methods: str) -> None:
    simulated = "simulation" in methods
    options: dict[str, Any] = {"seed": 1, "precision": 0.02} if simulated else {}
    retrials = np.geomspace(0.2, 5, 12) if simulated else RETRIAL_RATES
    axes = {"retrial_rate": retrials, "service_rate": model.arrival_rate * np.array([0.8, 7.5])}
    fq.stability_map(model, axes, methods, **options).plot(ax=panel)
    panel.set(xscale="linear", xlim=(0.2, 5), xlabel="retrial rate μ₀", ylabel="service rate μ")
    style.legend(panel, title=f"λ = {model.arrival_rate:.3g}", loc="upper right")


def draw() -> Figure:
    figure: Figure = style.new_figure(4, 3, (13.5, 12.8))
    panel: dict[int, Any] = dict(enumerate(figure.axes, 1))
    pareto = {"interarrival": {"dist": "pareto", "shape": 4}, "arrival_rate": 0.75}
    regular = {"interarrival": "deterministic", "arrival_rate": 3}
    clockwork = weibull(3, service="deterministic")
    regions = {
        1: ("M/M/1/0", weibull(1), "exact"),
        2: ("Weibull/M/1/0, w = 4", weibull(4), "exact", "nbu"),
        3: ("Weibull/M/1/0, w = 2", weibull(2), "exact", "nbu"),
        4: ("Weibull/M/1/0, w = 1", weibull(1), "exact", "nbu"),
        5: ("Weibull/M/1/0, w = 0.8", weibull(0.8), "exact"),
        6: ("Pareto/M/1/0, α = 4", weibull(1).with_values(pareto), "exact", "simulation"),
        7: ("Weibull/M/1/0, w = 4", weibull(4), "exact", "nbu", "simulation"),
        8: ("D/M/1/0", weibull(1).with_values(regular), "exact", "nbu", "simulation"),
        9: ("Weibull/D/1/0, w = 3", clockwork, "simulation", "nbu"),
    }
    for number, (title, model, *methods) in regions.items():
        _region(panel[number], model, *methods)
        panel[number].set_title(f"Figure {number}: {title}")
    # These arrivals are not NBU, so fastqn refuses condition (8); its curve claims too much.
    heavy = weibull(0.8)
    idle = fq.sweep(heavy, {"retrial_rate": RETRIAL_RATES}, task="stability")["renewed_idle_time"]
    edge = 1 / (1 / heavy.arrival_rate - idle)
    colour = style.method_colour("nbu")
    panel[5].plot(RETRIAL_RATES, edge, "--", color=colour, label="condition (8), misapplied")
    style.legend(panel[5], title=f"λ = {heavy.arrival_rate:.3g}", loc="upper right")
    for number, service_rate in ((10, 2), (11, 1)):
        model = clockwork.with_values({"service_rate": service_rate})
        fq.trace(model, 5000, points=2000, seed=1).plot(
            ax=panel[number],
            color=style.method_colour("simulation"),
            label=f"λ = {model.arrival_rate:.3g}, μ₀ = 1, μ = {service_rate}",
        )
        panel[number].set_title(f"Figure {number}: Weibull/D/1/0, w = 3")
    header, *rows = table()
    panel[12].table(rows, colLabels=header, loc="center", edges="horizontal").scale(1, 1.4)
    panel[12].set_title("Table 1, exactly")
    panel[12].set_axis_off()
    return figure
