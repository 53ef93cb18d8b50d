"""The decomposition's warnings and its overload error, for a single solve and a sweep alike."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

from fastqn._engines.margins import APPROXIMATE_LIMIT
from fastqn._models.network import Network
from fastqn._models.node_names import NodeNames
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings, untrusted
from fastqn.kernels.decomposition import error_terms as kernels
from fastqn.kernels.decomposition import trust
from fastqn.kernels.decomposition.fixed_point import LIMIT_MARGIN
from fastqn.kernels.decomposition.trust import Diagnosis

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
_DOUBTED = {
    trust.OF_TIME: ("sojourn_time", "delivered_time", "waiting_time", "mean_number", "queues"),
    trust.OF_THROUGHPUT: ("throughput",),
    trust.OF_LOSSES: ("loss_probability",),
    trust.OF_RETRIALS: ("retrials_per_customer", "orbit_size"),
}
_SECOND_SOLUTION = untrusted(
    "the equations have another solution, which a full network leads to", EVERY_MEASURE
)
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


def storm_doubt(safe: float) -> ResultWarning:
    cause = (
        "full shared buffers send out bursts, so a retry storm may not drain at loads above "
        f"{safe:.3g}"
    )
    return untrusted(cause, EVERY_MEASURE)


@lru_cache(maxsize=1024)
def _doubt(cause: int, doubts: int, where: str, classes: bool) -> ResultWarning:
    named = [name for flag, names in _DOUBTED.items() if doubts & flag for name in names]
    measures = [*named, "services_per_customer", "nodes", *["classes"] * classes]
    return untrusted(_CAUSES[cause] + where, measures)


def has_exact_limit(model: Network) -> bool:
    """Whether the decomposition's load limit is known to be the true one."""
    return not model._gives_up and decomposed_limit_is_exact(model._flat)


@dataclass(frozen=True)
class Wording:
    """What the messages need to know of a model. It is small, so a sweep's result can keep it."""

    names: NodeNames
    classes: bool
    with_orbit: str

    @classmethod
    def of(cls, model: Network) -> Self:
        return cls(model._names, bool(model.classes), model._with_orbit)

    def doubts(self, found: Diagnosis) -> Warnings:
        """The warning, if there is one, for a diagnosis of the measures."""
        if found.cause in (trust.NO_CAUSE, trust.NOT_UNIQUE):
            return () if found.cause == trust.NO_CAUSE else (_SECOND_SOLUTION,)
        where = f" ({self.names.quoted(found.node)} blocks most)" if len(self.names) > 1 else ""
        return (_doubt(found.cause, found.doubts, where, self.classes),)

    def overload(self, rate: float, limit: float, found: Diagnosis, exact: bool) -> str:
        """The error's message, for a result of `diagnose_overload`. `exact` describes the limit."""
        relation, digits = "at", USUAL_DIGITS
        if rate > limit * (1 + LIMIT_MARGIN):
            relation = "above"
            digits = next(n for n in range(digits, 18) if f"{limit:.{n}g}" != f"{rate:.{n}g}")
        return self.load(rate, relation, digits) + self.limit(limit, found, exact, digits)

    def load(self, rate: float, relation: str = "above", digits: int = USUAL_DIGITS) -> str:
        """The first half of that message."""
        whose = "the classes' total " if self.classes else ""
        return f"{whose}arrival_rate {rate:.{max(digits, 6)}g} is {relation} "

    def limit(self, limit: float, found: Diagnosis, exact: bool, digits: int = USUAL_DIGITS) -> str:
        """The second half of that message."""
        orbit = "raise orbit.rate, or " * (found.cause == trust.SLOW_ORBIT)
        capacity = f"add capacity at {self.names.quoted(found.node)}"
        how, advice = "", f"lower it, or {orbit}{capacity} to raise the load limit"
        if not exact:
            how, advice = " by decomposition", f"{APPROXIMATE_LIMIT}; otherwise {advice}"
        return f"this network's limit of {limit:.{digits}g}{how}{self.with_orbit}; {advice}"
