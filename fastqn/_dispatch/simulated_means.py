"""A simulation's means, in the shape of a solution's fields."""

import math
from dataclasses import replace
from typing import Any, NoReturn

from fastqn._engines.steady_flows import NoDistributions
from fastqn._errors import InputError
from fastqn._results.auto import SIMULATION, means_of
from fastqn._results.network import Convergence, SolvedNodes
from fastqn._results.sources import SolvedSources


class _SimulatedWaits:
    """Stands in for the exact engine's answers about the waits of finite sources."""

    cheap = True

    def __init__(self, variance: Any) -> None:
        self.variance = variance

    def states(self) -> NoReturn:
        raise InputError('a simulated solution has no distributions; use the method "exact"')

    def exceeded(self, times: Any) -> NoReturn:
        self.states()

    def quantiles(self, probabilities: Any) -> NoReturn:
        self.states()


def solved_levels(simulated: Any, error: float) -> dict[str, Any]:
    """A solution's fields other than its system measures, from the means of a simulation."""
    tails = simulated.quantiles and replace(simulated.quantiles, **means_of(simulated.quantiles))
    if hasattr(simulated, "sources"):
        means = means_of(simulated.sources)
        waits = _SimulatedWaits(means.pop("waiting_time_variance"))
        sources = SolvedSources(**means, _answers=waits)
        return {"sources": sources, "residual": math.nan, "quantiles": tails}
    levels = {name: getattr(simulated, name) for name in ("queues", "classes", "class_nodes")}
    return {
        **{name: level and replace(level, **means_of(level)) for name, level in levels.items()},
        "nodes": SolvedNodes(**means_of(simulated.nodes), log_normalization=None),
        "convergence": Convergence(algorithm=SIMULATION, iterations=0, error=error),
        "quantiles": tails,
        "_distributions": NoDistributions("auto"),
    }
