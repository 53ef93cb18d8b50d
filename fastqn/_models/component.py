"""The parts of a model whose fields can give it features."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import ClassVar

from fastqn._errors import InputError
from fastqn._models.features import Feature
from fastqn._models.field_table import FieldTable
from fastqn._models.part import Part


@dataclass(frozen=True, eq=False, kw_only=True)
class Component(Part):
    """A model, a node, a class or an orbit. `_rows` is its part of the field table."""

    _rows: ClassVar[FieldTable] = {}

    def _own_features(self, prefix: str) -> Iterator[tuple[Feature, str]]:
        """Each feature that one of these fields gives, and that field's dotted path."""
        self._require_rows(prefix)
        for name, row in self._rows.items():
            for feature, is_present in row.features.items():
                if is_present(self):
                    yield feature, prefix + name

    def _require_rows(self, prefix: str) -> None:
        """Refuse a field that is set but has no row, since no engine could know what it means."""
        for name in [name for name in self._field_names() if name not in self._rows]:
            default = next(field.default for field in fields(self) if field.name == name)
            value = getattr(self, name)
            if not (type(value) is type(default) and value == default):
                raise InputError(
                    f"{prefix}{name} has no row in the table of fields, so no engine models it; "
                    "remove it"
                )
