"""The search for the best queue limits, reserved places or dynamic thresholds."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._design import local_search, search
from fastqn._design.choice import Choice
from fastqn._design.goal import Goal
from fastqn._design.search import Sizes, shifted
from fastqn._errors import InputError
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.paths.node_paths import require_queue
from fastqn._models.size_limits import LARGEST_BUFFER
from fastqn.kernels.arrays import owners

Values = dict[str, Any]
# `alpha` is sought from 1/128 to 128, at this many steps for each doubling.
_STEPS_PER_DOUBLING, _DOUBLINGS = 4, 7
# With this few candidates all are tried. With this few groups, two are also moved at once.
_EXHAUSTIVE, _PAIRED_UP_TO, _MOST_GROUPS = 300, 6, 200


class _Candidates:
    """Policies as tuples of whole numbers, one for each group of queues that are alike."""

    def __init__(self, model: Network, choice: Choice) -> None:
        assert choice.policy is not None
        self._names, self._path, network = model._names, choice.policy.path, model._flat
        nodes, self._field = network.nodes, choice.policy.words[0]
        self._nodes = np.asarray(choice.policy.nodes(model._names))
        self._sizes, node = np.diff(nodes.first_queue)[self._nodes], owners(nodes.first_queue)
        if choice.policy.queue is not None:
            require_queue(self._path, choice.policy.queue, int(self._sizes.min()))
            if choice.total is not None:
                raise InputError(f"total is divided among queues, but {self._path} is only one")
        self._one_value = choice.uniform or choice.policy.queue is not None
        splits = network.traffic.split.reshape(-1, node.size)
        rows = np.column_stack([node, *splits, nodes.service_rate, nodes.servers, *network.sharing])
        rows = np.where(self._one_value, 0, rows[np.isin(node, self._nodes)])
        self._group = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        if choice.total is not None:
            self._group = np.arange(self._group.size)
        self.groups = int(self._group.max()) + 1
        if self.groups > _MOST_GROUPS:
            raise InputError(
                f"vary covers {self.groups:,} unlike queues; choose at most {_MOST_GROUPS}, or "
                "uniform"
            )

    def span(self, buffer: int) -> range:
        """The numbers to try, from the one that restricts least."""
        reach = _STEPS_PER_DOUBLING * _DOUBLINGS
        spans = {"queue_limits": range(buffer, 0, -1), "reserved": range(buffer + 1)}
        return spans.get(self._field, range(reach, -reach - 1, -1))

    def values(self, numbers: Sizes) -> Values:
        chosen: Any = np.array(numbers)[self._group]
        if self._field == "alpha":
            chosen = np.array(
                [float(f"{2 ** (each / _STEPS_PER_DOUBLING):.5g}") for each in chosen]
            )
        if self._one_value:
            return {self._path: chosen[0].item()}
        rows = [row.tolist() for row in np.split(chosen, self._sizes.cumsum()[:-1])]
        if len(rows) == 1:
            return {self._path: rows[0]}
        paths = (f"nodes.{self._names[node]}.{self._field}" for node in self._nodes.tolist())
        return dict(zip(paths, rows, strict=True))


def _ladder(span: range) -> list[int]:
    """Some numbers from all over the span, in its order."""
    if span[-1] < 0:
        return list(span[::_STEPS_PER_DOUBLING])
    rungs = {0, *np.geomspace(1, max(span), 16).round().astype(int).tolist()}
    return sorted((each for each in rungs if each in span), reverse=span.step < 0)


def _moves(groups: int, step: int) -> Iterator[list[dict[int, int]]]:
    """Sets of moves, of each of which the best is taken."""
    for group in range(groups):
        yield [{group: step}, {group: -step}]
    yield [dict.fromkeys(range(groups), by) for by in (step, -step)]
    for pair in itertools.combinations(range(groups if groups <= _PAIRED_UP_TO else 0), 2):
        yield [
            dict(zip(pair, by, strict=True)) for by in itertools.product((step, -step), repeat=2)
        ]


def _lowest(cost: Callable[[Sizes], float], groups: int, span: range, goal: Goal) -> Sizes:
    """The best of all candidates if they are few, and otherwise a local optimum."""

    def best_of(present: Sizes, others: Any) -> Sizes:
        for other in others:
            if all(each in span for each in other) and cost(other) < cost(present) * (
                1 - goal.noise()
            ):
                present = other
        return present

    best = best_of((span[0],) * groups, ((each,) * groups for each in _ladder(span)))
    if len(span) ** groups <= _EXHAUSTIVE and goal.noise() < 1e-4:
        return best_of(best, itertools.product(span, repeat=groups))
    # A cost is level wherever a value does not bind, so small steps alone could miss its dip.
    for group in range(groups):
        best = best_of(best, [shifted(best, {group: each - best[group]}) for each in _ladder(span)])
    step = max(len(span) // 16, 1)
    while step:
        before = best
        for moves in _moves(groups, step):
            best = best_of(best, [shifted(best, move) for move in moves])
        step = step // 2 if best == before else step
    return best


def best_policy(
    given: Model, choice: Choice, cost: Callable[[Values], float], goal: Goal
) -> Values:
    """The values of the choice's policy, and of its buffer if that is chosen too."""
    model, parameter = as_network(given), choice.parameter
    candidates = _Candidates(model, choice)
    buffer = int(model._flat.nodes.buffer[np.asarray(parameter.nodes(model._names))].max())

    @cache
    def best_with(size: int) -> tuple[float, Values]:
        fixed = {} if parameter is choice.policy else {parameter.path: size}
        of_numbers = cache(lambda numbers: cost(fixed | candidates.values(numbers)))
        if choice.total is None:
            numbers = _lowest(of_numbers, candidates.groups, candidates.span(size), goal)
        else:
            numbers = _divide(of_numbers, candidates, choice.total)
        return of_numbers(numbers), fixed | candidates.values(numbers)

    if parameter is not choice.policy:
        buffer = local_search.nearby_count(lambda size: best_with(size)[0], buffer, 1, False)
    if (found := best_with(buffer))[0] == math.inf:
        raise InputError("total leaves reserved places that do not fit; change it, or the buffer")
    return found[1]


def _divide(cost: Callable[[Sizes], float], candidates: _Candidates, total: Any) -> Sizes:
    """Divide `total` places. A queue may reserve none, but its limit is at least 1."""
    parts, extra = candidates.groups, 1 - min(candidates.span(1))
    places = check.count(total, "total", LARGEST_BUFFER, least=parts * (1 - extra))

    def numbers(sizes: Sizes) -> Sizes:
        return tuple(size - extra for size in sizes)

    return numbers(
        search.best_split(lambda sizes: cost(numbers(sizes)), places + extra * parts, (1,) * parts)
    )
