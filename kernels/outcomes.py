"""What becomes of customers, and the system's measures that follow from it.

Every engine reports `Outcomes`, and only this module turns them into measures. Its functions are
plain Python that kernels can compile too. Importing it does not import Numba.
"""

import math
from typing import Any, NamedTuple

from fastqn.kernels.arrays import CONSTANT, LOST, Floats

SYSTEM_NAMES = (
    "sojourn_time",
    "delivered_time",
    "throughput",
    "loss_probability",
    "mean_number",
    "orbit_size",
    "retrials_per_customer",
    "services_per_customer",
)
SOJOURN, DELIVERED, THROUGHPUT, LOSS, NUMBER, ORBIT, RETRIALS, SERVICES = range(8)
CLASS_NAMES = SYSTEM_NAMES[:4]
# An approximation is good if these measures have at most these relative errors. A loss probability
# or a number of retrials up to UNIMPORTANT may have any error.
TIME_BOUND, BLOCKING_BOUND, UNIMPORTANT = 0.05, 0.25, 1e-9
BOUNDS = {
    "sojourn_time": TIME_BOUND,
    "throughput": TIME_BOUND,
    "loss_probability": BLOCKING_BOUND,
    "retrials_per_customer": BLOCKING_BOUND,
}


class Outcomes(NamedTuple):
    """Totals over one span of time: numbers from a solver, or an array by replication.

    Attributes:
        duration: The span's length. It is 1 for a solver, whose totals are then rates and means.
        arrived, departed: Customers who came, and those who left in any way.
        delivered, lost: Customers who left served, and those who left unserved.
        retried, served: Retrials, and services at any node.
        time_spent, delivered_time_spent: The sojourn times of all customers, and of the delivered.
        system_area, orbit_area: The integrals over time of the number present, and in orbit.
    """

    duration: Any
    arrived: Any
    departed: Any
    delivered: Any
    lost: Any
    retried: Any
    served: Any
    time_spent: Any
    delivered_time_spent: Any
    system_area: Any
    orbit_area: Any


def split_blocked(policy: int, blocked: Any) -> tuple[Any, Any]:
    """The parts of a blocked flow that are lost, and that retry."""
    return (blocked, 0.0 * blocked) if policy == LOST else (0.0 * blocked, blocked)


def orbit_wait(policy: int, orbit_rate: float, retrials: float) -> float:
    """The mean time from blocking to the retrial, at this rate of retrials; 0 without an orbit.

    A constant-rate orbit is taken as an M/M/1 queue, so the wait is infinite if that is overloaded.
    """
    if policy == LOST:
        return 0.0
    spare = orbit_rate - retrials if policy == CONSTANT else orbit_rate
    return 1.0 / spare if spare > 0.0 else math.inf


def steady_outcomes(
    arrival_rate: float,
    throughput: float,
    lost: float,
    retried: float,
    served: float,
    in_nodes: float,
    in_orbit: float,
    to_be_delivered: float,
) -> Outcomes:
    """Outcomes from steady rates and mean numbers.

    By Little's law, a mean number present is also the time spent per unit time. `to_be_delivered`
    is the mean number present who will not be lost.
    """
    present = in_nodes + in_orbit
    return Outcomes(
        duration=1.0,
        arrived=arrival_rate,
        departed=arrival_rate,
        delivered=throughput,
        lost=lost,
        retried=retried,
        served=served,
        time_spent=present,
        delivered_time_spent=to_be_delivered,
        system_area=present,
        orbit_area=in_orbit,
    )


def pooled(first: Outcomes, second: Outcomes) -> Outcomes:
    """The outcomes of two sets of customers together, over the same span."""
    return Outcomes(
        first.duration,
        first.arrived + second.arrived,
        first.departed + second.departed,
        first.delivered + second.delivered,
        first.lost + second.lost,
        first.retried + second.retried,
        first.served + second.served,
        first.time_spent + second.time_spent,
        first.delivered_time_spent + second.delivered_time_spent,
        first.system_area + second.system_area,
        first.orbit_area + second.orbit_area,
    )


def system_ratios(found: Outcomes, with_losses: bool) -> tuple[tuple[Any, Any], ...]:
    """The numerator and the denominator of each measure, in the order of `SYSTEM_NAMES`.

    Unless customers can be lost, the delivered are all of them and need no time of their own.
    """
    sojourn = found.time_spent, found.arrived
    return (
        sojourn,
        (found.delivered_time_spent, found.delivered) if with_losses else sojourn,
        (found.delivered, found.duration),
        (found.lost, found.departed),
        (found.system_area, found.duration),
        (found.orbit_area, found.duration),
        (found.retried, found.arrived),
        (found.served, found.arrived),
    )


def fill_system(found: Outcomes, with_losses: bool, out: Floats) -> None:
    """Write a solver's measures, in the order of `SYSTEM_NAMES`."""
    for position, (numerator, denominator) in enumerate(system_ratios(found, with_losses)):
        out[position] = numerator / denominator
    out[LOSS] = min(out[LOSS], 1.0)
