"""How a node in its steady state responds to a burst of extra customers."""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork
from fastqn.kernels.decomposition.measures import (
    BLOCKING,
    CARRIED,
    NODE_NUMBER,
    NODE_TIME,
    OFFERED,
    UTILIZATION,
    Measures,
)
from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, Records, record

# A node's state: its blocked flow; its marginal blocking, which is that flow's derivative by the
# offered rate; its mean free places; its capacity less what it carries; the times that it takes to
# fill and to relax; the reciprocals of its offered rate and of its mean time; the derivative of its
# mean number by the offered rate, and about the size of the second derivative.
_STATE = record(
    "blocked spill free spare filling relaxing per_offer speed time bend capacity buffer"
)
_TINY = 1e-300


class Burst(NamedTuple):
    """`size` extra customers, who come at this extra `rate`."""

    size: float
    rate: float


def new_node_states(network: FlatNetwork) -> Records:
    return np.empty(network.nodes.buffer.size, _STATE)


@step
def marginal_blocking(blocking: float, free_places: float) -> float:
    """The derivative of a node's blocked flow by its offered rate, from its mean free places."""
    return min(blocking * (1.0 + free_places), 1.0)


@step
def describe(network: FlatNetwork, out: Measures, node: int, state: Record) -> None:
    offered, carried = out.nodes[OFFERED, node] + _TINY, out.nodes[CARRIED, node] + _TINY
    blocking, number = out.nodes[BLOCKING, node], out.nodes[NODE_NUMBER, node]
    variance = out.variance[node]
    state["capacity"], state["buffer"] = out.capacity[node], network.nodes.buffer[node]
    state["blocked"], state["free"] = offered * blocking, max(state["buffer"] - number, 1e-12)
    state["spill"] = marginal_blocking(blocking, state["free"])
    state["spare"] = max(state["capacity"] - carried, 0.0)
    state["filling"] = state["free"] / max(state["spare"], state["blocked"], _TINY)
    state["relaxing"], state["per_offer"] = variance / carried, 1.0 / offered
    state["speed"] = 1.0 / out.nodes[NODE_TIME, node]
    state["time"] = variance * state["per_offer"]
    spread = min(abs(variance - number), variance) * math.sqrt(1.0 + variance)
    state["bend"] = spread * state["per_offer"] * state["per_offer"]


@step
def _averaged(burst: Burst, time: float) -> float:
    """The burst's rate, averaged over its own length and this further time."""
    return burst.size * burst.rate / (burst.size + burst.rate * time + _TINY)


@step
def extra_spill(state: Record, burst: Burst, share: float) -> float:
    """About how much the marginal blocking rises while this share of the burst arrives.

    Its odds grow as the offered rate to the power of the free places plus one.
    """
    spill = float(state["spill"])
    more = share * _averaged(burst, state["filling"]) * state["per_offer"]
    if spill < 1e-280:
        load = (1.0 + more) / (state["per_offer"] * state["capacity"])
        return math.pow(min(load, 1.0), state["buffer"])
    exponent = (1.0 + state["free"]) * more
    if exponent < 3.0:
        # This polynomial is close enough, and far faster than a power.
        odds = (
            spill
            * exponent
            * (1.0 + 0.5 * (exponent - more) * (1.0 + 0.4 * max(exponent - 2.0 * more, 0.0)))
        )
    else:
        odds = spill * math.expm1(min((1.0 + state["free"]) * math.log1p(more), 700.0))
    return float((1.0 - spill) * odds / (1.0 + odds))


@step
def extra_time(state: Record, burst: Burst, share: float) -> float:
    """About how much more time a customer adds at the node by coming with this share of a burst."""
    return float(share * _averaged(burst, state["relaxing"]) * state["bend"])


@step
def hogging(network: FlatNetwork, out: Measures, node: int) -> tuple[float, float]:
    """How many times longer the node stays full than its total suggests, and its highest output.

    If one queue holds the whole buffer and has the share p of the flow, the factor is 1/p.
    """
    nodes, capacity = network.nodes, out.capacity[node]
    first, end = nodes.first_queue[node], nodes.first_queue[node + 1]
    if end - first == 1:
        return 1.0, capacity
    held = weighted = fastest = 0.0
    scale, slack = capacity / out.nodes[CARRIED, node], 1.0 + 1.0 / nodes.buffer[node]
    for queue in range(first, end):
        # The queue's utilization while the node is full, and about its number then.
        servers, busy = nodes.servers[queue], min(out.queues[UTILIZATION, queue] * scale, 1.0)
        if busy > 0.0:
            per_busy = servers + busy / (slack - busy)
            held += busy * per_busy
            weighted += busy * per_busy**2 / (servers * nodes.service_rate[queue])
            fastest += min(servers, nodes.buffer[node]) * nodes.service_rate[queue]
    return max(capacity * weighted / held**2, 1.0), fastest
