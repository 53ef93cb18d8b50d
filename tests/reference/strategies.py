"""Hypothesis strategies for small, valid models of every kind."""

import numpy as np
from hypothesis import strategies as st

import fastqn as fq

RATES = st.floats(-2, 2).map(lambda power: 10.0**power)
ORBITS = st.fixed_dictionaries(
    {"rate": RATES, "policy": st.sampled_from(["classical", "constant"])}
)
ANY_ORBIT = st.none() | ORBITS


def shares(size, total=1.0):
    weights = st.lists(st.sampled_from([0, 0, 1, 2, 7]), min_size=size, max_size=size).filter(any)
    return weights.map(lambda listed: total * np.array(listed) / sum(listed))


@st.composite
def networks(draw, orbits=ANY_ORBIT):
    size = draw(st.integers(1, 3))
    nodes = []
    for queues in draw(st.lists(st.integers(1, 2), min_size=size, max_size=size)):
        rates = draw(st.lists(RATES, min_size=queues, max_size=queues))
        sizes = {"buffer": draw(st.integers(1, 3)), "servers": draw(st.integers(1, 2))}
        nodes.append(fq.Node(service_rates=rates, split=draw(shares(queues)), **sizes))
    orbit = draw(orbits)
    return fq.Network(
        nodes=nodes,
        arrival_rate=draw(RATES) / 10,
        entry=draw(shares(size)),
        routing=[draw(shares(size, draw(st.sampled_from([0, 0.5, 0.9])))) for _ in range(size)],
        orbit=orbit and orbit | {"entry": draw(shares(size))},
    )


TRIPLES = st.lists(RATES, min_size=3, max_size=3)
MODELS = st.one_of(
    networks(),
    networks(),
    st.builds(
        fq.Tandem,
        arrival_rate=RATES.map(lambda r: r / 30),
        service_rates=TRIPLES,
        orbit=ORBITS,
        servers=st.integers(1, 2),
    ),
    st.builds(
        fq.RetrialQueue,
        arrival_rate=RATES.map(lambda r: r / 10),
        service_rate=RATES,
        retrial_rate=RATES,
        waiting_room=st.integers(0, 3),
    ),
    st.builds(
        fq.FiniteSource,
        request_rates=TRIPLES,
        service_rates=TRIPLES,
        retrial_rates=TRIPLES,
        counts=st.integers(1, 3),
        servers=st.integers(1, 4),
    ),
)
