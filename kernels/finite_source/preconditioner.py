"""A preconditioner for the chain of `unlike_sources.py` when there is one server.

Suppose that a retrial succeeds and no new request arrives during its service. The net effect is
that one source has left the orbit. Such transitions form a triangular system on the states with an
idle server, so one pass over those states accounts for any number of them in succession. A sweep of
the full chain accounts for only one, at several times the cost.
"""

from fastqn.kernels.arrays import Floats, Ints, Sources
from fastqn.kernels.jit import kernel
from fastqn.kernels.records import at


@kernel
def precondition(
    sources: Sources, stay: Floats, requests: Floats, orbit: Ints, shift: float, flow: Floats
) -> None:
    """Add to the `flow` into each idle state all that reaches it from larger orbits in this way.

    `stay` is each state's mean holding time, `requests` its total rate of new requests, and `shift`
    a rate of absorption. `orbit` must come in as the groups' sizes, and is overwritten.
    """
    for state in range(flow.size - 1, 0, -1):
        # `orbit` counts down through the states in row-major order. When its last axes reach 0, the
        # `span` states from here on are final. Their flow goes to the preceding `span` states,
        # which have one fewer source of `group` in orbit.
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
