"""Anderson's acceleration of an iteration on a large array of probabilities, with its error."""

import math
from collections.abc import Callable

import numpy as np

from fastqn.kernels.arrays import Floats

# Anything smaller is not resolved.
_FLOOR = 1e-150
# Changes are extrapolated only below this relative size. Larger ones that persist are damped.
_NEARLY_LINEAR = 0.5
_BEFORE_DAMPING = 5
_ROUNDING = 3e-16
# The iteration has stalled if its residual has not halved in this many steps, or in the smaller
# number once it is near the rounding error.
_PATIENCE, _PATIENCE_AT_ROUNDING = 120, 10
# An iterate is kept whenever the residual falls by this factor, which is also a safety margin.
_SPACING = 3.0


def relative_change(before: Floats, after: Floats) -> Floats:
    return np.asarray(2 * (after - before) / (after + before + _FLOOR))


class Anderson:
    """Finds the fixed point of `step`, from the last `depth` iterates.

    `step` improves an array in place, and returns some positive measures of it from before and
    after. The least-squares problem is posed on their relative changes, so it is small, and gives
    rare states the same weight as common ones.

    The relative error is the last change times the `amplification`. That is the largest ratio yet
    seen of an earlier iterate's distance to its change, which a slow mode makes large.
    """

    def __init__(self, step: Callable[[Floats], tuple[Floats, Floats]]) -> None:
        self._step, self.depth, self.amplification = step, 1, 1.0
        self.measures: Floats = np.empty(0)

    def converge(self, values: Floats, accuracy: float) -> float:
        """Iterate in place until the error is within `accuracy` or stops falling. Returns it."""
        images, history = np.empty((self.depth, values.size)), None
        anchors: list[tuple[Floats, float]] = []
        least, waited, flat = math.inf, 0, values.reshape(-1)
        while True:
            before, self.measures = self._step(values)
            change = relative_change(before, self.measures)
            if not math.isfinite(residual := float(np.abs(change).max()) + _ROUNDING):
                return math.inf
            if not anchors or _SPACING * residual < anchors[-1][1]:
                anchors.append((before, residual))
            least, waited = (residual, 0) if 2 * residual < least else (least, waited + 1)
            stalled = waited > (_PATIENCE if residual > 1e-14 else _PATIENCE_AT_ROUNDING)
            if stalled or _SPACING * self.amplification * residual <= accuracy:
                for earlier, its_residual in anchors:
                    distance = float(np.abs(relative_change(earlier, self.measures)).max())
                    self.amplification = max(self.amplification, distance / its_residual)
                if (error := _SPACING * self.amplification * residual) <= accuracy or stalled:
                    return error
            if residual > _NEARLY_LINEAR:
                # Averaging successive iterates breaks a cycle.
                if waited > _BEFORE_DAMPING and history is None:
                    flat += images[0]
                    flat /= 2
                images[0], history = flat, None
                continue
            history = history or _History(self.depth, change.size)
            images[history.add(change)] = flat
            weights = history.weights()
            # No probability may be extrapolated to zero or beyond.
            flat *= 0.05
            np.maximum(flat, weights @ images[: weights.size], out=flat)


class _History:
    """The differences between the latest changes, in a ring, and their inner products."""

    def __init__(self, depth: int, size: int) -> None:
        self._differences, self._products = np.zeros((depth, size)), np.zeros((depth, depth))
        self._count = 0
        self._change: Floats = np.zeros(size)

    def add(self, change: Floats) -> int:
        """Returns its place in the ring."""
        place, self._count = self._count % len(self._products), self._count + 1
        used = self._differences[: self._count]
        np.subtract(change, self._change, out=used[place])
        self._products[place, : len(used)] = self._products[: len(used), place] = used @ used[place]
        self._change = change
        return place

    def weights(self) -> Floats:
        """Those of the iterates, which sum to one and make the combined change least."""
        known = min(self._count, len(self._products))
        ring = np.arange(self._count - known, self._count) % len(self._products)
        later, weights = ring[1:], np.zeros(known)
        products = self._products[np.ix_(later, later)]
        scale = 1 / np.sqrt(products.diagonal() + 1e-300)
        products = products * scale * scale[:, None] + 1e-14 * np.eye(later.size)
        aim = (self._differences[:known] @ self._change)[later]
        steps = scale * np.linalg.solve(products, scale * aim)
        weights[ring] = np.diff(steps, prepend=0.0, append=1.0)
        return weights
