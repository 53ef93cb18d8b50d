"""The linear traffic equations x = source + Pᵀ(gain × x), for a routing matrix P.

A node's gain, between 0 and 1, is the fraction of its inflow that it passes on. The matrix is
diagonally dominant, so a small system is factored without pivoting. A large one stays sparse and is
solved by GMRES, preconditioned with symmetric Gauss–Seidel sweeps.
"""

from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Routing
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.linear_algebra import gmres
from fastqn.kernels.linear_algebra.gmres import Krylov, new_krylov
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, norm, set_scaled
from fastqn.kernels.on_demand import on_demand
from fastqn.kernels.records import at

DENSE_UP_TO = 96
_DEPTH, _FAST = 24, 0.5
# A tolerance from this up is that of a Newton step, whose next step corrects what it leaves out.
_ROUGH = 1e-6
_MOST_SWEEPS = 200_000


class FlowSolver(NamedTuple):
    """Work arrays: `matrix` for the LU factors of a small network, and the others for GMRES.

    Those of the method that is not used are empty. `iterate_at` is the address of `_iterate`.
    """

    matrix: Floats
    krylov: Krylov
    vectors: Floats
    iterate_at: int


def new_flow_solver(size: int) -> FlowSolver:
    dense, sparse = (size, 0) if size <= DENSE_UP_TO else (0, size)
    work = np.empty((dense, dense)), new_krylov(sparse, _DEPTH), np.empty((3, sparse))
    return FlowSolver(*work, _iterate_address() if sparse else 0)


@step
def push(routing: Routing, node: int, flow: float, inflow: Floats) -> None:
    """Send a flow leaving `node` along its routes."""
    for route in range(np.uint64(routing.start[node]), np.uint64(routing.start[at(node) + at(1)])):
        inflow[routing.target[route]] += routing.probability[route] * flow


@step
def factor(routing: Routing, gain: Floats, matrix: Floats) -> None:
    """Prepare `solve_flows` for these gains: LU factors, with the pivots stored as reciprocals.

    It does nothing for a large network, whose `matrix` is empty.
    """
    size = matrix.shape[0]
    for row in range(size):
        clear(matrix[row])
        matrix[row, row] = 1.0
    for node in range(size):
        for route in range(routing.start[node], routing.start[node + 1]):
            matrix[routing.target[route], node] -= routing.probability[route] * gain[node]
    for pivot in range(size):
        inverse = matrix[pivot, pivot] = 1.0 / matrix[pivot, pivot]
        for row in range(pivot + 1, size):
            multiple = matrix[row, pivot] = matrix[row, pivot] * inverse
            if multiple != 0.0:
                add_scaled(matrix[row][pivot + 1 :], -multiple, matrix[pivot][pivot + 1 :])


@step
def solve_flows(
    routing: Routing,
    gain: Floats,
    solver: FlowSolver,
    source: Floats,
    flow: Floats,
    tolerance: float,
    each_node: bool = False,
) -> bool:
    """Solve for `flow`, which comes in as a guess. False if the relative tolerance was missed.

    Call `factor` first. The tolerance applies to the norm of the residual. With `each_node`, which
    needs a non-negative `source`, each node's residual must also be small relative to its own flow,
    so that the smallest flows are accurate too.
    """
    matrix = solver.matrix
    size = matrix.shape[0]
    if size == 0:
        arguments = routing, gain, solver, source, flow, tolerance, variable(each_node)
        return bool(_call_iterate(solver.iterate_at, arguments))
    for row in range(size):
        total = source[row]
        for column in range(row):
            total -= matrix[row, column] * flow[column]
        flow[row] = total
    for row in range(size - 1, -1, -1):
        total = flow[row]
        for column in range(size - 1, row, -1):
            total -= matrix[row, column] * flow[column]
        flow[row] = total * matrix[row, row]
    return True


@kernel
def balance_flows(
    routing: Routing,
    gain: Floats,
    solver: FlowSolver,
    source: Floats,
    flow: Floats,
    tolerance: float,
) -> bool:
    """`factor` and `solve_flows`, for callers in Python."""
    factor(routing, gain, solver.matrix)
    return solve_flows(routing, gain, solver, source, flow, tolerance)


