"""Random numbers and weighted choices. A generator's state is always the caller's."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step

Words: TypeAlias = NDArray[np.uint64]


@step
def sfc64(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, Any, Any, Any, Any]:
    """One step of NumPy's SFC64 generator, on scalars or on lanes: 64 bits, then the new state."""
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return (
        bits,
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        rotated + bits,
        counter + np.uint64(1),
    )


def seed_words(seed: np.random.SeedSequence) -> Words:
    """The four words of state that `np.random.SFC64(seed)` starts from."""
    return np.array(np.random.SFC64(seed).state["state"]["state"], np.uint64)


@step
def uniform(state: Words) -> float:
    """A number in [0, 1), on a grid of 2^-53."""
    bits, state[0], state[1], state[2], state[3] = sfc64(state[0], state[1], state[2], state[3])
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


class Choices(NamedTuple):
    """Walker's alias tables, one for each row of a ragged array of weights.

    A draw picks a slot of the row evenly, then its `outcome[slot, 0]` with probability
    `keep[slot]`, and otherwise its `outcome[slot, 1]`.
    """

    start: Ints
    keep: Floats
    outcome: NDArray[np.int32]


def new_choices(start: Ints, weights: Floats, outcomes: Ints) -> Choices:
    """Tables that draw `outcomes` in proportion to `weights`, within each row."""
    labels = np.repeat(outcomes.astype(np.int32)[:, None], 2, axis=1)
    choices = Choices(start.astype(np.int64), weights.astype(np.float64), labels)
    _pair_slots(choices, np.empty(int(np.diff(start).max()), np.int64))
    return choices


@kernel
def _pair_slots(choices: Choices, stack: Ints) -> None:
    """Vose's method: top up each light slot from a heavy one. `keep` comes in as the weights."""
    keep, outcome = choices.keep, choices.outcome
    for row in range(choices.start.size - 1):
        begin, end = choices.start[row], choices.start[row + 1]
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
            outcome[short, 1] = outcome[donor, 0]
            keep[donor] = (keep[donor] + keep[short]) - 1.0
            if keep[donor] < 1.0:
                stack[light - 1] = donor
                heavy += 1
            else:
                light -= 1


@step
def choose(choices: Choices, row: int, state: Words) -> int:
    """Draw an outcome of the row, in constant time and with no branch."""
    begin = choices.start[np.uint64(row)]
    position = uniform(state) * (choices.start[np.uint64(row + 1)] - begin)
    whole = int(position)
    slot = np.uint64(begin + whole)
    outcome: int = choices.outcome[slot, np.uint64(position - whole >= choices.keep[slot])]
    return outcome
