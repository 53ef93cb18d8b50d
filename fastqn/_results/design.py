"""A design that `optimize` chose."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastqn._display import TextTable
from fastqn._model_files.saving import model_table
from fastqn._models.model import Model
from fastqn._numbers import cell
from fastqn._results.base import Readable
from fastqn._results.export import Columns
from fastqn._results.selection import MeasurePath
from fastqn._results.warnings import Warnings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Readable):
    """What `optimize` returns: the `model` with its chosen `values`, and its measures.

    `simulation` is None unless `confirm` was set and the simulation reached a steady state.
    `warnings` then includes any target that the simulation shows to be missed.
    """

    model: Model
    values: Mapping[str, Any]
    target: Mapping[str, float] | None
    solution: Any
    simulation: Any
    warnings: Warnings
    _choices: Mapping[str, MeasurePath]
    # The paths whose targets are lower bounds.
    _lower: Collection[str] = ()

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"model": model_table(self.model, describe=True)}

    def _columns(self) -> Columns:
        return {"path": list(self.values), "value": list(self.values.values())}

    def _blocks(self) -> list[TextTable]:
        header = ["measure", *(["target"] if self.target else []), self.solution.method]
        if self.simulation is not None:
            header.append("simulation")
        rows = []
        for path, measure in self._choices.items():
            sign, worst = (">= ", np.nanargmin) if path in self._lower else ("", np.nanargmax)
            row = [path, *([sign + cell(self.target[path])] if self.target else [])]
            values = np.ravel(measure.of(self.solution))
            row.append(cell(float(values[worst(values)])))
            if self.simulation is not None:
                found = measure.of(self.simulation)
                row.append(cell(found[worst(found.mean)] if np.ndim(found.mean) else found))
            rows.append(row)
        chosen = [[path, cell(value)] for path, value in self.values.items()]
        return [TextTable("The design", ["", ""], chosen), TextTable("Its measures", header, rows)]
