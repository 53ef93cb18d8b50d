"""Every random draw that the customer core and its drivers make."""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.records import at
from fastqn.kernels.simd import wide_product
from fastqn.kernels.simulation.alias_tables import AliasTables, choose
from fastqn.kernels.simulation.random_bits import Words, next_bits, next_poisson, next_uniform

# No event takes more durations than this from a buffer.
RESERVE = 4


class Draws(NamedTuple):
    """A replication's random numbers.

    The sources of random times are each queue's services, each class's arrivals, the orbit's
    retrials and each node's patience, in that order. Each has a `mean`, and a `law` that is its row
    of `durations`. Those rows are drawn in advance with a mean of 1, and `used` counts the values
    taken from each. The caller refills them when `running_low[0]` is set. Row 0 is exponential.
    """

    bits: Words
    law: Ints
    mean: Floats
    durations: Floats
    used: Ints
    running_low: Ints


@step
def draw_time(draws: Draws, source: int) -> float:
    law = at(draws.law[at(source)])
    used = draws.used[law]
    draws.used[law] = used + 1
    if used + RESERVE >= draws.durations.shape[1]:
        draws.running_low[0] = 1
    time: float = draws.durations[law, at(used)] * draws.mean[at(source)]
    return time


@step
def draw_choice(draws: Draws, tables: AliasTables, row: int) -> int:
    return choose(tables, row, next_bits(draws.bits))


@step
def draw_share(draws: Draws) -> float:
    """A uniform variate strictly between 0 and 1."""
    return next_uniform(draws.bits)


@step
def draw_position(draws: Draws, count: int) -> int:
    """One of the whole numbers below `count`, all equally likely."""
    return int(np.int64(wide_product(next_bits(draws.bits), at(count))[0]))


@step
def draw_count(draws: Draws, mean: float) -> float:
    """A Poisson variate."""
    return next_poisson(draws.bits, mean)
