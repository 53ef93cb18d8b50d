"""A single node's normalization constant."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._models.sharing import clean_sharing, flatten_sharing, has_policy
from fastqn._models.size_limits import LARGEST_BUFFER
from fastqn.kernels.arrays import Floats, Ints, Nodes
from fastqn.kernels.product_form import node as kernels
from fastqn.kernels.product_form.convolution import ADMITS, new_scratch

_LARGEST_LOAD = 1e100


def log_normalization(
    loads: Sequence[float] | Floats,
    buffer: int,
    servers: Sequence[int] | Ints | int | None = None,
    *,
    queue_limits: Sequence[int] | Ints | int | None = None,
    reserved: Sequence[int] | Ints | int = 0,
) -> float:
    """The natural logarithm of G(N) for queues that share `buffer` places.

    G(N) sums Π ρ_q^n_q / Π_{k≤n_q} min(k, c_q) over all states with at most N customers
    (Vinarskiy 2018, equation 2, extended to several servers).

    Args:
        loads: Each queue's arrival rate over one server's rate (ρ). Zero is allowed.
        buffer: The places that the queues share (N).
        servers: The servers of each queue, or one number for all (c). 1 by default.
        queue_limits, reserved: As for a `Node`. The sum is then over the states that they allow.
    """
    load = check.numbers(loads, "loads", (0, 1)).ravel()
    check.require((load >= 0) & (load <= _LARGEST_LOAD), load, "loads", "between 0 and 1e+100")
    places = check.count(buffer, "buffer", LARGEST_BUFFER, least=0)
    pools = np.ones(load.size, np.int64)
    if servers is not None:
        given = check.counts(servers, "servers", LARGEST_BUFFER)
        if given.ndim:
            check.same_length(given, "servers", load.size, "load")
        pools *= given
    policy: dict[str, Any] = {"queue_limits": queue_limits, "reserved": reserved, "alpha": None}
    policy = clean_sharing(SimpleNamespace(**policy, service_rates=load, buffer=places))
    if not (places and has_policy(node := SimpleNamespace(**policy, service_rates=load, count=1))):
        return convolution(load, pools, places)[0] if places else 0.0
    from fastqn.kernels.product_form.impatient_node import new_node_work
    from fastqn.kernels.product_form.limited_node import ADMISSIONS, solve_limited

    nodes = Nodes(np.array([places]), np.array([0, load.size]), np.ones(load.size), pools)
    (work := new_node_work(nodes)).queues["offered"] = load
    solve_limited(nodes, flatten_sharing([node], load.size), work, 0, 0.0, ADMISSIONS)
    return float(work.nodes["log_normalization"][0])


def convolution(load: Floats, servers: Ints, buffer: int) -> tuple[float, Floats, Floats]:
    """log G(N), and for u < N the ratios g(u + 1)/g(u) and G(u)/G(u + 1)."""
    scratch = new_scratch(load.size, buffer, buffer * bool(servers.max() > 1))
    ratios = np.empty(buffer)
    logarithm = kernels.log_normalization(load, servers, scratch, ratios)
    return float(logarithm), ratios, scratch.places[ADMITS, :buffer]
