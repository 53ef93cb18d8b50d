"""A network's times of phase type, as the arrays that the state generator reads."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastqn._models.phase_type import matrix_form
from fastqn.kernels.arrays import EXPONENTIAL_TIMES, Phases

MOST_CHAIN_PHASES = 250


def phases_of(law: Any) -> int:
    """The number of a distribution's phases, or 0 if a chain cannot hold it."""
    form = matrix_form(law)
    return form[0].size if form and form[0].size <= MOST_CHAIN_PHASES else 0


def flatten_phases(entries: Sequence[Any], interarrivals: Sequence[Any]) -> Phases:
    """The `Phases` of these nodes and arrays of nodes, and of each class's arrivals."""
    given = [node.service for node in entries] + [node.patience for node in entries]
    given += interarrivals
    laws = [law for law in {*given} if law is not None and phases_of(law) > 1]
    if not laws:
        return EXPONENTIAL_TIMES
    laws.sort(key=given.index)
    side = 1 + max(map(phases_of, laws))
    rates = np.zeros((1 + len(laws), side, side))
    rates[0, :2, :2] = EXPONENTIAL_TIMES.rates[0]
    for own, (initial, generator) in zip(
        rates[1:], filter(None, map(matrix_form, laws)), strict=True
    ):
        end, leaving = 1 + initial.size, -generator.diagonal()
        own[0, 1:end], own[1:end, 1:end] = initial, generator + np.diag(leaving)
        ending = np.array([-math.fsum(row) for row in generator])
        own[1:end, 0] = ending * (ending > 1e-14 * leaving)
    index = {law: at for at, law in enumerate(laws, 1)}
    counts = [node.count for node in entries] * 2 + [1] * len(interarrivals)
    return Phases(np.repeat([index.get(law, 0) for law in given], counts), rates)
