"""Sets numeric paths at many points at once, in a model's flat arrays, with no model built."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastqn._checks import ROUNDING
from fastqn._models.changes import Change, Changes
from fastqn._models.field_table import Layout
from fastqn._models.model import Model
from fastqn._models.network import NetworkCase
from fastqn._models.paths.parameter import Parameter
from fastqn._models.paths.slots import slots
from fastqn._models.routing import CLOSED
from fastqn.kernels.arrays import CONSTANT, Flags, Floats, Ints, array_named, owners


def flat_of(model: Model) -> Any:
    holder: Any = model._network if isinstance(model, NetworkCase) else model
    return holder._flat


class _Written(NamedTuple):
    """The entries of one array that paths set, each as a `Slot` does, from one column of values."""

    entries: Ints
    column: Ints
    scale: Floats
    offset: Floats
    stale: int

    def of(self, values: Floats) -> Floats:
        return self.scale * (values[:, self.column] + self.offset)


class _Sums:
    """The groups of an array's entries that are rescaled together, where a path sets some of them.

    `group` numbers the group of each entry. The model's own entries are already rescaled, so their
    sums before that are recovered from those that were set, at the values `own`.
    """

    def __init__(self, array: Floats, group: Ints, written: _Written, own: Floats) -> None:
        kept = np.flatnonzero(array[written.entries] > 0)
        written = _Written._make([*(each[kept] for each in written[:4]), written.stale])
        self._written = written
        self.groups, inverse = np.unique(group[written.entries], return_inverse=True)
        self.entries = np.flatnonzero(np.isin(group, self.groups))
        self._group = self.groups.searchsorted(group[self.entries])
        self._starts = self._group.searchsorted(np.arange(self.groups.size))
        self._columns = self.entries.searchsorted(written.entries)
        given, rescaled = written.of(own[None])[0], array[written.entries]
        factor = np.bincount(inverse, given) / np.bincount(inverse, rescaled)
        self._fixed = array[self.entries] * factor[self._group]

    def raw(self, values: Floats) -> tuple[Floats, Floats]:
        """The entries as given, and each group's sum."""
        entries = np.tile(self._fixed, (len(values), 1))
        entries[:, self._columns] = self._written.of(values)
        return entries, np.add.reduceat(entries, self._starts, axis=1)

    def divided(self, entries: Floats, by: Floats) -> Change:
        with np.errstate(all="ignore"):
            return Change(self.entries, entries / by[:, self._group], self._written.stale)


