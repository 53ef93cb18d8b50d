"""One queue with an infinite constant-rate orbit (Avrachenkov et al. 2016, sections 2 and 3).

The orbit then adds a Poisson stream to the arrivals, and the queue is a loss system. The orbit
drains, and the queue is stable, if it admits more retrials than it blocks arrivals.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fastqn._engines.transforms import quadrature
from fastqn._errors import ConvergenceError, InputError
from fastqn._models.retrial_queue import RetrialQueue
from fastqn.kernels.arrays import Floats

_FINENESS = (6, 8, 11, 16, 32, 64, 128, 512, 2048)
_MOST_WORK = 2e10


class Saturated(NamedTuple):
    """The fraction of new arrivals blocked, and the fractions of time with room and without."""

    blocked: Any
    room: Any
    full: Any

    def drain_rate(self, arrival_rate: Any, retrial_rate: Any) -> Any:
        """The rate of admitted retrials minus that of blocked arrivals."""
        return retrial_rate * self.room - arrival_rate * self.blocked


class QueueRates(NamedTuple):
    """A queue's rates: numbers, or arrays with an entry for each point of a sweep."""

    arrival: Any
    service: Any
    retrial: Any


class InterarrivalTimes:
    """The interarrival distribution, scaled to mean 1, with a quadrature rule for its transform."""

    def __init__(self, law: Any) -> None:
        self.law, probes = law, np.geomspace(1e-3, 1e5, 17)
        # Keep the coarsest rule whose results agree with those of the next finer one.
        rules = (quadrature(law, fineness) for fineness in _FINENESS)
        previous: Any = np.nan
        for values, weights in rules:
            found = -np.expm1(-np.outer(probes, values)) @ weights
            if np.all(np.abs(found - previous) <= 1e-10 * found):
                return
            previous, self._rule = found, (values[weights > 1e-19], weights[weights > 1e-19])
        raise ConvergenceError('interarrival cannot be integrated; use the method "simulation"')

    def interrupted(self, rate: Any) -> Any:
        """The probability that a Poisson stream of this rate has an event in an interarrival time.

        That is 1 − C(rate), where C is the Laplace transform of the interarrival time.
        """
        values, weights = self._rule
        return -np.expm1(np.multiply.outer(-np.asarray(rate), values)) @ weights


def _busy_servers(model: RetrialQueue) -> Floats:
    """The number of busy servers with 1, 2, ... customers present."""
    return np.arange(1.0, model.servers + model.waiting_room + 1).clip(max=model.servers)


def _poisson_steady_state(model: RetrialQueue, load: Any) -> Floats:
    """The distribution of the number in the queue, on the last axis, under Poisson traffic."""
    # The products start from the full state, whose probability matters most, so that rounding
    # errors accumulate away from it.
    logs = np.log(_busy_servers(model)[::-1] / np.asarray(load)[..., None]).cumsum(axis=-1)
    return np.asarray(special.softmax(np.insert(logs, 0, 0.0, axis=-1), axis=-1)[..., ::-1])


def erlang(model: RetrialQueue, rates: QueueRates) -> Saturated:
    """The saturated queue with Poisson arrivals.

    With no waiting room this is Erlang's loss formula, which holds for any service distribution.
    """
    chances = _poisson_steady_state(model, (rates.arrival + rates.retrial) / rates.service)
    return Saturated(full := chances.T[-1], chances.T[:-1].sum(axis=0), full)


def one_server(
    gaps: InterarrivalTimes, arrival_rate: Any, service_rate: Any, retrial_rate: Any
) -> Saturated:
    """The saturated GI/M/1/0 queue, which drains exactly when criteria (4) and (6) hold."""
    total = service_rate + retrial_rate
    changed, idle = gaps.interrupted(total / arrival_rate), service_rate / total
    room = idle * (1 - changed * arrival_rate / total)
    return Saturated(1 - idle * changed, room, 1 - room)


def renewed_idle_time(gaps: InterarrivalTimes, arrival_rate: Any, retrial_rate: Any) -> Any:
    """Eγ of equation 13: the expected minimum of an interarrival time and a retrial time."""
    return gaps.interrupted(retrial_rate / arrival_rate) / retrial_rate


def embedded(model: RetrialQueue, gaps: InterarrivalTimes, arrival_rate: float) -> Saturated:
    """The saturated GI/M/m/n queue, by the Markov chain embedded at arrivals.

    Between arrivals the queue is a birth-and-death process, with retrials as its births. Its
    transition matrix over an interarrival time is found by uniformisation, in which the number of
    steps has a mixed Poisson distribution. All terms are positive, so no digits are lost to
    cancellation.
    """
    from fastqn._engines.exact.markov import NEGLIGIBLE, stationary

    services = model.service_rate * _busy_servers(model)
    (values, weights) = quadrature(gaps.law, 64)
    size, total = services.size + 1, 1.05 * (services[-1] + model.retrial_rate)
    up, down = model.retrial_rate / total, services[:, None] / total
    stay = 1 - np.append(0.0, down)[:, None] - up * (np.arange(size) < size - 1)[:, None]
    steady = _poisson_steady_state(model, model.retrial_rate / model.service_rate)
    means, mean = values * total / arrival_rate, total / arrival_rate
    # Row i of `power` is the queue's distribution after `steps` steps, starting from i customers.
    # `moves` accumulates the transition matrix, and `spent` the expected numbers of steps with room
    # and without.
    power, moves, spent = np.eye(size), np.zeros((size, size)), np.zeros((size, 2))
    for steps in range(int(_MOST_WORK / (size**2 + 20_000))):
        moves += (
            weights @ np.exp(special.xlogy(steps, means) - means - special.gammaln(steps + 1))
        ) * power
        beyond = float(weights @ special.gammainc(steps + 1, means))
        spent += beyond * np.column_stack([power[:, :-1].sum(axis=1), power[:, -1]])
        mean -= beyond
        if beyond < 1e-18 or np.abs(power[0] - power[-1]).sum() < 1e-14:
            break
        following = stay * power
        following[:-1] += up * power[1:]
        following[1:] += down * power[:-1]
        power = np.where(following > NEGLIGIBLE, following, 0.0)
    else:
        raise InputError(
            'this queue is too slow to settle for "exact"; use the method "simulation"'
        )
    admitted = np.minimum(np.arange(size) + 1, size - 1)
    found = stationary((moves + beyond * steady)[admitted])
    shares = found @ spent[admitted] + max(mean, 0.0) * np.array([steady[:-1].sum(), steady[-1]])
    return Saturated(found[-1], *shares / shares.sum())
