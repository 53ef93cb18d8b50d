"""Whether a chain is small, found without importing the solvers."""

import math

from fastqn._engines import catalog
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.usage import log_phases

_FEW_PHASES = 3000


def has_quick_chain(model: Model) -> bool:
    """Whether the exact load limit of a `FlatNetwork` is quick to find."""
    takes = catalog.FAILURE_DRIFT.takes(model)
    return takes and log_phases(as_network(model)._flat) <= math.log(_FEW_PHASES)
