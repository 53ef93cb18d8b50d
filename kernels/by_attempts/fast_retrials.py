"""The errors that fast retrials cause where customers give up, from the limit of immediate ones.

A few customers who retry quickly keep a node full, and it drains when the last of them leaves. No
term of first order shows that, so each node is compared with `decomposition/immediate.py`.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats
from fastqn.kernels.by_attempts.equations import (
    FIRST,
    LATER,
    RETRIALS_IF_ALL_FAIL,
    TINY,
    AttemptFlows,
    total_rate,
)
from fastqn.kernels.decomposition.immediate import Gap, Line, SlowNode, gap_to_immediate
from fastqn.kernels.decomposition.trust import RelativeErrors, is_unimportant
from fastqn.kernels.jit import routine, step
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.outcomes import LOSS, NUMBER, ORBIT, RETRIALS, THROUGHPUT
from fastqn.kernels.product_form.node import Occupancy

# The entries of `Gaps.futile`: the flow of failures, and the part of it whose retrials come too
# soon; and what that part takes from the flow served, the number present, and first failures.
_FAILED, _TOO_SOON, _SERVED, _NUMBER, _FIRST_FAILED = range(5)
# The lines from this one on hold only those who have failed more than once.
LATER_LINES = 2


class Gaps(NamedTuple):
    """Each row of `lines` is a `Line`, and that of `sums` is its `Gap` summed over the nodes.

    `futile` has the totals of `add_futile`.
    """

    lines: Floats
    sums: Floats
    futile: Floats


def new_gaps(network: FlatNetwork) -> Gaps:
    count = network.retries.persistence.size + 1
    lines, sums = (np.empty((count, len(each._fields))) for each in (Line, Gap))
    return Gaps(lines, sums, np.empty(5))


@step
def _line(network: FlatNetwork, flows: AttemptFlows, system: Floats, failures: int) -> Line:
    """The orbit as a waiting line of those who go on after this many failures.

    They stay in it for as long as they would if every retrial failed. For 0 it has all who retry,
    with the patience of those who are in orbit now.
    """
    chances, first_failures, retrials, failed = network.retries.persistence, 0.0, 0.0, 0.0
    for kind in range(flows.rates.shape[0]):
        first_failures += flows.rates[kind, FIRST] * flows.failure[kind, FIRST]
        retrials += flows.rates[kind, LATER]
        failed += flows.rates[kind, LATER] * flows.failure[kind, LATER]
    joins, left = chances[0], flows.state[RETRIALS_IF_ALL_FAIL]
    for made in range(1, failures):
        joins, left = joins * chances[made], left - joins
    gives_up = joins / left if left > 0.5 * joins else 1.0
    if failures == 0:
        lost = system[LOSS] * total_rate(network) - (1.0 - joins) * first_failures
        gives_up = max(lost, 0.0) / (failed + TINY)
    return Line(joins, gives_up * retrials / (system[ORBIT] + TINY))


@step
def start_gaps(network: FlatNetwork, flows: AttemptFlows, system: Floats, gaps: Gaps) -> None:
    clear(gaps.futile)
    for failures in range(len(gaps.lines)):
        gaps.lines[failures, 0], gaps.lines[failures, 1] = _line(network, flows, system, failures)
        clear(gaps.sums[failures])


@routine
def add_gaps(
    gaps: Gaps, lines: tuple[int, int], ratios: Floats, node: SlowNode, scratch: Floats
) -> None:
    """Add a node to this range of the lines."""
    for failures in range(lines[0], lines[1]):
        line = Line(gaps.lines[failures, 0], gaps.lines[failures, 1])
        gap = gap_to_immediate(ratios, node, line, scratch)
        for entry in range(len(gap)):
            gaps.sums[failures, entry] += gap[entry]


@step
def errors_of_gap(
    network: FlatNetwork, system: Floats, gaps: Gaps, failures: int
) -> RelativeErrors:
    """The errors if the truth were as far off as immediate retrials are, by one of the lines.

    The line's varying part is added in full to the orbit of slow retrials. For one server with no
    waiting room and no giving up, that sum is the true orbit at every rate of retrials.
    """
    row = gaps.sums[failures]
    gap = Gap(row[0], row[1], row[2])
    loss = system[LOSS] + gap.lost / total_rate(network)
    return RelativeErrors(
        max(gap.number, gap.varying) / max(system[NUMBER] - gap.number, TINY),
        gap.lost / max(system[THROUGHPUT] - gap.lost, TINY),
        0.0 if is_unimportant(loss) else 1.0 - system[LOSS] / loss,
    )


@step
def add_futile(
    gaps: Gaps,
    offered: float,
    usual: Occupancy,
    customers: float,
    alone: Occupancy,
    too_soon: float,
) -> None:
    """Add a node at which the share `too_soon` of the retrials find it still full.

    If all did, it would be as if nobody retried, which leaves it in the state `alone`.
    """
    futile, failed = gaps.futile, offered * usual.blocked
    futile[_FAILED] += failed
    futile[_TOO_SOON] += too_soon * failed
    futile[_SERVED] += too_soon * abs(offered * usual.admitted - customers * alone.admitted)
    futile[_NUMBER] += too_soon * abs(usual.mean - alone.mean)
    futile[_FIRST_FAILED] += too_soon * offered * abs(usual.blocked - alone.blocked)


@step
def share_too_soon(gaps: Gaps) -> float:
    return float(gaps.futile[_TOO_SOON] / (gaps.futile[_FAILED] + TINY))


@step
def errors_of_futile(system: Floats, gaps: Gaps) -> RelativeErrors:
    number, served = gaps.futile[_NUMBER], gaps.futile[_SERVED]
    fewer = gaps.futile[_FIRST_FAILED] / (gaps.futile[_FAILED] + TINY)
    return RelativeErrors(
        number / max(system[NUMBER] - number, TINY),
        served / max(system[THROUGHPUT] - served, TINY),
        0.0 if is_unimportant(system[RETRIALS]) else fewer / max(1.0 - fewer, TINY),
    )
