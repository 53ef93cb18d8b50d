"""The answers of several engines, side by side."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastqn import _checks as check
from fastqn._display import TextTable
from fastqn._numbers import cell
from fastqn._results.base import Readable
from fastqn._results.export import Columns
from fastqn._results.selection import MeasurePath
from fastqn._results.warnings import Warnings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Readable):
    """What `compare` returns. `solutions` is keyed by method; `measures` are the paths shown."""

    solutions: Mapping[str, Any]
    simulation: Any
    warnings: Warnings
    _choices: tuple[MeasurePath, ...]
    # What the default measures leave out, as in "10 more nodes".
    _left_out: str = ""

    @property
    def measures(self) -> tuple[str, ...]:
        return tuple(measure_path.path for measure_path in self._choices)

    def __getitem__(self, method: str) -> Any:
        return self._results[check.one_of(method, "the method", self._results)]

    @property
    def _results(self) -> dict[str, Readable]:
        return {**self.solutions, "simulation": self.simulation}

    def _layout(self) -> dict[str, Any]:
        layout = {method: result._layout() for method, result in self._results.items()}
        return layout | {"table": self._columns()}

    def _columns(self) -> Columns:
        estimates = [measure_path.of(self.simulation) for measure_path in self._choices]
        columns: dict[str, Any] = {"measure": list(self.measures)}
        for method, solution in self.solutions.items():
            columns[method] = [float(measure_path.of(solution)) for measure_path in self._choices]
        return columns | {
            "simulation": [estimate.mean for estimate in estimates],
            "simulation_low": [estimate.low for estimate in estimates],
            "simulation_high": [estimate.high for estimate in estimates],
        }

    def plot(self, measure: str | None = None, *, ax: Any = None, **keywords: Any) -> Any:
        """Draw each method's difference from simulation. Returns matplotlib's axes."""
        from fastqn._plots.results import plot_layout

        return plot_layout(self._layout(), measure, ax, **keywords)

    def _header(self) -> list[str]:
        differences = [
            "difference" if len(self.solutions) == 1 else f"{m} is" for m in self.solutions
        ]
        return ["measure", *self.solutions, "simulation", *differences]

    def _label(self, measure: MeasurePath) -> str:
        """The measure's path, with a name in place of a position."""
        names = getattr(getattr(self.simulation, measure.level, None), "name", None)
        named = names is not None and measure.row is not None
        return (
            f"{measure.level}.{names[measure.row]}.{measure.name}"
            if named and names
            else measure.path
        )

    def _rows(self) -> list[list[str]]:
        columns, rows = self._columns(), []
        for row, measure_path in enumerate(self._choices):
            simulated = measure_path.of(self.simulation)
            solved = [columns[method][row] for method in self.solutions]
            differences = [_difference(value, simulated.mean) for value in solved]
            rows.append(
                [self._label(measure_path), *map(cell, solved), cell(simulated), *differences]
            )
        return rows

    def _blocks(self) -> list[TextTable]:
        return [
            TextTable(self.simulation._heading(), self._header(), self._rows(), 1, self._left_out)
        ]


def _difference(solved: float, simulated: float) -> str:
    return f"{solved / simulated - 1:+z.1%}" if simulated and math.isfinite(simulated) else ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparisons(Readable):
    """A comparison at each of several settings, as `fastqn compare --vary` prints it.

    A setting that is overloaded has None for its comparison.
    """

    settings: Sequence[Mapping[str, Any]]
    comparisons: Sequence[Comparison | None]
    warnings: Warnings

    @property
    def _first(self) -> Comparison:
        return next(found for found in self.comparisons if found is not None)

    def _tables(self) -> Iterator[tuple[Mapping[str, Any], Comparison | None, Columns]]:
        measures, names = list(self._first.measures), list(self._first._columns())[1:]
        empty = {"measure": measures} | {name: [math.nan] * len(measures) for name in names}
        for values, found in zip(self.settings, self.comparisons, strict=True):
            yield values, found, found._columns() if found else empty

    def _layout(self) -> dict[str, Any]:
        points = [
            {
                "values": values,
                "status": "ok" if found else "overloaded",
                **(found._layout() if found else {"table": table}),
            }
            for values, found, table in self._tables()
        ]
        return {"points": points}

    def _columns(self) -> Columns:
        columns: dict[str, list[Any]] = {}
        for values, found, table in self._tables():
            status = {"status": "ok" if found else "overloaded"} if None in self.comparisons else {}
            repeated = {
                path: [value] * len(table["measure"])
                for path, value in {**values, **status}.items()
            }
            for name, column in {**repeated, **table}.items():
                columns.setdefault(name, []).extend(column)
        return columns

    def _blocks(self) -> list[TextTable]:
        paths, first, rows = list(self.settings[0]), self._first, []
        overloaded = [["overloaded"] + [""] * (len(first._header()) - 1)]
        for values, found in zip(self.settings, self.comparisons, strict=True):
            for line, row in enumerate(found._rows() if found else overloaded):
                rows.append(
                    [*(cell(value) if line == 0 else "" for value in values.values()), *row]
                )
        title = f"Solved and simulated (seed {first.simulation.seed}); 95% intervals"
        return [TextTable(title, [*paths, *first._header()], rows, len(paths) + 1, first._left_out)]
