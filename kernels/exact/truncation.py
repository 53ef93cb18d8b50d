"""The error from truncating a classical orbit."""

import math

from fastqn.kernels.jit import step


@step
def tail_error(
    chance: float, decay: float, top: int, orbit_size: float, tolerance: float
) -> tuple[float, int]:
    """The relative error in the mean orbit size from truncating at the level `top`.

    Also returns how many levels to add, which is 0 if the error is within the tolerance.

    `chance` is the probability of a level slightly below `top`, which the truncation barely
    disturbs, and `decay` is the ratio of successive probabilities there. The error is taken as ten
    times what a geometric tail from that level adds to the mean.
    """
    length = 1 / (1 - decay) if decay < 1 else math.inf
    error = 10 * chance * length * (top + length) / max(orbit_size, 1e-300) if chance else 0.0
    if error <= tolerance:
        return error, 0
    return error, int(min(1.1 * length * math.log(error / tolerance) + 8, 3 * top))
