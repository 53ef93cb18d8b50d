"""The warning that the decomposition's estimated errors are too large, and its cause."""

import numpy as np

from fastqn._models.model import Model
from fastqn._models.network import Network
from fastqn._results.warnings import Warnings, untrusted
from fastqn.kernels.arrays import LOST
from fastqn.kernels.decomposition import error_terms as kernels
from fastqn.kernels.decomposition.error_terms import ErrorTerms, Shapes
from fastqn.kernels.decomposition.measures import BLOCKING, OFFERED, Measures
from fastqn.kernels.decomposition.trust import RelativeErrors, trusted
from fastqn.kernels.outcomes import BLOCKING_BOUND, NUMBER, TIME_BOUND

_CAUSES = {
    kernels.SAME_NODE: "retrials come back before a full node has recovered",
    kernels.TOGETHER: "retrials come back in bursts",
    kernels.HOGGING: "full nodes send out bursts",
    kernels.ALL_FULL: "retrials repeat while every node that they enter is full",
    kernels.WANDERING: "the orbit's size wanders widely this near the limit",
    kernels.FEEDBACK: "customers come back to nodes that they have just left",
    kernels.SMOOTHING: "blocking smooths the flow to later nodes",
    kernels.GENERAL_TIMES: "service times that are not exponential shape the flow to later nodes",
    kernels.FEEDBACK_NUMBER: "customers come back to nodes that they have just left",
    kernels.RETRIAL_NUMBER: "retrials come back before a full node has recovered",
    kernels.LATER_NUMBER: "blocking reshapes the flow to busy nodes",
    kernels.ORBIT_NUMBER: "customers reach the constant-rate orbit in bursts",
}
# Once there is a warning, it names every measure whose error is above this share of its bound.
_NAMED_FROM = 0.5
_INSTANT = 1e9


def shapes_of(model: Model) -> Shapes:
    """The allowances for the model's times that are not exponential."""
    if not (laws := model._general_times()):
        return Shapes()
    from fastqn._engines.transforms import second_moment, transform

    retrial, points = laws.pop("orbit.retrial", None), np.geomspace(0.1, 1e4, 6)
    # Retrials count as instant unless short delays are rarer than in an exponential distribution.
    hasty = np.any(transform(retrial, points, 16) * (1 + points) > 1.05)
    spread = min(max([2.0, *map(second_moment, laws.values())]) / 2, _INSTANT)
    return Shapes(bool(laws), spread, _INSTANT if hasty else 1.0)


def _measures_in_doubt(model: Network, found: RelativeErrors) -> list[str]:
    losses = model._flat.policy == LOST
    blocking = ["loss_probability"] if losses else ["retrials_per_customer", "orbit_size"]
    groups = (
        (found.time / TIME_BOUND, ["sojourn_time", "delivered_time", "mean_number", "queues"]),
        (found.throughput / TIME_BOUND, ["throughput"]),
        (found.blocking / BLOCKING_BOUND, blocking),
    )
    named = [name for share, names in groups if not share <= _NAMED_FROM for name in names]
    return [*named, "services_per_customer", "nodes", *["classes"] * bool(model.classes)]


def trust_warnings(
    model: Network, out: Measures, found: RelativeErrors, errors: ErrorTerms
) -> Warnings:
    if trusted(found):
        return ()
    # The cause is the largest term of the kind, flow or number, that does the most harm.
    blocking = max(found.throughput / TIME_BOUND, found.blocking / BLOCKING_BOUND)
    flows, numbers = np.split(np.nan_to_num(errors.terms, nan=np.inf), [kernels.FEEDBACK_NUMBER])
    direct = numbers.sum() / out.system[NUMBER]
    by_number = direct / TIME_BOUND > blocking and 2 * direct > found.time
    term = kernels.FEEDBACK_NUMBER + numbers.argmax() if by_number else flows.argmax()
    node = int((out.nodes[OFFERED] * out.nodes[BLOCKING]).argmax())
    where = f" ({model._names.quoted(node)} blocks most)" if len(model._names) > 1 else ""
    return (untrusted(_CAUSES[int(term)] + where, _measures_in_doubt(model, found)),)
