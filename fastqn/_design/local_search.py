"""Searches that start near the answer, for a cost that is dear and may be noisy.

Each ends on a value whose own cost meets the target, so noise can make the result a little cautious
but never rests it on an interpolation.
"""

import math
from collections.abc import Callable

import numpy as np

from fastqn._design.goal import finite
from fastqn._design.search import LARGEST_COUNT, Sizes, bisected, shifted
from fastqn.kernels.arrays import Floats

# A rate is sought within this factor of its start.
REACH = 200.0


def nearby_rate(
    cost: Callable[[float], float], start: float, largest: bool, width: Callable[[], float]
) -> float:
    """As `search.best_rate`. `width()` is the relative uncertainty at which to stop."""
    from scipy.optimize import brentq

    costs, harder = dict[float, float](), 1 if largest else -1

    def excess(log: float) -> float:
        if log not in costs:
            costs[log] = cost(start * math.exp(harder * log))
        return finite(costs[log])

    meets, near, step = excess(0.0) <= 0, 0.0, 0.02
    while (excess(far := near + (step if meets else -step)) <= 0) == meets:
        if abs(far) > math.log(REACH):
            best = min(costs, key=costs.__getitem__)
            return (math.inf if largest else 0.0) if meets else start * math.exp(harder * best)
        near, step = far, 2 * step
    excess(brentq(excess, near, far, xtol=width()) - width())
    return start * math.exp(harder * max(log for log, found in costs.items() if found <= 1))


def nearby_count(cost: Callable[[int], float], start: int, least: int, largest: bool) -> int:
    """As `search.best_count`, but it gives the end of its range if the target holds there."""
    meets, near, step = cost(start) <= 1, start, 1
    sign, most = 1 if meets == largest else -1, min(int(REACH * start), LARGEST_COUNT)
    while (far := min(max(near + sign * step, least), most)) != near and (cost(far) <= 1) == meets:
        near, step = far, 2 * step
    return bisected(cost, near, far) if meets else bisected(cost, far, near)


def nearby_sizes(cost: Callable[[Sizes], float], sizes: Sizes) -> Sizes:
    """Sizes that meet the target and of which none can be cut, or else those that come nearest."""
    nodes = range(len(sizes))
    while cost(sizes) > 1:
        larger = [shifted(sizes, {at: 1}) for at in nodes]
        larger.append(tuple(size + max(size // 8, 1) for size in sizes))
        if not cost(best := min(larger, key=cost)) < cost(sizes) or max(best) > LARGEST_COUNT:
            return sizes
        sizes = next((each for each in sorted(larger[:-1], key=cost) if cost(each) <= 1), best)
    while True:
        smaller = [shifted(sizes, {at: -1}) for at in nodes if sizes[at] > 1]
        if not smaller or cost(best := min(smaller, key=cost)) > 1:
            return sizes
        sizes = best


def descend(cost: Callable[[Floats], float], size: int, noise: Callable[[], float]) -> Floats:
    """A point with a low cost, by steps from the origin along each coordinate in turn.

    A step is taken only if it lowers the cost by more than the share `noise()`.
    """
    point, step = np.zeros(size), 0.2
    lowest = cost(point)
    while step > math.sqrt(noise()) / 4:
        moved = False
        for change in np.vstack([np.eye(size), -np.eye(size)]) * step:
            if (found := cost(point + change)) < lowest * (1 - noise()):
                point, lowest, moved = point + change, found, True
        step = step if moved else step / 2
    return point
