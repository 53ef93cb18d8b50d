"""Where a customer goes after each node if nothing blocks it. This depends on the routing alone.

A row, one for each class and node, is found when it is first needed. The work spent on it is
limited, so in a large network the long and unlikely routes are left out.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Flags, FlatNetwork, Floats, Ints, Routing
from fastqn.kernels.jit import routine, step

TARGETS = 8
# The columns of `Influence.loops`.
STAYS, RETURNS, HOPS, PASSES = range(4)
# Routes are followed until this little probability is left in the network.
_LEFT = 0.01
# The routes that all rows together may follow, and a further allowance for each row and route.
_SHARED_ROUTES, _ROUTES_EACH = 200_000, 4


class Influence(NamedTuple):
    """The fields up to `visits` have a row for each class and node.

    Attributes:
        known: Whether a row has been found.
        loops: The probability of going straight back to the node (STAYS), that of coming back by
            way of others (RETURNS), the mean number of those others on the way (HOPS), and the
            mean visits to the node in all, the first included (PASSES).
        target, visits: The other nodes that are visited most before any return, and their mean
            numbers of visits. Unused entries have no visits.
        touched, scratch: Work arrays. `scratch` is all zeros between uses.
    """

    known: Flags
    loops: Floats
    target: Ints
    visits: Floats
    touched: Ints
    scratch: Floats


def new_influence(network: FlatNetwork) -> Influence:
    rows, nodes = network.routing.exit.size, network.nodes.buffer.size
    width = min(TARGETS, nodes - 1) if network.routing.target.size else 0
    return Influence(
        known=np.zeros(rows, np.bool_),
        loops=np.empty((rows, 4)),
        target=np.empty((rows, width), np.int64),
        visits=np.empty((rows, width)),
        touched=np.empty(nodes, np.int64),
        scratch=np.zeros((3, nodes)),
    )


@step
def _keep_most_visited(influence: Influence, row: int, count: int) -> None:
    """Move the largest visit counts from the scratch to the row, and clear the scratch."""
    target, visits, width = influence.target[row], influence.visits[row], influence.visits.shape[1]
    for slot in range(width):
        target[slot], visits[slot] = 0, 0.0
    for node in influence.touched[:count]:
        found, slot = influence.scratch[2, node], width
        while slot > 0 and visits[slot - 1] < found:
            if slot < width:
                target[slot], visits[slot] = target[slot - 1], visits[slot - 1]
            slot -= 1
        if slot < width:
            target[slot], visits[slot] = node, found
        influence.scratch[0, node] = influence.scratch[1, node] = influence.scratch[2, node] = 0.0


@routine
def find_row(routing: Routing, influence: Influence, row: int) -> None:
    """Follow a customer who leaves this row's node until it exits or comes back."""
    origin = row % influence.touched.size
    # `waiting` is the probability that has reached each node and is still to be sent on, and
    # `aged` is that probability times the number of nodes that it has visited.
    waiting, aged, visits = influence.scratch[0], influence.scratch[1], influence.scratch[2]
    own = routing.start[row + 1] - routing.start[row]
    budget = _SHARED_ROUTES // routing.exit.size + _ROUTES_EACH * (own + 1)
    stays = returns = hops = age = 0.0
    node, amount, left, count, turn = origin, 1.0, 1.0, 0, 0
    while True:
        first = row - origin + node
        left -= amount
        for route in range(routing.start[first], routing.start[first + 1]):
            there, chance = np.int64(routing.target[route]), routing.probability[route]
            if there == origin:
                stays += chance * (node == origin)
                returns += chance * amount * (node != origin)
                hops += chance * age
            elif chance * amount > 0.0:
                if visits[there] == 0.0:
                    influence.touched[count] = there
                    count += 1
                visits[there] += chance * amount
                waiting[there] += chance * amount
                aged[there] += chance * (age + amount)
                left += chance * amount
        budget -= routing.start[first + 1] - routing.start[first] + 1
        if left < _LEFT or budget < 0:
            break
        turn = turn if turn < count else 0
        node, turn = influence.touched[turn], turn + 1
        amount, age, waiting[node], aged[node] = waiting[node], aged[node], 0.0, 0.0
    loops = influence.loops[row]
    loops[STAYS], loops[RETURNS] = stays, returns
    loops[HOPS] = hops / returns if returns > 0.0 else 1.0
    loops[PASSES] = 1.0 / max(1.0 - stays - returns, 1e-9)
    _keep_most_visited(influence, row, count)
    influence.known[row] = True
