"""The records of a replication whose attempts can abandon and time out, and their linked lists.

They extend those of `customer_pool.py`. A record is a customer with its present attempt, or else a
"wasted" attempt, which has timed out and still goes through the nodes.
"""

from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, Records, at, record
from fastqn.kernels.simulation.customer_pool import NOBODY, CustomerPool

# Values of a record's `state`.
BEING_SERVED, IN_LINE, IN_TRANSIT, AWAITING_RETRIAL = range(4)
LEFT_DELIVERED, LEFT_LOST = 1, 2
# Whether a queue admits an attempt, or else why not.
ADMITTED, NO_FREE_PLACE, AT_LIMIT, AT_THRESHOLD = range(4)

# `due` is the true time of the record's own event, which was drawn at `began`. `work` is the
# service that the attempt has had, less the present time while it is in service. `growth` is the
# factor that backoff has reached, and in the orbit `work` is that of the present delay.
# `next` and `previous` link a waiting line, and `later` and `earlier` the attempts of one class by
# their deadlines.
ATTEMPT = record(
    "born entered began due deadline work growth",
    narrow="kind next previous later earlier queue retrials state wasted",
)
# `left` counts departures of every kind. Each admitted attempt `started` service, `abandoned`, or
# was `cancelled` in the line. `waited` sums the waits of the first, and `in_time` counts those of
# them within the target. `servers` exceeds `wanted` while some that were taken away are still busy.
ATTEMPT_QUEUE = record(
    "changed area busy_area offered blocked left started abandoned cancelled waited in_time "
    "last_start",
    narrow="number servers wanted node head tail",
)
QUEUE_COUNTS = (
    "offered",
    "blocked",
    "left",
    "started",
    "abandoned",
    "cancelled",
    "waited",
    "in_time",
)
ATTEMPT_STREAM = record(
    "arrivals exits losses delivered_time lost_time retried timeouts services work wasted_work"
)
# `wasted_area` is the sum of the wasted attempts' leaving times minus that of their timeouts. The
# last customer to leave had the age `left_age`, and `left_as` says how it left.
# The last attempt to be blocked was at the queue `refuser`, for the reason `refusal`.
ATTEMPT_SYSTEM = record(
    "clock orbit_changed orbit_area wasted_area tokens left_age",
    narrow="orbit_size orbit_head free wasted left_as refuser refusal",
)
# The ends of a class's list of deadlines.
DEADLINES = record("", narrow="first last")


@step
def join_line(pool: CustomerPool, queue: Record, who: int) -> None:
    """Append a customer who is already counted in the queue's number."""
    customer = pool.customers[at(who)]
    customer["state"], customer["next"], customer["previous"] = IN_LINE, NOBODY, NOBODY
    if queue["number"] == queue["servers"] + 1:
        queue["head"] = who
    else:
        customer["previous"] = queue["tail"]
        pool.customers[at(queue["tail"])]["next"] = who
    queue["tail"] = who


@step
def leave_line(pool: CustomerPool, queue: Record, who: int) -> None:
    before, after = pool.customers[at(who)]["previous"], pool.customers[at(who)]["next"]
    if before == NOBODY:
        queue["head"] = after
    else:
        pool.customers[at(before)]["next"] = after
    if after == NOBODY:
        queue["tail"] = before
    else:
        pool.customers[at(after)]["previous"] = before


@step
def add_deadline(customers: Records, ends: Record, who: int) -> None:
    """A class's timeout is constant, so the newest attempt has the last deadline."""
    customers[at(who)]["earlier"], customers[at(who)]["later"] = ends["last"], NOBODY
    if ends["last"] == NOBODY:
        ends["first"] = who
    else:
        customers[at(ends["last"])]["later"] = who
    ends["last"] = who


@step
def drop_deadline(customers: Records, ends: Record, who: int) -> None:
    before, after = customers[at(who)]["earlier"], customers[at(who)]["later"]
    if before == NOBODY:
        ends["first"] = after
    else:
        customers[at(before)]["later"] = after
    if after == NOBODY:
        ends["last"] = before
    else:
        customers[at(after)]["earlier"] = before
