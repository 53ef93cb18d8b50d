"""Whether the aggregated chain's answer can be trusted.

The chain follows the orbit's size and the nodes' total, but not which node is full. So it mends
only some of the decomposition's errors, and is judged by the estimates of the others and by how far
it moves the answer. The constants were chosen on the accuracy study's tuning seeds.
"""

import numpy as np

from fastqn._engines.decomposition.small_networks import Solved
from fastqn._engines.refined.aggregated_chain import ChainMeans
from fastqn._models.usage import retrials_enter_all
from fastqn.kernels.arrays import FlatNetwork
from fastqn.kernels.decomposition import error_terms as kernels
from fastqn.kernels.outcomes import NUMBER, RETRIALS, SOJOURN, TIME_BOUND, UNIMPORTANT
from fastqn.kernels.refined.flows import RefinedFlows

_UNMENDED = [
    kernels.SAME_NODE,
    kernels.HOGGING,
    kernels.ALL_FULL,
    kernels.FEEDBACK,
    kernels.SMOOTHING,
]
# The share of the load limit up to which the chain is trusted, by whether retrials enter every
# node.
_TRUSTED_LOAD = {True: 0.95, False: 0.7}


def _apart(first: float, second: float) -> float:
    return abs(first - second) / max(first, second, 1e-300)


def reason_for_doubt(
    network: FlatNetwork, found: ChainMeans, flows: RefinedFlows, plain: Solved
) -> str:
    """The reason why the chain's answer may be outside the bounds, or "" if there is none.

    `network` has no route from a node to itself, and `plain` is its decomposition.
    """
    rate, all_fed = float(network.traffic.arrival_rate[0]), retrials_enter_all(network)
    carried, number = flows.carried, float(flows.number.sum()) + found.orbit_size
    load = rate / plain.limits.peak
    if load > 1.001 * _TRUSTED_LOAD[all_fed]:
        missed = "" if all_fed else ", and retrials miss some nodes"
        return f"the load is {load:.0%} of the limit{missed}"
    assert found.output is not None
    flow_error = np.abs(found.output - carried) / np.maximum(carried, 1e-300)
    if flow_error @ found.number > 0.05 * number:
        return "the chain's flows do not balance node by node"
    terms, totals, system = plain.terms.terms, plain.terms.totals, plain.out.system
    left, gain = (
        terms[_UNMENDED].sum() / (totals[kernels.BLOCKED_FLOW] + 1e-300),
        totals[kernels.GAIN],
    )
    retrials = float(flows.blocked.sum()) / rate
    time_moved, retrials_moved = (
        _apart(number / rate, system[SOJOURN]),
        _apart(retrials, system[RETRIALS]),
    )
    if time_moved > plain.errors.time + 0.003 or (
        retrials_moved > plain.errors.blocking + 0.03 and retrials > UNIMPORTANT
    ):
        return "the chain moves the answer further than the decomposition can be wrong"
    if not left * np.sqrt(gain) + (0.7 if all_fed else 3.3) * retrials_moved <= 0.55:
        return "blocking depends much on which node is full, and the chain does not follow that"
    in_orbit = 0.45 * gain * left * found.orbit_size + 0.5 * abs(found.corrected)
    in_nodes = 0.35 * terms[kernels.FEEDBACK_NUMBER :].sum() / system[NUMBER]
    unexplained = max(min(plain.errors.time, 0.2) - time_moved, 0.0)
    if not in_orbit / number + in_nodes + 0.3 * time_moved + 0.2 * unexplained <= TIME_BOUND:
        return "the answer rests much on corrections that are themselves approximate"
    return ""
