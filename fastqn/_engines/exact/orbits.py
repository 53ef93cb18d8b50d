"""What the solvers of a chain of the nodes and the orbit share: their result, and their limits.

The chain is a quasi-birth-and-death process. Its level is the orbit's size, and the `Blocks` hold
the rates between the states of the nodes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn.kernels.arrays import Floats

# "Work" estimates a cost before it is spent, in about the nanoseconds of a present-day core. It is
# never measured, so that what a budget allows is the same on every machine.
MOST_WORK = 5e12


class SolvedChain(NamedTuple):
    """The steady means of some functions f of the nodes' state, and how they were found.

    `plain` is E[f], and `retrying` is E[f × the orbit's total retrial rate]. From a solver, the
    functions are the states' indicators. Only a chain without an orbit keeps its `chances`.
    `joint()` gives P[orbit size, state], from size 0 until the tail is within the tolerance.
    """

    plain: Floats
    retrying: Floats
    orbit_size: float
    algorithm: str
    iterations: int
    error: float
    chances: Floats | None = None
    joint: Callable[[], Floats] | None = None

    def of(self, columns: Any) -> "SolvedChain":
        """The means of these functions instead."""
        plain, retrying = np.array([self.plain, self.retrying]) @ columns
        return self._replace(plain=plain, retrying=retrying)


def require_work(work: float, budget: float, levels: int | None, states: int) -> None:
    """Refuse a chain whose solution would take more work than the budget."""
    if work > budget:
        sizes = f"over {levels:,} sizes of the orbit, each with " if levels else ""
        raise InputError(
            f"the exact chain would need {sizes}{states:,} states; lower the load, or use simulate"
        )


def new_joint(levels: float, states: int) -> Floats:
    """Zeros for P[orbit size, state], or an `InputError` if they would not fit in memory."""
    require_memory(16.0 * levels * states, "the orbit's distribution", "lower the load")
    return np.zeros((int(levels), states))
