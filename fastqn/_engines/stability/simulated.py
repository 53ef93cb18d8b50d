"""A verdict on stability, and the load limit, by simulating a network whose orbit never empties."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastqn._engines import catalog
from fastqn._engines.margins import narrow
from fastqn._engines.simulation.heavy_tails import tail_warnings
from fastqn._engines.simulation.intervals import ratio
from fastqn._engines.simulation.saturation import FIRST_CUSTOMERS, Saturation, simulate_renewed
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._progress import Progress
from fastqn._results.estimate import Estimate
from fastqn._results.warnings import ResultWarning, WarningKind

# The reported measures rest on at least this many arrivals, even if the verdict is clear sooner.
_MEASURED = 400_000
# The events of all trials together are limited to this multiple of the customers allowed to one.
_EVENT_BUDGET = 50


class Trials:
    """Tests of stability by simulation, for the models `build(value)` along one parameter.

    The last four runs are kept, so a value that is tried again resumes its run. Each run may take
    up to `most` customers.
    """

    def __init__(
        self, build: Callable[[float], Model], seed: Any, most: float, n_jobs: int = 1
    ) -> None:
        self._build, self._most, self._n_jobs = build, most, n_jobs
        self._seeds, self._runs = np.random.default_rng(seed), dict[float, Saturation]()
        self.most_effort = max(math.ceil(math.log(most / FIRST_CUSTOMERS, 4)), 0)
        self._events = 0
        # For each value tried: the drain rate, its interval's half-width, and the customers
        # simulated.
        self._seen: dict[float, tuple[float, float, int]] = {}

    @property
    def events(self) -> int:
        return self._events + sum(run.events for run in self._runs.values())

    def run(self, value: float) -> Saturation:
        if value not in self._runs:
            if len(self._runs) > 3:
                self._events += self._runs.pop(next(iter(self._runs))).events
            seed, model = int(self._seeds.integers(2**63)), self._build(value)
            catalog.require(model, catalog.SATURATED_SIMULATION)
            self._runs[value] = Saturation(as_network(model), seed, self._most, self._n_jobs)
        return self._runs[value]

    def decide(self, value: float, effort: float) -> bool | None:
        """Whether the model at `value` is stable, or None if the run or the budget is too short.

        Each unit of `effort` allows four times as many customers.
        """
        if self.events > _EVENT_BUDGET * max(self._most, _MEASURED):
            return None
        if value not in self._runs and orbit_is_bounded(
            as_network(self._build(value))._flat.retries
        ):
            return True
        run = self.run(value)
        # A load above the servers' total capacity is unstable, even if a run that has missed the
        # rare long services of a heavy tail suggests otherwise.
        verdict = False if run.beyond_capacity else run.decide(FIRST_CUSTOMERS * 4**effort)
        if run.settled:
            drain = run.drain_rate()
            self._seen[value] = drain.mean, drain.high - drain.mean, run.customers
        return verdict

    def close_in(
        self, stable: float, unstable: float, width: float, unit: float = 1.0
    ) -> tuple[float, float]:
        """Narrow a stable and an unstable value to within `width`, like `narrow` but in fewer runs.

        Bisection first brings them within 0.2 × `unit`. A weighted linear fit to the drain rates so
        far then predicts the boundary. Each trial is placed slightly to one side of that
        prediction, where a verdict is possible, so as to move the farther end.
        """
        stable, unstable = narrow(self.decide, stable, unstable, max(0.2 * unit, width), 0)
        failures = 0
        while (gap := abs(stable - unstable)) > width and failures < 6:
            low, high = sorted((stable, unstable))
            inside = [(value, *seen) for value, seen in self._seen.items() if low <= value <= high]
            if len(inside) < 2:
                break
            values, means, half_widths, customers = np.transpose(inside)
            slope, level = np.polyfit(values - low, means, 1, w=1 / half_widths)
            root = float(np.clip(low - level / slope, low + gap / 20, high - gap / 20))
            near, far = sorted((stable, unstable), key=lambda end: abs(end - root))
            reach = max(gap / 10, 0.499 * width, 0.999 * width - abs(near - root))
            value = root + math.copysign(min(reach, 0.9 * abs(far - root)), far - root)
            # About three times the number of customers at which the interval would just exclude
            # zero, at that distance from the boundary.
            needed = 12 * np.median(customers * half_widths**2) / (slope * reach) ** 2
            verdict = self.decide(value, math.log(needed / FIRST_CUSTOMERS, 4) + failures / 2)
            if verdict is None:
                failures += 1
            else:
                stable, unstable = (value, unstable) if verdict else (stable, value)
        return stable, unstable


def _limit(trials: Trials, start: float, stable: bool | None, precision: float) -> Estimate[float]:
    """The load limit, from trials whose parameter is the logarithm of the arrival rate.

    `stable` is the verdict at `start`. The search steps outwards until it has both a stable and an
    unstable value, and then narrows them. If it finds no such pair, the estimate is NaN.
    """
    ends = {} if stable is None else {stable: start}
    for wanted, sign in ((True, -1), (False, 1)):
        value, step = start, 0.05
        while wanted not in ends and step < 10:
            value, step = value + sign * step, 2.5 * step
            if (verdict := trials.decide(value, 1)) is not None:
                ends[verdict] = value
    if len(ends) < 2:
        return Estimate(
            math.nan, math.exp(ends.get(True, -math.inf)), math.exp(ends.get(False, math.inf))
        )
    low, high = trials.close_in(ends[True], ends[False], 2 * precision)
    return Estimate(math.exp((low + high) / 2), math.exp(low), math.exp(high))


def simulated_fields(
    model: Model, seed: int, most: float, precision: float, n_jobs: int, shown: bool
) -> dict[str, Any]:
    """The fields of a `Stability`."""
    start = math.log(as_network(model)._total_rate)
    with Progress(shown) as progress:
        progress.begin("deciding", 2 + math.log2(1 + 1 / precision) * 2, "runs")

        def build(log: float) -> Model:
            progress.add(0.5)
            return model.with_values({"arrival_rate": math.exp(log)})

        trials = Trials(build, seed, most, n_jobs)
        run = trials.run(start)
        run.measure(_MEASURED)
        stable, intervals = trials.decide(start, trials.most_effort), {}
        if run.settled:
            intervals = {"drain_rate": run.drain_rate(), **_queue_measures(model, run, seed)}
        intervals["max_arrival_rate"] = limit = _limit(trials, start, stable, precision)
    warnings = tuple(
        ResultWarning(each.kind, each.finding, ("stable", *intervals), each.advice)
        for each in tail_warnings(model, _MEASURED) + run.warnings
    )
    if stable is None:
        finding = f"{most:,.0f} customers could not tell this load from the limit"
        warnings += (ResultWarning(WarningKind.UNDECIDED, finding, ["stable"], "allow more"),)
    if not math.log(limit.high / max(limit.low, 1e-300)) <= 2 * precision:
        finding, advice = f"max_arrival_rate is not known to {precision:g}", "allow more customers"
        warnings += (ResultWarning(WarningKind.IMPRECISE, finding, ["max_arrival_rate"], advice),)
    return {
        "stable": stable,
        "basis": "statistical",
        "criterion": catalog.SATURATED_SIMULATION.name,
        "warnings": warnings,
        **{name: estimate.mean for name, estimate in intervals.items()},
        "intervals": intervals,
        "events": trials.events,
        "seed": seed,
    }


def _queue_measures(model: Model, run: Saturation, seed: int) -> dict[str, Estimate[float]]:
    """The further measures that are reported for a single queue with a constant-rate orbit."""
    if not isinstance(model, RetrialQueue) or model.policy != "constant":
        return {}
    tally = run.tally
    found = {
        "saturated_loss": ratio(tally.blocked[0, 0], tally.offered[0, 0], 1.0, most=1.0),
        "saturated_utilization": ratio(tally.busy_area[0], model.servers * tally.time, most=1.0),
    }
    if catalog.RENEWED_SERVER.takes(model):
        found["renewed_utilization"] = simulate_renewed(model, seed, _MEASURED)
    return found
