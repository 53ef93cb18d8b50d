"""The numbers present along sample paths of a small Markovian network, a path in each SIMD lane.

Every lane draws its next event from its own rates, in single precision. A lane that passes the end
of a window of moments waits there for the others, which loses nothing because its times have no
memory. Inside the window each lane keeps a snapshot of every moment. Retrials that must fail are
drawn only if they make the customer give up.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Flags, Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.paths.records import MOMENT, PATH, PLACED, PathPlan, PathTotals
from fastqn.kernels.simd import LANES, Vector, convert, less, load, maximum, minimum, store, where
from fastqn.kernels.simulation.random_bits import Words, fill_bits, next_uniform

Singles = NDArray[np.float32]
# Rows of `PathLanes.scalars`: the orbit's size, the time left in the window, and that when the
# path recovered, or −1 until it does, or −2 if that is not watched. The last is scratch.
_ORBIT, _LEFT, _RECOVERED, _SCRATCH = range(4)
PATH_LANE_ROWS, WORDS_EACH, WINDOW = 4, 4, 8
_ROOT_HALF = 0x3F3504F3


class LaneNetwork(NamedTuple):
    """The network's structure.

    `onward` has the cumulative chances of going to each queue: from each queue, and then for an
    arrival and for a retrial. What they leave exits. `split` has those of joining each queue of a
    node. At most `retrying` customers retry at once. A window lasts at most `window_time`. A step
    reads random words for its time, its event, its route and a customer's persistence, and uses up
    the first `words`: the model makes the others certain.
    """

    node: Ints
    first_queue: Ints
    retried: Flags
    onward: Floats
    split: Floats
    patience: Floats
    persistence: float
    retrying: float
    window_time: float
    words: int


class PathLanes(NamedTuple):
    """The state, with a column for each lane.

    `number`, `busy`, `leaves` and `bound` are by queue, and `held` by node. `whole` is the memory
    of `scalars` read as integers, and `words` that of `bits` as the generators fill it. `cursor`
    has the next row of `bits`, and the row of the timetable. `snapshots` has the nodes and then the
    orbit, for each moment of a window.
    """

    number: Singles
    busy: Singles
    leaves: Singles
    bound: Singles
    held: Singles
    snapshots: Singles
    scalars: Singles
    whole: NDArray[np.int32]
    random: Words
    words: Words
    bits: NDArray[np.int32]
    cursor: Ints
    scalar_random: Words


@step
def _uniform(lanes: PathLanes, row: int) -> Vector:
    """Strictly between 0 and 1."""
    return (convert(load(lanes.bits, row) & 0x7FFFFF, np.float32) + 0.5) * 2.0**-23


@step
def _exponential(lanes: PathLanes, row: int) -> Vector:
    """Minus the logarithm of a uniform variate, from its exponent and a series in its fraction."""
    store(lanes.scalars, _SCRATCH, _uniform(lanes, row))
    bits = load(lanes.whole, _SCRATCH)
    exponent = (bits - _ROOT_HALF) >> 23
    store(lanes.whole, _SCRATCH, bits - (exponent << 23))
    fraction = load(lanes.scalars, _SCRATCH)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    square = ratio * ratio
    series = ((square * (2 / 7) + 2 / 5) * square + 2 / 3) * square + 2.0
    return convert(exponent, np.float32) * -math.log(2.0) - ratio * series


@step
def _depart(
    network: LaneNetwork, plan: PathPlan, lanes: PathLanes, drawn: Vector, moving: Vector
) -> tuple[Vector, Vector]:
    """Take the customer from the queue whose rates hold `drawn`, and blend its row of `onward`.

    Returns the masks of the lanes in which it was served, and in which it abandoned.
    """
    zero, row, queues = load(lanes.scalars, _ORBIT) * 0.0, lanes.cursor[1], network.node.size
    served = abandoned = moving & 0
    for queue in range(queues):
        number, busy = load(lanes.number, queue), load(lanes.busy, queue)
        after_service = drawn - busy * plan.timetable.service_rate[row, queue]
        after = drawn - load(lanes.leaves, queue)
        leaves = moving & (less(drawn, 0.0) ^ -1) & less(after, 0.0)
        ends = leaves & less(after_service, 0.0)
        change = where(leaves, zero + 1.0, zero)
        number, busy = number - change, where(ends, busy - 1.0, busy)
        store(lanes.number, queue, number)
        store(lanes.busy, queue, maximum(busy, minimum(number, plan.timetable.servers[row, queue])))
        store(lanes.held, network.node[queue], load(lanes.held, network.node[queue]) - change)
        for target in range(queues):
            store(
                lanes.bound,
                target,
                where(ends, zero + network.onward[queue, target], load(lanes.bound, target)),
            )
        served, abandoned, drawn = served | ends, abandoned | (leaves ^ ends), after
    return served, abandoned


@step
def _join(
    network: LaneNetwork, plan: PathPlan, lanes: PathLanes, drawn: Vector, routed: Vector
) -> Vector:
    """Offer the customer to the first queue with a bound above `drawn`. Returns the blocked."""
    zero, row, blocked = drawn * 0.0, lanes.cursor[1], routed & 0
    for queue in range(network.node.size):
        node, chosen = network.node[queue], routed & less(drawn, load(lanes.bound, queue))
        held = load(lanes.held, node)
        joins = chosen & less(held, plan.timetable.buffer[row, node])
        change = where(joins, zero + 1.0, zero)
        number = load(lanes.number, queue) + change
        store(lanes.number, queue, number)
        store(lanes.held, node, held + change)
        store(
            lanes.busy,
            queue,
            maximum(load(lanes.busy, queue), minimum(number, plan.timetable.servers[row, queue])),
        )
        routed, blocked = routed ^ chosen, blocked | (chosen ^ joins)
    return blocked


@step
def _step(network: LaneNetwork, plan: PathPlan, lanes: PathLanes) -> None:
    if lanes.cursor[0] + WORDS_EACH > lanes.bits.shape[0]:
        fill_bits(lanes.random, lanes.words)
        lanes.cursor[0] = 0
    words, row, table, queues = lanes.cursor[0], lanes.cursor[1], plan.timetable, network.node.size
    lanes.cursor[0] += network.words
    orbit = load(lanes.scalars, _ORBIT)
    zero = orbit * 0.0
    is_open = less(zero, 0.0)
    for node in range(network.retried.size):
        is_open |= less(load(lanes.held, node), table.buffer[row, node] * network.retried[node])
    retrials = minimum(orbit, network.retrying) * table.retrial_rate[row, 0]
    outside = (
        where(is_open, retrials, retrials * (1.0 - network.persistence))
        + table.arrival_rate[row, 0]
    )
    total = outside
    for queue in range(queues):
        busy = load(lanes.busy, queue)
        leaves = (
            busy * table.service_rate[row, queue]
            + (load(lanes.number, queue) - busy) * network.patience[queue]
        )
        store(lanes.leaves, queue, leaves)
        total = total + leaves
    left = load(lanes.scalars, _LEFT) - _exponential(lanes, words) / total
    store(lanes.scalars, _LEFT, left)
    moving, drawn = less(zero, left), _uniform(lanes, words + 1) * total
    enters, arrives = moving & less(drawn, outside), less(drawn, table.arrival_rate[row, 0])
    retries = enters & (arrives ^ -1)
    for queue in range(queues):
        store(
            lanes.bound,
            queue,
            where(
                arrives,
                zero + network.onward[queues, queue],
                zero + network.onward[queues + 1, queue],
            ),
        )
    served, abandoned = _depart(network, plan, lanes, drawn - outside, moving)
    failed = abandoned | _join(network, plan, lanes, _uniform(lanes, words + 2), enters | served)
    stays = (
        failed & less(_uniform(lanes, words + 3), network.persistence) & (is_open | (retries ^ -1))
    )
    orbit = orbit + convert(retries - stays, np.float32)
    store(lanes.scalars, _ORBIT, orbit)
    recovered = load(lanes.scalars, _RECOVERED)
    pending = less(recovered, -0.5) & less(zero - 1.5, recovered)
    store(
        lanes.scalars,
        _RECOVERED,
        where(pending & moving & less(orbit, plan.level + 0.5), left, recovered),
    )


@step
def _begin(network: LaneNetwork, plan: PathPlan, lanes: PathLanes) -> None:
    zero, size = convert(load(lanes.bits, 0) & 0, np.float32), network.retried.size
    store(lanes.scalars, _ORBIT, zero + plan.start[size + 1])
    store(lanes.scalars, _RECOVERED, zero - 2.0)
    for queue in range(network.node.size):
        store(lanes.number, queue, zero)
        store(lanes.busy, queue, zero)
    for node in range(size):
        store(lanes.held, node, zero + plan.start[node])
        for customer in range(LANES * plan.start[node]):
            queue, drawn = network.first_queue[node], next_uniform(lanes.scalar_random)
            while queue + 1 < network.first_queue[node + 1] and drawn >= network.split[queue]:
                queue += 1
            lanes.number[queue, customer % LANES] += 1.0
    _change(plan, lanes, 0)


@step
def _change(plan: PathPlan, lanes: PathLanes, row: int) -> None:
    lanes.cursor[1] = row
    for queue in range(lanes.number.shape[0]):
        wanted = minimum(load(lanes.number, queue), plan.timetable.servers[row, queue])
        store(lanes.busy, queue, maximum(load(lanes.busy, queue), wanted))


@step
def _window_end(network: LaneNetwork, plan: PathPlan, first: int) -> int:
    """The last moment of the window. Nothing changes before it."""
    last = first
    while (
        last + 1 < min(first + WINDOW, plan.time.size)
        and plan.row[last] < 0
        and last != plan.watched
        and plan.time[last + 1] - plan.time[first] < network.window_time
    ):
        last += 1
    return last


@step
def _snapshot(lanes: PathLanes, slot: int, ahead: Vector) -> None:
    """Copy the state of the lanes for which the moment is still `ahead`."""
    size = lanes.held.shape[0]
    for row in range(size + 1):
        now = load(lanes.held, row) if row < size else load(lanes.scalars, _ORBIT)
        at = slot * (size + 1) + row
        store(lanes.snapshots, at, where(ahead, now, load(lanes.snapshots, at)))


@step
def _add_up(
    plan: PathPlan, totals: PathTotals, numbers: Singles, at: int, point: int, row: int, copies: int
) -> None:
    """Add the row `at` of `numbers` to that many rows of the totals, in whole numbers for speed."""
    first, start, total, squares = totals.progress[PATH], plan.start[row], 0, 0
    count = min(LANES, totals.recovery.size - first)
    for lane in range(LANES):
        deviation = np.int32(np.int32(numbers[at, lane]) - start if lane < count else 0)
        total, squares = total + int(deviation), squares + int(deviation) * int(deviation)
    for target in range(row, row + copies):
        totals.sums[point, target] += total
        totals.squares[point, target] += squares
        for lane in range(min(LANES, totals.kept.shape[0] - first)):
            totals.kept[first + lane, point, target] = int(numbers[at, lane])


@step
def _record(plan: PathPlan, totals: PathTotals, lanes: PathLanes, slot: int, point: int) -> None:
    """The backlog equals the orbit, and the number in a lone node equals that in all nodes."""
    size = lanes.held.shape[0]
    first, held = slot * (size + 1), load(lanes.scalars, _ORBIT) * 0.0
    for node in range(size):
        held = held + load(lanes.snapshots, first + node)
        _add_up(plan, totals, lanes.snapshots, first + node, point, node, 1 + (size == 1))
    if size > 1:
        store(lanes.scalars, _SCRATCH, held)
        _add_up(plan, totals, lanes.scalars, _SCRATCH, point, size, 1)
    _add_up(plan, totals, lanes.snapshots, first + size, point, size + 1, 2)


@step
def _note_recoveries(plan: PathPlan, totals: PathTotals, lanes: PathLanes, moment: int) -> None:
    first, since = totals.progress[PATH], plan.time[moment] - plan.time[plan.watched]
    for lane in range(min(LANES, totals.recovery.size - first)):
        if moment == plan.watched:
            at_once = lanes.scalars[_ORBIT, lane] <= plan.level
            lanes.scalars[_RECOVERED, lane] = 0.0 if at_once else -1.0
        if lanes.scalars[_RECOVERED, lane] >= 0.0:
            totals.recovery[first + lane] = max(since - lanes.scalars[_RECOVERED, lane], 0.0)
            lanes.scalars[_RECOVERED, lane] = -2.0


@kernel
def follow_lane_paths(
    network: LaneNetwork, lanes: PathLanes, plan: PathPlan, totals: PathTotals, steps: int
) -> None:
    """Take about `steps` steps, or until every path has ended."""
    progress = totals.progress
    while steps > 0 and progress[PATH] < totals.recovery.size:
        first = progress[MOMENT]
        moment = _window_end(network, plan, first)
        if progress[PLACED] < 0:
            _begin(network, plan, lanes)
            progress[PLACED] = 0
        length = plan.time[moment] - (plan.time[first - 1] if first else 0.0)
        store(lanes.scalars, _LEFT, load(lanes.scalars, _ORBIT) * 0.0 + length)
        running = length > 0.0
        while running:
            left = load(lanes.scalars, _LEFT)
            for slot in range(moment - first):
                ahead = less(left, plan.time[moment] - plan.time[first + slot]) ^ -1
                _snapshot(lanes, slot, ahead)
            _step(network, plan, lanes)
            steps, signs = steps - 1, -1
            for lane in range(LANES):
                signs &= int(lanes.whole[_LEFT, lane]) - 1
            running = signs >= 0
        # In a window of no length, every moment has the present state.
        for slot in range((moment - first) * (length > 0.0), moment - first + 1):
            _snapshot(lanes, slot, less(load(lanes.scalars, _ORBIT), math.inf))
        for slot in range(moment - first + 1):
            if plan.point[first + slot] >= 0:
                _record(plan, totals, lanes, slot, plan.point[first + slot])
        _note_recoveries(plan, totals, lanes, moment)
        if plan.row[moment] >= 0:
            _change(plan, lanes, plan.row[moment])
        progress[MOMENT], steps = moment + 1, steps - 1
        if moment + 1 == plan.time.size:
            progress[PATH], progress[MOMENT], progress[PLACED] = progress[PATH] + LANES, 0, -1
