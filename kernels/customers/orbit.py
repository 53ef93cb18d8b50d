"""What happens after a failed attempt: give up, or wait in the orbit and retry."""

from fastqn.kernels.arrays import RetryPolicy
from fastqn.kernels.customers.draws import (
    Draws,
    draw_count,
    draw_position,
    draw_share,
    draw_time,
)
from fastqn.kernels.customers.lists import join_ring, leave_ring
from fastqn.kernels.customers.state import (
    AWAITING_RETRIAL,
    WHOLE_ORBIT,
    Replication,
    cancel_event,
    set_delay,
)
from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, at

# A bucket this near to a whole token has one, so that ten refills of 0.1 make one.
_ONE_TOKEN = 1 - 1e-9
_MOST_GROWTH, _MOST_RETRIALS = 1e100, 2**31 - 1


@step
def tries_again(retries: RetryPolicy, draws: Draws, made: int, tokens: float) -> bool:
    """Whether a customer who has made this many retrials makes another, or else gives up."""
    chance = retries.persistence[at(min(made, retries.persistence.size - 1))]
    allowed = chance > 0.0 and made < retries.max_retrials[0] and tokens >= _ONE_TOKEN
    return bool(allowed and (chance == 1.0 or draw_share(draws) < chance))


@step
def backoff_factor(retries: RetryPolicy, made: int, first_delay: float) -> float:
    """The mean delay after this many retrials, as a multiple of the mean `first_delay`."""
    growth = 1.0 if retries.backoff[0] == 1.0 else retries.backoff[0] ** made
    return float(min(growth, _MOST_GROWTH, retries.max_delay[0] / first_delay))


@step
def retrial_source(run: Replication) -> int:
    """The orbit's position among the sources of `Draws`."""
    return run.queues.size + run.streams.size


@step
def number_retrying(run: Replication) -> int:
    """How many in a pooled orbit may be the next to retry."""
    return int(min(run.system[0]["orbit_size"], run.stall.most_retrying))


@step
def schedule_orbit(run: Replication, now: float) -> None:
    """Draw the time of a pooled orbit's next retrial afresh, if its rate has changed."""
    if not run.system[0]["reschedule_orbit"]:
        return
    retrying, run.system[0]["reschedule_orbit"] = number_retrying(run), False
    if retrying > 0 and not run.stall.state[0]["stalled"]:
        delay = draw_time(run.draws, retrial_source(run)) / retrying
        set_delay(run, run.customers[WHOLE_ORBIT], WHOLE_ORBIT, delay, now)
    else:
        cancel_event(run.events, run.customers[WHOLE_ORBIT], WHOLE_ORBIT)


@step
def end_stall(run: Replication) -> None:
    run.stall.state[0]["stalled"], run.system[0]["reschedule_orbit"] = False, True


@step
def _change_orbit(run: Replication, customer: Record, now: float, change: int) -> None:
    system = run.system[0]
    system["orbit_area"] += (now - system["orbit_changed"]) * system["orbit_size"]
    system["orbit_changed"] = now
    system["orbit_size"] += change
    run.stall.orbiting[at(customer["kind"])] += change


@step
def join_orbit(run: Replication, who: int, now: float) -> None:
    customer, source = run.customers[at(who)], retrial_source(run)
    join_ring(run.orbit, run.system[0], who)
    _change_orbit(run, customer, now, 1)
    customer["state"], customer["stalled_before"] = AWAITING_RETRIAL, run.stall.state[0]["time"]
    if run.pooled:
        cancel_event(run.events, customer, who)
        run.system[0]["reschedule_orbit"] |= run.system[0]["orbit_size"] <= run.stall.most_retrying
    else:
        factor = backoff_factor(run.retries, customer["retrials"], run.draws.mean[at(source)])
        set_delay(run, customer, who, factor * draw_time(run.draws, source), now)


@step
def retry(run: Replication, owner: int, now: float) -> int:
    """Take the customer who retries out of the orbit. `owner` is that of the event."""
    who, made = owner, 1
    if owner == WHOLE_ORBIT:
        who = leave_ring(run.orbit, run.system[0], draw_position(run.draws, number_retrying(run)))
        run.system[0]["reschedule_orbit"] = True
    customer = run.customers[at(who)]
    _change_orbit(run, customer, now, -1)
    # A histogram needs each customer's own count of the retrials that a stall has skipped.
    if run.histograms.size and run.stall.state[0]["time"] > customer["stalled_before"]:
        stalled = run.stall.state[0]["time"] - customer["stalled_before"]
        skipped = draw_count(run.draws, stalled / run.draws.mean[retrial_source(run)])
        made += int(min(skipped, _MOST_RETRIALS))
    customer["retrials"] = min(customer["retrials"] + made, _MOST_RETRIALS)
    return who
