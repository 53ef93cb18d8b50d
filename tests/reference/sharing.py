"""Buffer sharing, slowly: a network's chain state by state, and one node in high precision."""

import itertools

import mpmath as mp
import numpy as np

import fastqn as fq
from tests.reference.chain import changed, stationary


def per_queue(node, field, default):
    value = getattr(node, field)
    return np.broadcast_to(default if value is None else value, len(node.service_rates)).tolist()


def admits(node, numbers, queue):
    """The rule of admission, as the manual states it."""
    reserved, number = per_queue(node, "reserved", 0), numbers[queue]
    shared = [max(n - r, 0) for n, r in zip(numbers, reserved, strict=True)]
    free = node.buffer - sum(reserved) - sum(shared)
    if number >= per_queue(node, "queue_limits", node.buffer)[queue]:
        return False
    return number < reserved[queue] or (
        free > 0 and shared[queue] < per_queue(node, "alpha", 1e9)[queue] * free
    )


def solve_chain(model, largest_orbit=40):
    """Some measures of a network of one class, given as single nodes and a matrix of routes."""
    nodes, orbit = model.nodes, model.orbit
    queues = [(i, q) for i, node in enumerate(nodes) for q in range(len(node.service_rates))]
    routing = np.zeros((len(nodes),) * 2) if model.routing is None else model.routing
    entry = np.full(len(nodes), 1 / len(nodes)) if model.entry is None else model.entry
    stays = orbit.persistence if orbit else 0
    states, moves, offers = [((0,) * len(queues), 0)], [], []
    index = {states[0]: 0}

    def move(origin, numbers, size, rate):
        if rate > 0:
            if (state := (numbers, min(size, largest_orbit))) not in index:
                index[state] = len(states)
                states.append(state)
            moves.append((origin, index[state], rate))

    def fail(origin, numbers, size, rate):
        move(origin, numbers, size + 1, rate * stays)
        move(origin, numbers, size, rate * (1 - stays))

    def send(origin, numbers, size, rates):
        for at, (i, q) in enumerate(queues):
            rate = rates[i] * per_queue(nodes[i], "split", 1 / len(nodes[i].service_rates))[q]
            own = [n for n, (owner, _) in zip(numbers, queues, strict=True) if owner == i]
            offers.append((origin, at, rate, rate * (not (enters := admits(nodes[i], own, q)))))
            (move if enters else fail)(origin, changed(numbers, at, enters), size, rate)

    for origin, (numbers, size) in enumerate(states):
        send(origin, numbers, size, model.arrival_rate * entry)
        if size:
            rate = orbit.rate * (size if orbit.policy == "classical" else 1)
            send(origin, numbers, size - 1, rate * (entry if orbit.entry is None else orbit.entry))
        for at, (i, q) in enumerate(queues):
            if busy := min(numbers[at], per_queue(nodes[i], "servers", 1)[q]):
                rate, after = busy * nodes[i].service_rates[q], changed(numbers, at, -1)
                send(origin, after, size, rate * routing[i])
                move(origin, after, size, rate * (1 - routing[i].sum()))
                fail(origin, after, size, (numbers[at] - busy) * nodes[i].abandonment_rate)
    chances, (origin, at, *rates) = stationary(moves, len(states)), np.transpose(offers)
    offered, blocked = (np.bincount(at.astype(int), chances[origin.astype(int)] * r) for r in rates)
    numbers, sizes = (np.array(part) for part in zip(*states, strict=True))
    owner = np.array(queues)[:, 0]
    return {
        "mean_number": chances @ (numbers.sum(axis=1) + sizes),
        "nodes.blocking": np.bincount(owner, blocked) / np.bincount(owner, offered),
        "queues.blocking": blocked / offered,
        "queues.mean_number": chances @ numbers,
        "totals": np.bincount(numbers[:, owner == 0].sum(axis=1), chances, nodes[0].buffer + 1),
        "first queue": np.bincount(numbers[:, 0], chances, nodes[0].buffer + 1),
    }


def _with_queue(weights, load, limit, reserved):
    """Convolve with one single-server queue. This subtracts, so it needs many digits."""
    unshared, width = mp.fsum(load**n for n in range(reserved + 1)), limit - reserved
    first, leaving, window, found = load ** (reserved + 1), load**width, 0, []
    for used, weight in enumerate(weights):
        found.append(unshared * weight + first * window)
        window = load * window + weight - (leaving * weights[used - width] if used >= width else 0)
    return found


def precise_node(loads, buffer, limits, reserved, wanted, digits):
    """log G(N), and the blocking and mean number of the `wanted` single-server queues."""
    with mp.workdps(digits):
        queues = [
            (mp.mpf(a), int(b), int(c)) for a, b, c in zip(loads, limits, reserved, strict=True)
        ]
        rest, found = [mp.mpf(1)] + [mp.mpf(0)] * (buffer - int(sum(reserved))), {}
        for queue in sorted(set(range(len(loads))) - set(wanted)):
            # Only an overloaded queue magnifies the rounding errors.
            with mp.workdps(digits if loads[queue] >= 1 else 160):
                rest = _with_queue(rest, *queues[queue])
        for queue in wanted:
            others, (load, limit, kept) = rest, queues[queue]
            for other in set(wanted) - {queue}:
                others = _with_queue(others, *queues[other])
            within, total, blocked, number = list(itertools.accumulate(others)), 0, 0, 0
            for n in range(min(limit, kept + len(others) - 1) + 1):
                left, weight = len(others) - 1 - max(n - kept, 0), load**n
                total, number = total + weight * within[left], number + n * weight * within[left]
                blocked += weight * (within[left] if n == limit else others[left] * (n >= kept))
            found[queue] = float(blocked / total), float(number / total)
        return float(mp.log(total)), found


def random_node(random, buffer, dynamic=False):
    """A node of two or three queues, with some of the fields of a policy."""
    queues = int(random.integers(2, 4))
    reserved = random.integers(0, buffer // queues + 1, queues) * (random.random() < 0.6)
    fields = {"queue_limits": np.maximum(random.integers(1, buffer + 1, queues), reserved)}
    if dynamic:
        fields = fields if random.random() < 0.3 else {}
        fields["alpha"] = random.choice([0.25, 0.5, 1, 2, 4], queues)
    return fq.Node(
        buffer=buffer,
        service_rates=np.exp(random.uniform(-1, 1, queues)),
        split=random.dirichlet(np.full(queues, 2.0)),
        servers=random.choice([1, 1, 2, 4], queues),
        reserved=reserved,
        **fields,
    )


def random_network(seed, dynamic=False):
    """A small network with policies, loops, and any kind of orbit, at up to 90% of its limit."""
    random = np.random.default_rng(seed)
    size = int(random.choice([1, 2, 2]))
    nodes = [random_node(random, int(random.integers(2, 12 if size == 1 else 6)), dynamic)]
    nodes += [
        fq.Node(buffer=int(random.integers(1, 5)), service_rates=[random.uniform(0.5, 4)])
    ] * (size - 1)
    routing = random.random((size, size)) * (random.random((size, size)) < 0.6) * 0.9 / size
    policy = [None, "classical", "classical", "constant"][random.integers(4)]
    orbit = policy and {"rate": 10 ** random.uniform(-1.5, 1), "policy": policy}
    entry = random.dirichlet(np.ones(size))
    model = fq.Network(nodes=nodes, arrival_rate=1, routing=routing, entry=entry, orbit=orbit)
    limit = fq.stability(model, "exact").max_arrival_rate if orbit else 4
    return model.with_values({"arrival_rate": limit * random.uniform(0.03, 0.9)})
