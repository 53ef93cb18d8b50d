"""`solve`: a network's measures by calculation."""

from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._analytic.decomposition import TOLERANCE
from fastqn._analytic.normalization import ProductForm
from fastqn._analytic.stability import require_stable
from fastqn._errors import ConvergenceError
from fastqn._models.network import Network, require_network
from fastqn._results.network import (
    Convergence,
    QueueMeasures,
    Solution,
    SolvedNodes,
    queue_labels,
)
from fastqn.kernels import measures as kernels
from fastqn.kernels.fixed_point import MOST_ITERATIONS
from fastqn.kernels.measures import BLOCKING, TRUSTED_BLOCKING, TRUSTED_LOAD, Measures

METHODS = ("decomposition",)
_ITERATIONS = {"newton": MOST_ITERATIONS, "substitution": 1_000_000}


def solve(
    model: Network,
    method: str = "decomposition",
    *,
    algorithm: str = "newton",
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    history: bool = False,
) -> Solution:
    """The steady state of a network, by the decomposition of Vinarskiy 2018.

    The flow into each node is taken to be Poisson, which gives the node a product form; the rates
    of those flows are the fixed point of equation 9. It is an approximation, and the result's
    `warnings` say when the network is too congested for it.

    Args:
        model: The network.
        method: "decomposition".
        algorithm: "newton", or the paper's "substitution", which is slow near the load limit.
        tolerance: The relative error allowed in the offered rates.
        max_iterations: By default 500 for Newton and a million for substitution.
        history: Keep every iteration's offered rates, in `convergence.history`.

    Raises:
        OverloadError: The arrival rate is not below the load limit.
        ConvergenceError: The fixed point was not reached.
    """
    network = require_network(model)._flat
    check.one_of(method, "method", METHODS)
    most = _ITERATIONS[check.one_of(algorithm, "algorithm", _ITERATIONS)]
    if max_iterations is not None:
        most = check.count(max_iterations, "max_iterations", 10**12)
    allowed = check.numbers(tolerance, "tolerance", (0,))
    check.require(1e-14 <= allowed <= 1e-2, allowed, "tolerance", "between 1e-14 and 0.01")
    decomposition = require_stable(model)
    decomposition.start_empty(history)
    iterate = decomposition.newton if algorithm == "newton" else decomposition.substitute
    iterate(float(allowed), most)
    out = kernels.new_measures(network.nodes.buffer.size, network.nodes.servers.size)
    if not kernels.measure(network, decomposition.curves, decomposition.flows, out):
        raise ConvergenceError(
            "the measures are beyond the range of floating point: almost no customer gets through"
        )
    convergence = Convergence(
        algorithm=algorithm,
        iterations=decomposition.iterations,
        error=decomposition.error,
        history=np.concatenate(decomposition.history) if decomposition.history else None,
    )
    return _solution(model, out, convergence)


def _named(names: tuple[str, ...], rows: Any) -> dict[str, Any]:
    return dict(zip(names, rows, strict=True))


def _solution(model: Network, out: Measures, convergence: Convergence) -> Solution:
    nodes = model._flat.nodes
    queues = QueueMeasures(**queue_labels(nodes), **_named(kernels.QUEUE_NAMES, out.queues))
    return Solution(
        method="decomposition",
        warnings=_trust_warnings(model, out, queues),
        **_named(kernels.SYSTEM_NAMES, out.system.tolist()),
        nodes=SolvedNodes(name=model._names, **_named(kernels.NODE_NAMES, out.nodes)),
        queues=queues,
        convergence=convergence,
        _distributions=ProductForm(nodes, model._names, out.load),
    )


def _trust_warnings(model: Network, out: Measures, queues: QueueMeasures[Any]) -> tuple[str, ...]:
    causes = []
    queue, node = int(out.load.argmax()), int(out.nodes[BLOCKING].argmax())
    if out.load[queue] > TRUSTED_LOAD:
        where = f"queue {queues.queue[queue]} of {model._names.quoted(queues.node[queue])}"
        causes.append(f"{where} is loaded to {out.load[queue]:.3g} (over {TRUSTED_LOAD})")
    if (blocking := out.nodes[BLOCKING, node]) > TRUSTED_BLOCKING:
        causes.append(
            f"{model._names.quoted(node)} blocks {blocking:.3g} (over {TRUSTED_BLOCKING})"
        )
    if not causes:
        return ()
    return (f"outside the method's range of trust: {' and '.join(causes)}; check it with simulate",)
