"""Whether a chain is small enough to solve, found without building it or importing the solvers."""

import math
from functools import reduce

import numpy as np

from fastqn._engines import catalog
from fastqn._errors import InputError
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.sharing import nodes_with_policy
from fastqn._models.usage import log_states, queues_in_use, states_by_total
from fastqn.kernels.arrays import FlatNetwork

_FEW_STATES = 3000
# With an orbit, a dozen dense matrices over the nodes' states must fit in 4 GB.
_MOST_DENSE = 5000
# Otherwise the matrix is sparse. Its factors have about (states) × (the largest number of states
# with the same total of customers) entries, which _MOST_FILL limits. _MOST_ENTRIES limits
# states × queues.
_MOST_STATES, _MOST_FILL, _MOST_ENTRIES = 2_000_000, 200_000_000, 50_000_000


def has_quick_chain(model: Model) -> bool:
    """Whether the model has an exact load limit, and so few states that it is quick to find."""
    takes = catalog.ORBIT_DRIFT.takes(model)
    return takes and log_states(as_network(model)._flat) <= math.log(_FEW_STATES)


def widest_slice(network: FlatNetwork) -> float:
    """The largest number of the nodes' states with the same total of customers."""
    from scipy.special import comb

    has_policy, by_total = nodes_with_policy(network), []
    for node, queues in enumerate(queues_in_use(network)):
        if queues and has_policy[node]:
            counts = states_by_total(network, node)
            share = states_by_total(network, node, of_shared=True).sum() / counts.sum()
            by_total.append(counts * min(share, 1.0))
        elif queues:
            totals = np.arange(network.nodes.buffer[node] + 1)
            by_total.append(comb(totals + queues - 1, queues - 1))
    return float(reduce(np.convolve, by_total).max())


def require_size(network: FlatNetwork, dense: bool) -> int:
    """About the number of the nodes' states, or an `InputError` if they are too many.

    `dense` says whether they must fit in dense matrices.
    """
    digits = log_states(network) / math.log(10)
    size = round(10 ** min(digits, 18))
    most = min(_MOST_DENSE if dense else _MOST_STATES, _MOST_ENTRIES // network.nodes.servers.size)
    if size > most:
        problem = f"and the exact method takes {most:,}"
    elif size**2 > _MOST_FILL and size * widest_slice(network) > _MOST_FILL:
        problem = "too closely linked for the exact method to factor"
    else:
        return size
    states = f"{size:,}" if digits < 12 else f"about 1e{digits:.0f}"
    raise InputError(
        f"this model is out of reach: its nodes have {states} states, {problem}; use simulate"
    )
