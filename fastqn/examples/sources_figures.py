"""The kinds of figure in Almási, Bolch and Sztrik, whose text does not give its parameters."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastqn as fq
from fastqn._plots import style

RATES = np.geomspace(0.02, 50, 60)
SYMBOLS = {"request_rates": "λ", "service_rates": "μ", "retrial_rates": "ν"}
# The rate that is swept, and those that differ between the three sources.
UNLIKE = {
    5: ("request_rates", ["retrial_rates"]),
    6: ("request_rates", ["service_rates"]),
    7: ("retrial_rates", ["request_rates"]),
    8: ("retrial_rates", ["service_rates"]),
    9: ("request_rates", ["service_rates", "retrial_rates"]),
}


def _rates(model: Any, swept: str, source: int | None = None) -> str:
    """The rates that are not swept: one source's own, or those that all the sources share."""
    words = []
    for name, symbol in SYMBOLS.items():
        rates = np.ravel(getattr(model, name))
        if name != swept and (np.ptp(rates) > 0) == (source is not None):
            words.append(f"{symbol} = {rates[source or 0]:g}")
    return ", ".join(words)


def draw() -> Figure:
    figure: Figure = style.new_figure(3, 3, (13.5, 9.6))
    panel: dict[int, Any] = dict(enumerate(figure.axes, 1))
    like, unlike = fq.example("terminals"), fq.example("unlike-terminals")
    slow_retrials = [like.with_values({"retrial_rates": rate}) for rate in (0.05, 0.1, 0.3)]
    settings = {
        1: ("retrial_rates", [like]),
        2: ("service_rates", [like]),
        3: ("request_rates", [like.with_values({"retrial_rates": 5})]),
        4: ("request_rates", slow_retrials),
    }
    for number, (swept, models) in settings.items():
        for model in models:
            fq.sweep(model, {swept: RATES}).plot(ax=panel[number], label=_rates(model, swept))
        panel[number].set_title(f"Figure {number}: like sources")
    classical = fq.solve(like.with_values({"retrial_rates": 1e12})).sojourn_time
    panel[1].axhline(classical, color="0.4", linestyle="--", label="a queue with no retrials")
    style.legend(panel[1])
    for number, (swept, differing) in UNLIKE.items():
        same = {"request_rates": 0.2, "service_rates": 1.0, "retrial_rates": 0.05}
        model = unlike.with_values({k: rate for k, rate in same.items() if k not in differing})
        fq.sweep(model, {swept: RATES}).plot("sources.response_time", ax=panel[number])
        for source, line in enumerate(panel[number].lines):
            line.set(label=_rates(model, swept, source), linestyle=style.DASHES[source])
        style.legend(panel[number], title=_rates(model, swept) or None)
        unlike_in = " and ".join(differing).replace("_", " ")
        panel[number].set_title(f"Figure {number}: unlike {unlike_in}")
    for ax in figure.axes:
        symbol = SYMBOLS[ax.get_xlabel().replace(" ", "_") + "s"]
        ax.set(xlabel=f"{ax.get_xlabel()} {symbol}", ylabel="mean response time")
    return figure
