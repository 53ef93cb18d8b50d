"""Turns a drafted state into moves: draws the phases of new times, and drops what cannot matter."""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.exact.layout import (
    IS_LAST,
    LAST_STAGE,
    LAW,
    TAGS_NOBODY,
    TAGS_VISIT,
    ListLayout,
)
from fastqn.kernels.exact.runs import (
    TAGGED,
    UNDRAWN,
    class_of,
    copy_row,
    customer_of,
    insert,
    phase_of,
    remove,
    stage_of,
    with_phase,
    with_stage,
)
from fastqn.kernels.exact.state_space import DRAFT, DRAWING, StateSpace, next_move, number_of
from fastqn.kernels.jit import routine, step
from fastqn.kernels.records import at


class Mover(NamedTuple):
    """A `customer` whom an `event` in the state `origin` has taken from the queue `source`.

    That has changed the orbit's level by `rise`.
    """

    origin: int
    event: int
    source: int
    customer: int
    rise: int


class Ending(NamedTuple):
    """The rest of a move's label, and a further change to the orbit's level."""

    outcome: int
    sink: int
    fate: int
    rise: int


@step
def begun(rules: Ints, which: int, customer: int) -> int:
    """The customer as its time in a list begins, with only what must be remembered there."""
    kind = at(class_of(customer))
    customer = with_stage(customer, min(stage_of(customer), rules[LAST_STAGE, at(which), kind]))
    return with_phase(customer, UNDRAWN if rules[LAW, at(which), kind] else 0)


@step
def law_at(layout: ListLayout, row: Ints, column: int) -> int:
    law: int = layout.rules[LAW, layout.owner[at(column)], at(class_of(row[at(column)]))]
    return law


@routine
def set_phase(layout: ListLayout, row: Ints, column: int, phase: int) -> None:
    """Change the phase of one customer of a run. In a waiting line, it keeps its place."""
    which, customer = (
        layout.owner[at(column)],
        with_phase(customer_of(row[at(column)]), phase),
    )
    if which % 2:
        row[at(column)] = customer + 1
    else:
        first, end = layout.first_column[at(which)], layout.first_column[at(which + 1)]
        remove(row, first, end, column)
        insert(row, first, end, customer)


@step
def undrawn_column(phases: Floats, row: Ints) -> int:
    """The first column with a time whose phase has not been drawn, or −1."""
    for column in range(row.size if len(phases) > 1 else 0):
        if phase_of(row[column]) == UNDRAWN:
            return column
    return -1


@step
def tagged_column(row: Ints) -> int:
    for column in range(row.size):
        if row[column] & TAGGED:
            return column
    return -1


@step
def _keep_what_matters(layout: ListLayout, row: Ints) -> None:
    """Drop all that can no longer affect the tagged customer.

    At its last queue, that is all but those whom it waits for. Once it has left, it is everyone.
    """
    column, by_visit, first = tagged_column(row), layout.tags == TAGS_VISIT, row.size
    which, customer = layout.owner[column], row[column]
    if column >= 0 and not (by_visit or layout.rules[IS_LAST, which, class_of(customer)]):
        return
    if column >= 0 and which < 2 * layout.node.size:
        first = layout.first_column[at(which - which % 2)]
        if which % 2 == 0:
            row[at(first)], column = customer, first
    for other in range(row.size):
        row[other] = row[other] if first <= other <= column else 0


@routine
def add_moves(space: StateSpace, mover: Mover, rate: float, ending: Ending) -> None:
    """Add a move to the state in DRAFT, or one for each way in which its new times can begin."""
    top, row = DRAFT, space.drafts[DRAWING]
    space.chances[top] = rate
    while top >= DRAFT:
        copy_row(row, space.drafts[at(top)])
        rate, column, top = (
            space.chances[at(top)],
            undrawn_column(space.layout.phases, row),
            top - 1,
        )
        if column >= 0:
            chances = space.layout.phases[law_at(space.layout, row, column), 0]
            for phase in range(1, chances.size):
                if chances[phase] > 0.0:
                    top += 1
                    copy_row(space.drafts[at(top)], row)
                    set_phase(space.layout, space.drafts[at(top)], column, phase)
                    space.chances[at(top)] = rate * chances[phase]
            continue
        if space.layout.tags != TAGS_NOBODY:
            _keep_what_matters(space.layout, row)
        record_move(space, mover, rate, ending, number_of(space, row))


@step
def record_move(space: StateSpace, mover: Mover, rate: float, ending: Ending, target: int) -> None:
    move, customer = space.moves[next_move(space)], mover.customer
    move["origin"], move["event"], move["source"] = mover.origin, mover.event, mover.source
    move["kind"], move["stage"] = class_of(customer), stage_of(customer)
    move["outcome"], move["sink"], move["fate"] = ending.outcome, ending.sink, ending.fate
    move["rate"], move["rise"], move["target"] = rate, mover.rise + ending.rise, target
    move["tagged"] = customer & TAGGED != 0
