"""Markov chains, by the elimination of Grassmann, Taksar and Heyman, which never subtracts.

States are eliminated from the last to the first. If no transition changes a state's number by more
than `band`, row i of `rates` has the rates to the states from max(i − band, 0) on. So an ordinary
square matrix has any band that is at least its size.
"""

from typing import Any, NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, set_scaled
from fastqn.kernels.records import at


class Transitions(NamedTuple):
    """A chain whose rates are linear in some factors.

    Transition k adds `multiple[k]` times the factor `label[k]` at this `position` of a work array.
    """

    position: Ints
    label: Ints
    multiple: Floats


@step
def assemble(transitions: Transitions, factors: Floats, entries: Floats) -> None:
    clear(entries)
    for index in range(transitions.multiple.size):
        rate = transitions.multiple[index] * factors[at(transitions.label[index])]
        entries[at(transitions.position[index])] += rate


@step
def band_column(origin: Any, target: Any, band: int) -> Any:
    """Where the rate to `target` is in the row of `origin`. Both may be arrays."""
    return target - (origin > band) * (origin - band)


@routine
def eliminate(rates: Floats, band: int, leak: Floats) -> None:
    """Factor a chain that is absorbed at the rates `leak`. Both arrays are overwritten."""
    for state in range(leak.size - 1, -1, -1):
        first, absorbed, own = max(state - band, 0), leak[at(state)], rates[at(state)]
        lowest = first
        while lowest < state - 1 and own[at(lowest - first)] == 0.0:
            lowest += 1
        total, downward = absorbed, own[at(lowest - first) : at(state - first)]
        for rate in downward:
            total += rate
        inverse = own[at(state - first)] = 1.0 / total
        for lower in range(first, state):
            row, shift = rates[at(lower)], max(lower - band, 0)
            share = row[at(state - shift)] = row[at(state - shift)] * inverse
            if share > 1e-250:
                add_scaled(row[at(lowest - shift) : at(state - shift)], share, downward)
                # Skipping a zero lets the processor overlap the steps of a narrow band.
                if absorbed != 0.0:
                    leak[at(lower)] += share * absorbed


@routine
def steady_state(rates: Floats, band: int, chances: Floats) -> None:
    """The steady state, which is NaN unless the first state can be reached from every other."""
    clear(chances)
    eliminate(rates, band, chances)
    chances[0], first_kept = 1.0, 0
    for state in range(1, chances.size):
        found = 0.0
        for lower in range(max(state - band, 0), state):
            found += chances[at(lower)] * rates[at(lower), at(band_column(lower, state, band))]
        chances[state] = found
        if found > 1e100:
            for earlier in range(first_kept, state + 1):
                chances[earlier] /= found
            while chances[first_kept] == 0.0:
                first_kept += 1
    total = 0.0
    for chance in chances:
        total += chance
    set_scaled(chances, 1.0 / total, chances)


@kernel
def steady_states(
    transitions: Transitions, factors: Floats, band: int, rates: Floats, chances: Floats
) -> None:
    """Fill a row of `chances` for each row of `factors`. `rates` is scratch."""
    entries = rates.reshape(rates.size)
    for point in range(chances.shape[0]):
        assemble(transitions, factors[point], entries)
        steady_state(rates, band, chances[point])


@step
def _earnings(factors: Floats, band: int, rewards: Floats) -> None:
    """Replace rates of reward by what each state earns until absorption, after `eliminate`."""
    for state in range(rewards.size - 1, 0, -1):
        for lower in range(max(state - band, 0), state):
            share = factors[at(lower), at(band_column(lower, state, band))]
            rewards[at(lower)] += share * rewards[at(state)]
    for state in range(rewards.size):
        first, own, total = max(state - band, 0), factors[state], rewards[state]
        for lower in range(first, state):
            total += own[at(lower - first)] * rewards[at(lower)]
        rewards[state] = total * own[at(state - first)]


@kernel
def times_to_success(
    transitions: Transitions, factors: Floats, band: int, entries: Floats, times: Floats
) -> None:
    """From each state, the mean of the time until absorption, where a failure's counts as 0.

    A row of `times` is filled for each row of `factors`. The `entries` are scratch for the band
    matrix, then for the rates of absorption, and then for those of success.
    """
    size = times.shape[1]
    rates = entries[: -2 * size].reshape(size, entries.size // size - 2)
    for point in range(len(times)):
        assemble(transitions, factors[point], entries)
        eliminate(rates, band, entries[-2 * size : -size])
        set_scaled(times[point], 1.0, entries[-size:])
        for _ in range(2):
            _earnings(rates, band, times[point])


@routine
def occupation_times(factors: Floats, inflow: Floats) -> None:
    """Replace an inflow by the expected time in each state, after `eliminate` on a square."""
    for state in range(inflow.size - 1, -1, -1):
        if inflow[state] != 0.0:
            inflow[state] *= factors[state, state]
            add_scaled(inflow[:state], inflow[state], factors[state])
    for state in range(inflow.size - 1):
        if inflow[state] != 0.0:
            add_scaled(inflow[state + 1 :], inflow[state], factors[state][state + 1 :])


@kernel
def absorb(rates: Floats, leak: Floats, inflows: Floats) -> None:
    """`eliminate` on a square, and then `occupation_times` on each row of `inflows`."""
    eliminate(rates, leak.size, leak)
    for row in range(len(inflows)):
        occupation_times(rates, inflows[row])
