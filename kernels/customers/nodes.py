"""What happens to an attempt in the nodes: choose a queue, admit or block, serve, and route."""

from fastqn.kernels.arrays import Ints, Patience, Sharing, Timeouts
from fastqn.kernels.customers.draws import draw_choice, draw_time
from fastqn.kernels.customers.lists import join_line, leave_line
from fastqn.kernels.customers.orbit import end_stall, retrial_source
from fastqn.kernels.customers.state import (
    ADMITTED,
    AT_LIMIT,
    AT_THRESHOLD,
    AWAITING_RETRIAL,
    BEING_SERVED,
    IN_LINE,
    IN_TRANSIT,
    NO_FREE_PLACE,
    TIE_BREAKS,
    Replication,
    cancel_event,
    change_queue,
    set_delay,
)
from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, at
from fastqn.kernels.simulation.histogram import FIRST_WAITS, bin_of
from fastqn.kernels.simulation.stalled_orbit import stall_if_full

# A wait that exceeds its target only by rounding is in time.
_ROUNDING = float(TIE_BREAKS[IN_TRANSIT])


@step
def choose_queue(run: Replication, kind: int, node: int) -> int:
    """The queue that a customer would join at a node. The node after the last is the exit."""
    return draw_choice(run.draws, run.tables.split, kind * (run.room.size + 1) + node)


@step
def route(run: Replication, kind: int, node: int) -> int:
    """The queue that a customer tries after a node. The node after the last is the entrance."""
    row = kind * (run.room.size + 1) + node
    return choose_queue(run, kind, draw_choice(run.draws, run.tables.moves, row))


@step
def refusal(
    sharing: Sharing | None, room: Ints, shared_room: Ints, queue: Record, index: int
) -> int:
    """Why the queue with this index would turn an attempt away, or ADMITTED."""
    if sharing is None:
        return NO_FREE_PLACE if room[at(queue["node"])] <= 0 else ADMITTED
    shared, free = queue["number"] - sharing.reserved[at(index)], shared_room[at(queue["node"])]
    if shared >= 0 and free <= 0:
        return NO_FREE_PLACE
    if queue["number"] >= sharing.limit[at(index)]:
        return AT_LIMIT
    return ADMITTED if shared < 0 or shared < sharing.alpha[at(index)] * free else AT_THRESHOLD


@step
def _share_place(
    sharing: Sharing | None, shared_room: Ints, queue: Record, index: int, change: int
) -> None:
    """Take or return a shared place, if the queue's last customer is beyond its reserved ones."""
    if sharing is not None:
        shared_room[at(queue["node"])] -= change * (queue["number"] > sharing.reserved[at(index)])


@step
def _count_offer(sharing: Sharing | None, queue: Record, blocked: float) -> None:
    if sharing is not None:
        queue["offered"] += 1.0
        queue["blocked"] += blocked


@step
def _add_work(timeouts: Timeouts | None, customer: Record, time: float) -> None:
    if timeouts is not None:
        customer["work"] += time


@step
def _add_wait(patience: Patience | None, queue: Record, customer: Record, now: float) -> None:
    if patience is not None:
        queue["waited"] += now - customer["entered"]
        queue["last_start"] = now


@step
def _end_first_wait(run: Replication, customer: Record, now: float) -> None:
    """Count the wait if this start is the customer's first, with no branch to mispredict."""
    stream, first = run.streams[at(customer["kind"])], customer["unstarted"]
    stream["started"] += first
    stream["waited"] += first * (now - customer["born"])
    customer["unstarted"] = 0
    if run.histograms.size:
        run.histograms[FIRST_WAITS, bin_of((now - customer["born"]) * run.per_unit)] += first


