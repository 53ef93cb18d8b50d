"""Control variates for a Markovian network whose replications run in SIMD lanes.

For any function g of the state, the generator applied to g has mean zero in the steady state. Its
time average can therefore be subtracted from a measure's, and if g solves Poisson's equation for
that measure, no variance is left. Here the generator is applied, in closed form, to polynomials of
degree up to three in these numbers:

    n  a queue's number      N  its node's total      O  the orbit's size      X  all customers

Each queue has n, n² and nN, those three times X and times O, and n³ and nN². The functions of the
queues in one "group" are summed, which keeps their count small. Eight more are in X and O alone.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints, Routing
from fastqn.kernels.jit import routine, step
from fastqn.kernels.simd import Vector, convert, load, minimum, store
from fastqn.kernels.simulation.lane_state import LaneLayout, Lanes, add_to

Singles: TypeAlias = NDArray[np.float32]
PER_GROUP, SHARED_FUNCTIONS = 11, 8
# Rows of `Controls.nodes` for each node, and of `Controls.flows` for each class at each node.
_TOTAL, _ROOM = range(2)
_OUTPUT, _ROUTED, _STOPPED = range(3)
# Rows of `Controls.queues` for each queue. The first three are the rates at which it gains a
# customer from another node, from outside and from the orbit. The next three are those at which one
# leaves its node, leaves the system and joins the orbit. Then come those at which one switches to
# it from another queue of its node, and the reverse; and its number.
GAINED, FRESH, RETRIED, LEFT, DEPARTED, TO_ORBIT, SWITCHED_IN, SWITCHED_OUT, PRESENT = range(9)
ROWS_PER_NODE, ROWS_PER_FLOW, ROWS_PER_QUEUE = 2, 3, 9


class Controls(NamedTuple):
    """The model, with rates relative to the uniformisation rate, and work arrays.

    Attributes:
        arrivals, retrial_entry, stays: For each class and node, its rate of arrivals, its share of
            retrials, and its probability of being routed straight back.
        split: For each class and queue.
        group: Each queue's group.
        served, retrying: Inputs. For each class, its rate of services in each queue, and its rate
            of retrials.
        arriving: Input. The present rate of arrivals, as a multiple of their mean rate.
        weight: Input. The sampled state's holding time.
        functions: The sums since they were last stored, in single precision; empty if the
            simulation has no control variates.
    """

    routing: Routing
    arrivals: Floats
    retrial_entry: Floats
    stays: Floats
    split: Floats
    service_rate: Floats
    retrial_rate: float
    group: Ints
    served: Singles
    retrying: Singles
    arriving: Singles
    weight: Singles
    nodes: Singles
    flows: Singles
    queues: Singles
    functions: Singles


@step
def load_numbers(lanes: Lanes, controls: Controls, weight: Vector) -> None:
    store(controls.weight, 0, convert(weight, np.float32))
    for queue in range(lanes.number.shape[0]):
        store(
            controls.queues,
            ROWS_PER_QUEUE * queue + PRESENT,
            convert(load(lanes.number, queue), np.float32),
        )


@step
def one_class_rates(layout: LaneLayout, lanes: Lanes, controls: Controls, weight: Vector) -> None:
    """Fill in the inputs of `add_controls` for a network of one class."""
    load_numbers(lanes, controls, weight)
    for queue in range(lanes.number.shape[0]):
        busy = minimum(
            load(controls.queues, ROWS_PER_QUEUE * queue + PRESENT), layout.servers[queue]
        )
        store(controls.served, queue, busy * controls.service_rate[queue])
    retrying = convert(minimum(load(lanes.orbit, 0), layout.retrying), np.float32)
    store(controls.retrying, 0, retrying * controls.retrial_rate)


@step
def _node_flows(layout: LaneLayout, controls: Controls) -> None:
    """Find each node's total and room, and each class's flows between the nodes."""
    size, queues, routing = layout.buffer.size, layout.servers.size, controls.routing
    flows, zero = controls.flows, load(controls.weight, 0) * 0.0
    for node in range(size):
        total = zero
        for queue in range(layout.first_queue[node], layout.first_queue[node + 1]):
            total = total + load(controls.queues, ROWS_PER_QUEUE * queue + PRESENT)
        store(controls.nodes, ROWS_PER_NODE * node + _TOTAL, total)
        room = minimum(zero + layout.buffer[node] - total, 1.0)
        store(controls.nodes, ROWS_PER_NODE * node + _ROOM, room)
    for row in range(routing.exit.size):
        store(flows, ROWS_PER_FLOW * row + _ROUTED, zero)
    for row in range(routing.exit.size):
        kind, node = divmod(row, size)
        output = stopped = zero
        for queue in range(layout.first_queue[node], layout.first_queue[node + 1]):
            output = output + load(controls.served, kind * queues + queue)
        for route in range(routing.start[row], routing.start[row + 1]):
            there, chance = int(routing.target[route]), routing.probability[route]
            if there != node:
                add_to(flows, ROWS_PER_FLOW * (kind * size + there) + _ROUTED, output * chance)
                full = zero + 1.0 - load(controls.nodes, ROWS_PER_NODE * there + _ROOM)
                stopped = stopped + full * chance
        store(flows, ROWS_PER_FLOW * row + _OUTPUT, output)
        store(flows, ROWS_PER_FLOW * row + _STOPPED, stopped)


@step
def _queue_rates(layout: LaneLayout, controls: Controls, node: int, queue: int) -> None:
    """Sum a queue's rates over the classes."""
    size, flows, first = layout.buffer.size, controls.flows, ROWS_PER_QUEUE * queue
    room = load(controls.nodes, ROWS_PER_NODE * node + _ROOM)
    for rate in range(PRESENT):
        store(controls.queues, first + rate, room * 0.0)
    for kind in range(controls.retrying.shape[0]):
        row, own = kind * size + node, kind * layout.servers.size + queue
        served, split, stays = load(controls.served, own), controls.split[own], controls.stays[row]
        stopped = served * load(flows, ROWS_PER_FLOW * row + _STOPPED)
        routed = load(flows, ROWS_PER_FLOW * row + _ROUTED) * split
        fresh = load(controls.arriving, 0) * (controls.arrivals[row] * split)
        retried = load(controls.retrying, kind) * (controls.retrial_entry[row] * split)
        add_to(controls.queues, first + GAINED, room * routed)
        add_to(controls.queues, first + FRESH, room * fresh)
        add_to(controls.queues, first + RETRIED, room * retried)
        add_to(controls.queues, first + LEFT, served * (1.0 - stays))
        add_to(controls.queues, first + DEPARTED, served * controls.routing.exit[row])
        add_to(controls.queues, first + (TO_ORBIT if layout.retrying else DEPARTED), stopped)
        if stays:
            others = load(flows, ROWS_PER_FLOW * row + _OUTPUT) - served
            add_to(controls.queues, first + SWITCHED_IN, others * (stays * split))
            add_to(controls.queues, first + SWITCHED_OUT, served * (stays * (1.0 - split)))


