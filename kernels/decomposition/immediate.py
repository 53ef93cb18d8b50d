"""The opposite limit to the decomposition's: retrials that are immediate rather than very slow.

The decomposition spreads retrials evenly over time. If they were immediate, a blocked customer
would take the next free place unless it gave up first, so the orbit would be a waiting line with
abandonment. A node and that line form a birth-and-death process. Real retrials lie between the two
limits, so what the decomposition leaves out is at most what that process adds. Nothing is fitted.
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import step
from fastqn.kernels.product_form.node import occupancy

# The sum over the line's lengths ends once its terms are this small, or this large.
_NEGLIGIBLE, _NEVER_EMPTY, _LONGEST = 1e-6, 1e15, 100_000


class Line(NamedTuple):
    """The chance that a new customer who is blocked joins it, and each one's rate of leaving."""

    joins: float
    gives_up: float


class Gap(NamedTuple):
    """What immediate retrials make of a node.

    `number` is the change in its mean number. `varying` is the part of the line's mean length that
    comes from fluctuations, beyond what an overload keeps at any speed of retrials. `lost` is the
    most by which the node's flow can fall.
    """

    number: float
    varying: float
    lost: float


class SlowNode(NamedTuple):
    """A node's rate of new `customers`, and its flow and mean number if retrials are slow.

    Its `slowness` is that of `hogging`. A line behind it moves in steps of that many customers.
    """

    customers: float
    served: float
    number: float
    slowness: float


@step
def gap_to_immediate(ratios: Floats, node: SlowNode, line: Line, scratch: Floats) -> Gap:
    customers, served, number, slowness = node
    alone = occupancy(ratios, customers, scratch)
    joining, capacity = customers * line.joins, 1.0 / ratios[ratios.size - 1]
    # The chance of each length of the line, relative to that of a full node with no line.
    term, total, moment, length = 1.0, 0.0, 0.0, 0
    while term * (length + 1) > _NEGLIGIBLE * moment and total < _NEVER_EMPTY:
        length += 1
        term *= joining / (capacity + length * slowness * line.gives_up)
        total, moment = total + term, moment + length * term
        if length == _LONGEST:
            return Gap(math.inf, math.inf, math.inf)
    weight = 1.0 / (1.0 + alone.blocked * total)
    held = weight * alone.mean + (1.0 - weight) * ratios.size
    steady = (joining - capacity) / line.gives_up if joining > capacity else 0.0
    varying = abs(weight * alone.blocked * moment * slowness - steady)
    if total >= _NEVER_EMPTY:
        held, varying = ratios.size, 0.0 if line.gives_up > 0.0 else math.inf
    # The node serves no fewer than it would if nobody retried.
    most_lost = max(served - customers * alone.admitted, 0.0)
    return Gap(abs(held - number), varying, min(varying * line.gives_up, most_lost))
