"""Convolution with a geometric sequence of finite length, with no subtraction.

The usual recursion adds the newest term and subtracts the oldest, which loses any sum that is far
smaller than earlier ones. Here a window's sum is built from those of half its width, in about
2 log₂(width) passes that vectorize.
"""

import math

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import routine

# Smaller values become 0, since subnormal numbers are slow.
_NEGLIGIBLE = 1e-300


@routine
def combine_shifted(
    out: Floats, weight: float, near: Floats, far_weight: float, far: Floats, lag: int
) -> None:
    """Set out[u] = weight × near[u] + far_weight × far[u − lag]. `far` must not be `out`."""
    lag = min(lag, out.size)
    for index in range(lag):
        value = weight * near[index]
        out[index] = value if value > _NEGLIGIBLE else 0.0
    rest, own = out[lag:], near[lag:]
    for index in range(rest.size):
        value = weight * own[index] + far_weight * far[index]
        rest[index] = value if value > _NEGLIGIBLE else 0.0


@routine
def add_shifted(out: Floats, weight: float, far: Floats, lag: int) -> None:
    """Add weight × far[u − lag] to out[u]."""
    rest = out[min(lag, out.size) :]
    for index in range(rest.size):
        value = rest[index] + weight * far[index]
        rest[index] = value if value > _NEGLIGIBLE else 0.0


@routine
def window_sums(values: Floats, ratio: float, width: int, rows: Floats, moments: bool) -> int:
    """Find y(u) = Σ w(j) values[u − j] over j < `width`, with w(j) ∝ ratio^j and at most 1.

    `rows` has four rows of scratch. Returns the index of the row that holds y. With `moments`, the
    row two further on holds the same sum with the weights j w(j).
    """
    size, falling, rising = values.size, min(ratio, 1.0), min(1.0 / ratio, 1.0)
    row, done, bit = 0, 1, 1
    for index in range(size):
        rows[0, index], rows[2, index] = values[index], 0.0
    while 2 * bit <= width:
        bit *= 2
    while bit > 1:
        bit //= 2
        # The window is doubled, and then widened by one if the width's next binary digit is 1.
        for widening in range(2 if width & bit else 1):
            added = 1 if widening else done
            near, far = rising ** float(added), falling ** float(done)
            sums, weighted = rows[row][:size], rows[row + 2][:size]
            combine_shifted(
                rows[1 - row][:size], near, sums, far, values if widening else sums, done
            )
            if moments:
                out = rows[3 - row][:size]
                combine_shifted(out, near, weighted, far * done, values if widening else sums, done)
                if not widening:
                    add_shifted(out, far, weighted, done)
            row, done = 1 - row, done + added
    return row


@routine
def extend_geometrically(chances: Floats, last: int, ratio: float) -> float:
    """Continue a distribution past `last` with this ratio, and rescale it to sum to 1.

    Returns the logarithm of the factor by which the first entries were scaled.
    """
    tail = chances[last + 1 :]
    shrink = -tail.size * math.log(ratio) if ratio > 1.0 else 0.0
    # The terms are filled in from the largest, a doubling number of them at a time.
    tail[-1 if ratio > 1.0 else 0], done = chances[last] * min(ratio, 1.0), 1
    while done < tail.size:
        count = min(done, tail.size - done)
        known, new = (tail.size - count, tail.size - done - count) if ratio > 1.0 else (0, done)
        weight = ratio ** float(-done if ratio > 1.0 else done)
        combine_shifted(tail[new : new + count], weight, tail[known:], 0.0, tail, count)
        done += count
    added = 0.0
    for chance in tail:
        added += chance
    total = math.exp(shrink) + added
    combine_shifted(tail, 1.0 / total, tail, 0.0, tail, tail.size)
    combine_shifted(chances[: last + 1], math.exp(shrink) / total, chances, 0.0, tail, last + 1)
    return shrink - math.log(total)