@step
def summed(controls: Controls, first: int, end: int, rate: int) -> Vector:
    total = load(controls.queues, ROWS_PER_QUEUE * first + rate)
    for queue in range(first + 1, end):
        total = total + load(controls.queues, ROWS_PER_QUEUE * queue + rate)
    return total


@step
def system_rates(
    layout: LaneLayout, controls: Controls
) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """The rates at which X rises and falls, at which O does, and at which both rise together.

    The last is the rate of blocked arrivals that join the orbit.
    """
    queues, joint = layout.servers.size, load(controls.weight, 0) * 0.0
    if layout.retrying:
        for row in range(controls.arrivals.size):
            room = load(controls.nodes, ROWS_PER_NODE * (row % layout.buffer.size) + _ROOM)
            joint = joint - (room - 1.0) * controls.arrivals[row]
        joint = joint * load(controls.arriving, 0)
    return (
        joint + summed(controls, 0, queues, FRESH),
        summed(controls, 0, queues, DEPARTED),
        joint + summed(controls, 0, queues, TO_ORBIT),
        summed(controls, 0, queues, RETRIED),
        joint,
    )


@step
def _add_products(
    controls: Controls,
    first: int,
    factor: tuple[Vector, Vector],
    of_node: Vector,
    of_queue: tuple[Vector, Vector],
    numbers: tuple[Vector, Vector],
    plain: tuple[Vector, Vector, Vector],
) -> None:
    """Add the generator applied to n, n² and nN, each times a factor, which is X or O.

    `factor` is its value and the generator applied to it, `numbers` is n and N, and `plain` is the
    generator applied to the three alone. `of_queue` has the rates at which the queue gains and
    loses a customer, each times the change that this makes in the factor. `of_node` is the
    difference of the same two for the node.
    """
    (value, drift), (gain, loss), (number, total) = factor, of_queue, numbers
    weight, net, both = load(controls.weight, 0), gain - loss, gain + loss
    add_to(controls.functions, first, weight * (value * plain[0] + number * drift + net))
    square = value * plain[1] + number * (number * drift + net * 2.0) + both
    add_to(controls.functions, first + 1, weight * square)
    mixed = value * plain[2] + number * (total * drift + of_node) + total * net + both
    add_to(controls.functions, first + 2, weight * mixed)


