"""A finite-source model's measures (Almási, Bolch and Sztrik, section 2.1)."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fastqn._engines.finite_source import waiting
from fastqn._engines.finite_source.identical_sources import IdenticalSources
from fastqn._engines.finite_source.steady_state import (
    GroupMeans,
    SteadyState,
    count_states,
    require_fit,
)
from fastqn._engines.finite_source.unlike_sources import UnlikeSources
from fastqn._engines.steady_flows import solved_system
from fastqn._models.finite_source import FiniteSource
from fastqn._progress import Progress
from fastqn._results.sources import SolvedSources, SourceSolution, States
from fastqn.kernels.arrays import Floats, Ints, Sources
from fastqn.kernels.outcomes import steady_outcomes

# A result includes the waiting-time variances without being asked if states × groups² is below
# this, which takes a second or two.
_CHEAP = 20_000_000


def _steady_state(sources: Sources, shown: bool) -> SteadyState:
    if sources.size.size == 1:
        return IdenticalSources(sources)
    with Progress(shown) as progress:
        progress.begin("solving", 1, "steps")
        return UnlikeSources(sources, progress)


def _lumped(sources: Sources) -> tuple[Sources, Ints]:
    """Merge the entries that have the same rates into groups. Also returns each entry's group."""
    rates, group = np.unique(np.column_stack(sources[:3]), axis=0, return_inverse=True)
    size = np.bincount(group.ravel(), sources.size).astype(np.int64)
    request, service, retrial = np.ascontiguousarray(rates.T)
    return Sources(request, service, retrial, size, sources.servers), group.ravel()


class _Answers:
    """The steady state, and the waiting-time measures that a result computes from it on demand.

    `each`, `throughput` and `blocking` are for one source of each group. `group` maps the model's
    entries to those groups.
    """

    def __init__(self, given: Sources, progress: bool) -> None:
        self._given, self._progress = given, progress
        sources, self.group = _lumped(given)
        self.sources = sources
        if sources.servers < sources.size.sum():
            self._state = _steady_state(sources, progress)
            totals, self.residual = self._state.totals, self._state.imbalance
            self.cheap = bool(count_states(sources).sum() * sources.size.size**2 < _CHEAP)
        else:
            # Every source has a server of its own.
            free = sources.size / (1 + sources.request_rate / sources.service_rate)
            serving = free * sources.request_rate / sources.service_rate
            totals = GroupMeans(serving, free, *np.zeros((3, free.size)))
            self.residual, self.cheap = 0.0, True
        self.each = each = GroupMeans(*(np.maximum(total, 0.0) / sources.size for total in totals))
        self.throughput = sources.service_rate * each.serving
        self.blocking = each.free_full / (each.free_open + each.free_full)

    def _waiting(self) -> Iterator[int]:
        """The groups whose probability of waiting is large enough to compute with."""
        groups = np.flatnonzero(self.blocking > 1e-140).tolist()
        with Progress(self._progress) as progress:
            progress.begin("waiting times", len(groups), "groups")
            for group in groups:
                yield group
                progress.add(1)

    @cached_property
    def variance(self) -> Floats:
        found = np.zeros(self.blocking.size)
        for group in self._waiting():
            found[group] = waiting.variance(self._state.wait(group), self.throughput[group])
        found = found[self.group]
        found.flags.writeable = False
        return found

    def _by_entry(
        self, size: int, answer: Callable[[waiting.WaitingTime, float], Floats]
    ) -> Floats:
        """For each entry, the `size` values of `answer(waiting time, blocking probability)`."""
        found = np.zeros((self.blocking.size, size))
        for group in self._waiting():
            require_fit(self.sources, "its waiting times' distribution", waiting.MOST_VECTORS)
            found[group] = answer(
                waiting.WaitingTime(self._state.wait(group)), self.blocking[group]
            )
        return found[self.group]

    def exceeded(self, times: Floats) -> Floats:
        """P(wait > t) for each entry and each of these times."""
        return self._by_entry(times.size, lambda wait, blocked: blocked * wait.survival(times))

    def quantiles(self, probabilities: Floats) -> Floats:
        def answer(wait: waiting.WaitingTime, blocked: float) -> Floats:
            times, shares = np.zeros(probabilities.size), (1 - probabilities) / blocked
            if (waits := shares < 1).any():
                times[waits] = wait.exceeded_by(shares[waits])
            return times

        return self._by_entry(probabilities.size, answer)

    def states(self) -> States:
        given = self._given
        require_fit(given, "their table", 6 * given.size.size)
        busy, orbit, chances = _steady_state(given, self._progress).states()
        possible = orbit.sum(axis=1) <= given.size.sum() - given.servers
        return States(
            in_service=busy[possible], in_orbit=orbit[possible], probability=chances[possible]
        )


def solving_work(model: FiniteSource) -> float:
    """An estimate of the work of `solve_sources`, as `exact.orbits` counts it; 0 for a formula."""
    sources, _ = _lumped(model._flat)
    if sources.servers >= sources.size.sum():
        return 0.0
    each = 50 if sources.size.size == 1 else 60 * sources.size.size
    return each * float(count_states(sources).sum())


def source_measures(
    sources: Sources, each: GroupMeans, servers: int
) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The measures of the system and of the entries, from the means for one source of each entry.

    The means and the rates may have a first axis of points.
    """

    def summed(values: Floats) -> Any:
        return (sources.size * values).sum(axis=-1)

    throughput, orbit = sources.service_rate * each.serving, each.orbit_open + each.orbit_full
    blocking, total = each.free_full / (each.free_open + each.free_full), summed(throughput)
    number, blocked = orbit + each.serving, throughput * blocking / total[..., None]
    outcomes = steady_outcomes(
        arrival_rate=total,
        throughput=total,
        lost=0.0,
        retried=summed(sources.retrial_rate * orbit),
        served=total,
        in_nodes=summed(each.serving),
        in_orbit=summed(orbit),
        to_be_delivered=summed(number),
    )
    system = solved_system(outcomes, with_losses=False) | {
        "waiting_time": summed(orbit) / total,
        "utilization": np.minimum(summed(each.serving) / servers, 1.0),
        "blocking": np.minimum(summed(blocked), 1.0),
    }
    return system, {
        "utilization": each.serving,
        "throughput": throughput,
        "response_time": number / throughput,
        "waiting_time": orbit / throughput,
        "blocking": blocking,
        "blocking_share": blocked,
        "mean_number": number,
        "orbit_size": orbit,
    }


def solve_sources(model: FiniteSource, progress: bool = True) -> SourceSolution:
    answers, counts = _Answers(model._flat, progress), model._flat.size
    each = GroupMeans(*(values[answers.group] for values in answers.each))
    system, by_entry = source_measures(model._flat, each, model.servers)
    measures: dict[str, Any] = {name: float(value) for name, value in system.items()}
    entries = np.arange(counts.size)
    return SourceSolution(
        method="exact",
        warnings=(),
        **measures,
        sources=SolvedSources(entry=entries, count=counts.copy(), **by_entry, _answers=answers),
        residual=answers.residual,
    )
