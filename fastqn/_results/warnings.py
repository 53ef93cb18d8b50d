"""A result's warnings: sentences for people, with their kind and measures as data for programs."""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Any, Self

from fastqn.kernels.outcomes import BOUNDS, SYSTEM_NAMES

UNTRUSTED = "outside the method's range of trust"
EVERY_MEASURE = (*SYSTEM_NAMES, "waiting_time", "nodes", "queues")


class WarningKind(StrEnum):
    """The manual's page on results says what each one means."""

    APPROXIMATION = "approximation"
    INCONSISTENT = "inconsistent"
    METASTABLE = "metastable"
    NOT_UNIQUE = "not-unique"
    UNDECIDED = "undecided"
    IMPRECISE = "imprecise"
    FEW_EVENTS = "few-events"
    CONCENTRATED = "concentrated"
    HEAVY_TAIL = "heavy-tail"
    SHORT_WARM_UP = "short-warm-up"
    TARGET_MISSED = "target-missed"
    HIGH_LOSS = "high-loss"
    RESCALED = "rescaled"
    IDLE_SERVERS = "idle-servers"
    UNUSED_OPTION = "unused-option"
    SEVERAL_BOUNDARIES = "several-boundaries"
    POINTS = "points"
    LEFT_OUT = "left-out"
    UNRECOVERED = "unrecovered"


class ResultWarning(str):
    """A warning as a string: its `finding`, followed by its `advice` if it has any.

    `measures` has the dotted paths of the measures in doubt. A level's name, such as "nodes",
    stands for all of that level's measures.
    """

    kind: WarningKind
    measures: tuple[str, ...]
    finding: str
    advice: str

    def __new__(
        cls, kind: WarningKind, finding: str, measures: Iterable[str] = (), advice: str = ""
    ) -> Self:
        warning = super().__new__(cls, f"{finding}; {advice}" if advice else finding)
        warning.kind, warning.measures = kind, tuple(measures)
        warning.finding, warning.advice = finding, advice
        return warning

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.kind, self.finding, self.measures, self.advice)

    def reworded(self, prefix: str, with_advice: bool = True) -> Self:
        """A copy with a prefix, to say which part of a combined result the warning is about."""
        advice = self.advice if with_advice else ""
        return type(self)(self.kind, prefix + self.finding, self.measures, advice)


Warnings = tuple[ResultWarning, ...]


def untrusted(cause: str, measures: Sequence[str]) -> ResultWarning:
    """The warning that an approximation is being used where these measures may be inaccurate."""
    named = [name for name in measures if name in BOUNDS]
    listed = " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))
    finding = f"{UNTRUSTED}: {'any measure' if measures == EVERY_MEASURE else listed} may be off"
    return ResultWarning(
        WarningKind.APPROXIMATION, f"{finding}, as {cause}", measures, 'use the method "auto"'
    )
