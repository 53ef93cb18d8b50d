"""A finite-source model's measures, from the totals of its replications."""

from typing import Any

import numpy as np

from fastqn._engines.simulation.intervals import estimated_system, ratio
from fastqn._engines.simulation.measures import FEW_BLOCKED
from fastqn._engines.simulation.sources import SourceTally
from fastqn._models.finite_source import FiniteSource
from fastqn._results.sources import SimulatedSources
from fastqn._results.warnings import ResultWarning, WarningKind
from fastqn.kernels.outcomes import Outcomes, steady_outcomes


def source_measures(model: FiniteSource, tally: SourceTally) -> dict[str, Any]:
    """The fields of a result: the system's measures, those by source, and the warnings."""
    sources = model._flat
    can_block = float(sources.servers < sources.size.sum())
    service, stay = 1 / sources.service_rate, can_block / sources.retrial_rate
    time, each_time = tally.time, tally.time * sources.size[:, None]
    requests, waiting = tally.arrivals.sum(axis=0), tally.orbit_area.sum(axis=0)
    # Mean service times stand in for those drawn, which would only add noise.
    spent = tally.orbit_area + tally.arrivals * service[:, None]
    present = tally.orbit_area + tally.busy_area
    found = Outcomes(
        duration=time,
        arrived=requests,
        departed=requests,
        delivered=requests,
        lost=0.0 * requests,
        retried=sources.retrial_rate @ tally.orbit_area,
        served=requests,
        time_spent=spent.sum(axis=0),
        delivered_time_spent=spent.sum(axis=0),
        system_area=present.sum(axis=0),
        orbit_area=waiting,
    )
    # Every request is served once and none is lost, so those two measures have no uncertainty.
    one_event = steady_outcomes(
        arrival_rate=1.0,
        throughput=1.0,
        lost=0.0,
        retried=can_block,
        served=0.0,
        in_nodes=0.0,
        in_orbit=stay.mean(),
        to_be_delivered=stay.mean(),
    )
    wait = np.nan_to_num(ratio(tally.waited, tally.admitted).mean)[:, None]
    deviations = tally.squares - 2 * wait * tally.waited + wait**2 * tally.admitted
    every_request = requests * sources.size[:, None]
    rare = np.flatnonzero(tally.blocked.sum(axis=1) < FEW_BLOCKED * can_block)
    warning = ResultWarning(
        WarningKind.FEW_EVENTS,
        f"fewer than {FEW_BLOCKED} requests were blocked at {rare.size:,} of {service.size:,} "
        "entries, so their intervals are rough",
        ["sources"],
        "simulate more customers",
    )
    return {
        "warnings": (warning,) if rare.size else (),
        **estimated_system(found, one_event, with_losses=False),
        "waiting_time": ratio(waiting, requests, stay.mean()),
        "utilization": ratio(tally.busy_area.sum(axis=0), time * model.servers, most=1.0),
        "blocking": ratio(tally.blocked.sum(axis=0), requests, can_block, most=1.0),
        "sources": SimulatedSources(
            entry=np.arange(service.size),
            count=sources.size.copy(),
            utilization=ratio(tally.busy_area, each_time, service, most=1.0),
            throughput=ratio(tally.arrivals, each_time, 1.0),
            response_time=ratio(spent, tally.arrivals, stay),
            waiting_time=ratio(tally.orbit_area, tally.arrivals, stay),
            blocking=ratio(tally.blocked, tally.arrivals, can_block, most=1.0),
            blocking_share=ratio(tally.blocked, every_request, can_block, most=1.0),
            mean_number=ratio(present, each_time, service + stay, most=1.0),
            orbit_size=ratio(tally.orbit_area, each_time, stay, most=1.0),
            waiting_time_variance=ratio(deviations, tally.admitted, 2 * stay**2),
        ),
    }
