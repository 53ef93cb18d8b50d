"""What queue limits and reserved places cost the decomposition."""

import timeit

import numpy as np
import pytest

import fastqn as fq

COLD = np.linspace(0.4, 0.8, 31)
# The ports' loads, and the policy.
SWITCHES = {
    "limits of 100": ([0.9, *COLD], {"nodes.queue_limits": 100}),
    "a hot port, limits of 500": ([1.5, *COLD], {"nodes.queue_limits": 500}),
    "all hot, limits of 900": (
        COLD.tolist()[:1] + (COLD + 0.8).tolist(),
        {"nodes.queue_limits": 900},
    ),
    "limits and reservations": ([1.5, *COLD], {"nodes.queue_limits": 300, "nodes.reserved": 8}),
    "limits of 100, with retrials": (
        [0.9, *COLD],
        {"nodes.queue_limits": 100, "orbit": {"rate": 0.1}},
    ),
}


@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_with_a_policy(figure, name):
    loads, values = SWITCHES[name]
    node = fq.Node(buffer=1000, service_rates=1.0, split=np.array(loads) / sum(loads))
    plain = fq.Network(nodes=[node], arrival_rate=sum(loads), orbit=values.get("orbit"))
    limited = plain.with_values(values)
    times = [
        min(timeit.repeat(lambda m=m: fq.solve(m), number=1, repeat=200)) for m in (limited, plain)
    ]
    text = f"{1e3 * times[0]:.2f} ms, {times[0] / times[1]:.1f} times the cost without"
    figure("32 ports and 1,000 places (target under 10 times)", name, text)
    assert fq.solve(limited).queues.mean_number.max() <= values["nodes.queue_limits"]


def test_a_sweep_of_limits(seconds, figure):
    axes = {"nodes.queue_limits": range(8, 65), "arrival_rate": np.linspace(1, 8, 100)}
    taken = seconds(lambda: fq.sweep(fq.example("hot-port"), axes))
    figure("A sweep of limits and loads", "hot-port", f"{5700 / taken:,.0f} points/s")
    assert (fq.sweep(fq.example("hot-port"), axes)["status"] == "ok").all()
