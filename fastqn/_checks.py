"""Checks of single fields. Each returns the clean value, or raises an error naming the field."""

import difflib
import itertools
import os
import reprlib
import secrets
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from fastqn._errors import InputError
from fastqn.kernels.arrays import Floats, Ints

# These bounds keep products and quotients of a few rates far inside the range of a float.
SMALLEST_RATE, LARGEST_RATE = 1e-30, 1e30
# How far a sum of probabilities may be from 1, to allow for values rounded to four decimal places.
# Such values are then rescaled.
ROUNDING = 5e-4
# Shares with fewer digits may miss 1 by more, up to this.
_COARSEST_ROUNDING = 0.025
# The relative error that a solver aims at unless told otherwise.
TOLERANCE = 1e-10
# The environment variables in which Slurm, Grid Engine, PBS and LSF give a job's number of CPUs.
_GRANTED_CPUS = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"),
    *("NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC"),
)


def shown(value: object) -> str:
    """Format a value for a message: abbreviated, and with text in double quotes as in a file."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        return f'"{reprlib.repr(value)[1:-1]}"'
    return f"{value:.10g}" if isinstance(value, float) else reprlib.repr(value)


def settings(values: Mapping[str, Any]) -> str:
    """Format values for a message, as "path = value, path = value"."""
    return ", ".join(f"{path} = {shown(value)}" for path, value in values.items())


def suggestion(word: object, known: Iterable[str]) -> str:
    """Advice to end a message about an unknown word: the closest match, or the choices."""
    known = list(known)
    if close := difflib.get_close_matches(str(word), known, n=1):
        return f'did you mean "{close[0]}"?'
    more = f" and {len(known) - 12:,} more" if len(known) > 12 else ""
    return f"choose from {', '.join(known[:12])}{more}"


def one_of(value: Any, field: str, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{field} cannot be {shown(value)}; {suggestion(value, known)}")
    return value


def _holds_only_numbers(value: object, depth: int) -> bool:
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))
        if depth > 1 and kinds <= {list, tuple}:
            return _holds_only_numbers(list(itertools.chain.from_iterable(value)), depth - 1)
        plain = kinds <= {int, float}
        return depth > 0 and (plain or all(_holds_only_numbers(item, depth - 1) for item in value))
    if hasattr(value, "__array__") or isinstance(value, range):
        return np.asarray(value).dtype.kind in "iuf"
    return isinstance(value, Real) and not isinstance(value, bool)


def numbers(value: Any, field: str, dimensions: Collection[int]) -> Floats:
    """Convert to a new, non-empty float array whose `ndim` is one of `dimensions`."""
    kinds = (
        "a number",
        "a list of numbers",
        "a matrix of numbers, its rows of equal length",
        "a list of matrices",
    )
    try:
        if _holds_only_numbers(value, max(dimensions)):
            array = np.array(value, np.float64, order="C")
            if array.ndim in dimensions and array.size:
                return array
    except (ValueError, OverflowError):
        pass
    wanted = " or ".join(kinds[dimension] for dimension in dimensions)
    raise InputError(f"{field} must be {wanted}; found {shown(value)}")


def require(holds: Any, values: Floats | Ints, field: str, wanted: str) -> None:
    """Raise an error that names the first entry of `values` for which `holds` is false."""
    if not (holds.all() if isinstance(holds, np.ndarray) else holds):
        place = np.unravel_index(np.argmin(holds), values.shape)
        path = ".".join([field, *map(str, place)])
        raise InputError(f"{path} must be {wanted}; found {shown(values[place])}")


def rates(value: Any, field: str, dimensions: Collection[int] = (0, 1)) -> Floats:
    array = numbers(value, field, dimensions)
    require((array > 0) & np.isfinite(array), array, field, "a positive, finite number")
    in_range = (array >= SMALLEST_RATE) & (array <= LARGEST_RATE)
    require(in_range, array, field, f"between {SMALLEST_RATE:g} and {LARGEST_RATE:g}")
    return array


def _is_float_within(value: Any, least: float, most: float) -> bool:
    """A test for the commonest values that is far quicker than making an array."""
    return isinstance(value, float) and least <= value <= most


def rate(value: Any, field: str) -> float:
    if _is_float_within(value, SMALLEST_RATE, LARGEST_RATE):
        return float(value)
    return float(rates(value, field, (0,)))


def arrival_rate(value: Any, field: str = "arrival_rate") -> float:
    """A rate, or 0 for a system that is empty."""
    is_zero = isinstance(value, Real) and value == 0 and value is not False
    return 0.0 if is_zero else rate(value, field)


def counts(
    value: Any, field: str, most: int, dimensions: Collection[int] = (0, 1), least: int = 1
) -> Ints:
    array = numbers(value, field, dimensions)
    whole = (array >= least) & (array <= most) & (array == np.floor(array))
    require(whole, array, field, f"a whole number from {least:,} to {most:,}")
    return array.astype(np.int64)


def count(value: Any, field: str, most: int, least: int = 1) -> int:
    if type(value) is int and least <= value <= most:
        return value
    return int(counts(value, field, most, (0,), least))


def probabilities(value: Any, field: str, dimensions: Collection[int]) -> Floats:
    array = numbers(value, field, dimensions)
    require((array >= 0) & (array <= 1 + ROUNDING), array, field, "a probability, from 0 to 1")
    return array


def within(
    value: Any, field: str, least: float, most: float, dimensions: Collection[int] = (0,)
) -> Floats:
    array = numbers(value, field, dimensions)
    require((array >= least) & (array <= most), array, field, f"between {least:g} and {most:g}")
    return array


def number(value: Any, field: str, least: float = 0, most: float = LARGEST_RATE) -> float:
    if _is_float_within(value, least, most):
        return float(value)
    return float(within(value, field, least, most))


def times(value: Any, field: str) -> Floats:
    array = numbers(value, field, (0, 1))
    require(array >= 0, array, field, "a time of 0 or more")
    return array


def quantile_levels(value: Any, field: str) -> Floats:
    array = numbers(value, field, (0, 1))
    require((array > 0) & (array < 1), array, field, "between 0 and 1, as 0.99 is")
    return array


def by_name(value: Mapping[Any, Any], field: str) -> dict[str, float]:
    """Check a mapping from nodes' names to probabilities."""
    return {
        str(key): float(probabilities(chance, f"{field}.{key}", (0,)))
        for key, chance in value.items()
    }


