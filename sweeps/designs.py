"""What the task "optimize" needs: its checks, and the columns that hold each point's design."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._design.choice import Choice
from fastqn._design.goal import Goal
from fastqn._design.optimize import check_options
from fastqn._dispatch.solve import clean_method
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.design import Design
from fastqn.kernels.arrays import ENDLESS, array_named
from fastqn.sweeps.rows import Column

_OPTIONS = ("vary", "target", "total", "minimize", "uniform")
_OF_AUTO = ("customers", "precision", "precision_of", "seed")
_PATHS = {
    "nodes.buffer": "nodes.buffer",
    "nodes.service_rate": "queues.service_rate",
    "sharing.limit": "queues.limit",
    "sharing.reserved": "queues.reserved",
    "sharing.alpha": "queues.alpha",
}


def _choice(model: Model, options: Mapping[str, Any]) -> Choice:
    return Choice(model, options["vary"], options.get("total"), options.get("uniform", False))


def check_search(model: Model, method: Any, options: Mapping[str, Any]) -> str:
    """Check the options of `optimize` before any point is run. Returns the method."""
    method = (
        _choice(model, options).method(method) if "vary" in options else clean_method(model, method)
    )
    check.table(options, 'the task "optimize"', _OPTIONS + _OF_AUTO * (method == "auto"), ["vary"])
    check_options(
        _choice(model, options), target := options.get("target"), options.get("minimize"), False, ()
    )
    if target is not None:
        Goal(model, target, "target", method)
    return str(method)


def chosen_column(model: Model, options: Mapping[str, Any]) -> Column:
    """The path that is varied; or a value for every node or queue, if each is chosen."""
    if (array := (choice := _choice(model, options)).shared_array) is None:
        return Column(choice.parameter.path)
    return Column(_PATHS[array], array_named(as_network(model)._flat, array).size)


def chosen_values(design: Design, options: Mapping[str, Any]) -> Any:
    if (array := (choice := _choice(design.model, options)).shared_array) is None:
        return design.values[choice.parameter.path]
    values = array_named(as_network(design.model)._flat, array)
    return np.where(values < ENDLESS, values, np.inf) if array == "sharing.limit" else values
