"""What the task "optimize" needs: its checks, and the columns that hold each point's design."""

from collections.abc import Mapping
from typing import Any

from fastqn import _checks as check
from fastqn._design.choice import Choice
from fastqn._design.goal import Goal
from fastqn._design.optimize import check_options, shared_array
from fastqn._dispatch.solve import clean_method
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.design import Design
from fastqn.kernels.arrays import array_named
from fastqn.sweeps.rows import Column

_OPTIONS = ("vary", "target", "total", "minimize", "uniform")
_OF_AUTO = ("customers", "precision", "precision_of", "seed")
_PATHS = {"nodes.buffer": "nodes.buffer", "nodes.service_rate": "queues.service_rate"}


def check_search(model: Model, method: Any, options: Mapping[str, Any]) -> str:
    """Check the options of `optimize` before any point is run. Returns the method."""
    method = clean_method(model, method)
    check.table(options, 'the task "optimize"', _OPTIONS + _OF_AUTO * (method == "auto"), ["vary"])
    target, total, minimize = map(options.get, ("target", "total", "minimize"))
    parameter, uniform = Choice(model, options["vary"]).parameter, options.get("uniform", False)
    check_options(parameter, target, total, minimize, uniform, False, ())
    if target is not None:
        Goal(model, target, "target", method)
    return str(method)


def _array(model: Model, options: Mapping[str, Any]) -> str | None:
    parameter = Choice(model, options["vary"]).parameter
    return shared_array(model, parameter, options.get("total"), options.get("uniform", False))


def chosen_column(model: Model, options: Mapping[str, Any]) -> Column:
    """The path that is varied; or every node's buffer, or every queue's rate, if each is chosen."""
    if (array := _array(model, options)) is None:
        return Column(Choice(model, options["vary"]).parameter.path)
    return Column(_PATHS[array], array_named(as_network(model)._flat, array).size)


def chosen_values(design: Design, options: Mapping[str, Any]) -> Any:
    vary = options["vary"]
    if isinstance(vary, str) and vary in design.values:
        return design.values[vary]
    if (parameter := Choice(design.model, vary).parameter).path in design.values:
        return design.values[parameter.path]
    array = parameter.field.array
    return array_named(as_network(design.model)._flat, str(array))
