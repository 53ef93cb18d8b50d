"""The value of one parameter at which stability changes, for each value of another."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastqn._engines import catalog
from fastqn._engines.margins import narrow, roots
from fastqn._engines.stability.criteria import criterion, nbu_margin
from fastqn._engines.stability.single_queue import InterarrivalTimes, one_server
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.paths.parameter import Parameter
from fastqn.kernels.arrays import Floats

_RATES = ("arrival_rate", "service_rate", "retrial_rate")
_CLOSED_FORMS = {"exact": catalog.ONE_SERVER_CRITERION, "nbu": catalog.NBU_CONDITION}
_SCANNED, _TOLERANCE = 5, 1e-10


class SearchRange:
    """The range searched, and a scale along it: logarithmic where it can be."""

    def __init__(self, parameter: Parameter, low: float, high: float) -> None:
        self.path, self.low, self.high = parameter.path, low, high
        self.whole = parameter.is_whole
        self._log = low > 0 and not self.whole
        self.ends = np.log([low, high]) if self._log else np.array([low, high])
        self.unit = 1.0 if self._log else high - low

    def value(self, place: Any) -> Any:
        return np.clip(np.exp(place), self.low, self.high) if self._log else place

    def scan(self) -> Floats:
        places = np.linspace(self.ends[0], self.ends[1], _SCANNED)
        return np.unique(places.round()) if self.whole else places


class Crossing(NamedTuple):
    """Values known to be on either side of the boundary, NaN if the range holds none.

    `crossings` is how many the scan saw; the lowest is the one found.
    """

    stable: Any
    unstable: Any
    crossings: Any
    events: Any = 0


def has_formula(model: Model, paths: tuple[str, str], method: str) -> bool:
    """Whether one closed form covers the whole map. No rate changes a model's features."""
    engine = _CLOSED_FORMS.get(method)
    return engine is not None and set(paths) <= {*_RATES} and engine.takes(model)


def by_formula(model: Any, path: str, values: Floats, span: SearchRange, method: str) -> Crossing:
    """Every column at once, for one server whose margin is monotone in each rate."""
    gaps = InterarrivalTimes(model.interarrival)

    def margin(columns: Any, places: Floats) -> Floats:
        given = {name: getattr(model, name) for name in _RATES}
        rates = (given | {path: values[columns], span.path: span.value(places)}).values()
        arrival, service, retrial = rates
        if method == "nbu":
            return np.asarray(-np.log1p(-nbu_margin(gaps, arrival, service, retrial)))
        state = one_server(gaps, arrival, service, retrial)
        # In logarithms the margin is nearly straight, which saves half the steps.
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
