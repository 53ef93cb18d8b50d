"""What `optimize` chooses: a path, and the values that go with each number tried for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch.solve import clean_method
from fastqn._errors import InputError
from fastqn._models.features import Feature
from fastqn._models.field_table import Layout, Role, ValueType
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.paths.parameter import Parameter
from fastqn._models.paths.slots import slots
from fastqn.kernels.arrays import array_named, owners


def _is_servers(parameter: Parameter) -> bool:
    return (parameter.field.array, parameter.field.layout) == ("nodes.servers", Layout.BY_QUEUE)


def is_buffer(parameter: Parameter) -> bool:
    return (parameter.field.array, parameter.field.layout) == ("nodes.buffer", Layout.BY_NODE)


class Choice:
    """One path; or some nodes' servers and their buffers, which keep their room to wait.

    A buffer always grows to hold the servers that are chosen. `policy` is a field of the sharing
    policy that is chosen, either alone or together with the buffer that is the `parameter`. `total`
    and `uniform` are the options of `optimize`.
    """

    def __init__(self, model: Model, vary: Any, total: Any = None, uniform: Any = False) -> None:
        self.total, self.uniform = total, uniform
        paths = vary.split(",") if isinstance(vary, str) else vary
        if (
            not isinstance(paths, Sequence)
            or not paths
            or not all(isinstance(p, str) for p in paths)
        ):
            raise InputError(f"vary must be one dotted path; found {check.shown(vary)}")
        if isinstance(vary, str) and not all(path.strip().startswith("nodes.") for path in paths):
            paths = [vary]
        parameters = sorted((model._parameter(p.strip()) for p in paths), key=_is_servers)
        self.policy = next((each for each in parameters if each.field.role is Role.POLICY), None)
        others = [(each.key, each.owner) for each in parameters if each is not self.policy]
        if self.policy and others == [("nodes.buffer", self.policy.owner)]:
            parameters.remove(self.policy)
        self._model, self.parameter, self._together = model, parameters[-1], len(parameters) > 1
        self._buffers: dict[str, tuple[int, int, int]] = {}
        if self._together and not (len(paths) == 2 and self._is_pair(*parameters)):
            raise InputError(
                "vary takes one path, or some nodes' buffer with their servers or with one field "
                "of their sharing policy; choose the others in turn"
            )
        if _is_servers(self.parameter):
            self._find_buffers(as_network(model))

    def _is_pair(self, buffer: Parameter, servers: Parameter) -> bool:
        return _is_servers(servers) and (buffer.key, buffer.owner) == (
            "nodes.buffer",
            servers.owner,
        )

    def _find_buffers(self, model: Network) -> None:
        """For each buffer's path: its size, its room to wait, and the queues that are chosen."""
        nodes, owner = model._flat.nodes, self.parameter.owner
        queues = slots(model, self.parameter)[0].entries
        chosen, node = np.unique(owners(nodes.first_queue)[queues], return_counts=True)
        held = np.add.reduceat(nodes.servers[queues], np.append(0, node.cumsum()[:-1]))
        rows = np.column_stack([nodes.buffer[chosen], (nodes.buffer[chosen] - held).clip(0), node])
        if (rows == rows[0]).all():
            self._buffers[f"nodes.{owner}.buffer" if owner else "nodes.buffer"] = tuple(
                rows[0].tolist()
            )
        else:
            for at, row in zip(chosen.tolist(), rows.tolist(), strict=True):
                self._buffers[f"nodes.{model._names[at]}.buffer"] = tuple(row)

    def method(self, given: str | None) -> str:
        """The method of `solve`. The default one does not model a dynamic threshold."""
        varied = self.policy is not None and self.policy.key == "nodes.alpha"
        dynamic = varied or Feature.DYNAMIC_THRESHOLD in self._model._features
        return clean_method(self._model, "auto" if dynamic and given is None else given)

    @property
    def shared_array(self) -> str | None:
        """The flat array whose entries are chosen one by one, or None if there is one value."""
        parameter, shares = self.parameter, self.total is not None
        if self.policy is not None:
            by_entry = parameter is self.policy and parameter.queue is None and not self.uniform
        elif is_buffer(parameter):
            several = len(parameter.nodes(as_network(self._model)._names)) > 1
            by_entry = not self.uniform and (shares or several)
        else:
            by_entry = (
                parameter.field.array == "nodes.service_rate" and parameter.queue is None and shares
            )
        return parameter.field.array if by_entry else None

    def values(self, number: float) -> dict[str, Any]:
        """The values to set, by path. A number beyond the field's bounds stands for that bound."""
        field = self.parameter.field
        found: dict[str, Any] = {self.parameter.path: min(max(number, field.least), field.most)}
        for path, (size, room, queues) in self._buffers.items():
            if self._together or number > size:
                found[path] = number * queues + room if self._together else number
        return found

    def present(self) -> float:
        """The model's own value, or a typical one, from which to start a search."""
        field, network = self.parameter.field, as_network(self._model)
        if self.parameter.key.endswith("timeout"):
            shortest = network._flat.timeouts.limit.min()
            return float(
                shortest if shortest < np.inf else 5 / network._flat.nodes.service_rate.min()
            )
        own: float = 0
        if field.layout is Layout.TOTAL:
            return network._total_rate
        for slot in slots(self._model, self.parameter) if field.array else ():
            own = array_named(network._flat, slot.array)[slot.entries].max().item()
        usual = 1 if field.type is ValueType.COUNT else 0.5 if field.most == 1 else 1.0
        return own if 0 < own < 1e15 else usual
