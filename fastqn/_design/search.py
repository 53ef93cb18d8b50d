"""Searches over one number, and over whole numbers that share a total.

Each takes a cost function. As for `Goal.cost`, a cost of 1 or less meets the target.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from fastqn._design.goal import finite
from fastqn._errors import InputError

Sizes: TypeAlias = tuple[int, ...]

# If a total can be split in at most this many ways, every split is tried.
_EXHAUSTIVE = 300
LARGEST_COUNT = 100_000
# Costs that differ by less than this share count as level.
_LEVEL = 1e-9


def _extreme(cost: Callable[[float], float], ends: Sequence[float], sign: int) -> float:
    """Where `sign` times the cost is highest between two values, if it has one peak there.

    Of equal costs the last is taken, since a narrow peak can hide at the far end of a level
    stretch.
    """
    for _ in range(14):
        values = np.geomspace(ends[0], ends[-1], 9).tolist()
        costs = sign * np.array([cost(value) for value in values])
        at = int(np.flatnonzero(costs >= costs.max() - _LEVEL * abs(costs.max()))[-1])
        ends = values[max(at - 1, 0) : at + 2]
    return float(values[at])


def scan_rates(cost: Callable[[float], float], start: float, largest: bool) -> list[float]:
    """Values from the end where the target is easiest to meet to the first that then misses it.

    The scan goes upwards for the largest value, and downwards for the smallest. A measure can rise
    and fall again between two steps, as a sojourn time does when most customers come to be lost. So
    wherever the cost turns back, its peak, or its dip if the target is not met yet, is added.
    """
    exponents = [-40, -30, -20, -15, *range(-12, 13), 15, 20, 30, 40]
    values: list[float] = []
    met = False
    for power in exponents:
        value = min(max(start * 2.0 ** (power if largest else -power), 1e-30), 1e30)
        try:
            cost(value)
        except InputError:
            # The model is too large for the method here, as when slow retrials fill the orbit.
            if met:
                break
            if values or power == exponents[-1]:
                raise
            continue
        values.append(value)
        sign = 1 if met else -1
        if len(values) > 2:
            before, middle, after = (sign * cost(value) for value in values[-3:])
            slack = _LEVEL * abs(middle)
            if before - slack <= middle > after + slack and (cost(values[-1]) <= 1) == met:
                turn = _extreme(cost, values[-3:], sign)
                values[-3:] = sorted({*values[-3:], turn}, reverse=not largest)
        met = False
        for at, value in enumerate(values):
            if met and cost(value) > 1:
                return values[: at + 1]
            met |= cost(value) <= 1
    return values


def best_rate(cost: Callable[[float], float], start: float, largest: bool) -> float:
    """The largest or smallest value that meets the target, or else the one that comes nearest.

    Returns infinity (for `largest`) or 0 if the target still holds at the far end of the search.
    """
    from scipy.optimize import brentq

    sign, cost = (1 if largest else -1), cache(cost)
    values = scan_rates(cost, start, largest)
    if all(cost(value) > 1 for value in values):
        return float(min(values, key=cost))
    if cost(values[-1]) <= 1:
        return math.inf if largest else 0.0
    at = len(values) - 2
    logs = math.log(values[at]), math.log(values[at + 1])
    root = brentq(lambda log: finite(cost(math.exp(log))), *logs, xtol=1e-11)
    # The root may miss the target by a rounding error, so step back until the target holds.
    nudged = (math.exp(root - sign * step) for step in (0, 1e-10, 1e-8, 1e-6, 1e-4))
    return next((value for value in nudged if cost(value) <= 1), values[at])


def bisected(cost: Callable[[int], float], meeting: int, missing: int) -> int:
    """The whole number nearest to `missing` that meets the target, as `meeting` does."""
    while abs(missing - meeting) > 1:
        middle = (meeting + missing) // 2
        meeting, missing = (middle, missing) if cost(middle) <= 1 else (meeting, middle)
    return meeting


def best_count(cost: Callable[[int], float], least: int, largest: bool) -> int:
    """The largest or smallest whole number that meets the target, or else the nearest to it.

    Every value below 32 is tried in turn, since the target may hold for only a few. Larger values
    are scanned in geometric steps, and the first step that crosses the target is bisected.
    """
    cost, seen = cache(cost), list[int]()
    for value in [
        *range(least, 32),
        *np.unique(np.geomspace(32, LARGEST_COUNT, 40).astype(int)).tolist(),
    ]:
        try:
            meets = cost(value) <= 1
        except InputError:
            if value < 32:
                raise
            # The model has become too large for the method, so the search ends here.
            break
        if meets != largest:
            before = seen[-1] if seen else value
            return bisected(cost, before, value) if largest else bisected(cost, value, before)
        seen.append(value)
    if largest:
        raise InputError(
            f"target still holds at {seen[-1]:,}, as far as the search goes; tighten it"
        )
    return min(seen, key=lambda value: float(f"{cost(value):.9g}"))


def _splits(total: int, parts: int) -> Iterator[Sizes]:
    for cuts in itertools.combinations(range(1, total), parts - 1):
        yield tuple(np.diff([0, *cuts, total]).tolist())


def shifted(sizes: Sizes, changes: dict[int, int]) -> Sizes:
    return tuple(size + changes.get(at, 0) for at, size in enumerate(sizes))


def best_split(
    cost: Callable[[Sizes], float], total: int, near: Sizes, exhaustive: int = _EXHAUSTIVE
) -> Sizes:
    """Split `total` into positive whole numbers with a low cost.

    If there are at most `exhaustive` splits, all are tried. Otherwise a local search starts from
    the proportions of `near` and moves units between nodes, halving the step whenever no move that
    it tries helps.
    """
    parts = len(near)
    if math.comb(total - 1, parts - 1) <= exhaustive:
        return min(_splits(total, parts), key=cost)
    spare = np.array(near) - 1.0 if max(near) > 1 else np.ones(parts)
    ends = np.rint(np.append(0, spare.cumsum()) * (total - parts) / spare.sum()).astype(int)
    sizes, step = tuple((1 + np.diff(ends)).tolist()), max(total // (4 * parts), 1)
    while step:
        # Rank the nodes by the cost after adding `step` to each alone, and after removing it. Then
        # try moves between the best five of each ranking, and between their best 2, 4, 8, ... at
        # once.
        takers = sorted(range(parts), key=lambda at: cost(shifted(sizes, {at: step})))
        able = [at for at in range(parts) if sizes[at] > step]
        givers = sorted(able, key=lambda at: cost(shifted(sizes, {at: -step})))
        moves = [{a: step, b: -step} for a in takers[:5] for b in givers[:5] if a != b]
        for many in 2 ** np.arange(1, max(min(len(givers), parts // 2), 1).bit_length()):
            if not {*takers[:many]} & {*givers[:many]}:
                moves.append(
                    dict.fromkeys(takers[:many], step) | dict.fromkeys(givers[:many], -step)
                )
        best = min([sizes, *(shifted(sizes, move) for move in moves)], key=cost)
        sizes, step = best, step // 2 if best == sizes else step
    return sizes


def smallest_sizes(cost: Callable[[Sizes], float], parts: int) -> Sizes:
    """The sizes with the smallest sum that meet the target, or else those that come nearest."""
    sizes = (best_count(lambda size: cost((size,) * parts), 1, False),) * parts
    # If no equal sizes meet the target, change one size at a time for as long as that helps.
    while cost(sizes) > 1:
        steps = [
            shifted(sizes, {at: by})
            for at in range(parts)
            for by in (1, -1, sizes[at])
            if 0 < sizes[at] + by <= LARGEST_COUNT
        ]
        if not cost(best := min(steps, key=cost)) < cost(sizes) * (1 - 1e-6):
            return sizes
        sizes = best
    # Bisect on the total, cutting it by at most about a quarter at a time.
    low = parts - 1
    while (high := sum(sizes)) - low > 1:
        tried = best_split(cost, total := max((low + high) // 2, high - high // 4 - 1), sizes)
        sizes, low = (tried, low) if cost(tried) <= 1 else (sizes, total)
    return sizes