class Binding:
    """Numeric paths bound to a model in which they have the values `own`.

    The paths come in the order in which they are set, so a later one overrides an earlier one.
    `overridden` maps each path that is left with no entry to one that took them. `is_derived` says
    whether any array is computed from the values, rather than filled with them.

    Raises:
        InputError: A path does not stand for plain entries of this model's arrays.
    """

    def __init__(self, model: Model, parameters: Sequence[Parameter], own: Floats) -> None:
        self.flat, self._layouts = flat_of(model), [each.field.layout for each in parameters]
        self.overridden: dict[int, int] = {}
        found: dict[str, list[tuple[int, Any]]] = {}
        for column, parameter in enumerate(parameters):
            if parameter.field.layout is not Layout.TOTAL:
                for slot in slots(model, parameter):
                    found.setdefault(slot.array, []).append((column, slot))
        self._written = {
            name: self._merged(name, listed, parameters) for name, listed in found.items()
        }
        self._sums = {
            name: _Sums(array_named(self.flat, name), group, written, own)
            for name, written in self._written.items()
            if (group := self._groups(name)) is not None
        }
        self._reserves = bool(
            self._written.keys() & {"nodes.buffer", "sharing.limit", "sharing.reserved"}
            and self.flat.sharing.reserved.any()
        )
        self._sets_places = Layout.POOL in self._layouts or Layout.WAITING_ROOM in self._layouts
        self.is_derived = bool(self._sums) or self._sets_places

    def _merged(
        self, name: str, listed: list[tuple[int, Any]], parameters: Sequence[Parameter]
    ) -> _Written:
        size, stale = array_named(self.flat, name).size, 0
        owner, (scale, offset) = np.full(size, -1), np.zeros((2, size))
        for column, slot in listed:
            owner[slot.entries], stale = column, stale | parameters[column].field.invalidates
            scale[slot.entries], offset[slot.entries] = slot.scale, slot.offset
        for column, slot in listed:
            if slot.entries.size and not (owner[slot.entries] == column).any():
                self.overridden[column] = int(owner[slot.entries[0]])
        if name == "retries.rate" and self.flat.retries.policy != CONSTANT:
            # An endless classical orbit keeps its nodes full at any rate, so the limit stays.
            stale = 0
        entries = np.flatnonzero(owner >= 0)
        return _Written(entries, owner[entries], scale[entries], offset[entries], stale)

    def _groups(self, name: str) -> Ints | None:
        """For an array that is rescaled, the group of each entry."""
        flat, entries = self.flat, np.arange(array_named(self.flat, name).size)
        match name:
            case "traffic.entry" | "traffic.retrial_entry":
                return np.asarray(entries // flat.nodes.buffer.size)
            case "traffic.split":
                kind, queue = np.divmod(entries, flat.nodes.servers.size)
                node = owners(flat.nodes.first_queue)[queue]
                return np.asarray(kind * flat.nodes.buffer.size + node)
            case "routing.probability":
                return owners(flat.routing.start)
            case "traffic.arrival_rate" if Layout.TOTAL in self._layouts:
                return 0 * entries
        return None

    @property
    def width(self) -> int:
        """About how many entries change at each point."""
        changing: list[Any] = [*self._written.values(), *self._sums.values()]
        checked = self.flat.nodes.servers.size if self._reserves else 0
        return int(1 + checked + sum(each.entries.size for each in changing))

    def changes(self, values: Floats) -> tuple[Changes, Flags]:
        """The arrays at these points, and whether each point is valid and has this structure.

        `values` has a row for each point and a column for each path. Each value must be within its
        field's bounds, and be 0, or at least 1, only where the model's own is.
        """
        arrays, fits = {}, np.ones(len(values), np.bool_)
        for name, written in self._written.items():
            if (sums := self._sums.get(name)) is None:
                arrays[name] = Change(written.entries, written.of(values), written.stale)
            elif sums.groups.size:
                entries, total = sums.raw(values)
                if name == "routing.probability":
                    closed, exits = total > 1 - CLOSED, self.flat.routing.exit[sums.groups]
                    fits &= ((total <= 1 + ROUNDING) & (closed == (exits == 0))).all(axis=1)
                    leaving = ~closed * (1 - total)
                    arrays["routing.exit"] = Change(sums.groups, leaving, written.stale)
                    total = np.where(closed, total, 1.0)
                elif name != "traffic.arrival_rate":
                    fits &= (np.abs(total - 1) <= ROUNDING).all(axis=1)
                arrays[name] = sums.divided(entries, total)
        if Layout.TOTAL in self._layouts:
            rates = self.flat.traffic.arrival_rate
            total = values[:, [self._layouts.index(Layout.TOTAL)]]
            own_mix = Change(np.arange(rates.size), rates / rates.sum(), 0)
            mix = arrays.get("traffic.arrival_rate", own_mix)
            arrays["traffic.arrival_rate"] = mix._replace(values=mix.values * total)
        if self._sets_places:
            arrays["nodes.buffer"] = self._places(Changes(self.flat, arrays, len(values)))
        changes = Changes(self.flat, arrays, len(values))
        if self._reserves:
            fits &= _has_room(changes)
        return changes, fits

    def _places(self, changes: Changes) -> Change:
        """The buffers of single queues, from their servers and any waiting room that was set."""
        nodes, room = self.flat.nodes, changes.arrays.get("nodes.buffer")
        waiting = room.values if room else nodes.buffer - nodes.servers
        places = changes.stacked("nodes.servers") + waiting
        stale = (room or changes.arrays["nodes.servers"]).stale
        return Change(np.arange(nodes.buffer.size), places.astype(np.float64), stale)


def _has_room(changes: Changes) -> Flags:
    """Whether each point's reserved places fit within its buffers and its queues' limits."""
    reserved = changes.stacked("sharing.reserved")
    by_node = np.add.reduceat(reserved, changes.flat.nodes.first_queue[:-1], axis=1)
    in_buffers = (by_node <= changes.stacked("nodes.buffer")).all(axis=1)
    return np.asarray(in_buffers & (reserved <= changes.stacked("sharing.limit")).all(axis=1))


def same_arrays(first: Any, second: Any) -> bool:
    """Whether two flat models are equal but for rounding."""
    if isinstance(first, tuple):
        return all(map(same_arrays, first, second))
    alike = np.shape(first) == np.shape(second)
    return alike and bool(np.allclose(first, second, rtol=1e-12, atol=1e-15))
