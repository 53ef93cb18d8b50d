"""The alias tables from which the scalar simulators draw a customer's next node and queue."""

from typing import Any

import numpy as np

from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import FlatNetwork, starts_of
from fastqn.kernels.simulation.alias_tables import RoutingTables, new_alias_tables


def new_routing_tables(network: FlatNetwork) -> RoutingTables:
    nodes, routing, traffic = network.nodes, network.routing, network.traffic
    classes, outside, queues = traffic.arrival_rate.size, nodes.buffer.size, nodes.servers.size
    rows: list[tuple[Any, Any, Any]] = []
    for kind, entry in enumerate(traffic.entry.reshape(classes, -1)):
        start = routing.start[kind * outside : (kind + 1) * outside + 1]
        routes, ends = slice(start[0], start[-1]), start[1:] - start[0]
        exits = routing.exit[kind * outside : (kind + 1) * outside]
        weights = np.insert(routing.probability[routes], ends, exits)
        rows.append((np.diff(start) + 1, weights, np.insert(routing.target[routes], ends, outside)))
        rows.append(([np.count_nonzero(entry)], entry[entry > 0], np.flatnonzero(entry)))
    for entry in traffic.retrial_entry.reshape(classes, -1):
        rows.append(([np.count_nonzero(entry)], entry[entry > 0], np.flatnonzero(entry)))
    firing = np.concatenate(
        [usable_servers(network) * nodes.service_rate, [0], traffic.arrival_rate]
    )
    rows.append(([np.count_nonzero(firing)], firing[firing > 0], np.flatnonzero(firing)))
    lengths, weights, outcomes = map(np.concatenate, zip(*rows, strict=True))
    split = new_alias_tables(
        starts_of(np.tile(np.append(np.diff(nodes.first_queue), 1), classes)),
        np.column_stack([traffic.split.reshape(classes, -1), np.ones(classes)]).ravel(),
        np.tile(np.arange(queues + 1), classes),
    )
    return RoutingTables(
        new_alias_tables(starts_of(lengths), weights, outcomes),
        split,
        classes,
        network.retries.policy,
    )
