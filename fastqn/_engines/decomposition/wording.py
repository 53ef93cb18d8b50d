"""The decomposition's warnings and its overload error, for a single solve and a sweep alike."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

from fastqn._engines.margins import APPROXIMATE_LIMIT
from fastqn._models.network import Network
from fastqn._models.node_names import NodeNames
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, untrusted
from fastqn.kernels.arrays import LOST
from fastqn.kernels.decomposition import error_terms as kernels
from fastqn.kernels.decomposition.fixed_point import LIMIT_MARGIN
from fastqn.kernels.decomposition.trust import read_diagnosis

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
APPROXIMATE_VERDICT = ResultWarning(
    WarningKind.APPROXIMATION,
    "the verdict and the limit rest on the decomposition, and the true limit may be far from it",
    ("stable", "max_arrival_rate", "recovery_rate", "max_throughput"),
    'the method "auto" can tell',
)
USUAL_DIGITS = 5


def metastable(rate: float, recovery: float | None) -> ResultWarning:
    """The warning that a storm would not drain. `recovery` is the load below which it would."""
    carried = "" if recovery is None else f"{recovery:.4g}, "
    finding = (
        f"metastable: this state holds only until a retry storm starts, since the network "
        f"flooded with retrials carries {carried}less than the {rate:.6g} that arrive"
    )
    return ResultWarning(WarningKind.METASTABLE, finding, EVERY_MEASURE)


def reported_recovery(recovery: Any, peak: Any) -> Any:
    """A recovery rate that is negligible beside the peak is reported as 0."""
    return recovery * (recovery >= 1e-5 * peak)


def storm_doubt(safe: float) -> ResultWarning:
    cause = (
        "full shared buffers send out bursts, so a retry storm may not drain at loads above "
        f"{safe:.3g}"
    )
    return untrusted(cause, EVERY_MEASURE)


@lru_cache(maxsize=1024)
def _doubt(code: int, where: str, losses: bool, classes: bool) -> ResultWarning:
    _, cause, doubted = read_diagnosis(code)
    groups = (
        ["sojourn_time", "delivered_time", "mean_number", "queues"],
        ["throughput"],
        ["loss_probability"] if losses else ["retrials_per_customer", "orbit_size"],
    )
    named = [name for large, names in zip(doubted, groups, strict=True) if large for name in names]
    measures = [*named, "services_per_customer", "nodes", *["classes"] * classes]
    return untrusted(_CAUSES[cause] + where, measures)


@dataclass(frozen=True)
class Wording:
    """What the messages need to know of a model. It is small, so a sweep's result can keep it."""

    names: NodeNames
    losses: bool
    classes: bool
    with_orbit: str

    @classmethod
    def of(cls, model: Network) -> Self:
        return cls(
            model._names, model._flat.retries.policy == LOST, bool(model.classes), model._with_orbit
        )

    def doubt(self, code: int) -> ResultWarning:
        """The warning for a result of `diagnose` that is not −1."""
        node = read_diagnosis(code)[0]
        where = f" ({self.names.quoted(node)} blocks most)" if len(self.names) > 1 else ""
        return _doubt(code, where, self.losses, self.classes)

    def overload(self, rate: float, limit: float, remedy: int, exact: bool) -> str:
        """The error's message. `remedy` is from `remedy_code`, and `exact` describes the limit."""
        relation, digits = "at", USUAL_DIGITS
        if rate > limit * (1 + LIMIT_MARGIN):
            relation = "above"
            digits = next(n for n in range(digits, 18) if f"{limit:.{n}g}" != f"{rate:.{n}g}")
        return self.load(rate, relation, digits) + self.limit(limit, remedy, exact, digits)

    def load(self, rate: float, relation: str = "above", digits: int = USUAL_DIGITS) -> str:
        """The first half of that message."""
        whose = "the classes' total " if self.classes else ""
        return f"{whose}arrival_rate {rate:.{max(digits, 6)}g} is {relation} "

    def limit(self, limit: float, remedy: int, exact: bool, digits: int = USUAL_DIGITS) -> str:
        """The second half of that message."""
        node, by_orbit = divmod(remedy, 2)
        orbit = "raise orbit.rate, or " * by_orbit
        capacity = f"add capacity at {self.names.quoted(node)}"
        how, advice = "", f"lower it, or {orbit}{capacity} to raise the load limit"
        if not exact:
            how, advice = " by decomposition", f"{APPROXIMATE_LIMIT}; otherwise {advice}"
        return f"this network's limit of {limit:.{digits}g}{how}{self.with_orbit}; {advice}"
