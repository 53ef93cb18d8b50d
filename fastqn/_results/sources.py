"""The measures of a finite-source model.

An entry is one position in the model's lists of rates, and stands for a group of identical sources.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastqn import _checks as check
from fastqn._errors import ConvergenceError
from fastqn._results.estimate import Estimate
from fastqn._results.levels import Level
from fastqn._results.network import SystemMeasures
from fastqn._results.simulated import Simulated
from fastqn.kernels.arrays import Floats, Ints

_One = TypeVar("_One")
_Many = TypeVar("_Many")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class States(Level):
    """A row for each state, with how many sources of each entry are in service and in orbit."""

    in_service: Ints
    in_orbit: Ints
    probability: Floats

    _title, _labels, _worst_by = "States", ("in_service", "in_orbit"), "probability"

    def _flat(self) -> dict[str, Any]:
        columns = {
            f"{name}.{entry}": column
            for name in self._labels
            for entry, column in enumerate(getattr(self, name).T)
        }
        return columns | {"probability": self.probability}


class OnDemand(Protocol):
    """Costly results that the engine computes only on request.

    `cheap` is true if the waiting-time variance is quick to compute, or has been computed already.
    """

    cheap: bool

    @property
    def variance(self) -> Floats: ...

    def exceeded(self, times: Floats) -> Floats: ...

    def quantiles(self, probabilities: Floats) -> Floats: ...

    def states(self) -> States: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SourceMeasures(Level, Generic[_Many]):
    """A row for each entry, with the measures of a single one of its `count` identical sources."""

    entry: Ints
    count: Ints
    utilization: _Many
    throughput: _Many
    response_time: _Many
    waiting_time: _Many
    blocking: _Many
    blocking_share: _Many
    mean_number: _Many
    orbit_size: _Many

    _title, _labels, _worst_by = "Sources", ("entry", "count"), "response_time"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SolvedSources(SourceMeasures[Floats]):
    _answers: OnDemand

    @property
    def waiting_time_variance(self) -> Floats:
        """The variance of the waiting time, computed when it is first read.

        Tables and files include it from then on, or from the start if it is cheap to compute.
        """
        found = self._answers.variance
        self._answers.cheap = True
        return found

    def _fields(self) -> dict[str, Any]:
        if self._answers.cheap:
            try:
                return super()._fields() | {"waiting_time_variance": self.waiting_time_variance}
            except ConvergenceError:
                # The means are still valid, so leave the variance out. Reading it directly raises
                # the error again.
                self._answers.cheap = False
        return super()._fields()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedSources(SourceMeasures[Estimate[Floats]]):
    waiting_time_variance: Estimate[Floats]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SourceSystem(SystemMeasures[_One]):
    """The system measures of a finite-source model."""

    waiting_time: _One
    utilization: _One
    blocking: _One


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SourceSolution(SourceSystem[float]):
    """What `solve` returns for a `FiniteSource`.

    `residual` is the relative error left in the balance equations.
    """

    sources: SolvedSources
    residual: float

    _about: ClassVar[tuple[str, ...]] = ("residual",)

    def _heading(self) -> str:
        return f"Solved exactly (residual {self.residual:.1g})"

    def waiting_time_cdf(self, times: ArrayLike) -> Floats:
        """The probability that a request's wait is at most each time, with a row for each entry."""
        given = check.times(times, "times")
        return (1 - self.sources._answers.exceeded(given.ravel())).reshape(-1, *given.shape)

    def waiting_time_quantiles(self, probabilities: ArrayLike) -> Floats:
        """The quantiles of the waiting time at these probabilities, with a row for each entry."""
        given = check.quantile_levels(probabilities, "probabilities")
        return np.reshape(self.sources._answers.quantiles(given.ravel()), (-1, *given.shape))

    def state_probabilities(self) -> States:
        """The probability of every state."""
        return self.sources._answers.states()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SourceSimulation(Simulated, SourceSystem[Estimate[float]]):
    """What `simulate` returns for a `FiniteSource`."""

    sources: SimulatedSources
