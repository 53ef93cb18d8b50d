"""SciPy's new-style distributions, given the methods of its frozen ones, which the engines call."""

from typing import Any

import numpy as np

from fastqn._errors import InputError

_MOST_VALUES = 10**7


def is_random_variable(value: object) -> bool:
    return hasattr(value, "iccdf") and hasattr(value, "sample") and not isinstance(value, type)


class FrozenVariable:
    """A continuous one."""

    name = "random variable"

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.mean, self.var, self.support = variable.mean, variable.variance, variable.support
        self.pdf, self.ppf, self.isf = variable.pdf, variable.icdf, variable.iccdf

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        return self.variable.sample(size, rng=random_state)

    def __reduce__(self) -> tuple[Any, ...]:
        from joblib.externals import cloudpickle

        # A class from `make_distribution` is local to that function, so `pickle` cannot name it.
        return _unpickled, (cloudpickle.dumps(self.variable),)


def _unpickled(data: bytes) -> FrozenVariable:
    import pickle

    return FrozenVariable(pickle.loads(data))


def as_frozen(variable: Any) -> Any:
    if not any("Discrete" in kind.__name__ for kind in type(variable).__mro__):
        return FrozenVariable(variable)
    from scipy import stats

    first, last = variable.support()[0], variable.icdf(1 - 1e-15)
    if not last - first < _MOST_VALUES:
        raise InputError("a discrete distribution may have at most 10,000,000 likely values")
    chances = variable.pmf(values := np.arange(first, last + 1))
    return stats.rv_discrete(values=(values, chances / chances.sum()))
