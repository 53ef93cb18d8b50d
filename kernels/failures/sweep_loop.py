"""The decomposition of a `FlatNetwork` at each point of a sweep, or at a single one."""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import LOST, STALE_LIMIT, FlatNetwork, Floats
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.decomposition.sweep_loop import Points, record_point
from fastqn.kernels.failures.fixed_point import (
    BALANCED,
    EVALUATIONS,
    FLOW_ERROR,
    RUNS_AWAY,
    AttemptFlows,
    solve_flows_of,
)
from fastqn.kernels.failures.load_limit import (
    AttemptLimits,
    differs_when_full,
    find_limits,
    has_second_regime,
    may_have_several_states,
    sends_bursts,
)
from fastqn.kernels.failures.measures import Details, measure_attempts
from fastqn.kernels.failures.trust import SEVERAL_STATES, TRUSTED, diagnose_attempts
from fastqn.kernels.jit import kernel
from fastqn.kernels.multiclass.load_curve import total_rate
from fastqn.kernels.status import CONGESTED, INVALID, METASTABLE, OK, OVERLOADED, UNCONVERGED
from fastqn.kernels.writes import Writes, apply_point


class SolverOptions(NamedTuple):
    """`bounded` says that the orbit has no load limit.

    Uniqueness is checked where it is not proven, and everywhere with `check_uniqueness`. `saved` is
    scratch for the arrival rates. `progress` receives the last point's evaluations and error.
    """

    tolerance: float
    bounded: bool
    wants_limit: bool
    check_uniqueness: bool
    saved: Floats
    progress: Floats


@kernel
def solve_attempt_points(
    network: FlatNetwork,
    flows: AttemptFlows,
    details: Details,
    out: Measures,
    writes: Writes,
    points: Points,
    options: SolverOptions,
) -> None:
    """The status INVALID says that a measure is infinite. The network's arrays are overwritten."""
    limits, known = AttemptLimits(math.inf, math.inf, math.inf), False
    needs_limit = not options.bounded and (options.wants_limit or sends_bursts(network))
    for point in range(points.status.size):
        known &= not apply_point(writes, point) & STALE_LIMIT
        ended, code = solve_flows_of(network, flows, options.tolerance), TRUSTED
        options.progress[0], options.progress[1] = flows.state[EVALUATIONS], flows.state[FLOW_ERROR]
        status = OVERLOADED if ended == RUNS_AWAY else INVALID if ended == BALANCED else UNCONVERGED
        if ended == BALANCED and measure_attempts(network, flows, details, out):
            code, stormy = diagnose_attempts(network, flows, details, out), False
            if options.check_uniqueness or may_have_several_states(network):
                if network.retries.policy != LOST:
                    stormy = has_second_regime(network, flows)
                elif network.routing.target.size and differs_when_full(network, flows, out.load):
                    code = SEVERAL_STATES
            status = METASTABLE if stormy else OK if code == TRUSTED else CONGESTED
        if not known and (needs_limit or status == OVERLOADED):
            limits, known = find_limits(network, flows, options.saved), True
        if math.isnan(limits.peak) and known:
            status = UNCONVERGED
        safe = limits.safe if known and sends_bursts(network) else math.inf
        peak = limits.peak if known else math.inf
        record_point(points, point, status, (total_rate(network), peak, safe, code), out)
