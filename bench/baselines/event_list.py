"""Builds and runs the C++ baseline."""

import os
import subprocess
from pathlib import Path


def compiled(name, folder):
    source, compiler = Path(__file__).with_name(f"{name}.cpp"), os.environ.get("CXX", "c++")
    subprocess.run([compiler, "-O3", "-std=c++17", source, "-o", folder / name], check=True)
    return folder / name


def output(program, words):
    options = {"capture_output": True, "text": True, "check": True}
    return subprocess.run([program], input=" ".join(map(str, words)), **options).stdout


class EventList:
    def __init__(self, folder):
        self.program = compiled("event_list", folder)

    def runner(self, model, customers, weibull_shape=1):
        """A function that simulates the model and returns its mean sojourn time."""
        text = " ".join(map(str, _words(model._flat, customers, weibull_shape)))
        options = {"input": text, "capture_output": True, "text": True, "check": True}
        return lambda: float(subprocess.run([self.program], **options).stdout)


def _choice(labels, weights):
    return [len(weights), *(word for pair in zip(labels, weights, strict=True) for word in pair)]


def _words(network, customers, shape):
    nodes, routing, traffic = network.nodes, network.routing, network.traffic
    assert nodes.servers.max() == 1
    size, first = nodes.buffer.size, nodes.first_queue
    yield from (customers, traffic.arrival_rate[0], shape, network.retries.rate[0], size, first[-1])
    yield from _choice(range(size), traffic.entry) + _choice(range(size), traffic.retrial_entry)
    for node in range(size):
        queues, routes = range(first[node], first[node + 1]), slice(*routing.start[node : node + 2])
        yield nodes.buffer[node]
        yield from _choice(queues, traffic.split[queues])
        weights = [*routing.probability[routes], routing.exit[node]]
        yield from _choice([*routing.target[routes], -1], weights)
    for node in range(size):
        for queue in range(first[node], first[node + 1]):
            yield from (node, nodes.service_rate[queue])
