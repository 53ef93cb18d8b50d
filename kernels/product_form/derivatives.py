"""The derivatives of each node's mean number and admission probability by its queues' loads.

In a product form, the derivative of any mean by the logarithm of a queue's load is the covariance
of that quantity with the number in the queue.
"""

from fastqn.kernels.arrays import Floats, Nodes, Routing
from fastqn.kernels.jit import kernel
from fastqn.kernels.product_form.convolution import (
    ADMITS,
    OCCUPANCY,
    Scratch,
    add_pool_means,
    convolve,
    is_pool,
)
from fastqn.kernels.product_form.node import distribution

WITH_NUMBER, WITH_ADMISSION = range(2)


@kernel
def covariances(nodes: Nodes, loads: Floats, scratch: Scratch, work: Floats, out: Floats) -> None:
    """Fill `out` with two covariances of the number of customers in each queue.

    Row WITH_NUMBER is the covariance with the number in the queue's node, and row WITH_ADMISSION
    that with the indicator that the node has room. `work` has three rows, longer than any buffer.
    """
    for node in range(nodes.buffer.size):
        first, buffer = nodes.first_queue[node], nodes.buffer[node]
        load, servers = loads[first : nodes.first_queue[node + 1]], nodes.servers[first:]
        ratios, chance = work[2, :buffer], scratch.places[ADMITS]
        convolve(load, servers, scratch, ratios)
        distribution(ratios, 1.0, chance)
        mean = admitted = 0.0
        for held in range(buffer):
            mean += (held + 1) * chance[held + 1]
            admitted += chance[held]
            # From here on, this entry is the node's throughput when it holds `held` + 1 customers.
            ratios[held] = 1.0 / ratios[held]
        for held in range(buffer + 1):
            work[WITH_NUMBER, held] = chance[held] * (held - mean)
            work[WITH_ADMISSION, held] = chance[held] * (
                chance[buffer] if held < buffer else -admitted
            )
        pools = False
        for queue in range(load.size):
            pools |= is_pool(load[queue], servers[queue], buffer)
            each = load[queue] / min(servers[queue], buffer)
            number = 0.0
            with_total = 0.0
            with_room = 0.0
            for held in range(buffer):
                factor = each * ratios[held]
                number = factor * number + factor
                with_total += number * work[WITH_NUMBER, held + 1]
                with_room += number * work[WITH_ADMISSION, held + 1]
            out[WITH_NUMBER, first + queue] = with_total
            out[WITH_ADMISSION, first + queue] = with_room
        for row in range(2 if pools else 0):
            weights = scratch.places[OCCUPANCY][: buffer + 1]
            for held in range(buffer + 1):
                weights[held] = work[row, held]
            add_pool_means(load, servers, scratch, weights, out[row][first:])


@kernel
def transpose_routing(routing: Routing, first: int, out: Routing) -> None:
    """Transpose the routing matrix of the class whose rows begin at `first`, into `out`.

    `out.start` must come in as zeros.
    """
    size = out.start.size - 1
    for route in range(routing.start[first], routing.start[first + size]):
        out.start[routing.target[route]] += 1
    for node in range(size):
        out.start[node + 1] += out.start[node]
    for node in range(size - 1, -1, -1):
        for route in range(routing.start[first + node], routing.start[first + node + 1]):
            out.start[routing.target[route]] -= 1
            place = out.start[routing.target[route]]
            out.target[place], out.probability[place] = node, routing.probability[route]
