"""Weighted choices in constant time, and those that route a customer."""

from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import Records, at
from fastqn.kernels.simd import one_if, wide_product

SLOT = np.dtype([("keep", "u8"), ("outcome", "i4"), ("alias", "i4")], align=True)


class AliasTables(NamedTuple):
    """Walker's alias tables, one for each row of a ragged array of weights.

    A draw picks a slot of the row evenly, then its outcome with probability `keep` / 2^64, and
    otherwise its alias.
    """

    start: Ints
    slots: Records


class RoutingTables(NamedTuple):
    """Where customers go, in a network of W nodes and Q queues. Node W is the outside world.

    Row (W + 1) k + i of `moves` sends class k on from node i, and the same row of `split` chooses
    its queue there: queue Q outside. A row for each class's retrials follows, and a last one that
    chooses among all queues by their servers' rates, and arrivals of class k as queue Q + 1 + k.
    """

    moves: AliasTables
    split: AliasTables
    classes: int
    policy: int


def new_alias_tables(start: Ints, weights: Floats, outcomes: Ints) -> AliasTables:
    """Tables that draw `outcomes` in proportion to `weights`, within each row."""
    alias_tables = AliasTables(start.astype(np.int64), np.empty(weights.size, SLOT))
    keep = weights.astype(float)
    alias_tables.slots["outcome"] = alias_tables.slots["alias"] = outcomes
    _pair_slots(alias_tables, keep, np.empty(int(np.diff(start).max()), np.int64))
    alias_tables.slots["keep"] = np.minimum(keep, 1 - 2.0**-53) * 2.0**64
    return alias_tables


@kernel
def _pair_slots(alias_tables: AliasTables, keep: Floats, stack: Ints) -> None:
    """Vose's method: top up each light slot from a heavy one. `keep` comes in as the weights."""
    for row in range(alias_tables.start.size - 1):
        begin, end = alias_tables.start[row], alias_tables.start[row + 1]
        total = 0.0
        for slot in range(begin, end):
            total += keep[slot]
        # Light slots stack up from the front, heavy ones down from the back.
        light, heavy = 0, stack.size
        for slot in range(begin, end):
            keep[slot] = keep[slot] / total * (end - begin) if total > 0.0 else 1.0
            if keep[slot] < 1.0:
                stack[light] = slot
                light += 1
            else:
                heavy -= 1
                stack[heavy] = slot
        while light > 0 and heavy < stack.size:
            short, donor = stack[light - 1], stack[heavy]
            alias_tables.slots[short]["alias"] = alias_tables.slots[donor]["outcome"]
            keep[donor] = (keep[donor] + keep[short]) - 1.0
            if keep[donor] < 1.0:
                stack[light - 1] = donor
                heavy += 1
            else:
                light -= 1


@step
def choose(alias_tables: AliasTables, row: int, bits: Any) -> int:
    """The outcome of the row for 64 random bits, in constant time and with no branch."""
    begin = alias_tables.start[at(row)]
    whole, fraction = wide_product(bits, at(alias_tables.start[at(row + 1)] - begin))
    slot = alias_tables.slots[at(begin) + whole]
    outcome: int = slot["alias"] + one_if(fraction < slot["keep"]) * (
        slot["outcome"] - slot["alias"]
    )
    return outcome
