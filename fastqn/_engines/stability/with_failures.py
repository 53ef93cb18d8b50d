"""The stability of a network whose customers give up or time out, or that has a sharing policy."""

import math

from fastqn._engines import catalog
from fastqn._engines.exact.sizes import has_quick_chain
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
    retries = catalog.GOODPUT_CURVE.takes(model) and Feature.LOSSES not in present
    return retries and (Feature.TIMEOUT in present or crossing)


def method_for(model: Model, approximate: bool = False) -> str:
    """The method that `stability` chooses.

    It gives the true limit, unless `approximate` allows the decomposition for a sharing policy.
    """
    decomposes = catalog.LIMIT_SWEEP.takes(model)
    if decomposes and decomposed_limit_is_exact(as_network(model)._flat):
        return "decomposition"
    if (catalog.GIVING_UP.takes(model) or has_quick_chain(model)) and not wastes_work(model):
        return "exact"
    return "decomposition" if decomposes and approximate else "simulation"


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
    bursts = model._features.keys() >= {Feature.SHARED_BUFFER, Feature.ROUTING}
    if not (bursts and catalog.GOODPUT_CURVE.takes(model)):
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


def goodput_stability(model: Network, seed: int, most: float) -> Stability:
    """The result of `stability` from the simulated goodput at each rate of attempts."""
    from fastqn._engines.stability.goodput_curve import regimes

    found, rate = regimes(model, seed, int(most // _POINTS)), model._total_rate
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
