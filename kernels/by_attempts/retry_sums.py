"""A customer's totals over all its attempts, if each fails independently of those before it."""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import ENDLESS, RetryPolicy
from fastqn.kernels.jit import routine, step

# With delays that grow without a cap, the sum stops when its terms are negligible, or else fails.
_FEWEST_TERMS, _MOST_TERMS, _NEGLIGIBLE, _LONGEST = 200, 1_000_000, 1e-17, 1e290


class Attempt(NamedTuple):
    """An attempt's chances of success and failure, and each times its mean duration if so."""

    success: float
    failure: float
    success_time: float
    failure_time: float


class RetrySums(NamedTuple):
    """Means for one arrival. `delivered_time` counts the sojourn time only if it is delivered."""

    retrials: float
    delivered: float
    lost: float
    orbit_time: float
    delivered_time: float


@step
def _geometric(ratio: float, gap: float, count: int) -> tuple[float, float, float]:
    """Σ ratio^j and Σ j ratio^j over j < count, and ratio^count. `gap` is 1 − ratio.

    A finite sum is built by doubling, which needs no subtraction.
    """
    if count > ENDLESS // 2:
        return 1.0 / gap, ratio / (gap * gap), 0.0
    plain, weighted, power, done, bit = 0.0, 0.0, 1.0, 0, 1
    while 2 * bit <= count:
        bit *= 2
    while bit:
        weighted += power * (weighted + done * plain)
        plain, power, done = plain * (1.0 + power), power * power, 2 * done
        if count & bit:
            plain, weighted = plain + power, weighted + done * power
            power, done = power * ratio, done + 1
        bit //= 2
    return plain, weighted, power


@routine
def retry_sums(retries: RetryPolicy, first: Attempt, later: Attempt, delay: float) -> RetrySums:
    """`delay` is the mean delay before any backoff or cap. If it is 0, the times are of no use."""
    chances, limit, cap = retries.persistence, retries.max_retrials[0], retries.max_delay[0]
    # Those who have just failed, and the sum of their ages.
    mass, age, number = first.failure, first.failure_time, 1
    delivered, delivered_time = first.success, first.success_time
    retrials = lost = orbit_time = 0.0
    failing_time = later.failure_time / later.failure if later.failure > 0.0 else 0.0
    while mass > 0.0:
        chance = chances[min(number, chances.size) - 1] if number <= limit else 0.0
        lost += mass * (1.0 - chance)
        mass, age, delay = mass * chance, age * chance, min(delay, cap)
        if mass == 0.0 or (number > _FEWEST_TERMS and mass * delay < _NEGLIGIBLE * orbit_time):
            break
        if number > _MOST_TERMS or delay > _LONGEST:
            return RetrySums(retrials, delivered, lost, math.inf, math.inf)
        # From here on every retrial may be like this one.
        alike = number >= chances.size and (delay in (0.0, cap) or retries.backoff[0] == 1.0)
        gap = 1.0 - chance + chance * later.success
        plain, weighted, left = _geometric(
            chance * later.failure, gap, limit - number + 1 if alike else 1
        )
        age, attempts = age + mass * delay, mass * plain
        ages = age * plain + mass * weighted * (failing_time + delay)
        retrials, orbit_time = retrials + attempts, orbit_time + attempts * delay
        delivered += attempts * later.success
        delivered_time += ages * later.success + attempts * later.success_time
        if alike:
            lost += attempts * later.failure * (1.0 - chance) + mass * left
            break
        mass, age = mass * later.failure, age * later.failure + mass * later.failure_time
        number, delay = number + 1, delay * retries.backoff[0]
    return RetrySums(retrials, delivered, lost, orbit_time, delivered_time)
