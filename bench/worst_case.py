"""A search for the worst error that an approximation makes without a warning.

Differential evolution varies every field that the method takes. The worst silent answers lie at the
edge of trust, so a model that warns is first moved to that edge, by slowing its retrials or
lowering its load. Only then is its true value computed.
"""

from contextlib import suppress
from itertools import islice
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.optimize import differential_evolution

import fastqn as fq
from fastqn._dispatch.auto import Routes
from fastqn._engines import catalog
from fastqn._engines.exact.solution import solve_within
from fastqn._engines.refined.solution import is_solved_exactly
from fastqn._engines.stability.goodput_curve import busiest_load
from fastqn._models.usage import log_states
from fastqn.kernels.outcomes import BOUNDS, UNIMPORTANT

GENES = 72
# The work, as `exact.orbits` counts it, for one chain; and the customers where there is no chain.
WORK, CUSTOMERS = 1e8, 150_000


class Family(NamedTuple):
    """`rules` are retry limits, lists of persistence and backoff, which most chains cannot hold."""

    method: str = "decomposition"
    nodes: int = 1
    orbit: bool = True
    failures: bool = False
    policies: bool = False
    rules: bool = False
    classes: int = 1
    places: int | None = None


FAMILIES = {
    "one node": Family(),
    "networks": Family(nodes=3),
    "networks with losses": Family(nodes=3, orbit=False),
    "one node, giving up": Family(failures=True),
    "networks, giving up": Family(nodes=2, failures=True),
    "policies": Family(nodes=2, policies=True),
    "policies and giving up": Family(nodes=2, failures=True, policies=True),
    "one node, retry rules": Family(failures=True, rules=True),
    "networks, retry rules": Family(nodes=2, failures=True, policies=True, rules=True),
    "classes": Family(nodes=2, classes=2),
    "classes, giving up": Family(nodes=2, failures=True, classes=2),
    "refined, two nodes": Family("refined", nodes=2, places=60),
    "refined, networks": Family("refined", nodes=3, places=30),
}


class Genome:
    """Turns numbers from 0 to 1 into values, in order. Each field always takes the same one."""

    def __init__(self, genes):
        self._genes = iter(genes)

    def share(self):
        """A share that is exactly 0, or exactly 1, at a fifth of its range each."""
        return float(np.clip((next(self._genes) - 0.2) / 0.6, 0, 1))

    def log(self, low, high):
        return float(low * (high / low) ** next(self._genes))

    def count(self, low, high):
        return min(int(self.log(low, high + 1)), high)

    def shares(self, size):
        weights = np.array([self.share() for _ in range(size)]) + 1e-9 * np.eye(size)[0]
        return weights / weights.sum()


