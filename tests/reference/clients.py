"""A slow, obvious simulator of customers who give up, back off, abandon and time out."""

import heapq
import itertools
import math
import random
from collections import Counter
from types import SimpleNamespace

import numpy as np

from fastqn._models.network import as_network
from tests.reference.networks import written_out
from tests.reference.sharing import admits


class Clients:
    """One replication of a network. Events that are out of date are skipped."""

    def __init__(self, model, seed):
        self.model, self.net, self.random = model, written_out(model), random.Random(seed)
        self.nodes = [node for node in model.nodes for _ in range(node.count)]
        self.serving = [[[] for _ in node.rates] for node in self.net.nodes]
        self.waiting = [[[] for _ in node.rates] for node in self.net.nodes]
        self.events, self.order, self.now = [], itertools.count(), 0.0
        self.orbit, self.totals = [], Counter()
        budget = model.orbit and model.orbit.budget
        self.tokens = budget["tokens"] if budget else math.inf
        for traffic in model.classes or [model]:
            self.arrive(self.written_class(traffic))

    def written_class(self, traffic):
        """The fields of a class, or of a network's only traffic, with their defaults filled in."""
        model, size = self.model, len(self.nodes)
        if traffic is model:
            entry, again, routing = self.net.entry, self.net.retrial_entry, self.net.routing
        else:
            entry = traffic.entry
            routing = np.zeros((size, size)) if traffic.routing is None else traffic.routing
            choices = traffic.retrial_entry, model.orbit and model.orbit.entry, entry
            again = next(each for each in choices if each is not None)
        return SimpleNamespace(
            rate=traffic.arrival_rate,
            interarrival=traffic.interarrival,
            entry=entry,
            retrial_entry=again,
            routing=routing,
            split=getattr(traffic, "split", None) or [node.split for node in self.net.nodes],
            timeout=traffic.timeout or model.timeout,
        )

    def draw(self, law, mean):
        if law is None or law.dist == "erlang":
            phases = 1 if law is None else int(law.shape)
            return self.random.gammavariate(phases, mean / phases)
        if law.dist == "hyperexponential":
            # Two phases with balanced means.
            first = (1 + math.sqrt((law.cv**2 - 1) / (law.cv**2 + 1))) / 2
            chance = first if self.random.random() < first else 1 - first
            return self.random.expovariate(2 * chance / mean)
        return {"uniform": self.random.uniform(0, 2 * mean), "deterministic": mean}[law.dist]

    def after(self, delay, action, *arguments):
        heapq.heappush(self.events, (self.now + delay, next(self.order), action, arguments))

    def choose(self, weights):
        return self.random.choices(range(len(weights)), weights)[0]

    def arrive(self, kind):
        self.after(self.draw(kind.interarrival, 1 / kind.rate), self.arrive, kind)
        self.totals["arrivals"] += 1
        self.attempt(
            SimpleNamespace(kind=kind, born=self.now, retrials=0, started=False), kind.entry
        )

    def attempt(self, customer, entry):
        attempt = SimpleNamespace(customer=customer, over=False, work=0.0, visit=None)
        if timeout := customer.kind.timeout:
            self.after(timeout, self.time_out, attempt)
        self.offer(attempt, self.choose(entry))

    def offer(self, attempt, node):
        self.totals["offered", node] += 1
        queue = self.choose(attempt.customer.kind.split[node])
        lines = zip(self.serving[node], self.waiting[node], strict=True)
        if not admits(self.nodes[node], [len(busy) + len(line) for busy, line in lines], queue):
            self.totals["blocked", node] += 1
            return self.fail(attempt)
        attempt.visit = visit = SimpleNamespace(node=node, queue=queue, at=self.now, began=None)
        self.waiting[node][queue].append(attempt)
        if rate := self.nodes[node].abandonment_rate:
            self.after(self.draw(self.nodes[node].patience, 1 / rate), self.abandon, attempt, visit)
        return self.serve(node, queue)

    def serve(self, node, queue):
        own = self.net.nodes[node]
        if self.waiting[node][queue] and len(self.serving[node][queue]) < own.servers[queue]:
            self.serving[node][queue].append(attempt := self.waiting[node][queue].pop(0))
            attempt.visit.began, wait = self.now, self.now - attempt.visit.at
            self.totals["started", node] += 1
            self.totals["waited", node] += wait
            self.totals["in time", node] += wait <= (self.nodes[node].target_wait or 0)
            if not (attempt.over or attempt.customer.started):
                attempt.customer.started = True
                self.totals["first starts"] += 1
                self.totals["first waits"] += self.now - attempt.customer.born
            time = self.draw(self.nodes[node].service, 1 / own.rates[queue])
            self.after(time, self.finish, attempt, attempt.visit)

    def leave(self, attempt):
        visit, attempt.visit = attempt.visit, None
        line = (self.waiting if visit.began is None else self.serving)[visit.node][visit.queue]
        line[:] = [other for other in line if other is not attempt]
        work = 0.0 if visit.began is None else self.now - visit.began
        attempt.work += work
        self.totals["work"] += work
        self.totals["in nodes"] += self.now - visit.at
        self.serve(visit.node, visit.queue)

    def abandon(self, attempt, visit):
        if attempt.visit is visit and visit.began is None:
            self.totals["abandoned", visit.node] += 1
            self.leave(attempt)
            self.fail(attempt)

    def finish(self, attempt, visit):
        if attempt.visit is not visit:
            return
        self.leave(attempt)
        self.totals["services"] += 1
        row = attempt.customer.kind.routing[visit.node]
        if (node := self.choose([*row, max(1 - row.sum(), 0)])) < row.size:
            self.offer(attempt, node)
        elif not attempt.over:
            attempt.over = True
            self.totals["useful work"] += attempt.work
            self.totals["delivered"] += 1
            self.totals["delivered time"] += self.now - attempt.customer.born
            if budget := self.model.orbit and self.model.orbit.budget:
                self.tokens = min(self.tokens + budget["refill"], budget["tokens"])

    def time_out(self, attempt):
        if not attempt.over:
            self.totals["timeouts"] += 1
            if self.model.cancel:
                self.leave(attempt)
            self.fail(attempt)

    def fail(self, attempt):
        if attempt.over:
            return
        attempt.over, customer, orbit = True, attempt.customer, self.model.orbit
        chances = np.ravel(orbit.persistence if orbit else 0)
        willing = self.random.random() < chances[min(customer.retrials, chances.size - 1)]
        if not willing or customer.retrials == orbit.max_retrials or self.tokens < 1:
            self.totals["lost"] += 1
            self.totals["lost time"] += self.now - customer.born
            return
        self.tokens -= 1
        customer.retrials, customer.joined = customer.retrials + 1, self.now
        self.orbit.append(customer)
        if orbit.policy == "classical" or len(self.orbit) == 1:
            self.delay(customer)

    def delay(self, customer):
        orbit = self.model.orbit
        mean = min(
            orbit.max_delay or math.inf, orbit.backoff ** (customer.retrials - 1) / orbit.rate
        )
        self.after(self.draw(orbit.retrial, mean), self.retry, customer)

    def retry(self, customer):
        self.orbit[:] = [other for other in self.orbit if other is not customer]
        self.totals["retrials"] += 1
        self.totals["in orbit"] += self.now - customer.joined
        if self.model.orbit.policy == "constant" and self.orbit:
            self.delay(self.orbit[0])
        self.attempt(customer, customer.kind.retrial_entry)

    def run(self, customers):
        """The measures by dotted path, over the next so many arrivals."""
        began, self.totals = self.now, Counter()
        while self.totals["arrivals"] < customers:
            self.now, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)
        total, span = self.totals, self.now - began
        left, nodes = total["delivered"] + total["lost"], range(len(self.nodes))
        offered, blocked, started, waited, in_time, abandoned = (
            np.array([total[name, node] for node in nodes])
            for name in ("offered", "blocked", "started", "waited", "in time", "abandoned")
        )
        found = {
            "sojourn_time": (total["delivered time"] + total["lost time"]) / left,
            "delivered_time": total["delivered time"] / total["delivered"],
            "waiting_time": total["first waits"] / total["first starts"],
            "loss_probability": total["lost"] / left,
            "mean_number": (total["in nodes"] + total["in orbit"]) / span,
            "orbit_size": total["in orbit"] / span,
            "retrials_per_customer": total["retrials"] / customers,
            "services_per_customer": total["services"] / customers,
            "nodes.blocking": blocked / offered,
            "nodes.waiting_time": waited / started,
            "nodes.abandonment": abandoned / (offered - blocked),
        }
        if all(node.target_wait is not None for node in self.nodes):
            found["nodes.service_level"] = in_time / (offered - blocked)
        if self.model.timeout:
            found["timeouts_per_customer"] = total["timeouts"] / customers
            found["wasted_work"] = 1 - total["useful work"] / total["work"]
        return found


def simulated(model, batches=10, customers=2500):
    """For each measure, the mean over some batches and its standard error."""
    clients = Clients(as_network(model), 1)
    runs = [clients.run(customers) for _ in range(batches + 1)][1:]
    columns = {path: np.array([run[path] for run in runs]) for path in runs[0]}
    return {
        path: (values.mean(axis=0), values.std(axis=0, ddof=1) / math.sqrt(batches))
        for path, values in columns.items()
    }
