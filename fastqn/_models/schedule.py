"""A model's schedule: the values that some of its fields take from given times on."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from fastqn import _checks as check
from fastqn._atomic_files import user_path
from fastqn._errors import InputError, located
from fastqn._formats.clock_times import DAY, SECONDS_IN, seconds_since_midnight
from fastqn._formats.schedule_csv import read_schedule
from fastqn._models.paths.parameter import Parameter

# A list of tables {"at": time, "set": {path: value}}, or the path of a CSV file.
Schedule: TypeAlias = Sequence[Mapping[str, Any]] | str | os.PathLike[str] | None
_MAY_BE_ZERO = ("arrival_rate", "classes.arrival_rate", "request_rates", "nodes.servers", "servers")
_CHANGEABLE = (*_MAY_BE_ZERO, "nodes.service_rates", "service_rates", "orbit.rate", "retrial_rates")


def _by_path(table: Any, prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables into dotted paths, since TOML nests a dotted key that is unquoted."""
    if not isinstance(table, Mapping):
        raise InputError(f"set must map dotted paths to values; found {check.shown(table)}")
    found: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            found |= _by_path(value, f"{prefix}{key}.")
        else:
            found[f"{prefix}{key}"] = value
    return found


def _clean_value(parameter: Parameter, value: Any) -> Any:
    path = parameter.path
    if parameter.key not in _CHANGEABLE:
        raise InputError(
            f"{path} cannot change over time; a schedule sets arrival rates, service rates, "
            "servers and the orbit's rate"
        )
    if parameter.is_whole:
        return check.counts(value, path, int(parameter.field.most), least=0).tolist()
    if parameter.key in _MAY_BE_ZERO:
        return check.within(value, path, 0, check.LARGEST_RATE, (0, 1)).tolist()
    return check.rates(value, path).tolist()


def _times(given: list[tuple[str, Any]], unit: str | None) -> list[float]:
    """Times of day count from the first of them, and pass into the next day if they fall back."""
    times: list[float] = []
    first = seconds_since_midnight(given[0][1])
    for place, value in given:
        with located(place):
            if ((seconds := seconds_since_midnight(value)) is None) != (first is None):
                raise InputError(
                    f"at cannot be {check.shown(value)}; give all numbers, or all times of day"
                )
            if seconds is None or first is None:
                time = check.number(value, "at")
            elif unit is None:
                raise InputError('a time of day needs the field time_unit, such as "minutes"')
            else:
                time = (seconds - first) / SECONDS_IN[unit]
                while times and (times[-1] - time) * SECONDS_IN[unit] > DAY / 4:
                    time += DAY / SECONDS_IN[unit]
            if times and time <= times[-1]:
                raise InputError(
                    f"at must be later than the entry before; found {check.shown(value)}"
                )
        times.append(time)
    return times


def clean_schedule(model: Any, require_target: Callable[[Parameter, Any], object]) -> Any:
    """The model's schedule as a tuple of tables, or None. Times become numbers in its unit.

    `require_target` checks that a path, with this value, stands for something in the model.
    """
    given, unit = model.schedule, model.time_unit
    if unit is not None:
        check.one_of(unit, "time_unit", SECONDS_IN)
    if isinstance(given, str | os.PathLike):
        with located(f"schedule: {os.fspath(given)}: "):
            rows = read_schedule(user_path(given), set(model._field_names()) - {"time_unit"})
        entries = [(f"schedule: {os.fspath(given)}: line {line}: ", entry) for line, entry in rows]
    elif given is None or isinstance(given, Sequence):
        entries = [(f"schedule.{at}: ", entry) for at, entry in enumerate(given or ())]
    else:
        raise InputError(
            f"schedule must be a list of tables, or a CSV file; found {check.shown(given)}"
        )
    changes = []
    for place, entry in entries:
        with located(place):
            values = _by_path(check.table(entry, "an entry", ("at", "set"), ("at", "set"))["set"])
            for path in values:
                values[path] = _clean_value(parameter := model._parameter(path), values[path])
                require_target(parameter, values[path])
        changes.append(values)
    if not entries:
        return None
    times = _times([(place, entry["at"]) for place, entry in entries], unit)
    return tuple({"at": time, "set": values} for time, values in zip(times, changes, strict=True))


def set_schedule_paths(schedule: Any, values: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A schedule with values such as `schedule.0.at` and `schedule.0.set.arrival_rate` replaced."""
    if not isinstance(schedule, list | tuple):
        raise InputError(f"{min(values)}: the model has no list of changes in its schedule")
    entries = [{"at": entry["at"], "set": _by_path(entry["set"])} for entry in schedule]
    for path, value in values.items():
        position, _, rest = path.removeprefix("schedule.").partition(".")
        if not position.isdecimal() or int(position) >= len(entries):
            raise InputError(
                f"{path}: there is no entry {position}; they run from 0 to {len(entries) - 1}"
            )
        if rest in ("at", "set"):
            entries[int(position)][rest] = value
        else:
            entries[int(position)]["set"][rest.removeprefix("set.")] = value
    return entries
