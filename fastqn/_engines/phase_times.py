"""Quantiles and draws of a phase-type distribution, by the powers of its uniformised chain.

Each power is the square of the last, so the work grows only with the logarithm of the number of
steps, however fast a loop of phases is. Nothing is subtracted, so both tails keep their digits.
"""

from collections.abc import Callable

import numpy as np

from fastqn._models.absorbing_chain import ending_rates
from fastqn.kernels.arrays import Floats

_NEGLIGIBLE = 1e-305
# With this many steps in the shortest phase's mean time, steps measure time to full precision.
_STEPS_IN_A_PHASE = 2.0**55
_MOST_TABULATED = 4096


class UniformisedTime:
    """The chain as seen at the events of a Poisson clock, `haste` times as fast as any phase.

    Its last state is the end of the time.
    """

    def __init__(self, initial: Floats, generator: Floats, haste: float = 1.0) -> None:
        self.rate = -haste * float(generator.diagonal().min())
        step = np.eye(initial.size + 1)
        step[:-1] += np.column_stack([generator, ending_rates(generator)]) / self.rate
        self._start, self._powers = np.append(initial, 0.0), [step]
        while step[:-1, :-1].any():
            step = step @ step
            step = np.where(step > _NEGLIGIBLE, step, 0.0) / step.sum(axis=1, keepdims=True)
            self._powers.append(step)

    def steps(self, below: Floats, above: Floats) -> Floats:
        """The fewest steps after which the time has ended with a probability of over `below`.

        `above` is 1 − `below`, and is used where it is the smaller.
        """
        chances, found = np.tile(self._start, (below.size, 1)), np.ones(below.size)
        lower, going = below < above, np.append(np.ones(self._start.size - 1), 0.0)
        for exponent, power in reversed(list(enumerate(self._powers[:-1]))):
            later = chances @ power
            short = np.where(lower, later[:, -1] <= below, later @ going >= above)
            np.copyto(chances, later, where=short[:, None])
            found += 2.0**exponent * short
        return found

    def ended(self) -> Floats:
        """The probabilities that the time has ended within 1, 2, ... steps, for the first few."""
        chances = (self._start @ self._powers[0])[None]
        for power in self._powers:
            if len(chances) >= _MOST_TABULATED or chances[-1, :-1].sum() < 1e-6:
                break
            chances = np.vstack([chances, chances @ power])
        return np.asarray(np.maximum.accumulate(chances[:, -1]))


def phase_quantiles(initial: Floats, generator: Floats, below: Floats, above: Floats) -> Floats:
    """The times x with P(X ≤ x) = `below` and P(X > x) = `above`."""
    chain = UniformisedTime(initial, generator, _STEPS_IN_A_PHASE)
    return chain.steps(below, above) / chain.rate


def phase_sampler(
    initial: Floats, generator: Floats
) -> Callable[[np.random.Generator, int], Floats]:
    """Draws the number of steps by inversion, and then their total time from a gamma law."""
    chain = UniformisedTime(initial, generator)
    ended = chain.ended()

    def draw(random: np.random.Generator, count: int) -> Floats:
        below = random.random(count)
        steps = 1.0 + ended.searchsorted(below, "right")
        if (far := steps > ended.size).any():
            steps[far] = chain.steps(below[far], 1 - below[far])
        return np.asarray(random.standard_gamma(steps) / chain.rate)

    return draw