def _node(genome, family):
    most = family.places or {1: 60, 2: 16, 3: 7}[family.nodes]
    queues = 2 if genome.share() > 0.5 or family.policies else 1
    buffer = genome.count(1, most if queues == 1 else most // 3 + 1)
    rates, share = [genome.log(0.1, 10) for _ in range(2)], genome.log(0.05, 0.95)
    node = {"buffer": buffer, "servers": genome.count(1, buffer), "service_rates": rates[:queues]}
    node["split"] = [share, 1 - share] if queues == 2 else None
    if family.failures:
        node["abandonment_rate"] = (genome.share() > 0.5) * genome.log(0.003, 30)
    if family.policies:
        node["queue_limits"] = [genome.count(1, buffer) for _ in range(2)]
        node["reserved"] = [min(int(genome.share() * buffer / 2), n) for n in node["queue_limits"]]
    return node


def _traffic(genome, size):
    routes = np.array([genome.shares(size + 1)[1:] for _ in range(size)])
    # The approximations are seldom silent with strong loops, so most of the range weakens them.
    routes = np.triu(routes, 1) + 0.98 * genome.share() ** 3 * np.tril(routes)
    return {"entry": genome.shares(size), "routing": routes}


def _orbit(genome, family):
    orbit = {"policy": "constant" if genome.share() > 0.85 else "classical"}
    entry = genome.shares(family.nodes)
    orbit["entry"] = entry if genome.share() > 0.7 else None
    if family.failures:
        orbit["persistence"] = 1 - (genome.share() < 1) * genome.log(1e-4, 1)
    if family.rules:
        orbit["persistence"] = [1 - genome.share(), 1 - genome.share(), orbit["persistence"]]
        limit, backoff, cap = genome.count(1, 100), genome.log(1, 4), genome.log(1, 300)
        orbit["max_retrials"] = limit if genome.share() > 0.5 else None
        if genome.share() > 0.6 and orbit["policy"] == "classical":
            orbit |= {"backoff": backoff, "max_delay": cap}
    return orbit


def model_of(genes, family):
    """The first gene is the one that leads towards trust as it falls."""
    genome = Genome(genes)
    speed = genome.log(1e-3, 1e3) if family.orbit else None
    load = genome.log(0.05, 4 if family.failures or not family.orbit else 1)
    nodes = [_node(genome, family) for _ in range(family.nodes)]
    classes = [
        {"arrival_rate": genome.log(0.05, 1), **_traffic(genome, family.nodes)}
        for _ in range(family.classes)
    ]
    model = fq.Network(nodes=nodes, **{"classes": classes} if classes[1:] else classes[0])
    values = {"arrival_rate": load * model._total_rate / busiest_load(model)}
    if family.orbit:
        orbit = _orbit(genome, family) | {"rate": speed}
        values["orbit"] = orbit | (
            {"max_delay": orbit["max_delay"] / speed} if "backoff" in orbit else {}
        )
    return model.with_values(values)


def silent_answer(genes, family):
    """The model and its answer, at the edge of trust if need be; or None if it always warns."""
    found, low, high = None, 0.0, genes[0]
    for gene in (high, 0.0, *[None] * 6):
        gene = (low + high) / 2 if gene is None else gene
        model = model_of([gene, *genes[1:]], family)
        if family.method == "refined" and is_solved_exactly(model):
            break
        try:
            answer = fq.solve(model, family.method)
        except fq.FastqnError:
            answer = None
        if answer is not None and not answer.warnings:
            found, low = (model, answer), gene
            if gene == genes[0]:
                break
        elif gene == 0.0:
            break
        else:
            high = gene
    return found


def true_ranges(model, effort=1):
    """The ends of each bounded measure's range, or None if they cannot be found.

    They come from the exact chain, or from simulation where that chain is too large.
    """
    with suppress(fq.InputError, fq.ConvergenceError):
        if catalog.EXACT_CHAIN.takes(model) and np.exp(log_states(model._flat)) < 500 * effort:
            exact = solve_within(model, 1e-4, effort**2 * WORK)
            return {name: (exact[name], exact[name]) for name in BOUNDS}
    with suppress(fq.ConvergenceError):
        if Routes(model).expected_work > 10 * WORK:
            return None
        customers = effort * CUSTOMERS * (1 if model._gives_up or model._has_policy else 8)
        # A run with no end in sight would hold up the search, so its warm-up is kept short.
        with patch("fastqn._engines.simulation.run._WARMUP_STEPS", 2**15):
            found = fq.simulate(model, customers=customers, seed=effort, progress=False)
        doubted = {name for warning in found.warnings for name in warning.measures}
        if "nodes.blocking" in doubted or not found.nodes.blocking.mean.any():
            doubted |= {"loss_probability", "retrials_per_customer"}
        # A search favours lucky runs, so the intervals are doubled.
        return {
            name: (2 * found[name].low - found[name].mean, 2 * found[name].high - found[name].mean)
            for name in BOUNDS.keys() - doubted
        }
    return None


def excess(answer, ranges):
    """The largest error as a multiple of its bound, and the measure that has it."""
    errors = {"none": 0.0}
    for name, (low, high) in (ranges or {}).items():
        if max(answer[name], low) > UNIMPORTANT:
            true = max(np.clip(answer[name], low, high), 1e-300)
            errors[name] = abs(answer[name] / true - 1) / BOUNDS[name]
    return max((error, name) for name, error in errors.items())


class Worst(NamedTuple):
    """`excess` is 1 at a bound. `judged` counts the silent answers that had a true value."""

    excess: float
    measure: str
    model: fq.Network | None
    judged: int


def search(family, seed, generations=12, population=40):
    worst = Worst(0.0, "none", None, 0)

    def cost(genes):
        nonlocal worst
        if (found := silent_answer(genes, family)) is None:
            return 0.0
        try:
            ranges = true_ranges(found[0])
        except fq.OverloadError:
            return 0.0
        error, measure = excess(found[1], ranges)
        judged = worst.judged + bool(ranges)
        better = error > worst.excess
        worst = Worst(error, measure, found[0], judged) if better else worst._replace(judged=judged)
        return -min(error, 1e3)

    drawn = np.random.default_rng(seed).random((100 * population, GENES))
    start = list(islice((genes for genes in drawn if silent_answer(genes, family)), population))
    options = {"maxiter": generations, "tol": 0, "polish": False, "recombination": 0.25}
    differential_evolution(cost, [(0, 1)] * GENES, init=start, seed=seed, **options)
    # A longer run, or a larger chain, confirms the winner.
    confirmed = excess(fq.solve(worst.model, family.method), true_ranges(worst.model, effort=10))
    return Worst(*confirmed, *worst[2:]) if confirmed[0] else worst
