"""The symmetric network in Ciw, which has no shared buffers: a router enforces them."""

import random

import ciw

SWITCHES, PORTS, BUFFER = 5, 2, 10
GATE, ORBIT = SWITCHES * PORTS + 1, SWITCHES * PORTS + 2


class Router(ciw.routing.NodeRouting):
    """Sends a customer to a random switch, or to the orbit if that one is full."""

    def __init__(self, exits):
        self.exits = exits

    def next_node(self, customer):
        nodes = self.simulation.nodes
        if random.random() < self.exits:
            return nodes[-1]
        first = 1 + PORTS * random.randrange(SWITCHES)
        ports = nodes[first : first + PORTS]
        held = sum(port.number_of_individuals for port in ports) - (self.node in ports)
        return random.choice(ports) if held < BUFFER else nodes[ORBIT]


def sojourn_time(customers):
    exponential, queues = ciw.dists.Exponential, SWITCHES * PORTS
    network = ciw.create_network(
        arrival_distributions=[None] * queues + [exponential(3.6), None],
        service_distributions=[exponential(1.0)] * queues
        + [ciw.dists.Deterministic(0.0), exponential(0.1)],
        number_of_servers=[1] * queues + [float("inf")] * 2,
        routing=ciw.routing.NetworkRouting([Router(x) for x in [0.5] * queues + [0.0] * 2]),
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers)
    records = [customer.data_records for customer in simulation.nodes[-1].all_individuals]
    return sum(visits[-1].exit_date - visits[0].arrival_date for visits in records) / len(records)
