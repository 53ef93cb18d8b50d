"""The stability of a network whose customers give up or time out, or that has a sharing policy."""

import math
from typing import TYPE_CHECKING, Any

from fastqn._engines import catalog
from fastqn._engines.exact.sizes import has_quick_chain
from fastqn._models.failures import fills_an_orbit, orbit_is_bounded
from fastqn._models.features import Feature
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings

if TYPE_CHECKING:
    from fastqn._engines.stability.goodput_curve import Regimes

# The simulated curve has about this many points' worth of events, and is checked after a
# simulation with _QUICK_EVENTS at each.
_POINTS, _QUICK_EVENTS = 50, 40_000
# Below this share of the peak goodput, a limit is too low for runs under an endless orbit to find.
_COLLAPSED = 0.01


def wastes_work(model: Model) -> bool:
    """Whether more attempts can lower the goodput: by timeouts, or one class's crowding out."""
    present = model._features.keys()
    crossing = present >= {Feature.SEVERAL_CLASSES, Feature.ROUTING}
    if not catalog.GOODPUT_CURVE.takes(model):
        return False
    return Feature.TIMEOUT in present or (crossing and fills_an_orbit(as_network(model)._flat))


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


def simulated_regimes(model: Network, seed: int, most: float) -> "Regimes":
    from fastqn._engines.stability.goodput_curve import regimes

    return regimes(model, seed, int(most // _POINTS))


def failure_fields(model: Model, seed: int, most: float, *options: Any) -> dict[str, Any]:
    """The fields of a `Stability` by simulation. The `options` are those of `simulated_fields`.

    Runs under an endless orbit give the limit, and the goodput curve says where a storm drains.
    """
    from fastqn._engines.stability.simulated import simulated_fields

    network, found = as_network(model), dict[str, Any]()
    rate, bounded = network._total_rate, orbit_is_bounded(network._flat.retries)
    by_curve = bounded or wastes_work(model) or Feature.RETRY_BUDGET in model._features
    curve = simulated_regimes(network, seed, most) if by_curve else None
    if curve and not _COLLAPSED * curve.peak_goodput <= curve.limit < math.inf:
        found = {"stable": rate < curve.limit, "max_arrival_rate": curve.limit, "warnings": ()}
        found |= {"basis": "approximate", "criterion": catalog.GOODPUT_CURVE.name, "events": 0}
    found = found or simulated_fields(model, seed, most, *options)
    if curve is None or (curve.recovery_rate == curve.limit and curve.tipping_rate == curve.limit):
        return found | {"recovery_rate": found["max_arrival_rate"], "seed": seed}
    recovery, tipping = min(curve.recovery_rate, found["max_arrival_rate"]), curve.tipping_rate
    return found | {
        "warnings": found["warnings"] + _storm(rate, recovery, tipping) * (found["stable"] is True),
        "recovery_rate": recovery,
        "tipping_rate": tipping if tipping > recovery else None,
        "events": found["events"] + curve.events,
        "seed": seed,
    }
