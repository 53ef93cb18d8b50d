"""The times of one customer, from the chain in which the state generator tags it."""

import math
from typing import Any

import numpy as np

from fastqn._engines.exact.chain import NodeChain
from fastqn._engines.exact.passage import Passage
from fastqn.kernels.arrays import CONSTANT, Flags, Floats, Ints
from fastqn.kernels.exact.layout import (
    IS_LAST,
    MOST_COST,
    NO_LEVEL,
    TAGS_ARRIVAL,
    TAGS_VISIT,
    ListLayout,
    kind_of,
    new_layout,
)
from fastqn.kernels.exact.runs import CLASS, COUNT, MOST_CLASSES, TAGGED
from fastqn.kernels.exact.state_space import IS_DELIVERED, JOINS

# Less likely states are not started from.
_UNLIKELY = 1e-17


def _moved_to(layout: ListLayout, chain: NodeChain) -> Ints:
    """The chain's states in a layout whose lists are at least as wide."""
    rows, own = np.zeros((chain.size, layout.owner.size), np.int64), chain.layout
    shifts = (layout.first_column - own.first_column)[own.owner]
    rows[:, np.arange(shifts.size) + shifts] = chain.states
    return rows


class TaggedChain(NodeChain):
    """A chain that starts from some states of another. `inside` marks those with the tagged one.

    In those, it is of the class `kind`, `is_served` or not, in a queue that `is_last` for it or
    not, and at a `place` that falls as it moves up a line.
    """

    def __init__(self, chain: NodeChain, layout: ListLayout, starts: Ints, most: float) -> None:
        super().__init__(chain.network, 3 * len(starts), layout, starts, most)
        column = (self.states >= TAGGED).argmax(axis=1)
        run, which = self.states[np.arange(self.size), column], layout.owner[column]
        self.inside, self.kind = run >= TAGGED, run >> CLASS & MOST_CLASSES - 1
        self.is_served = self.inside & (which % 2 == 0)
        self.is_last = self.inside & (layout.rules[IS_LAST, which, self.kind] > 0)
        before = (layout.owner == which[:, None]) & (np.arange(layout.owner.size) < column[:, None])
        in_line = (which % 2 == 1) & (
            (which < 2 * layout.node.size) | (chain.network.retries.policy == CONSTANT)
        )
        ahead = (self.states & COUNT).sum(axis=1, where=before) * in_line
        self.place = which * (ahead.max() + 1) + ahead
        self.delivers = (self.moves["tagged"] > 0) & (self.moves["outcome"] == IS_DELIVERED)

    def passage(self, within: Flags) -> Passage:
        """The stay in these states."""
        leak = self.leaving(~within[self.moves["target"]])[within]
        return Passage(self.matrix(True)[within][:, within], leak, self.place[within])

    def to_service(self) -> tuple[Passage, Flags, Floats]:
        """The wait for a service, its states, and the chance from each that the service starts."""
        passage = self.passage(waits := self.inside & ~self.is_served)
        return (
            passage,
            waits,
            passage.expected(self.leaving(self.is_served[self.moves["target"]])[waits]),
        )


def tag_arrivals(
    chain: NodeChain, levels: Ints, states: Ints, most: float = math.inf
) -> TaggedChain:
    """The chain of a customer who arrives at these levels and states. It lists the whole orbit."""
    network, own, cost = chain.network, chain.layout, chain.layout.cost
    if top := int(levels.max()):
        width, known = max(cost.shape[1], top + 2), cost
        cost = np.full((max(len(known), 1), width), MOST_COST + 1)
        cost[: len(known), : known.shape[1]] = known
        # A line may hold those ahead of the tagged customer and those behind it, in two runs.
        each = MOST_COST // top * (network.retries.policy == CONSTANT)
        counts = np.arange(width)
        cost[kind_of(own, own.level)] = np.where(counts <= top, each * counts, MOST_COST + 1)
    elif not cost.size:
        cost = np.array([[0, MOST_COST + 1]])
    layout = new_layout(network, NO_LEVEL, cost, TAGS_ARRIVAL)
    starts = _moved_to(layout, chain)[states]
    if top:
        orbit = starts[:, layout.first_column[-2] :]
        orbit[:, -1] = (own.level + levels) * (levels > 0)
        orbit[:] = np.sort(np.where(orbit, orbit, TAGGED)) & ~TAGGED
    return TaggedChain(chain, layout, starts, most)


