"""How a solution asks its engine for distributions."""

from typing import Protocol

from fastqn._errors import InputError
from fastqn.kernels.arrays import Floats


class Distributions(Protocol):
    """Provided by an engine, to compute the distribution of the number present on request.

    An engine that knows nothing of the orbit's inherits the last two methods.
    """

    def of_node(self, node: int | str) -> Floats: ...
    def of_queue(self, node: int | str, queue: int) -> Floats: ...

    def of_orbit(self) -> Floats:
        raise InputError('this solution has no distribution of the orbit; use the method "exact"')

    def joint(self, node: int | str) -> Floats:
        return self.of_orbit()
