"""The splitting method RESTART (Villén-Altamirano 1991), on one main path and its copies.

Each state has a level, by a score that rises on the way to the rare event. A path that rises by one
level is doubled, and a copy ends when it falls below the level that it was made for. So each state
at level k is visited 2^k times as often as it would be, and what happens there counts 2^−k.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Flags, Floats, Ints
from fastqn.kernels.customers.state import (
    LEFT_LOST,
    NOBODY,
    Replication,
    is_supplied,
    next_time,
    pass_time,
)
from fastqn.kernels.customers.steps import handle_event
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.rare_events.residual_times import Hazards, redraw_events
from fastqn.kernels.records import Records, at, record

# A path that waits while its copies run. It rose from the level `start` to `end`, and `copies` of
# it have been begun. It ends below the level `floor`.
WAITING_PATH = record("", wide="start end copies floor")
# `depth` is the number of waiting paths, and `floor` is that of the present one. An `excursion` is
# the weight that is counted between two visits of the main path to level 0. `squares` sums the
# squares of those weights, and `largest` is the largest.
SPLIT_STATE = record("excursion squares largest", wide="depth floor hits")


class RareTarget(NamedTuple):
    """The blocking that is counted, and the levels that lead to it.

    Attributes:
        counted: Whether each queue's refusals count. They must be for this `reason`, and if
            `losses_only` they must end in a loss.
        queues, weights, orbit_weight: The score is the weighted sum of the numbers in these queues
            and in the orbit, rounded down.
        levels: The level at each score. Its last entry is for all higher scores.
        shares: 2^−k for each level k.
        stalling, ages: Queues whose services have a heavy tail, so that one long service is the
            likeliest way to a long queue. The level is more than k once the servers of
            `stalling[i]` have all been busy with the same customers for `ages[i, k]`.
    """

    counted: Flags
    reason: int
    losses_only: bool
    queues: Ints
    weights: Floats
    orbit_weight: float
    levels: Ints
    shares: Floats
    stalling: Ints
    ages: Floats


class SplitPaths(NamedTuple):
    """The paths in progress, and their totals.

    All that changes in the `Replication` is a view of `present`. Row d of `saved` is that of
    `waiting[d]`. `blocked` has the weight counted at each queue. By score, `time` has the weighted
    time, and `rises` how often a path rose to it.
    """

    state: Records
    present: Ints
    saved: Ints
    waiting: Records
    blocked: Floats
    time: Floats
    rises: Floats


@step
def _score(run: Replication, target: RareTarget) -> int:
    score = target.orbit_weight * run.system[0]["orbit_size"]
    for position in range(target.queues.size):
        score += target.weights[position] * run.queues[at(target.queues[position])]["number"]
    return int(min(score, target.levels.size - 1.0))


@step
def _level(run: Replication, target: RareTarget, score: int) -> int:
    level: int = target.levels[at(score)]
    for position in range(target.stalling.size):
        queue, ages = run.queues[target.stalling[position]], target.ages[position]
        if queue["number"] >= queue["servers"]:
            age = run.system[0]["clock"] - queue["last_start"]
            while level < ages.size and age >= ages[level]:
                level += 1
    return level


@routine
def _copy(source: Ints, out: Ints) -> None:
    for index in range(out.size):
        out[index] = source[index]


@step
def _begin_next(run: Replication, hazards: Hazards, paths: SplitPaths) -> None:
    """Go on from the state of the last waiting path: with its next copy, or else with itself."""
    state = paths.state[0]
    parent = paths.waiting[state["depth"] - 1]
    parent["copies"] += 1
    # The first copy is for the next level, the two after it for the level after that, and so on.
    state["floor"], count = parent["start"], parent["copies"]
    while count:
        state["floor"], count = state["floor"] + 1, count >> 1
    if state["floor"] <= parent["end"]:
        redraw_events(run, hazards)
    else:
        state["depth"], state["floor"] = state["depth"] - 1, parent["floor"]


@step
def _count_refusal(run: Replication, target: RareTarget, paths: SplitPaths, weight: float) -> None:
    system, state = run.system[0], paths.state[0]
    if system["refuser"] == NOBODY or not target.counted[system["refuser"]]:
        return
    if system["refusal"] == target.reason and (
        system["left_as"] == LEFT_LOST or not target.losses_only
    ):
        paths.blocked[system["refuser"]] += weight
        state["excursion"] += weight
        state["hits"] += 1


@kernel
def advance_split(
    run: Replication,
    hazards: Hazards,
    target: RareTarget,
    paths: SplitPaths,
    until: float,
    steps: int,
) -> int:
    """Simulate up to `steps` events, and return how many of them remain.

    It stops early when the main path has passed the time `until` and no copy of it is left, or as
    `advance_attempts` does.
    """
    system, state, score = run.system[0], paths.state[0], _score(run, target)
    while steps > 0 and is_supplied(run) and (state["depth"] or system["clock"] < until):
        steps, now, before = steps - 1, next_time(run), score
        level = _level(run, target, before)
        paths.time[at(before)] += target.shares[at(level)] * (now - system["clock"])
        system["refuser"], system["left_as"] = NOBODY, 0
        pass_time(run, now)
        handle_event(run, now)
        _count_refusal(run, target, paths, target.shares[at(level)])
        score = _score(run, target)
        paths.rises[at(score)] += score > before
        reached = _level(run, target, score)
        if reached > level:
            parent = paths.waiting[state["depth"]]
            parent["start"], parent["end"], parent["copies"] = level, reached, 0
            parent["floor"] = state["floor"]
            _copy(paths.present, paths.saved[state["depth"]])
            state["depth"] += 1
        elif reached < state["floor"]:
            _copy(paths.saved[state["depth"] - 1], paths.present)
            score = _score(run, target)
        else:
            if reached == 0:
                state["squares"] += state["excursion"] ** 2
                state["largest"] = max(state["largest"], state["excursion"])
                state["excursion"] = 0.0
            continue
        _begin_next(run, hazards, paths)
    return steps
