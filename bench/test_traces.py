"""Traces under a schedule: many paths against C++, and the exact trace against SciPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import fastqn as fq
from bench.baselines.event_list import compiled, output

PATHS, DURATION = 10_000, 60
# The servers, the buffer, the retrial rate, and the arrival rate from the times 0, 5 and 20.
SPIKES = {
    "spike": (2, 4, 0.5, [1.2, 3.0, 1.0]),
    "spike in a pool of 20": (20, 25, 0.2, [15, 24, 12]),
}


def pool(servers, buffer, retrial, rates):
    changes = [
        {"at": at, "set": {"arrival_rate": r}} for at, r in zip((5, 20), rates[1:], strict=False)
    ]
    node = fq.Node(buffer=buffer, servers=servers, service_rates=[1.0])
    return fq.Network(
        nodes=[node], arrival_rate=rates[0], orbit={"rate": retrial}, schedule=changes
    )


@pytest.mark.parametrize("points", [13, 201])
@pytest.mark.parametrize("name", SPIKES)
@pytest.mark.parametrize("label", ["fastqn", "fastqn, every measure", "C++ event list"])
def test_many_paths(timed, tmp_path, name, label, points):
    servers, buffer, retrial, rates = SPIKES[name]
    model, options = pool(*SPIKES[name]), {"points": points, "paths": PATHS, "seed": 1}
    options["measures"] = "orbit_size" if label == "fastqn" else None
    words = [PATHS, points, DURATION, servers, buffer, 1, retrial, 3]
    words += [word for pair in zip((0, 5, 20), rates, strict=True) for word in pair]
    program = compiled("scheduled_pool", tmp_path) if "C++" in label else None

    def run():
        if program:
            return np.array(output(program, words).split(), float)[::2]
        return fq.trace(model, DURATION, **options).orbit_size.mean

    target = 10 if program else None
    found = timed(f"10,000 paths of a {name}, {points} points", label, run, rounds=2, target=target)
    truth = fq.trace(model, DURATION, points=points, method="exact").orbit_size.mean
    assert found == pytest.approx(truth, abs=0.02 * truth.max())


def generator(servers, buffer, retrial, arrival, sizes):
    orbit, held = np.divmod(np.arange(sizes * (buffer + 1)), buffer + 1)
    up, retrying = arrival * (held < buffer), (retrial * orbit * (held < buffer))[buffer:]
    blocked = (arrival - up)[: -buffer - 1]
    bands = [up[:-1], blocked, np.minimum(held, servers)[1:], retrying]
    rates = sparse.diags_array(bands, offsets=[1, buffer + 1, -1, -buffer], dtype=float)
    return (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsr(), orbit


# The servers, the buffer, the retrial rate and the arrival rate; and the orbit at the start.
BACKLOGS = {"100 servers": (100, 124, 0.2, 90, 776), "4 servers": (4, 9, 0.005, 2, 9976)}


@pytest.mark.parametrize("name", BACKLOGS)
@pytest.mark.parametrize("label", ["fastqn", "expm_multiply"])
def test_an_exact_trace_of_100_000_states(timed, name, label):
    *values, arrival, backlog = BACKLOGS[name]
    model, options = pool(*values, [arrival]), {"orbit_size": backlog, "level": 10**6}

    def ours():
        return fq.trace(model, 10, points=11, method="exact", tolerance=1e-12, **options)

    found = ours()
    matrix, orbit = generator(*values, arrival, found.states // (values[1] + 1))
    start = 1.0 * (np.arange(orbit.size) == backlog * (values[1] + 1))
    runs = {
        "fastqn": lambda: ours().orbit_size.mean,
        "expm_multiply": lambda: expm_multiply(matrix, start, 0, 10, 11) @ orbit,
    }
    group = f"An exact trace: {name}, {found.states:,} states"
    means = timed(group, label, runs[label], rounds=1, target=3, warm=False)
    assert means == pytest.approx(found.orbit_size.mean, rel=1e-9)
