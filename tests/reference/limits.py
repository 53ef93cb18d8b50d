"""What a network of one class carries while its orbit is endless. Below that, it is stable.

An endless orbit is one more Poisson stream into a network that loses what it blocks.
"""

import numpy as np

from tests.reference import chain, decomposition
from tests.reference.networks import written_out


def flooded(model):
    net = written_out(model)
    # A classical orbit sends an infinite rate. This one is far above every service rate.
    flood = 1e6 * max(node.rates.max() for node in net.nodes)
    retrials = net.orbit.rate if net.orbit.policy == "constant" else flood
    inflow = net.arrival_rate * net.entry + retrials * net.retrial_entry
    values = {"orbit": None, "arrival_rate": inflow.sum(), "entry": inflow / inflow.sum()}
    return model.with_values(values)


def exact_output(model):
    # Measures other than the throughput are 0 / 0 at a node that nobody visits.
    with np.errstate(invalid="ignore", divide="ignore"):
        return chain.solve(flooded(model))["throughput"]


def decomposed_output(model):
    net = written_out(flooded(model))
    carried, previous = np.zeros(len(net.nodes)), np.inf
    while np.any(np.abs(carried - previous) > 1e-10 * carried):
        offered = net.arrival_rate * net.entry + carried @ net.routing
        pairs = zip(net.nodes, offered, strict=True)
        admitted = [decomposition.occupancy(*pair)[:-1].sum() for pair in pairs]
        carried, previous = offered * admitted, carried
    return carried @ (1 - net.routing.sum(axis=1))
