"""The stability of a network whose customers give up or time out, or that has a sharing policy."""

import math
from collections.abc import Callable

from fastqn._engines import catalog
from fastqn._engines.exact.sizes import has_quick_chain
from fastqn._engines.margins import APPROXIMATE_LIMIT, LEAST_MARGIN, load_limit
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.features import Feature
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.stability import Stability
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import LOST

# The simulated curve has about this many points' worth of events, and is checked after a
# simulation with _QUICK_EVENTS at each.
_POINTS, _QUICK_EVENTS = 50, 40_000
# A simulated limit cannot tell a load this near to it from the limit itself.
_UNDECIDED = 0.02


def wastes_work(model: Model) -> bool:
    """Whether retrials can lower the goodput: by timeouts, or by one class crowding out another."""
    present = model._features.keys()
    crossing = present >= {Feature.SEVERAL_CLASSES, Feature.ROUTING}
    return (
        (model._gives_up or model._has_policy)
        and Feature.LOSSES not in present
        and (Feature.TIMEOUT in present or crossing)
    )


def method_for(model: Model, approximate: bool = False) -> str:
    """The method that `stability` chooses.

    It gives the true limit, unless `approximate` allows the decomposition for a sharing policy.
    """
    decomposes = catalog.POLICY_LIMIT_SWEEP.takes(model)
    if decomposes and decomposed_limit_is_exact(as_network(model)._flat):
        return "decomposition"
    if (catalog.GIVING_UP.takes(model) or has_quick_chain(model)) and not wastes_work(model):
        return "exact"
    return "decomposition" if decomposes and approximate else "simulation"


def analytic_margin(model: Model, method: str) -> tuple[str, Callable[[float], float]]:
    """The name of the method's criterion, and its margin as a function of the arrival rate."""
    engine, network = catalog.select(model, "stability", method), as_network(model)
    if orbit_is_bounded(network._flat.retries):
        return catalog.GIVING_UP.name, lambda rate: 1.0
    if engine is catalog.FAILURE_LIMIT:
        from fastqn._engines.failures.load_limit import PolicyLimits, decomposed_margin

        if not model._gives_up:
            limit = PolicyLimits(network).limits().peak
            return engine.name, lambda rate: math.log(limit / rate)
        return engine.name, decomposed_margin(network)
    from fastqn._engines.exact.small_network import SmallNetwork

    return engine.name, SmallNetwork(model, solving=False).margin


def _storm(rate: float, recovery: float, tipping: float) -> Warnings:
    """The warning for a load at which a storm would not drain, or the goodput is past its peak."""
    if rate < recovery:
        return ()
    if tipping <= recovery:
        finding = f"wasted work lowers the goodput at any load above about {recovery:.3g}"
        return (ResultWarning(WarningKind.HIGH_LOSS, finding, ["throughput"]),)
    start = (
        "holds only until a retry storm starts" if rate < tipping else "falls into a retry storm"
    )
    finding = (
        f"metastable: an empty network {start}, in which the goodput stays down; it "
        f"drains only below an arrival rate of about {recovery:.3g}, not at {rate:.6g}"
    )
    return (ResultWarning(WarningKind.METASTABLE, finding, EVERY_MEASURE),)


def _may_jam(model: Model) -> bool:
    """Whether bursts from a full shared buffer may keep a storm going, and no chain can tell."""
    if not (
        (model._gives_up or model._has_policy)
        and model._features.keys() >= {Feature.SHARED_BUFFER, Feature.ROUTING}
    ):
        return False
    network = as_network(model)._flat
    return not (
        orbit_is_bounded(network.retries)
        or decomposed_limit_is_exact(network)
        or has_quick_chain(model)
    )


def second_regime_warnings(given: Model) -> Warnings:
    """A warning for a steady state found from an empty start, if a worse one exists too."""
    if not (wastes_work(given) or _may_jam(given)):
        return ()
    from fastqn._engines.stability.goodput_curve import regimes

    # The seed is fixed, so that a sweep over the load simulates the curve once.
    found = regimes(model := as_network(given), 0, _QUICK_EVENTS)
    tipping = found.tipping_rate if wastes_work(given) else math.inf
    warnings = _storm(model._total_rate, found.recovery_rate, tipping)
    return tuple(each for each in warnings if each.kind is WarningKind.METASTABLE)


def simulated_margins(model: Network, seed: int, most: float) -> tuple[float, float]:
    """The excess of the limit, and of the recovery rate, over the arrival rate."""
    from fastqn._engines.stability.goodput_curve import regimes

    found, rate = regimes(model, seed, int(most // _POINTS)), model._total_rate
    return found.limit - rate, found.recovery_rate - rate


def stability_with_failures(given: Model, method: str, seed: int, most: float) -> Stability:
    model = as_network(given)
    rate, bounded = model._total_rate, orbit_is_bounded(model._flat.retries)
    if method == "decomposition" and catalog.POLICY_LIMIT_SWEEP.takes(given):
        from fastqn._engines.decomposition.load_limit import decomposed_stability
        from fastqn._engines.failures.load_limit import PolicyLimits

        return decomposed_stability(model, PolicyLimits(model))
    if method != "simulation":
        name, margin = analytic_margin(given, method)
        limit = math.inf if bounded else load_limit(margin, rate)
        exact, doubts = bounded or method == "exact", []
        if not exact:
            doubts.append(
                ResultWarning(
                    WarningKind.APPROXIMATION, APPROXIMATE_LIMIT.replace("that", "the", 1)
                )
            )
        if unknown := wastes_work(given):
            finding = "whether a retry storm would drain is not known by this method"
            doubts.append(ResultWarning(WarningKind.UNDECIDED, finding, advice='use "simulation"'))
        return Stability(
            method=method,
            warnings=tuple(doubts),
            stable=margin(rate) > LEAST_MARGIN,
            basis="exact" if exact else "approximate",
            criterion=name,
            arrival_rate=rate,
            max_arrival_rate=limit,
            recovery_rate=None if unknown else limit,
        )
    from fastqn._engines.stability.goodput_curve import regimes

    found = regimes(model, seed, int(most // _POINTS))
    stable, warnings = rate < found.limit, _storm(rate, found.recovery_rate, found.tipping_rate)
    if near := abs(found.limit / rate - 1) < _UNDECIDED:
        finding = f"this load is within {_UNDECIDED:.0%} of the simulated limit"
        warnings += (ResultWarning(WarningKind.UNDECIDED, finding, ["stable"]),)
    return Stability(
        method="simulation",
        warnings=warnings if stable or near else (),
        stable=None if near else stable,
        basis="exact" if model._flat.retries.policy == LOST else "approximate",
        criterion=catalog.GOODPUT_CURVE.name,
        arrival_rate=rate,
        max_arrival_rate=found.limit,
        recovery_rate=found.recovery_rate,
        tipping_rate=found.tipping_rate if found.tipping_rate > found.recovery_rate else None,
        events=found.events,
        seed=seed,
    )
