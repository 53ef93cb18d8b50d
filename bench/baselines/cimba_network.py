"""The symmetric network in Cimba, on one thread.

Run `python cimba_network.py CUSTOMERS` with an interpreter that has Cimba. It prints JSON with the
mean sojourn time and the best seconds of three runs, which leave out compilation.
"""

import argparse
import json
import time

import cimba as cb

SWITCHES, PORTS, BUFFER = 5, 2, 10
ARRIVAL_RATE, SERVICE_RATE, ORBIT_RATE = 3.6, 1.0, 0.1
EXIT_PROBABILITY = 0.5
ROUNDS = 3


class Port(cb.Model):
    """A single server. Customers are alike, so its queue is only a count.

    Services are scheduled events, which Cimba runs faster than a process that waits on a queue.
    """

    network: cb.Ref["Network"]
    switch: cb.Param[int]
    number: int = 0

    @cb.event
    def finish(self):
        network = self.network
        network.held[self.switch] -= 1
        self.number -= 1
        if self.number:
            cb.schedule(self.finish, cb.random.exponential(1 / SERVICE_RATE))
        if cb.random.uniform() < EXIT_PROBABILITY:
            network.count(-1)
        else:
            network.offer()


class Network(cb.Model):
    """The source, the orbit, and the buffer that the ports of each switch share."""

    customers: cb.Param[int]
    ports: list[Port]
    held: cb.Array[int] = cb.Array(SWITCHES)
    present: int = 0
    area: float = 0.0
    changed: float = 0.0
    sojourn_time: cb.Output[float]

    def __init__(self, customers):
        self.customers = customers
        self.ports = [Port() for _ in range(SWITCHES * PORTS)]
        for index, port in enumerate(self.ports):
            port.network, port.switch = self, index // PORTS

    @cb.function
    def count(self, change: int) -> None:
        """Change the number of customers present, and keep its integral over time."""
        now = cb.now()
        self.area += self.present * (now - self.changed)
        self.changed = now
        self.present += change

    @cb.function
    def offer(self) -> None:
        """Send a customer to a random port, or to the orbit if that port's switch is full."""
        port = self.ports[cb.random.dice(0, SWITCHES * PORTS - 1)]
        if self.held[port.switch] < BUFFER:
            self.held[port.switch] += 1
            port.number += 1
            if port.number == 1:
                cb.schedule(port.finish, cb.random.exponential(1 / SERVICE_RATE))
        else:
            cb.schedule(self.retry, cb.random.exponential(1 / ORBIT_RATE))

    @cb.event
    def retry(self):
        self.offer()

    @cb.process
    def arrive(self):
        for _ in range(self.customers):
            cb.hold(cb.random.exponential(1 / ARRIVAL_RATE))
            self.count(1)
            self.offer()

    @cb.on_end
    def measure(self):
        # The run ends when the network is empty, so the integral is the sum of all sojourn times.
        self.sojourn_time = self.area / self.customers


def sojourn_time(customers):
    network = Network(customers)
    results = cb.Experiment(network, seed=1).run(workers=1, on_failure="raise")
    return float(results[network].sojourn_time[0, 0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("customers", type=int, help="the number of customers in each timed run")
    customers = parser.parse_args().customers
    if customers < 1:
        parser.error("the number of customers must be positive")
    # The first run compiles the model.
    sojourn_time(1000)
    times = []
    for _ in range(ROUNDS):
        began = time.perf_counter()
        found = sojourn_time(customers)
        times.append(time.perf_counter() - began)
    print(json.dumps({"version": cb.__version__, "sojourn_time": found, "seconds": min(times)}))


if __name__ == "__main__":
    main()
