"""How a sweep applies each axis, that is, each swept parameter.

The decomposition's kernel sets some parameters directly in the model's arrays. Any other axis is
"rebuilt": each of its values needs a new model, built in Python.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn._errors import InputError
from fastqn._models.model import Model
from fastqn._models.network import Network
from fastqn._models.paths.parameter import Parameter, in_order
from fastqn.kernels.arrays import SET_CLASS_RATE, SET_SERVERS, SET_TOTAL_RATE
from fastqn.kernels.decomposition import sweep_loop


class Axis(NamedTuple):
    """A swept parameter and its values.

    `target` is the `SET_...` constant of the array that the kernel writes to, or None if each value
    needs a new model.
    """

    parameter: Parameter
    values: NDArray[Any]
    target: int | None

    @property
    def path(self) -> str:
        return self.parameter.path


def bind_axes(model: Model, values: Mapping[str, NDArray[Any]], in_kernel: bool) -> list[Axis]:
    """Resolve each path in the model, and decide whether the kernel can set it.

    If `in_kernel` is false, every axis is rebuilt.
    """
    parameters = [model._parameter(path) for path in values]
    # Two axes on one field must be applied in order, so if one needs a new model both do.
    rebuilt = {each.key for each in parameters if values[each.path].dtype.kind == "O"}
    if any(each.field.array == SET_TOTAL_RATE for each in parameters):
        # When the total rate is swept too, a class's rate sets only its share of that total. The
        # kernel holds the shares fixed, so such an axis needs a new model.
        rebuilt |= {each.key for each in parameters if each.field.array == SET_CLASS_RATE}
    axes = []
    for parameter in parameters:
        target = parameter.field.array if in_kernel and parameter.key not in rebuilt else None
        if target is not None:
            parameter.require_within_bounds(values[parameter.path])
        axes.append(Axis(parameter, values[parameter.path], target))
    return axes


def in_running_order(axes: Sequence[Axis]) -> list[int]:
    """The axes' positions, from the one that is costliest to change to the cheapest."""
    cost = [SET_SERVERS + 1 if axis.target is None else axis.target for axis in axes]
    return sorted(range(len(axes)), key=lambda position: -cost[position])


def kernel_axes(model: Network, axes: Sequence[Axis]) -> tuple[sweep_loop.Axes, list[int]]:
    """The axes as the kernel's arrays, and their positions in the order that it applies them.

    The order is the same as in `with_values`. An axis that later ones wholly overwrite is refused.
    """
    network, parameters = model._flat, [axis.parameter for axis in axes]
    entries = [each.entries(network, model._names, model._class_names) for each in parameters]
    order = [parameters.index(each) for each in in_order(parameters, model._names)]
    for rank, earlier in enumerate(order):
        later = [other for other in order[rank + 1 :] if axes[other].target == axes[earlier].target]
        if later and np.isin(entries[earlier], np.concatenate([entries[k] for k in later])).all():
            raise InputError(
                f"{axes[earlier].path} would have no effect beside {axes[later[0]].path}; drop one"
            )
    flat = sweep_loop.Axes(
        target=np.array([axes[at].target for at in order], np.int64),
        invalidates=np.array([parameters[at].invalidates(network) for at in order], np.int64),
        start=np.cumsum([0, *(entries[at].size for at in order)]),
        entries=np.concatenate([np.zeros(0, np.int64), *(entries[at] for at in order)]),
        class_mix=network.traffic.arrival_rate / model._total_rate,
    )
    return flat, order