def is_rounded_one(values: Floats) -> bool:
    """Whether these shares sum to 1, but for the rounding of their own digits.

    Shares of one decimal place count as exact. So do those with fewer digits than the others if the
    sum falls short, since it may then be meant to.
    """
    if abs(gap := float(values.sum()) - 1) > _COARSEST_ROUNDING:
        return False
    digits = [len(f"{share:.9f}".rstrip("0")) - 2 for share in values[values > 0].tolist()]
    rounded = len(digits) if gap > 0 else digits.count(max(digits))
    return max(digits) > 1 and abs(gap) < 0.4999 * rounded * 10.0 ** -max(digits)


def sums_to_one(rows: Floats) -> Any:
    """For each row of shares, whether it sums to 1 within ROUNDING or by `is_rounded_one`."""
    rows = rows.reshape(-1, rows.shape[-1])
    found = np.abs(rows.sum(axis=1) - 1) <= ROUNDING
    found[~found] = [is_rounded_one(row) for row in rows[~found]]
    return found


def shares(value: Any, field: str, size: int, each: str) -> Floats:
    """Check a list of `size` probabilities that sum to 1.

    `each` is the word for what one entry belongs to, such as "node", and is used in the message.
    """
    array = probabilities(value, field, (1,))
    same_length(array, field, size, each)
    if not sums_to_one(array)[0]:
        raise InputError(f"{field} sums to {array.sum():.6g}; its shares must sum to 1")
    return array


def same_length(values: Collection[Any], field: str, size: int, each: str) -> None:
    if len(values) != size:
        raise InputError(f"{field} has length {len(values)}; it needs {size}, one for each {each}")


def by_queue(values: Floats | Ints, field: str, shape: tuple[int, ...]) -> Any:
    """Check values against the `shape` of the service rates of a node, or of an array of nodes.

    One number serves all queues, and one row all nodes. A single node's values become a tuple.
    """
    if not values.ndim:
        return values.item()
    if len(shape) == 1:
        same_length(values, field, shape[0], "queue")
        return tuple(values.tolist())
    if values.shape != shape[-values.ndim :]:
        wanted = f"{shape} like service_rates, or one such row"
        raise InputError(f"{field} has shape {values.shape}; it needs {wanted}")
    return values


def _is_allowed_in_name(character: str) -> bool:
    """Whether a character is allowed in a name.

    Many writing systems need special spaces and joiners, which Python counts as unprintable.
    """
    return character.isprintable() or character in "\xa0\u202f\u3000\u200c\u200d"


def name(value: Any, field: str) -> str:
    if not isinstance(value, str) or not value.strip() or not all(map(_is_allowed_in_name, value)):
        raise InputError(f"{field} must be one line of text; found {shown(value)}")
    if value.strip().lstrip("-").isdigit():
        raise InputError(f"{field} {shown(value)} would read as a position; add a letter to it")
    return value


def table(
    value: Any, field: str, known: Collection[str], required: Iterable[str]
) -> dict[str, Any]:
    """Check that a mapping has all the `required` keys and only `known` ones, and copy it."""
    if not isinstance(value, Mapping):
        raise InputError(f"{field} must be a table of fields; found {shown(value)}")
    for key in value:
        if key not in known:
            raise InputError(f"{field} has no field {shown(key)}; {suggestion(key, known)}")
    for key in required:
        if key not in value:
            raise InputError(f'{field} needs the field "{key}"')
    return dict(value)


def tolerance(value: Any) -> float:
    return number(value, "tolerance", 1e-14, 1e-2)


def precision(value: Any) -> float:
    """The relative half-width wanted of a simulated interval."""
    wanted = numbers(value, "precision", (0,))
    require(1e-6 <= wanted < 1, wanted, "precision", "a share from 1e-06 up, such as 0.01 for 1%")
    return float(wanted)


def flag(value: Any, field: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{field} must be true or false; found {shown(value)}")
    return bool(value)


def seed(value: object) -> int:
    """The seed given, or else a fresh one."""
    if value is None:
        return secrets.randbits(32)
    # A row of a table turns its whole numbers into floats, which hold them exactly up to here.
    if isinstance(value, float) and value.is_integer() and 0 <= value < 2**53:
        return int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"seed must be a whole number from 0 up; found {shown(value)}")
    return int(value)


def jobs(value: Any) -> int:
    """The number of workers that `n_jobs` asks for.

    −1 means every CPU that this process, or its batch job, was given; −2 means all but one; and so
    on.
    """
    workers = count(value, "n_jobs", 4096, least=-4096)
    if workers == 0:
        raise InputError("n_jobs cannot be 0; give a number of workers, or -1 for every CPU")
    if workers > 0:
        return workers
    from joblib import cpu_count

    granted = [int(n) for name in _GRANTED_CPUS if (n := os.environ.get(name, "")).isdecimal()]
    return max(min([int(cpu_count()), *granted]) + 1 + workers, 1)