@routine
def _pass(
    routing: Routing, gain: Floats, pending: Floats, flow: Floats, backwards: bool, least: float
) -> None:
    """One Gauss–Seidel pass, which updates both `flow` and its residual `pending`.

    Each node in turn adds its residual to its flow, and routes what it passes on to the residuals
    of the next nodes, unless that is no more than `least`.
    """
    for turn in range(flow.size):
        node = at(flow.size - 1 - turn if backwards else turn)
        amount, pending[node] = pending[node], 0.0
        flow[node] += amount
        if not abs(gain[node] * amount) <= least:
            push(routing, node, gain[node] * amount, pending)


@step
def _sweep(routing: Routing, gain: Floats, pending: Floats, flow: Floats) -> None:
    for backwards in range(2):
        _pass(routing, gain, pending, flow, backwards == 1, 0.0)


@step
def _small_everywhere(pending: Floats, flow: Floats, tolerance: float) -> bool:
    """Whether each node's residual is small relative to its flow. Also sets negative flows to 0."""
    small = True
    for node in range(flow.size):
        flow[node] = max(flow[node], 0.0)
        small &= abs(pending[node]) <= 10.0 * tolerance * flow[node]
    return small


@kernel
def _iterate(
    routing: Routing,
    gain: Floats,
    solver: FlowSolver,
    source: Floats,
    flow: Floats,
    tolerance: float,
    each_node: bool,
) -> bool:
    """`solve_flows` for a large network: plain sweeps alternate with cycles of restarted GMRES."""
    krylov = solver.krylov
    pending, work, unused = solver.vectors[0], solver.vectors[1], solver.vectors[2]
    for node in range(flow.size):
        pending[node] = source[node] - flow[node]
    goal = tolerance * norm(source)
    # Leaving out a flow this small at every node of a pass adds at most 3% of the goal, if the
    # routes are spread evenly. A full node passes on next to nothing, so this saves most routes.
    least = 0.0 if each_node or tolerance < _ROUGH else 0.03 * goal / flow.size**0.5
    for node in range(flow.size):
        if not abs(gain[node] * flow[node]) <= least:
            push(routing, node, gain[node] * flow[node], pending)
    # While passes alone converge this fast, they cost less than GMRES does.
    length, before, backwards = norm(pending), np.inf, False
    while goal < length < _FAST * before:
        _pass(routing, gain, pending, flow, backwards, least)
        length, before, backwards = norm(pending), length, not backwards
    plain, sweeps = int(length > goal or each_node), 0
    while sweeps < _MOST_SWEEPS:
        for _ in range(plain):
            _sweep(routing, gain, pending, flow)
        length = norm(pending)
        if not length < np.inf:
            return False
        if length <= goal:
            if length == 0.0 or not each_node or _small_everywhere(pending, flow, tolerance):
                return True
            goal = 1e-2 * length
        gmres.start(krylov, pending, length)
        used, left = 0, length
        clear(unused)
        while used < _DEPTH and left > goal:
            # A sweep turns a residual v into v − A M⁻¹ v, where A is the matrix and M the
            # preconditioner. Sweeping −v and adding v therefore gives A M⁻¹ v.
            image = krylov.basis[used + 1]
            set_scaled(image, -1.0, krylov.basis[used])
            _sweep(routing, gain, image, unused)
            add_scaled(image, 1.0, krylov.basis[used])
            left = gmres.extend(krylov, used)
            used += 1
        gmres.combine(krylov, used, work)
        add_scaled(pending, -1.0, work)
        _sweep(routing, gain, work, flow)
        add_scaled(pending, 1.0, work)
        if left <= goal and not each_node and norm(pending) <= 2.0 * goal:
            return True
        # Restarted GMRES can stall, for example on a long series of nodes numbered out of order.
        # Plain sweeps always make progress, so do more of them after a poor cycle.
        sweeps += plain + used
        plain = min(2 * plain + 1, 1024) if left > 0.9 * length else 1
    return False


def _examples() -> tuple[Any, ...]:
    vector = np.zeros(1)
    routing = Routing(np.zeros(2, np.int64), np.zeros(0, np.uint32), vector, vector)
    return routing, vector, new_flow_solver(1), vector, vector, 1.0, False


_iterate_address, _call_iterate = on_demand(_iterate, _examples)
