"""The weights of each queue's lengths at a node with limits or reserved places, kept in range.

The weight of using s shared places is multiplied by θ^s, which is known as exponential tilting.
That moves each queue's largest weights to the lengths that it has when the buffer is nearly full,
so the weights that matter do not underflow. The factor θ is called the tilt.
"""

import math

from fastqn.kernels.arrays import Floats, Nodes, Sharing
from fastqn.kernels.jit import routine, step, variable
from fastqn.kernels.product_form.impatient_node import NodeWork, departure_rate
from fastqn.kernels.product_form.node import distribution
from fastqn.kernels.product_form.window_sums import extend_geometrically

# The search for the tilt stops once the weights that matter are within e to this power of the best.
_SLACK = 40.0
# The row of `NodeWork.places` that holds a queue's ratios.
_RATIOS = 1


@step
def count_shared(nodes: Nodes, sharing: Sharing, node: int) -> int:
    places: int = nodes.buffer[node]
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        places -= sharing.reserved[queue]
    return places


@routine
def _fill_ratios(
    nodes: Nodes, work: NodeWork, queue: int, reserved: int, most: int, patience: float, tilt: float
) -> int:
    """Fill in the ratios of a queue's tilted weights while they vary. Returns their number."""
    ratios, offered = work.places[_RATIOS], work.queues[queue]["offered"]
    varying = most if patience else min(max(nodes.servers[queue], reserved + 1), most)
    for number in range(varying):
        ratios[number] = offered / departure_rate(nodes, queue, patience, number + 1)
        ratios[number] *= tilt if number >= reserved else 1.0
    return varying


@step
def _mean_used(ratios: Floats, further: int, reserved: int, weights: Floats) -> float:
    """A lone queue's mean use of shared places. Its last ratio repeats `further` more times."""
    distribution(ratios, 1.0, weights)
    used = 0.0
    for number in range(reserved + 1, ratios.size + 1):
        used += weights[number] * (number - reserved)
    if not (further and weights[ratios.size]):
        return used
    slope = math.log(ratios[-1])
    slope = slope if abs(slope) * further > 1e-6 else 1e-6 / further
    growth = math.expm1(min(slope * further, 600.0))
    odds = weights[ratios.size] * growth / -math.expm1(-slope)
    mean = ratios.size - reserved + further + further / growth - 1.0 / math.expm1(slope)
    return float((used + odds * mean) / (1.0 + odds))


@routine
def find_tilt(nodes: Nodes, sharing: Sharing, work: NodeWork, node: int, patience: float) -> float:
    """The tilt, at most 1, at which independent queues would together use the shared places."""
    first, end, steepest = nodes.first_queue[node], nodes.first_queue[node + 1], 1.0
    for queue in range(first, end):
        leaving = departure_rate(nodes, queue, patience, sharing.reserved[queue] + 1)
        steepest = max(steepest, work.queues[queue]["offered"] / leaving)
    low, high, tilt = -math.log(2.0 * (end - first + 1) * steepest), 0.0, variable(1.0)
    shared = count_shared(nodes, sharing, node)
    while True:
        excess = -float(shared)
        for queue in range(first, end):
            reserved = sharing.reserved[queue]
            most = min(sharing.limit[queue], reserved + shared)
            varying = _fill_ratios(nodes, work, queue, reserved, most, patience, tilt)
            excess += _mean_used(
                work.places[_RATIOS][:varying], most - varying, reserved, work.places[0]
            )
        low, high = (low, math.log(tilt)) if excess > 0.0 else (math.log(tilt), high)
        if not abs(excess) * (high - low) > _SLACK:
            return tilt
        tilt = math.exp(0.5 * (low + high))


@routine
def weigh_queues(
    nodes: Nodes, sharing: Sharing, work: NodeWork, node: int, patience: float, tilt: float
) -> float:
    """Put each queue's weights in `work.marginals`. Returns the logarithm of their scale."""
    first, shared, logarithm = nodes.first_queue[node], count_shared(nodes, sharing, node), 0.0
    for queue in range(first, nodes.first_queue[node + 1]):
        reserved = sharing.reserved[queue]
        most = min(sharing.limit[queue], reserved + shared)
        varying = _fill_ratios(nodes, work, queue, reserved, most, patience, tilt)
        ratios, weights = work.places[_RATIOS][:varying], work.marginals[queue - first][: most + 1]
        distribution(ratios, 1.0, weights)
        # The scale is the reciprocal of the first weight, which may underflow.
        mode, product = 0, 1.0
        while mode < varying and ratios[mode] > 1.0:
            mode, product = mode + 1, product * ratios[mode]
            if product > 1e100:
                product, logarithm = 1.0, logarithm + math.log(product)
        logarithm += math.log(product / weights[mode])
        if most > varying:
            logarithm -= extend_geometrically(weights, varying, ratios[-1])
    return logarithm
