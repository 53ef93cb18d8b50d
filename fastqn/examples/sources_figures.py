"""The kinds of figure in Almási, Bolch and Sztrik, whose text does not give its parameters."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastqn as fq

RATES = np.geomspace(0.02, 50, 60)
# The rate that is swept, and those that differ between the three sources.
UNLIKE = {
    5: ("request_rates", ["retrial_rates"]),
    6: ("request_rates", ["service_rates"]),
    7: ("retrial_rates", ["request_rates"]),
    8: ("retrial_rates", ["service_rates"]),
    9: ("request_rates", ["service_rates", "retrial_rates"]),
}


def draw() -> Figure:
    figure = Figure((13.5, 9.6), layout="constrained")
    panel: dict[int, Any] = dict(enumerate(figure.subplots(3, 3).flat, 1))
    like, unlike = fq.example("terminals"), fq.example("unlike-terminals")
    fq.sweep(like, {"retrial_rates": RATES}).plot(ax=panel[1])
    classical = fq.solve(like.with_values({"retrial_rates": 1e12})).sojourn_time
    panel[1].axhline(classical, color="0.4", linestyle="--", label="a queue with no retrials")
    panel[1].legend(frameon=False, fontsize="small")
    fq.sweep(like, {"service_rates": RATES}).plot(ax=panel[2])
    fq.sweep(like.with_values({"retrial_rates": 5}), {"request_rates": RATES}).plot(ax=panel[3])
    fq.sweep(like, {"request_rates": RATES, "retrial_rates": [0.05, 0.1, 0.3]}).plot(ax=panel[4])
    titles = dict.fromkeys(range(1, 5), "like sources")
    for number, (swept, differing) in UNLIKE.items():
        same = {"request_rates": 0.2, "service_rates": 1.0, "retrial_rates": 0.05}
        model = unlike.with_values({k: rate for k, rate in same.items() if k not in differing})
        fq.sweep(model, {swept: RATES}).plot("sources.response_time", ax=panel[number])
        titles[number] = "unlike " + " and ".join(differing).replace("_", " ")
    for number, title in titles.items():
        panel[number].set(title=f"Figure {number}: {title}", ylabel="mean response time")
    return figure
