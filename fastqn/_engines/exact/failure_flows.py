"""The steady flows of an exact chain whose customers give up, abandon or have a target wait."""

import math

import numpy as np

from fastqn._engines.exact.delivery import delivered_number
from fastqn._engines.exact.delivery_with_orbit import delivered_with_orbit
from fastqn._engines.exact.orbits import Losses, SolvedChain
from fastqn._engines.exact.phases import ARRIVAL, RETRIAL
from fastqn._engines.exact.small_network import SmallNetwork
from fastqn._engines.steady_flows import SteadyFlows
from fastqn._errors import InputError
from fastqn.kernels.arrays import CLASSICAL, Floats, owners
from fastqn.kernels.product_form.waiting import IN_TIME, WAITED, fill_waits


def wait_columns(small: SmallNetwork) -> Floats:
    """By phase, the rates at which admissions add waiting time, and services begun in time.

    The columns are by node: those two for all but the retrials, and then for retrials at rate 1.
    """
    phases, nodes, patience = small.phases, small.flat.nodes, small.flat.patience
    columns, tables = np.zeros((phases.size, 2, 2, nodes.buffer.size)), []
    for queue, node in enumerate(owners(nodes.first_queue)):
        last = int((phases.number[:, queue] - phases.busy[:, queue]).max())
        tables.append(np.empty((3, last + 1)))
        rates = nodes.servers[queue] * nodes.service_rate[queue], patience.abandonment_rate[node]
        fill_waits(*rates, patience.target_wait[node], tables[-1], last)
    for move in (move for move in phases.moves if move.sink >= 0):
        place = (phases.number - phases.busy)[move.target, move.sink]
        rate = move.rate * (small.arrival_rate if move.source == ARRIVAL else 1)
        added = rate * tables[move.sink][[WAITED, IN_TIME]][:, place]
        columns[move.origin, int(move.source == RETRIAL), :, move.node] += added.T
    return columns.reshape(phases.size, -1)


def to_be_delivered(small: SmallNetwork, chain: SolvedChain, flows: SteadyFlows) -> float:
    """The mean number present who will leave served, or NaN if that takes too many states."""
    assert flows.waits is not None
    if not isinstance(chain, Losses):
        top = (
            chain.iterations
            if small.flat.retries.policy == CLASSICAL
            else int(20 * flows.orbit_size) + 16
        )
        found = delivered_with_orbit(small.phases, small.blocks, top)
        return math.nan if found is None else found
    if not small.flat.routing.target.size:
        return float(flows.waits.waited.sum() + flows.busy.sum())
    try:
        return delivered_number(small.phases, chain.chances)
    except InputError:
        return math.nan
