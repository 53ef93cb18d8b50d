"""Whether a chain is small enough to solve, found without building it or importing the solvers."""

import math

import numpy as np

from fastqn._engines import catalog
from fastqn._errors import InputError
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.sharing import most_held
from fastqn._models.usage import log_states, queues_in_use, used_queues
from fastqn.kernels.arrays import FlatNetwork
from fastqn.kernels.exact.layout import is_plain, last_stages, rules_by_list
from fastqn.kernels.exact.runs import MOST_CLASSES

_FEW_STATES = 3000
# The most states of the nodes, the most entries in their rows, and the most stages of retrials.
MOST_STATES, _MOST_ENTRIES, _MOST_STAGES = 4_000_000, 100_000_000, 40


def has_quick_chain(model: Model) -> bool:
    """Whether the model has an exact load limit, and so few states that it is quick to find."""
    if not catalog.ORBIT_DRIFT.takes(model):
        return False
    network = without_backoff(as_network(model)._flat)
    return has_few_stages(network) and log_chain_states(network) <= math.log(_FEW_STATES)


def without_backoff(network: FlatNetwork) -> FlatNetwork:
    """A network with the same load limit, as delays cannot slow an endless classical orbit."""
    if network.retries.backoff[0] == 1:
        return network
    return network._replace(retries=network.retries._replace(backoff=np.ones(1)))


def has_few_stages(network: FlatNetwork) -> bool:
    return last_stages(network.retries)[0] < _MOST_STAGES


def log_chain_states(network: FlatNetwork) -> float:
    """The logarithm of a bound on the states of the nodes and the arrivals.

    Those in service are counted by kind and phase, and those who wait by their order too.
    """
    if is_plain(network) or (plain := log_states(network)) > math.log(MOST_STATES):
        return log_states(network)
    from scipy.special import gammaln, logsumexp

    nodes, (_, phases, kinds) = network.nodes, rules_by_list(network)
    (served, waiting), used = (
        (kinds * phases[:-2].max(axis=1)).reshape(-1, 2).T,
        used_queues(network),
    )
    most, found = most_held(nodes, network.sharing), float(np.log(phases[-2]).sum())
    for node in np.flatnonzero(queues_in_use(network)):
        by_total, scale = np.ones(1), 0.0
        for queue in filter(used.__getitem__, range(*nodes.first_queue[node : node + 2])):
            number = np.arange(most[queue] + 1)
            busy, ways = np.minimum(number, nodes.servers[queue]), served[queue]
            logs = gammaln(busy + ways) - gammaln(busy + 1) - gammaln(ways)
            logs += (number - busy) * math.log(waiting[queue])
            scale += (own := logsumexp(logs))
            by_total = np.convolve(by_total, np.exp(logs - own))[: nodes.buffer[node] + 1]
        found += scale + math.log(max(by_total.sum(), 1e-300))
    return max(found, plain)


def detail(network: FlatNetwork) -> float:
    """How many states there are for each set of the queues' numbers, where they are busy."""
    if is_plain(network):
        return 1.0
    return 2 * math.exp(min(log_chain_states(network) - log_states(network), 100))


def require_size(network: FlatNetwork) -> int:
    """About the number of the nodes' states, or an `InputError` if they are too many."""
    if not has_few_stages(network):
        raise InputError(
            f"this model is out of reach: its retrials have over {_MOST_STAGES} stages, "
            "by orbit.max_retrials, orbit.persistence or orbit.backoff; use simulate"
        )
    digits = log_chain_states(network) / math.log(10)
    size, width = (
        round(10 ** min(digits, 18)),
        network.nodes.servers.size + network.traffic.entry.size,
    )
    most = min(MOST_STATES, _MOST_ENTRIES // width) * (
        network.traffic.arrival_rate.size < MOST_CLASSES
    )
    if size <= most:
        return size
    states = f"{size:,}" if digits < 12 else f"about 1e{digits:.0f}"
    raise InputError(
        f"this model is out of reach: its nodes have {states} states, and the exact method takes "
        f"{most:,}; use simulate"
    )
