"""The exact margin of stability of a model."""

from fastqn._engines.exact.saturated import SaturatedNetwork
from fastqn._models.model import Model
from fastqn._models.network import as_network


class SmallNetwork(SaturatedNetwork):
    def __init__(self, model: Model, solving: bool) -> None:
        super().__init__(as_network(model)._flat)
