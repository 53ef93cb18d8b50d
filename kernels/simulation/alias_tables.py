"""Alias tables, which sample a discrete distribution in constant time, and their use in routing."""

from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import Records, at
from fastqn.kernels.simd import one_if, wide_product

SLOT = np.dtype([("keep", "u8"), ("outcome", "i4"), ("alias", "i4")], align=True)


class AliasTables(NamedTuple):
    """Walker's alias tables, one for each row of a ragged array of weights.

    Row r owns the slots from `start[r]` up to `start[r + 1]`. A draw picks one of them uniformly,
    and returns its `outcome` with probability `keep` / 2^64 and its `alias` otherwise.
    """

    start: Ints
    slots: Records


class RoutingTables(NamedTuple):
    """The alias tables that route customers in a network of W nodes and Q queues.

    Node W and queue Q stand for the outside world. For a customer of class k, row (W + 1) k + i of
    `moves` draws the node that follows node i, so i = W gives the node that an arrival enters. The
    same row of `split` draws the queue that the customer joins at node i.

    `moves` then has one row for each class, which draws the node that a retrial enters. Its last
    row draws the source of the uniformised simulator's next event, in proportion to the rates:
    either a queue, with all its servers counted, or Q + 1 + k for an arrival of class k.

    `policy` says what becomes of a blocked customer: LOST, CLASSICAL or CONSTANT.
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
    """Set the aliases by Vose's method, and turn the weights in `keep` into probabilities.

    Each light slot, whose weight is below its row's mean, is topped up from a heavy one.
    """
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
    """Draw an outcome from a row, using 64 random bits, in constant time and with no branch."""
    begin = alias_tables.start[at(row)]
    whole, fraction = wide_product(bits, at(alias_tables.start[at(row + 1)] - begin))
    slot = alias_tables.slots[at(begin) + whole]
    outcome: int = slot["alias"] + one_if(fraction < slot["keep"]) * (
        slot["outcome"] - slot["alias"]
    )
    return outcome
