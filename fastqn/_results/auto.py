"""What the method "auto" returns: plain numbers, with the route that gave them and their error."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from fastqn._results.base import held, held_fields
from fastqn._results.deferred import applied
from fastqn._results.estimate import Estimate
from fastqn._results.levels import Level, Result
from fastqn._results.network import Solution
from fastqn._results.sources import SourceSolution
from fastqn._results.tails import Quantiles
from fastqn.kernels.arrays import Floats

CLOSED_FORM, CHAIN, SIMULATION = "closed form", "exact chain", "simulation"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Routed(Result):
    """The fields that "auto" adds to a solution.

    Attributes:
        route: "closed form", "exact chain" or "simulation".
        error: The relative error of the measure `precision_of`. By the first two routes it holds
            for every measure.
        simulation: By that route, the `Simulation`, which has every measure's interval.
    """

    route: str
    error: float
    precision_of: str
    simulation: Any

    _about: ClassVar[tuple[str, ...]] = (
        "convergence",
        "residual",
        "route",
        "error",
        "precision_of",
        "simulation",
    )

    def _heading(self) -> str:
        what = (
            f"{self.precision_of} within {self.error:.2%}"
            if self.simulation
            else f"error {self.error:.0e}"
        )
        return f"Solved by auto: {self.route} ({what}){self._orbit_note()}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AutoSolution(Routed, Solution):
    """What `solve` returns for a network by the method "auto"."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AutoSourceSolution(Routed, SourceSolution):
    """What `solve` returns for a `FiniteSource` by the method "auto"."""

    quantiles: Quantiles[Floats] | None = None


def fields_for(kind: Any, result: Any) -> dict[str, Any]:
    """The fields of `result` that the dataclass `kind` has too."""
    later = getattr(result, "_deferred", {})
    names = (field.name for field in fields(kind))
    return {name: held(result, name) for name in names if name in later or hasattr(result, name)}


def means_of(simulated: Level | Result) -> dict[str, Any]:
    """The public fields, with each estimate replaced by its mean."""
    return {name: applied(_mean, value) for name, value in held_fields(simulated).items()}


def _mean(value: Any) -> Any:
    return value.mean if isinstance(value, Estimate) else value
