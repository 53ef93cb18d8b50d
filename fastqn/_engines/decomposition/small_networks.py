"""Solves a small network of one class with few calls of kernels, in work arrays that are kept."""

from typing import NamedTuple

from fastqn._engines.decomposition.limits import LoadLimits
from fastqn._results.network import queue_labels
from fastqn.kernels.arrays import FlatNetwork
from fastqn.kernels.decomposition.error_terms import ErrorTerms, Shapes, new_error_terms
from fastqn.kernels.decomposition.fixed_point import ERROR, ITERATIONS, Flows, new_flows
from fastqn.kernels.decomposition.measures import Measures, measure, new_measures
from fastqn.kernels.decomposition.one_point import solve_from_empty
from fastqn.kernels.decomposition.trust import Diagnosis, RelativeErrors, diagnose, estimate_errors
from fastqn.kernels.forked_compilation import Call, compile_together
from fastqn.kernels.jit import unchecked
from fastqn.kernels.linear_algebra.flow_balance import DENSE_UP_TO
from fastqn.kernels.product_form.node_ratios import NodeRatios, new_node_ratios

_MOST_QUEUES, _MOST_PLACES, _SHAPES_KEPT = 1000, 10_000, 16
_solve, _measure = unchecked(solve_from_empty), unchecked(measure)
_estimate, _diagnose = unchecked(estimate_errors), unchecked(diagnose)


class Solved(NamedTuple):
    """A network of one class, solved by Newton's method."""

    convolved: NodeRatios
    flows: Flows
    out: Measures
    terms: ErrorTerms
    errors: RelativeErrors
    limits: LoadLimits
    iterations: int
    error: float
    diagnosis: Diagnosis


class Workspace:
    """The work arrays for networks of one shape. Call `put_back` once their results are copied."""

    def __init__(self, network: FlatNetwork, shape: tuple[object, ...]) -> None:
        self._shape, self._out = shape, new_measures(network)
        self._convolved = new_node_ratios(network.nodes)
        self._flows = new_flows(network.nodes.buffer.size)
        self.labels = queue_labels(network.nodes)
        self._terms = new_error_terms(network, self._flows.response, Shapes())

        def calls() -> list[list[Call]]:
            solved, out, terms = (network, self._convolved), self._out, self._terms
            return [
                [(solve_from_empty, (*solved, self._flows, 1.0))],
                [(measure, (*solved, self._flows, out))],
                [
                    (estimate_errors, (*solved, out, terms)),
                    (diagnose, (out, terms, RelativeErrors(0.0, 0.0, 0.0))),
                ],
            ]

        compile_together(calls)

    def solve(self, network: FlatNetwork, tolerance: float, shapes: Shapes) -> Solved | None:
        """None if the network is overloaded, or its measures cannot be found."""
        convolved, flows, out, terms = self._convolved, self._flows, self._out, self._terms
        solved, limit, safe = _solve(network, convolved, flows, tolerance)
        if not (solved and _measure(network, convolved, flows, out)):
            return None
        terms.influence.known.fill(False)
        if shapes != terms.shapes:
            terms = terms._replace(shapes=shapes)
        errors, state = _estimate(network, convolved, out, terms), flows.state.tolist()
        how = int(state[ITERATIONS]), state[ERROR], _diagnose(out, terms, errors)
        return Solved(convolved, flows, out, terms, errors, LoadLimits(limit, limit, safe), *how)

    def put_back(self) -> None:
        if len(_idle) >= _SHAPES_KEPT:
            _idle.clear()
        _idle[self._shape] = self


_idle: dict[tuple[object, ...], Workspace] = {}


def take_workspace(network: FlatNetwork) -> Workspace | None:
    """A workspace that no other thread is using, or None if the network is not small."""
    nodes = network.nodes
    if nodes.buffer.size > DENSE_UP_TO or nodes.servers.size > _MOST_QUEUES:
        return None
    sizes = nodes.buffer.tobytes(), nodes.first_queue.tobytes(), (nodes.servers > 1).tobytes()
    if found := _idle.pop(shape := (*sizes, network.routing.target.size > 0), None):
        return found
    return Workspace(network, shape) if nodes.buffer.sum() <= _MOST_PLACES else None
