"""The distribution of the orbit's size: a first estimate, and the chain's own once corrected."""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, dot, set_scaled
from fastqn.kernels.refined.aggregated_chain import AggregatedChain, between, by_orbit
from fastqn.kernels.refined.conditional_rates import FULL, MEAN_HELD, OUTPUT, SPILLED
from fastqn.kernels.refined.tables import DRIFT, IMBALANCE, MEMORY, MISSED, VARIANCE, Tables

# The orbit is truncated where its estimated probability has fallen to this share of the mode's.
_RARE = 1e-4
# The rows of `OrbitMeans.by_node`.
CHAIN_NUMBER, CHAIN_BLOCKING, CHAIN_OUTPUT = range(3)


@step
def _exponentiate(logs: Floats) -> None:
    """Turn logarithms of weights into probabilities."""
    peak, total = -math.inf, 0.0
    for value in logs:
        peak = max(peak, value)
    for index in range(logs.size):
        logs[index] = math.exp(logs[index] - peak)
        total += logs[index]
    set_scaled(logs, 1.0 / total, logs)


@step
def _slope(moments: Floats, table: int) -> float:
    variance = (
        moments[VARIANCE, table] + max(moments[MISSED, table], 0.0) + moments[IMBALANCE, table]
    )
    return float(2.0 * moments[DRIFT, table] / variance)


@kernel
def estimate_orbit(tables: Tables, guess: Floats) -> int:
    """Estimate the distribution of the orbit's size. Returns its length, or 0 if it does not fit.

    It is a diffusion approximation, in which the log probability has the slope 2 × drift /
    variance.
    One more size follows its end for each value of the total, and one beyond.
    """
    width, height, peak = tables.totals.shape[1], 0.0, -math.inf
    for orbit in range(guess.size - width - 1):
        lower, weight = between(tables, orbit)
        low, high = _slope(tables.moments, lower), _slope(tables.moments, lower + 1)
        height = guess[orbit] = height + max(low + weight * (high - low), -1.0)
        peak = max(peak, height)
        if height < peak + math.log(_RARE):
            for beyond in range(1, width + 2):
                guess[orbit + beyond] = height - beyond
            _exponentiate(guess[: orbit + width + 2])
            return int(orbit + width + 2)
    return 0


class OrbitMeans(NamedTuple):
    """`joint[orbit, total]` and `by_orbit`'s `flows` are the chain's, and `weights` is scratch."""

    joint: Floats
    flows: Floats
    weights: Floats
    by_node: Floats


def new_orbit_means(tables: Tables, levels: int) -> OrbitMeans:
    count, _, nodes, width = tables.known.shape
    weights = np.zeros((2, count, width))
    return OrbitMeans(
        np.zeros((levels, width)), np.zeros((4, levels)), weights, np.empty((3, nodes))
    )


@step
def _interpolated(tables: Tables, orbit: int) -> float:
    """The variance that aggregation leaves out at this size, relative to the chain's own.

    Imbalance between a node's queues takes time to build up. Its variance is therefore faded in
    over a boundary layer next to the empty orbit, as wide as the orbit diffuses in that time.
    """
    (lower, weight), moments = between(tables, orbit), tables.moments
    layer = imbalance = missed = 0.0
    for table, share in ((lower, 1.0 - weight), (lower + 1, weight)):
        layer += share * math.sqrt(moments[VARIANCE, table] * moments[MEMORY, table])
        imbalance += share * moments[IMBALANCE, table] / moments[VARIANCE, table]
        missed += share * moments[MISSED, table] / moments[VARIANCE, table]
    return missed - imbalance * math.expm1(-orbit / (layer + 1e-9))


@step
def _correct_variance(tables: Tables, out: OrbitMeans) -> None:
    """Put the orbit's distribution in row 2 of `out.flows`, and its corrected one in row 3.

    The orbit's size is treated as a birth-and-death process. Adding the same rate in both
    directions, at every size but 0, raises its variance and keeps its drift.
    """
    (levels, width), masses, logs = out.joint.shape, out.flows[2], out.flows[3]
    rises = extra_below = 0.0
    for orbit in range(levels):
        for chance in out.joint[orbit]:
            masses[orbit] += chance
        mass = masses[orbit] = masses[orbit] + 1e-300
        up = out.flows[0, orbit] / mass + 1e-300
        down = out.flows[1, orbit] / mass + 1e-300
        extra = 0.0
        # No correction is made near the truncation, where the chain lacks the states with full
        # nodes from which the orbit grows.
        if 0 < orbit < levels - width - 1 and mass > 1e-200:
            extra = max(_interpolated(tables, orbit) * (up + down) / 2.0, -min(up, down) / 2.0)
        if orbit:
            corrected = extra_below + extra != 0.0
            above, below = (rises, down + extra) if corrected else (mass, masses[orbit - 1])
            logs[orbit] = logs[orbit - 1] + math.log(above) - math.log(below)
        rises, extra_below = up + extra, extra
    _exponentiate(logs)


@kernel
def orbit_means(
    network: FlatNetwork, chain: AggregatedChain, chances: Floats, tables: Tables, out: OrbitMeans
) -> tuple[float, float, float]:
    """Fill in new `OrbitMeans`, from the probabilities of the chain's levels.

    Returns the mean orbit size, what the correction added to it, and the share of it that comes
    from sizes near the truncation.
    """
    by_orbit(chain, chances, out.joint, out.flows)
    _correct_variance(tables, out)
    (levels, width), traffic = out.joint.shape, network.traffic
    size = before = highest = 0.0
    for orbit in range(levels):
        mass, chance = out.flows[2, orbit] - 1e-300, out.flows[3, orbit]
        size, before = size + orbit * chance, before + orbit * mass
        highest += orbit * mass * (orbit >= 0.8 * (levels - width))
        (lower, weight), scale = between(tables, orbit), chance / out.flows[2, orbit]
        retrials = network.retries.rate[0] * (
            orbit if network.retries.policy == CLASSICAL else min(orbit, 1)
        )
        for table, share in ((lower, 1.0 - weight), (lower + 1, weight)):
            add_scaled(out.weights[0, table], share * scale, out.joint[orbit])
            add_scaled(out.weights[1, table], share * scale * retrials, out.joint[orbit])
    for node in range(traffic.entry.size):
        number = output = blocked = 0.0
        for table in range(tables.retrials.size):
            plain, known = out.weights[0, table], tables.known[table]
            number += dot(plain, known[MEAN_HELD, node])
            output += dot(plain, known[OUTPUT, node])
            blocked += dot(plain, known[SPILLED, node])
            blocked += traffic.arrival_rate[0] * traffic.entry[node] * dot(plain, known[FULL, node])
            blocked += traffic.retrial_entry[node] * dot(out.weights[1, table], known[FULL, node])
        out.by_node[CHAIN_NUMBER, node], out.by_node[CHAIN_OUTPUT, node] = number, output
        out.by_node[CHAIN_BLOCKING, node] = blocked / max(blocked + output, 1e-300)
        size = size if math.isfinite(blocked + number) else math.nan
    return size, size - before, highest / (before + 1e-80)
