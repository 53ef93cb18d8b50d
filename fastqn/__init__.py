"""Fast, checked answers for queueing networks whose blocked customers are lost or try again."""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING

# In a checkout the subpackages `kernels` and `sweeps` lie beside this folder, not inside it.
if not (_Path(__file__).parent / "kernels").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

if TYPE_CHECKING:
    __version__: str
    from fastqn._analytic.normalization import log_normalization
    from fastqn._analytic.sensitivities import sensitivities
    from fastqn._compare import compare
    from fastqn._design.optimize import optimize
    from fastqn._errors import ConvergenceError, FastqnError, InputError, OverloadError, TargetError
    from fastqn._models.classes import CustomerClass
    from fastqn._models.distribution import Distribution
    from fastqn._models.files import example, load
    from fastqn._models.finite_source import FiniteSource
    from fastqn._models.network import Network, Orbit
    from fastqn._models.node_array import NodeArray
    from fastqn._models.nodes import Node
    from fastqn._models.retrial_queue import RetrialQueue
    from fastqn._models.saving import save
    from fastqn._models.tandem import Tandem
    from fastqn._models.topology import Topology
    from fastqn._results.comparison import Comparison
    from fastqn._results.design import Design
    from fastqn._results.estimate import Estimate
    from fastqn._results.network import Simulation, Solution
    from fastqn._results.sensitivities import Sensitivities
    from fastqn._results.sources import SourceSimulation, SourceSolution
    from fastqn._results.stability import Stability
    from fastqn._results.stability_map import StabilityMap
    from fastqn._results.tandem import TandemSolution
    from fastqn._results.trace import Trace
    from fastqn._simulation.simulate import simulate
    from fastqn._simulation.trace import trace
    from fastqn._solve import solve
    from fastqn._stability.stability import stability
    from fastqn._tandem.design import allocate_capacity, best_order
    from fastqn.sweeps.driver import sweep
    from fastqn.sweeps.loading import load_sweep
    from fastqn.sweeps.maps import stability_map
    from fastqn.sweeps.result import Sweep

__all__ = [
    "Comparison",
    "ConvergenceError",
    "CustomerClass",
    "Design",
    "Distribution",
    "Estimate",
    "FastqnError",
    "FiniteSource",
    "InputError",
    "Network",
    "Node",
    "NodeArray",
    "Orbit",
    "OverloadError",
    "RetrialQueue",
    "Sensitivities",
    "Simulation",
    "Solution",
    "SourceSimulation",
    "SourceSolution",
    "Stability",
    "StabilityMap",
    "Sweep",
    "Tandem",
    "TandemSolution",
    "TargetError",
    "Topology",
    "Trace",
    "allocate_capacity",
    "best_order",
    "compare",
    "example",
    "load",
    "load_sweep",
    "log_normalization",
    "optimize",
    "save",
    "sensitivities",
    "simulate",
    "solve",
    "stability",
    "stability_map",
    "sweep",
    "trace",
]

# Each name is imported when first used, so that a command loads only the engine that it runs.
_HOMES = {
    "_analytic.normalization": ["log_normalization"],
    "_analytic.sensitivities": ["sensitivities"],
    "_compare": ["compare"],
    "_design.optimize": ["optimize"],
    "_errors": ["ConvergenceError", "FastqnError", "InputError", "OverloadError", "TargetError"],
    "_models.classes": ["CustomerClass"],
    "_models.distribution": ["Distribution"],
    "_models.files": ["example", "load"],
    "_models.finite_source": ["FiniteSource"],
    "_models.network": ["Network", "Orbit"],
    "_models.node_array": ["NodeArray"],
    "_models.nodes": ["Node"],
    "_models.retrial_queue": ["RetrialQueue"],
    "_models.saving": ["save"],
    "_models.tandem": ["Tandem"],
    "_models.topology": ["Topology"],
    "_results.comparison": ["Comparison"],
    "_results.design": ["Design"],
    "_results.estimate": ["Estimate"],
    "_results.network": ["Simulation", "Solution"],
    "_results.sensitivities": ["Sensitivities"],
    "_results.sources": ["SourceSimulation", "SourceSolution"],
    "_results.stability": ["Stability"],
    "_results.stability_map": ["StabilityMap"],
    "_results.tandem": ["TandemSolution"],
    "_results.trace": ["Trace"],
    "_simulation.simulate": ["simulate"],
    "_simulation.trace": ["trace"],
    "_solve": ["solve"],
    "_stability.stability": ["stability"],
    "_tandem.design": ["allocate_capacity", "best_order"],
    "sweeps.driver": ["sweep"],
    "sweeps.loading": ["load_sweep"],
    "sweeps.maps": ["stability_map"],
    "sweeps.result": ["Sweep"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _import_module("importlib.metadata").version("fastqn")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(_import_module(f"fastqn.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'fastqn' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
