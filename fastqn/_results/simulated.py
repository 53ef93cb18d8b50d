"""The fields that simulations of networks and of finite sources share."""

from dataclasses import dataclass

from fastqn._results.estimate import Estimate
from fastqn._results.levels import Level, Result
from fastqn._results.tails import CountDistribution, Quantiles
from fastqn.kernels.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulated(Result):
    """What every simulation reports: how it ran, and tail distributions if they were asked for.

    `customers` is the number that arrived in the `duration` over which measures were taken, and
    `warmup_customers` the number before that. All three are summed over the `replications`. Passing
    `seed` to `simulate` repeats the run. `control_variates` says whether they narrowed the
    intervals. `rare` is the measure that was estimated by splitting, in `rare_events` further
    events.
    """

    quantiles: Quantiles[Estimate[Floats]] | None
    retrials: CountDistribution | None
    orbit: CountDistribution | None
    engine: str
    control_variates: bool
    customers: int
    duration: float
    warmup_customers: int
    replications: int
    seed: int
    rare: str | None = None
    rare_events: int | None = None

    _about = (
        "engine",
        "control_variates",
        "customers",
        "duration",
        "warmup_customers",
        "replications",
        "seed",
        "rare",
        "rare_events",
    )

    def _heading(self) -> str:
        return (
            f"Simulated {self.customers:,} customers ({self.engine} engine, "
            f"{self.replications} replications, seed {self.seed}); 95% intervals"
            f"{self._orbit_note()}"
        ) + (f"; {self.rare} by splitting" if self.rare else "")

    def _levels(self) -> dict[str, Level]:
        tails = Quantiles, CountDistribution
        return dict(sorted(super()._levels().items(), key=lambda item: isinstance(item[1], tails)))
