"""The decomposition of a network with `Failures` at each point of a sweep, or at a single one."""

import math

from fastqn.kernels.arrays import FailingNetwork
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.decomposition.sweep_loop import Points, record_point
from fastqn.kernels.failures.fixed_point import (
    BALANCED,
    RETRIALS_MADE,
    RUNS_AWAY,
    AttemptFlows,
    excess_demand,
    flood_rate,
    solve_flows_of,
)
from fastqn.kernels.failures.measures import Details, measure_attempts
from fastqn.kernels.failures.trust import TRUSTED, diagnose_attempts
from fastqn.kernels.jit import kernel, step, variable
from fastqn.kernels.status import CONGESTED, INVALID, METASTABLE, OK, OVERLOADED, UNCONVERGED
from fastqn.kernels.writes import Writes, apply_point


@step
def _has_second_regime(network: FailingNetwork, flows: AttemptFlows) -> bool:
    """Whether a higher rate of retrials sustains itself, as when one class crowds out another."""
    arrivals = 0.0
    for rate in network.traffic.arrival_rate:
        arrivals += rate
    log_rate = math.log(max(1.5 * flows.state[RETRIALS_MADE], 0.1 * arrivals))
    top, stride = math.log(flood_rate(network)), 0.3
    while excess_demand(network, flows, min(log_rate, top), variable(1e-6)) <= 1e-4:
        if log_rate >= top:
            return False
        log_rate, stride = log_rate + stride, 1.15 * stride
    return True


@kernel
def solve_attempt_points(
    network: FailingNetwork,
    flows: AttemptFlows,
    details: Details,
    out: Measures,
    writes: Writes,
    points: Points,
    tolerance: float,
) -> None:
    """The status INVALID says that a measure is infinite. The network's arrays are overwritten."""
    for point in range(points.status.size):
        apply_point(writes, point)
        ended, code = solve_flows_of(network, flows, tolerance), TRUSTED
        status = OVERLOADED if ended == RUNS_AWAY else INVALID if ended == BALANCED else UNCONVERGED
        if ended == BALANCED and measure_attempts(network, flows, details, out):
            code = diagnose_attempts(network, flows, details, out)
            status = OK if code == TRUSTED else CONGESTED
            crossing = flows.rates.shape[0] > 1 and network.routing.target.size > 0
            if crossing and flows.state[RETRIALS_MADE] > 0.0 and _has_second_regime(network, flows):
                status = METASTABLE
        record_point(points, point, status, (math.nan, math.nan, math.nan, code), out)