@step
def _start_service(run: Replication, queue: Record, who: int, now: float) -> None:
    """The route is drawn now, when nothing waits for it, rather than when the service ends."""
    customer = run.customers[at(who)]
    queue["started"] += 1.0
    _add_wait(run.patience, queue, customer, now)
    _end_first_wait(run, customer, now)
    _add_work(run.timeouts, customer, -now)
    customer["state"] = BEING_SERVED
    set_delay(run, customer, who, draw_time(run.draws, customer["queue"]), now)
    customer["target"] = route(run, customer["kind"], queue["node"])


@step
def serve_next(run: Replication, queue: Record, now: float) -> None:
    """Choose whom to serve from the waiting line, which is whoever came first."""
    who = queue["head"]
    customer = run.customers[at(who)]
    queue["head"] = customer["next"]
    if run.target_wait.size:
        latest = customer["entered"] + run.target_wait[at(queue["node"])]
        queue["late"] += now > latest * _ROUNDING
    _start_service(run, queue, who, now)


@step
def _start_patience(run: Replication, patience: Patience | None, who: int, now: float) -> None:
    customer = run.customers[at(who)]
    if patience is not None:
        node = run.queues[at(customer["queue"])]["node"]
        if patience.abandonment_rate[at(node)] > 0.0:
            set_delay(run, customer, who, draw_time(run.draws, retrial_source(run) + 1 + node), now)
            return
    cancel_event(run.events, customer, who)


@step
def block(run: Replication, who: int, index: int, why: int) -> None:
    """Count an attempt that a queue has turned away."""
    customer, queue = run.customers[at(who)], run.queues[at(index)]
    visits = run.visits[at(customer["kind"] * run.room.size + queue["node"])]
    visits["offered"] += 1.0
    visits["blocked"] += 1.0
    _count_offer(run.sharing, queue, 1.0)
    run.system[0]["refuser"], run.system[0]["refusal"] = index, why
    if customer["state"] == AWAITING_RETRIAL:
        stall_if_full(run.stall, run.room)


@step
def admit(run: Replication, who: int, index: int, now: float) -> None:
    """Give an attempt a place in a queue, where it is served or waits."""
    customer, queue = run.customers[at(who)], run.queues[at(index)]
    run.visits[at(customer["kind"] * run.room.size + queue["node"])]["offered"] += 1.0
    _count_offer(run.sharing, queue, 0.0)
    customer["entered"], customer["queue"] = now, index
    run.room[at(queue["node"])] -= 1
    change_queue(queue, now, 1)
    _share_place(run.sharing, run.shared_room, queue, index, 1)
    if queue["number"] <= queue["servers"]:
        _start_service(run, queue, who, now)
    else:
        customer["state"] = IN_LINE
        join_line(run.customers, queue, who)
        _start_patience(run, run.patience, who, now)


@step
def _free_place(run: Replication, customer: Record, now: float) -> None:
    queue = run.queues[at(customer["queue"])]
    _share_place(run.sharing, run.shared_room, queue, customer["queue"], -1)
    change_queue(queue, now, -1)
    run.room[at(queue["node"])] += 1
    if run.stall.state[0]["stalled"] and run.stall.is_retried[queue["node"]]:
        end_stall(run)
    if run.by_class:
        visits = run.visits[at(customer["kind"] * run.room.size + queue["node"])]
        visits["served"] += 1.0
        visits["time"] += now - customer["entered"]


@step
def leave_server(run: Replication, customer: Record, now: float) -> None:
    """The server goes on to the next customer, unless a schedule has taken it away."""
    queue = run.queues[at(customer["queue"])]
    _add_work(run.timeouts, customer, now)
    if queue["servers"] > queue["wanted"]:
        change_queue(queue, now, 0)
        queue["servers"] -= 1
    elif queue["number"] > queue["servers"]:
        serve_next(run, queue, now)
    _free_place(run, customer, now)


@step
def leave_unserved(run: Replication, who: int, now: float) -> None:
    """Take a customer out of its waiting line."""
    customer = run.customers[at(who)]
    leave_line(run.customers, run.queues[at(customer["queue"])], who)
    _free_place(run, customer, now)