class ArrivingCustomer:
    """One who meets the steady state `joint`, which has a row for each level of the orbit."""

    def __init__(self, chain: NodeChain, joint: Floats, most: float) -> None:
        levels, states = np.nonzero(joint > _UNLIKELY)
        self._chain = tagged = tag_arrivals(chain, levels, states, most)
        chances = np.bincount(tagged.start_numbers, joint[levels, states], tagged.size)
        moves = tagged.moves
        self._inflow: Any = np.bincount(
            moves["target"], chances[moves["origin"]] * tagged.rates, tagged.size
        )
        self._stay = tagged.passage(tagged.inside)
        self._start = self._inflow[tagged.inside]

    def _delivery(self) -> Floats:
        return self._stay.expected(self._chain.leaving(self._chain.delivers)[self._chain.inside])

    def to_be_delivered(self) -> Any:
        """By class, the mean number present who will leave served."""
        spent, chain = self._start * self._stay.expected(self._delivery()), self._chain
        return np.bincount(chain.kind[chain.inside], spent, chain.network.traffic.arrival_rate.size)

    def _wait(self) -> tuple[Passage, Floats, Floats, float]:
        """Also the flow into each of its states, the chances of service, and the flow served."""
        passage, waits, served = self._chain.to_service()
        flow = self._inflow[waits] @ served + self._inflow @ self._chain.is_served
        return passage, self._inflow[waits], served, float(flow)

    def waiting_time(self) -> float:
        passage, start, served, flow = self._wait()
        return float(start @ passage.expected(served)) / flow

    def quantiles(self, probabilities: Floats, loses: bool, budget: float) -> dict[str, Floats]:
        tails, (passage, start, served, flow) = 1 - probabilities, self._wait()
        arrivals, everyone = (
            self._chain.network.traffic.arrival_rate.sum(),
            np.ones(self._start.size),
        )
        sojourn = delivered = self._stay.quantiles(self._start, everyone, tails * arrivals, budget)
        if loses:
            chance = self._delivery()
            delivered = self._stay.quantiles(
                self._start, chance, tails * (self._start @ chance), budget
            )
        waiting = passage.quantiles(start, served, tails * flow, budget)
        return {"sojourn_time": sojourn, "delivered_time": delivered, "waiting_time": waiting}


def visit_rewards(chain: NodeChain, budget: float) -> tuple[Any, Floats]:
    """The admissions out of the chain's states, as moves.

    Then come their rates, times two rewards: the wait if service follows, and the chance of a
    service within the target.
    """
    own, patience = chain.layout, chain.network.patience
    level = NO_LEVEL if own.level == NO_LEVEL else kind_of(own, own.level)
    layout = new_layout(chain.network, level, own.cost, TAGS_VISIT)
    tagged = TaggedChain(chain, layout, _moved_to(layout, chain), budget / 5e3)
    passage, waits, served = tagged.to_service()
    waited, in_time = np.zeros(tagged.size), 1.0 * tagged.is_served
    waited[waits], in_time[waits] = passage.expected(served), served
    node = layout.node[layout.owner[(tagged.states[waits] >= TAGGED).argmax(axis=1)] // 2]
    for target in {*patience.target_wait[patience.target_wait >= 0]}:
        timed = served * (patience.target_wait[node] == target)
        in_time[waits] -= passage.remaining(timed, target, budget)
    joins = (tagged.moves["outcome"] == JOINS) & (tagged.moves["origin"] < chain.size)
    moves, rates = tagged.moves[joins], tagged.rates[joins]
    return moves, rates * np.maximum([waited, in_time], 0)[:, moves["target"]]
