"""The defaults of the method "auto", which every function that takes it shares."""

from typing import Any

from fastqn import _checks as check

_PRECISION, _SEED = 0.01, 0


def precision(given: Any) -> float:
    return check.precision(_PRECISION if given is None else given)


def seed(given: Any) -> int:
    return check.seed(_SEED if given is None else given)
