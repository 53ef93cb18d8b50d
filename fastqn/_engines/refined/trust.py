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
from fastqn.kernels.outcomes import (
    BLOCKING_BOUND,
    NUMBER,
    RETRIALS,
    SOJOURN,
    TIME_BOUND,
    UNIMPORTANT,
)
from fastqn.kernels.refined.flows import RefinedFlows

# The causes of the decomposition's error that the chain does not correct.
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
# How much further than the decomposition's estimated errors the chain may move each measure.
_TIME_SLACK, _RETRIALS_SLACK = 0.003, 0.03
# The doubt about the retrials grows with how far the chain moves them: far faster if they miss some
# nodes, since which node is full then matters most.
_DOUBT_PER_RETRIALS_MOVED, _MOST_RETRIALS_DOUBT = {True: 0.7, False: 3.3}, 0.55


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
    # `gain` is the factor by which the orbit multiplies extra blocking.
    unmended = terms[_UNMENDED].sum() / (totals[kernels.BLOCKED_FLOW] + 1e-300)
    gain = totals[kernels.GAIN]
    retrials = float(flows.blocked.sum()) / rate
    time_moved = _apart(number / rate, system[SOJOURN])
    retrials_moved = _apart(retrials, system[RETRIALS])
    possible = plain.errors.blocking
    removed = terms[kernels.FEEDBACK : kernels.FEEDBACK_NUMBER].sum()
    if retrials < system[RETRIALS]:
        # Only the terms that remove blocking can explain fewer retrials.
        possible = min(possible, gain * removed / (totals[kernels.BLOCKED_FLOW] + 1e-300))
    if time_moved > plain.errors.time + _TIME_SLACK or (
        retrials_moved > possible + _RETRIALS_SLACK and retrials > UNIMPORTANT
    ):
        return "the chain moves the answer further than the decomposition can be wrong"
    retrials_doubt = unmended * np.sqrt(gain) + _DOUBT_PER_RETRIALS_MOVED[all_fed] * retrials_moved
    # The chain must add enough of the blocking that the decomposition is estimated to lack.
    lacking = (terms[: kernels.FEEDBACK].sum() - removed) / (totals[kernels.BLOCKED_FLOW] + 1e-300)
    too_few = retrials < (1 - BLOCKING_BOUND) * (1 + lacking) * system[RETRIALS]
    if not retrials_doubt <= _MOST_RETRIALS_DOUBT or (too_few and retrials > UNIMPORTANT):
        return "blocking depends much on which node is full, and the chain does not follow that"
    # Each term is a possible relative error in the sojourn time, with the share that counts.
    of_unmended_blocking = 0.45 * gain * unmended * found.orbit_size / number
    of_variance_correction = 0.5 * abs(found.corrected) / number
    of_feedback = 0.35 * terms[kernels.FEEDBACK_NUMBER :].sum() / system[NUMBER]
    of_moving = 0.3 * time_moved
    of_not_moving = 0.2 * max(min(plain.errors.time, 0.2) - time_moved, 0.0)
    in_orbit = of_unmended_blocking + of_variance_correction
    if not in_orbit + of_feedback + of_moving + of_not_moving <= TIME_BOUND:
        return "the answer rests much on corrections that are themselves approximate"
    return ""
