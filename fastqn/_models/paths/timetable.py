"""A schedule as flat arrays."""

from typing import Any

import numpy as np

from fastqn._models.field_table import Layout
from fastqn._models.finite_source import FiniteSource
from fastqn._models.paths.binding import flat_of
from fastqn._models.paths.slots import slots
from fastqn.kernels.arrays import Floats, Timetable, array_named

_NETWORK_RATES = "traffic.arrival_rate", "nodes.service_rate", "retries.rate"
_SOURCE_RATES = "request_rate", "service_rate", "retrial_rate"
_SIZES = "nodes.servers", "nodes.buffer"


def timetable(model: Any) -> tuple[Floats, Timetable]:
    """The times of the model's changes, and its values."""
    flat, entries = flat_of(model), model.schedule or ()
    if isinstance(model, FiniteSource):
        now = {name: array_named(flat, name).copy() for name in _SOURCE_RATES}
        now |= {name: np.array([model.servers]) for name in _SIZES}
    else:
        now = {name: array_named(flat, name).copy() for name in (*_NETWORK_RATES, *_SIZES)}
    rates = next(iter(now.values()))
    rows, mix = [[each.copy() for each in now.values()]], rates / rates.sum()
    for entry in entries:
        parameters = [model._parameter(path) for path in entry["set"]]
        # As in `with_values`, narrower paths override wider ones, and the total rate comes last.
        parameters.sort(
            key=lambda p: (p.key == "arrival_rate", len(p.words) + (p.owner is not None))
        )
        for parameter in parameters:
            value, layout = entry["set"][parameter.path], parameter.field.layout
            room = now["nodes.buffer"] - now["nodes.servers"] if layout is Layout.POOL else 0
            if layout is Layout.TOTAL:
                rates[:] = value * mix
            elif parameter.field.array is None:
                now["nodes.servers"][:] = now["nodes.buffer"][:] = value
            else:
                (slot,) = slots(model, parameter)
                now[slot.array][slot.entries] = np.resize(value, slot.entries.size)
            if layout is Layout.POOL:
                now["nodes.buffer"] = now["nodes.servers"] + room
            mix = rates / rates.sum() if rates.any() else mix
        rows.append([each.copy() for each in now.values()])
    times = np.array([entry["at"] for entry in entries], np.float64)
    return times, Timetable._make(map(np.array, zip(*rows, strict=True)))
