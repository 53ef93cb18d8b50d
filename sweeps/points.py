"""The points of a sweep: a grid, zipped lists, or a quasi-random sample."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._formats.schedule_csv import check_label
from fastqn._memory import require_memory
from fastqn._models.model import Model
from fastqn._results.selection import ON_REQUEST, shared_measures
from fastqn.kernels.arrays import Floats

Values: TypeAlias = NDArray[Any]

SAMPLED = ("sobol", "latin-hypercube")
DESIGNS = ("grid", "zip", *SAMPLED)
CROSSED = "crossed"
# The axis that `replications` adds, which is no path of the model.
REPLICATION = "replication"
MOST_POINTS = 10**11
# The most axes that NumPy allows an array, less one for nodes.
_MOST_AXES = 31
_MOST_VALUES = 100_000_000
# A sweep is stored in the oldest format that can hold it. This one added the crossed design.
_NEWEST_FORMAT = 2


def require_known_format(version: Any) -> None:
    if check.count(version, "format", 10**6) > _NEWEST_FORMAT:
        raise InputError(f"format {version} is newer than this fastqn reads; upgrade")


class PointSet(NamedTuple):
    """The points of a sweep, numbered from 0 in the order that they run (their running order).

    The points fill an array. In a grid each axis has a dimension of its own. In a "crossed" design
    the first `listed` axes share one, and in any other design all do. `order` lists the dimensions
    from the one that changes slowest to the fastest. The axes named in `labels` set nothing, and
    are only kept beside the results.
    """

    kind: str
    axes: Mapping[str, Values]
    order: Sequence[int]
    listed: int = 0
    labels: Sequence[str] = ()

    @property
    def dimensions(self) -> list[int]:
        """Each axis's dimension."""
        shared = {"grid": 1, CROSSED: self.listed}.get(self.kind, len(self.axes))
        return [max(at + 1 - shared, 0) for at in range(len(self.axes))]

    @property
    def paths(self) -> list[str]:
        """The axes that are paths of the model."""
        return [path for path in self.axes if path != REPLICATION and path not in self.labels]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(dict(zip(self.dimensions, map(len, self.axes.values()), strict=True)).values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stored_format(self) -> int:
        return _NEWEST_FORMAT if self.kind == CROSSED else 1

    def positions(self, points: Any) -> list[Any]:
        """For each axis, the index into its values at each of these numbered points."""
        if len(self.shape) == 1:
            return [points] * len(self.axes)
        running = np.unravel_index(points, [self.shape[axis] for axis in self.order])
        return [running[rank] for rank in np.argsort(self.order)[self.dimensions]]

    def values(self, points: Any) -> list[Values]:
        """For each axis, its value at each of these numbered points."""
        return [
            axis[at] for axis, at in zip(self.axes.values(), self.positions(points), strict=True)
        ]

    def arranged(self, column: Values) -> Values:
        """Reshape results from running order to the array of the points."""
        if len(self.shape) == 1:
            return column
        running = column.reshape(*(self.shape[axis] for axis in self.order), *column.shape[1:])
        return np.moveaxis(running, range(len(self.order)), self.order)

    def crossed(self, axes: Mapping[str, Values]) -> "PointSet":
        """These points, each with every combination of the further axes' values."""
        if twice := self.axes.keys() & axes.keys():
            raise InputError(f"{min(twice)} is both a column of the points and an axis; keep one")
        listed = self.dimensions.count(0)
        kind = CROSSED if listed > 1 else "grid"
        found = PointSet(kind, {**self.axes, **axes}, (), listed * (listed > 1), self.labels)
        check.count(float(found.size), "the number of points", MOST_POINTS)
        return found


def table_columns(table: Any) -> dict[str, Any]:
    """The columns of a pandas table, after those of its index if that is named or holds text."""
    table = table.to_frame() if table.ndim == 1 else table
    if any(table.index.names) or table.index.dtype.kind not in "iu":
        table = table.reset_index()
    if not table.columns.is_unique:
        raise InputError("the table of points must name each column once")
    return {str(name): table[name].tolist() for name in table.columns}


def is_path(heading: str, model: Model) -> bool:
    return heading.partition(".")[0] in model._field_names()


def _label_values(name: str, given: Any) -> Values:
    """Finite numbers stay numbers, and anything else becomes text."""
    values = axis_values(name, [str(each) for each in given], False)
    with suppress(InputError):
        numbers = axis_values(name, given, all(isinstance(each, Integral) for each in given))
        return numbers if numbers.dtype.kind != "O" else values
    return values


def listed_points(model: Model, columns: Any, where: object, samples: Any) -> PointSet:
    """The points of a table. Its columns that are not paths of the model are kept as labels."""
    if not isinstance(columns, Mapping) or not any(is_path(str(name), model) for name in columns):
        return PointSet("zip", clean_axes(model, columns, "zip", samples, 0), ())
    paths = {name: values for name, values in columns.items() if is_path(str(name), model)}
    cleaned, axes = clean_axes(model, paths, "zip", samples, 0), {}
    measures = shared_measures(model)
    taken = {"status", "reason", "seed", "point", "max_arrival_rate", REPLICATION}
    taken |= {*measures, *measures[""]} - set(() if "sources" in measures else ON_REQUEST)
    for name, given in ((str(name), given) for name, given in columns.items()):
        if name in cleaned:
            axes[name] = cleaned[name]
            continue
        check.same_length(
            values := _label_values(name, given), name, len(next(iter(cleaned.values()))), "point"
        )
        check_label(name, [str(each) for each in values[:100]], model._field_names(), where)
        axes[f"{name} (given)" if name.partition(".")[0] in taken else name] = values
    return PointSet("zip", axes, (), 0, [name for name in axes if name not in cleaned])


def clean_axes(model: Model, given: Any, kind: str, samples: Any, seed: int) -> dict[str, Values]:
    """Check the axes, and return their values as `PointSet.axes` holds them for this design."""
    if not isinstance(given, Mapping) or not 0 < len(given) <= _MOST_AXES:
        raise InputError(
            f"axes must map 1 to {_MOST_AXES} dotted paths to lists of values; "
            f"found {check.shown(given)}"
        )
    if (samples is None) == (kind in SAMPLED):
        raise InputError(
            f'samples goes with the design "{SAMPLED[0]}" or "{SAMPLED[1]}"; give both'
        )
    given = {str(path): listed for path, listed in given.items()}
    whole = {path: model._parameter(path).is_whole for path in given}
    if kind in SAMPLED:
        draws = _unit_sample(kind, check.count(samples, "samples", _MOST_VALUES), len(given), seed)
        return {
            path: _sampled(path, given[path], whole[path], shares)
            for path, shares in zip(given, draws, strict=True)
        }
    if kind == "grid":
        least = math.prod(_least_length(path, given[path], whole[path]) for path in given)
        check.count(float(least), "the number of points", MOST_POINTS)
    axes = {path: axis_values(path, given[path], whole[path]) for path in given}
    first, *others = axes
    for path in others if kind == "zip" else ():
        check.same_length(axes[path], path, len(axes[first]), f"value of {first}")
    check.count(float(PointSet(kind, axes, ()).size), "the number of points", MOST_POINTS)
    return axes


def _least_length(path: str, listed: Any, is_whole: bool) -> int:
    """A lower bound on an axis's length, so that a huge grid is refused before it is allocated.

    `num` is no such bound for whole numbers on a log scale, because repeated values are dropped.
    """
    if isinstance(listed, range):
        return max(min(len(listed), _MOST_VALUES), 1)
    if not isinstance(listed, Mapping) or (is_whole and listed.get("scale") == "log"):
        return 1
    return check.count(listed.get("num", 1), f"{path}: num", _MOST_VALUES)


def _range(path: str, table: Any, fields: Sequence[str]) -> tuple[Floats, bool]:
    """Check a range's table. Returns its two ends, and whether its scale is logarithmic."""
    check.table(table, path, [*fields, "scale"], fields)
    ends = check.numbers([table["start"], table["stop"]], f"{path}: start and stop", (1,))
    log = check.one_of(table.get("scale", "linear"), f"{path}: scale", ("linear", "log")) == "log"
    if not np.isfinite(ends).all() or (log and ends.min() <= 0):
        raise InputError(f"{path}: start and stop must be finite{' and positive' if log else ''}")
    return ends, log


def axis_values(path: str, listed: Any, is_whole: bool) -> Values:
    """An axis's values, from a list or from a table of `start`, `stop`, `num` and maybe `scale`."""
    if isinstance(listed, Mapping):
        if "num" not in listed and set(listed) <= {"start", "stop", "step", "scale"}:
            raise InputError(f"{path}: a range needs its number of values, as in start:stop:num")
        ends, log = _range(path, listed, ("start", "stop", "num"))
        count = check.count(listed["num"], f"{path}: num", _MOST_VALUES)
        values = (np.geomspace if log else np.linspace)(ends[0], ends[1], count)
        whole = np.rint(values)
        if not is_whole:
            return values
        if (fractional := np.abs(values - whole) > 1e-9 * whole).any() and not log:
            raise InputError(
                f"{path} takes whole numbers, but {count} values from {ends[0]:g} to {ends[1]:g} "
                f"include {values[fractional][0]:g}; num counts the values, and is not a step"
            )
        return np.array(list(dict.fromkeys(whole.tolist())), np.int64)
    if isinstance(listed, str) or not hasattr(listed, "__len__") or np.isscalar(listed):
        raise InputError(f"{path} needs a list of values to sweep; found {check.shown(listed)}")
    if getattr(listed, "ndim", 1) == 0 or len(listed) == 0:
        raise InputError(f"{path} has no list of values to sweep")
    check.count(len(listed), f"the number of values of {path}", _MOST_VALUES)
    try:
        numbers = check.numbers(listed, path, (1,))
    except InputError:
        return np.fromiter(listed, object)
    check.require(np.isfinite(numbers), numbers, path, "finite")
    # Use the same type whether a value was written as 2 or 2.0, so that the study's fingerprint
    # does not depend on it.
    counted = is_whole and np.all((numbers % 1 == 0) & (np.abs(numbers) < 2**53))
    return numbers.astype(np.int64) if counted else numbers


def _unit_sample(kind: str, count: int, axes: int, seed: int) -> Floats:
    from scipy.stats import qmc

    require_memory(32 * count * axes, f"a sample of {count:,} points", "take fewer")
    sampler: Any = qmc.Sobol if kind == "sobol" else qmc.LatinHypercube
    with warnings.catch_warnings():
        # SciPy warns unless the count is a power of two. That is best, but any count is valid.
        warnings.filterwarnings("ignore", "The balance properties")
        return np.asarray(sampler(axes, seed=seed).random(count).T)


def _sampled(path: str, given: Any, is_whole: bool, shares: Floats) -> Values:
    """Map uniform draws from [0, 1) to an axis's values.

    A range without `num`, or a list of two numbers, is sampled as an interval. Anything else is a
    list of values to choose from.
    """
    if not isinstance(given, Mapping) or "num" in given:
        values = axis_values(path, given, is_whole)
        if isinstance(given, Mapping) or values.size != 2 or values.dtype.kind == "O":
            return values[(shares * values.size).astype(np.int64)]
        given = {"start": values[0], "stop": values[1]}
    ends, log = _range(path, given, ("start", "stop"))
    low, high = ends.min(), ends.max() + is_whole
    values = low * (high / low) ** shares if log else low + shares * (high - low)
    return np.asarray(values.clip(low, high - 1).astype(np.int64) if is_whole else values)
