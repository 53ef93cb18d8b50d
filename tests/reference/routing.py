"""A routing matrix over named nodes, and the matrix that a model makes of any form of routing."""

import numpy as np

import fastqn as fq
from fastqn._models.routing import as_sparse

MATRIX = np.array([[0, 0, 0.25, 0.5], [0, 0, 0.25, 0.5], [0.1, 0.1, 0, 0], [0, 0, 0, 0.3]])
NODES = [
    fq.Node(name=name, count=count, buffer=3, service_rates=[1.0])
    for name, count in (("edge", 2), ("core", 1), ("db, west", 1))
]


def matrix_of(routing, nodes=NODES):
    model = fq.Network(nodes=nodes, arrival_rate=1.0, routing=routing)
    return as_sparse(model._flat.routing).toarray()


def plain_nodes(count):
    return [fq.Node(buffer=2, service_rates=[1.0], count=count)]


NAMES = ["web", "café", "db"]


def named_network(names=NAMES, **fields):
    nodes = [fq.Node(name=name, buffer=3, service_rates=[2.0]) for name in names]
    return fq.Network(nodes=nodes, arrival_rate=1.0, **fields)


def as_dense(routing):
    return as_sparse(routing).toarray()
