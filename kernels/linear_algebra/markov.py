"""Small Markov chains, by the elimination of Grassmann, Taksar and Heyman, which never subtracts.

States are eliminated from the last to the first. The first must be reachable from every other.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, set_scaled
from fastqn.kernels.records import at


class Transitions(NamedTuple):
    """A chain whose rates are linear in some factors.

    Transition k adds `multiple[k]` times the factor `move[k]` at this `position` of a work array.
    """

    position: Ints
    move: Ints
    multiple: Floats


@step
def assemble(transitions: Transitions, factors: Floats, entries: Floats) -> None:
    clear(entries)
    for index in range(transitions.multiple.size):
        rate = transitions.multiple[index] * factors[at(transitions.move[index])]
        entries[at(transitions.position[index])] += rate


@routine
def solve_band(entries: Floats, states: int, band: int, width: int) -> None:
    """Find the steady state of a chain whose transitions change the state by at most `band`.

    Each state has a row of `width` entries, whose entry `band` is the diagonal. Its last entry must
    be 0, and receives a multiple of the state's probability.
    """
    for state in range(states - 1, 0, -1):
        reach = min(band, state)
        while reach > 1 and entries[state * width + band - reach] == 0.0:
            reach -= 1
        downward, total = entries[state * width + band - reach :][:reach], 0.0
        for rate in downward:
            total += rate
        for below in range(1, min(band, state) + 1):
            place = (state - below) * width + band + below
            share = entries[place] = entries[place] / total
            if share > 1e-250:
                add_scaled(entries[place - reach : place], share, downward)
    chances = entries[width - 1 : states * width : width]
    chances[0], first_kept = 1.0, 0
    for state in range(1, states):
        found = 0.0
        for below in range(1, min(band, state) + 1):
            found += chances[state - below] * entries[(state - below) * width + band + below]
        chances[state] = found
        if found > 1e100:
            for earlier in range(first_kept, state + 1):
                chances[earlier] /= found
            while chances[first_kept] == 0.0:
                first_kept += 1


@kernel
def steady_states(
    transitions: Transitions, factors: Floats, band: int, entries: Floats, chances: Floats
) -> None:
    """Fill a row of `chances` for each row of `factors`. `entries` is as in `solve_band`."""
    states = chances.shape[1]
    width = entries.size // states
    for point in range(chances.shape[0]):
        assemble(transitions, factors[point], entries)
        solve_band(entries, states, band, width)
        total = 0.0
        for state in range(states):
            chances[point, state] = entries[(state + 1) * width - 1]
            total += chances[point, state]
        set_scaled(chances[point], 1.0 / total, chances[point])


@routine
def eliminate(rates: Floats, leak: Floats) -> None:
    """Factor a dense chain that is absorbed at the rates `leak`. Both arrays are overwritten."""
    for state in range(leak.size - 1, -1, -1):
        total = leak[state]
        for lower in range(state):
            total += rates[state, lower]
        inverse = rates[state, state] = 1.0 / total
        for lower in range(state):
            share = rates[lower, state] = rates[lower, state] * inverse
            if share > 0.0:
                add_scaled(rates[lower][:state], share, rates[state])
                leak[lower] += share * leak[state]


@step
def carry_upwards(factors: Floats, times: Floats) -> None:
    """The second half of `occupation_times`. From the first state alone it gives a steady state."""
    for state in range(times.size - 1):
        add_scaled(times[state + 1 :], times[state], factors[state][state + 1 :])


@routine
def occupation_times(factors: Floats, inflow: Floats) -> None:
    """Replace an inflow by the expected time in each state, after `eliminate`."""
    for state in range(inflow.size - 1, -1, -1):
        if inflow[state] != 0.0:
            inflow[state] *= factors[state, state]
            add_scaled(inflow[:state], inflow[state], factors[state])
    carry_upwards(factors, inflow)
