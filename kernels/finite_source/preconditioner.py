"""A preconditioner for one server: the runs of retrials during whose services nobody asks.

Such a retrial takes one source out of the orbit and changes nothing else, so one pass down the
idle states follows any number of them. A sweep of the chain follows just one, at several times the
cost.
"""

from fastqn.kernels.arrays import Floats, Ints, Sources
from fastqn.kernels.jit import kernel
from fastqn.kernels.records import at


@kernel
def descend(
    sources: Sources, stay: Floats, requests: Floats, orbit: Ints, shift: float, flow: Floats
) -> None:
    """Add to the flow into each idle state all that comes down to it by such retrials.

    `requests` is each state's rate of requests, `shift` a rate of loss, and `orbit` comes in as the
    groups' sizes.
    """
    for state in range(flow.size - 1, 0, -1):
        # As an odometer turns: pass on the largest whole part just finished to the one below it.
        group, span = orbit.size - 1, 1
        while orbit[group] == 0:
            orbit[group] = sources.size[group]
            span *= orbit[group] + 1
            group -= 1
        service = sources.service_rate[group]
        leaving = service + shift
        rate = sources.retrial_rate[group] * orbit[group] * service
        for offset in range(span):
            here = at(state + offset)
            flow[at(state - span + offset)] += (
                rate * flow[here] * stay[here] / (leaving + requests[here])
            )
        orbit[group] -= 1
