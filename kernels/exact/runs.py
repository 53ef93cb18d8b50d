"""A Markov state as a row of whole numbers, and the lists of customers in it.

A list is a range of the row's columns. Each column is a run of customers who are alike, and unused
columns at the end are 0. The bits of a run hold its count and a description of the customer: the
phase of its present time, its stage (the retrials that it has made), its class, and whether it is
the one tagged customer. So where all are alike, a list is simply their number.
"""

from fastqn.kernels.arrays import Ints
from fastqn.kernels.jit import routine, step
from fastqn.kernels.records import at

# The position of the lowest bit of each field.
PHASE, STAGE, CLASS = 32, 40, 48
COUNT, TAGGED = (1 << PHASE) - 1, 1 << 62
MOST_CLASSES = 2**14
# The phase of a time that has just begun, until its first phase is drawn.
UNDRAWN = 255


@step
def customer_of(run: int) -> int:
    return run & ~COUNT


@step
def phase_of(run: int) -> int:
    return run >> PHASE & 255


@step
def stage_of(run: int) -> int:
    return run >> STAGE & 255


@step
def class_of(run: int) -> int:
    return run >> CLASS & (MOST_CLASSES - 1)


@step
def with_phase(customer: int, phase: int) -> int:
    return customer & ~(255 << PHASE) | phase << PHASE


@step
def with_stage(customer: int, stage: int) -> int:
    return customer & ~(255 << STAGE) | stage << STAGE


@step
def copy_row(target: Ints, source: Ints) -> None:
    for column in range(source.size):
        target[column] = source[column]


@step
def count_between(row: Ints, first: int, end: int) -> int:
    total = 0
    for column in range(first, end):
        total += row[at(column)] & COUNT
    return total


@routine
def insert(row: Ints, first: int, end: int, customer: int) -> None:
    """Add a customer to a list whose order does not matter, and which is therefore kept sorted."""
    column = first
    while row[at(column)] and customer_of(row[at(column)]) < customer:
        column += 1
    if customer_of(row[at(column)]) != customer:
        for later in range(end - 1, column, -1):
            row[at(later)] = row[at(later - 1)]
        row[at(column)] = customer
    row[at(column)] += 1


@routine
def append(row: Ints, first: int, end: int, customer: int) -> None:
    """Add a customer at the end of a line. One whose time has phases gets a run of its own."""
    column = end
    while column > first and not row[at(column - 1)]:
        column -= 1
    if column > first and customer_of(row[at(column - 1)]) == customer and not phase_of(customer):
        row[at(column - 1)] += 1
    else:
        row[at(column)] = customer + 1


@routine
def remove(row: Ints, first: int, end: int, column: int) -> None:
    """Take one customer from a run. If it was the last, the runs on each side may become one."""
    row[at(column)] -= 1
    gap = int(not row[at(column)] & COUNT)
    if gap and first < column < end - 1:
        before, after = row[at(column - 1)], row[at(column + 1)]
        if customer_of(before) == customer_of(after) and not phase_of(after):
            row[at(column - 1)], gap = before + (after & COUNT), 2
    for later in range(column, end if gap else column):
        row[at(later)] = row[at(later + gap)] if later + gap < end else 0
