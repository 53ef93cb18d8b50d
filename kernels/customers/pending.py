"""The random time behind each pending event, for the drivers that rescale or redraw it."""

from fastqn.kernels.arrays import Floats
from fastqn.kernels.customers.orbit import backoff_factor, number_retrying, retrial_source
from fastqn.kernels.customers.state import (
    ARRIVALS,
    AWAITING_RETRIAL,
    BEING_SERVED,
    IN_LINE,
    POOLED_ORBIT,
    Replication,
)
from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, at


@step
def pending_time(run: Replication, owner: Record, means: Floats) -> tuple[int, float]:
    """The law and the mean of the time to a record's event, if the sources have these `means`.

    The mean is 0 for an event that is not random.
    """
    state, source, factor = owner["state"], retrial_source(run), 1.0
    if state == BEING_SERVED:
        source = owner["queue"]
    elif state == IN_LINE:
        source += 1 + run.queues[at(owner["queue"])]["node"]
    elif state == ARRIVALS:
        source = run.queues.size + owner["kind"]
    elif state == POOLED_ORBIT:
        factor = 1.0 / number_retrying(run)
    elif state == AWAITING_RETRIAL:
        factor = backoff_factor(run.retries, owner["retrials"], means[at(source)])
    else:
        factor = 0.0
    return run.draws.law[at(source)], factor * means[at(source)]