@routine
def add_controls(layout: LaneLayout, orbit_sizes: NDArray[np.int32], controls: Controls) -> None:
    """Add the generator applied to each function, at the state in `controls`, times its weight."""
    rates, functions, queues = controls.queues, controls.functions, layout.servers.size
    _node_flows(layout, controls)
    for node in range(layout.buffer.size):
        for queue in range(layout.first_queue[node], layout.first_queue[node + 1]):
            _queue_rates(layout, controls, node, queue)
    weight, orbit = load(controls.weight, 0), convert(load(orbit_sizes, 0), np.float32)
    everyone = orbit + summed(controls, 0, queues, PRESENT)
    x_up, x_down, o_up, o_down, joint = system_rates(layout, controls)
    x_drift, o_drift, zero = x_up - x_down, o_up - o_down, weight * 0.0
    for node in range(layout.buffer.size):
        first, end = layout.first_queue[node], layout.first_queue[node + 1]
        total = load(controls.nodes, ROWS_PER_NODE * node + _TOTAL)
        fresh, retried = summed(controls, first, end, FRESH), summed(controls, first, end, RETRIED)
        x_node = fresh + summed(controls, first, end, DEPARTED)
        o_node = zero - retried - summed(controls, first, end, TO_ORBIT)
        rises = summed(controls, first, end, GAINED) + fresh + retried
        falls = summed(controls, first, end, LEFT)
        for queue in range(first, end):
            own, row = ROWS_PER_QUEUE * queue, SHARED_FUNCTIONS + PER_GROUP * controls.group[queue]
            number, down = load(rates, own + PRESENT), load(rates, own + LEFT)
            up = load(rates, own + GAINED) + load(rates, own + FRESH) + load(rates, own + RETRIED)
            net = up - down + load(rates, own + SWITCHED_IN) - load(rates, own + SWITCHED_OUT)
            both = up + down + load(rates, own + SWITCHED_IN) + load(rates, own + SWITCHED_OUT)
            mixed = number * (rises - falls) + total * net + up + down
            plain = net, number * net * 2.0 + both, mixed
            cube = number * (number * net + both) * 3.0 + net
            by_square = total * (mixed * 2.0 - total * net) + number * (rises + falls) + up - down
            add_to(functions, row, weight * net)
            add_to(functions, row + 1, weight * plain[1])
            add_to(functions, row + 2, weight * mixed)
            add_to(functions, row + 3, weight * cube)
            add_to(functions, row + 4, weight * by_square)
            numbers = number, total
            x_queue = load(rates, own + FRESH), zero - load(rates, own + DEPARTED)
            _add_products(controls, row + 5, (everyone, x_drift), x_node, x_queue, numbers, plain)
            if layout.retrying:
                o_queue = zero - load(rates, own + RETRIED), load(rates, own + TO_ORBIT)
                _add_products(controls, row + 8, (orbit, o_drift), o_node, o_queue, numbers, plain)
    x_square = everyone * x_drift * 2.0 + x_up + x_down
    o_square = orbit * o_drift * 2.0 + o_up + o_down
    add_to(functions, 0, weight * o_drift)
    add_to(functions, 1, weight * x_square)
    add_to(functions, 2, weight * o_square)
    add_to(functions, 3, weight * (everyone * o_drift + orbit * x_drift + joint))
    add_to(functions, 4, weight * (everyone * (x_square - everyone * x_drift) * 3.0 + x_drift))
    add_to(functions, 5, weight * (orbit * (o_square - orbit * o_drift) * 3.0 + o_drift))
    x_square_o = orbit * x_square + everyone * (everyone * o_drift + joint * 2.0) + joint
    o_square_x = everyone * o_square + orbit * (orbit * x_drift + joint * 2.0) + joint
    add_to(functions, 6, weight * x_square_o)
    add_to(functions, 7, weight * o_square_x)


@routine
def store_controls(controls: Controls, totals: Floats) -> None:
    """Move the sums to the totals, before single precision runs short."""
    for row in range(controls.functions.shape[0]):
        found = load(controls.functions, row)
        add_to(totals, row, convert(found, np.float64))
        store(controls.functions, row, found * 0.0)
