"""The value of one parameter at which stability changes, for each value of another.

A column of a stability map is the search along the second parameter at one value of the first. A
margin is a number that is positive where a criterion shows the model to be stable.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastqn._engines import catalog
from fastqn._engines.margins import narrow, roots
from fastqn._engines.stability.criteria import criterion, nbu_margin
from fastqn._engines.stability.single_queue import InterarrivalTimes, one_server
from fastqn._engines.stability.with_failures import simulated_regimes
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.paths.parameter import Parameter
from fastqn.kernels.arrays import Floats

_RATES = ("arrival_rate", "service_rate", "retrial_rate")
_CLOSED_FORMS = {"exact": catalog.ONE_SERVER_CRITERION, "nbu": catalog.NBU_CONDITION}
_SCAN_POINTS, _TOLERANCE = 5, 1e-10


class SearchRange:
    """The range of the parameter that is searched.

    The search works on a coordinate called a place. It is the logarithm of the value if the range
    is positive and continuous, and otherwise the value itself. `ends` has the places of both ends,
    and tolerances are multiples of `unit`.
    """

    def __init__(self, parameter: Parameter, low: float, high: float) -> None:
        self.path, self.low, self.high = parameter.path, low, high
        self.whole = parameter.is_whole
        self._log = low > 0 and not self.whole
        self.ends = np.log([low, high]) if self._log else np.array([low, high])
        self.unit = 1.0 if self._log else high - low

    def value(self, place: Any) -> Any:
        """The parameter's value at a place."""
        return np.clip(np.exp(place), self.low, self.high) if self._log else place

    def scan(self) -> Floats:
        """A few evenly spaced places, at which to look for a change of stability."""
        places = np.linspace(self.ends[0], self.ends[1], _SCAN_POINTS)
        return np.unique(places.round()) if self.whole else places


class Crossing(NamedTuple):
    """A stable and an unstable value that bracket the boundary.

    Either is NaN if no such value was found in the range. `crossings` is the number of changes of
    stability that the scan saw, of which the lowest is bracketed. `events` counts simulated events.
    """

    stable: Any
    unstable: Any
    crossings: Any
    events: Any = 0


def has_formula(model: Model, paths: tuple[str, str], method: str) -> bool:
    """Whether one closed-form criterion applies over the whole map.

    Both axes must be rates. Changing a rate never changes a model's features, so it is enough to
    test the model as given.
    """
    engine = _CLOSED_FORMS.get(method)
    return engine is not None and set(paths) <= {*_RATES} and engine.takes(model)


def by_formula(model: Any, path: str, values: Floats, span: SearchRange, method: str) -> Crossing:
    """Find the boundary in every column at once, by vectorized root finding.

    This is for a single server, whose margin is monotone in each rate and so has at most one root.
    """
    gaps = InterarrivalTimes(model.interarrival)

    def margin(columns: Any, places: Floats) -> Floats:
        given = {name: getattr(model, name) for name in _RATES}
        rates = (given | {path: values[columns], span.path: span.value(places)}).values()
        arrival, service, retrial = rates
        if method == "nbu":
            return np.asarray(-np.log1p(-nbu_margin(gaps, arrival, service, retrial)))
        state = one_server(gaps, arrival, service, retrial)
        # The logarithmic margin is nearly linear, which halves the root finder's steps.
        return np.asarray(
            np.log(np.maximum(retrial * state.room / (arrival * state.blocked), 1e-99))
        )

    ends = np.repeat(span.ends[:, None], values.size, axis=1)
    margins = np.array([margin(slice(None), end) for end in ends])
    holds, found = margins > 0, np.full(values.size, np.nan)
    crossed = np.flatnonzero(holds[0] != holds[1])
    found[crossed] = roots(
        lambda columns, places: margin(crossed[columns], places),
        ends[:, crossed],
        margins[:, crossed],
        _TOLERANCE,
    )
    nudge = np.where(holds[1], 1e-14, -1e-14)
    stable = np.where(holds.all(axis=0), span.low, span.value(found + nudge))
    unstable = np.where(~holds.any(axis=0), span.low, span.value(found - nudge))
    return Crossing(stable, unstable, 1 * (holds[0] != holds[1]))


def _first_crossing(
    span: SearchRange, decide: Callable[[float], bool | None], refine: Callable[[float, float], Any]
) -> tuple[float, float, int]:
    """Scan the range, and narrow the lowest change of stability with `refine`.

    Returns the first three fields of a `Crossing`. `decide` gives None where it cannot tell.
    """
    known = [(place, holds) for place in span.scan() if (holds := decide(place)) is not None]
    pairs = [{holds: place for place, holds in pair} for pair in itertools.pairwise(known)]
    changes = [pair for pair in pairs if len(pair) == 2]
    if not changes:
        verdicts = {holds for _, holds in known}
        return (
            span.low if True in verdicts else math.nan,
            span.low if False in verdicts else math.nan,
            0,
        )
    stable, unstable = span.value(np.array(refine(changes[0][True], changes[0][False])))
    return stable, unstable, len(changes)


def by_criterion(model: Model, span: SearchRange, method: str) -> Crossing:
    """Find the boundary in one column from the margin of an analytic criterion."""
    from scipy.optimize import brentq

    def margin(place: float) -> float:
        built = model.with_values({span.path: span.value(place)})
        return (
            1.0
            if catalog.BOUNDED.takes(built)
            else criterion(built, method).margin(as_network(built)._total_rate)
        )

    def refine(stable: float, unstable: float) -> Any:
        if span.whole:
            return narrow(lambda place, _: margin(place) > 0, stable, unstable, 1, 0, whole=True)
        root = brentq(margin, stable, unstable, xtol=_TOLERANCE * span.unit)
        nudge = math.copysign(1e-14 * max(span.unit, abs(root)), stable - unstable)
        return root + nudge, root - nudge

    return Crossing(*_first_crossing(span, lambda place: margin(place) > 0, refine))


def by_simulation(
    model: Model, span: SearchRange, seed: Any, most: int, precision: float
) -> Crossing:
    """Find the boundary in one column by simulating at trial values."""
    from fastqn._engines.stability.simulated import Trials

    if catalog.BOUNDED.takes(model):
        return Crossing(span.low, math.nan, 0)
    trials = Trials(lambda place: model.with_values({span.path: span.value(place)}), seed, most)

    def decide(place: float) -> bool | None:
        return trials.decide(place, trials.most_effort if place in span.ends else 0)

    def refine(stable: float, unstable: float) -> Any:
        if span.whole:
            return narrow(trials.decide, stable, unstable, 1, trials.most_effort, whole=True)
        return trials.close_in(stable, unstable, 2 * precision * span.unit, span.unit)

    return Crossing(*_first_crossing(span, decide, refine), trials.events)


def by_goodput(model: Model, span: SearchRange, seed: int, most: int, precision: float) -> Crossing:
    """Find in one column where the load passes the simulated recovery rate."""

    def decide(place: float, effort: float = 0) -> bool:
        built = as_network(model.with_values({span.path: span.value(place)}))
        return built._total_rate < simulated_regimes(built, seed, most).recovery_rate

    def refine(stable: float, unstable: float) -> Any:
        width = 1 if span.whole else 2 * precision * span.unit
        return narrow(decide, stable, unstable, width, 0, whole=span.whole)

    return Crossing(*_first_crossing(span, decide, refine))
