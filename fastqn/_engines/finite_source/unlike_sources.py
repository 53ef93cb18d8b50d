"""Several groups of sources, solved by Krylov iteration on the flows of service completions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastqn._engines.finite_source.state_layout import StateLayout
from fastqn._engines.finite_source.steady_state import Wait, require_fit, without_one
from fastqn._errors import ConvergenceError
from fastqn.kernels.arrays import Floats, Ints, Sources

# Vectors over the states with a server idle that a solution may need.
_VECTORS = 30
# The relative residual aimed at, and the worst accepted once rounding stops progress.
_GOAL, _WORST = 1e-11, 2e-10
_MOST_ROUNDS = 60
_MOST_STEPS = 3000
# Up to this size the matrix is inverted; from that one BiCGSTAB is faster than GMRES.
_SMALL, _LARGE = 400, 40_000


class _Corrector:
    """Solves x − completions(x) = residual, for iterative refinement."""

    def __init__(self, layout: StateLayout) -> None:
        self._layout, self._hasty = layout, layout.open_states > _LARGE
        self._inverse: Floats | None = None

    def _invert(self) -> Floats:
        unit = np.eye(self._layout.open_states)
        matrix = unit - np.array([self._layout.completions(row) for row in unit]).T
        # Without a rate of loss the equations leave the total free; this holds it.
        matrix[0] += not self._layout.kill
        return np.asarray(np.linalg.inv(matrix), np.float64)

    def __call__(self, residual: Floats, weight: Floats | float, error: float) -> Floats:
        """Aims to take `error` to the goal, in a norm relative to `weight`. Spoils `residual`."""
        if residual.size <= _SMALL:
            if self._inverse is None:
                self._inverse = self._invert()
            return self._inverse @ residual
        from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

        def apply(scaled: Any) -> Floats:
            flow = self._layout.precondition(scaled * weight)
            flow -= self._layout.completions(flow)
            flow /= weight
            return flow

        size, accuracy = residual.size, min(0.1 * _GOAL / min(error, 1.0), 1e-3)
        operator: Any = LinearOperator((size, size), matvec=apply, dtype=np.float64)
        residual /= weight
        if not (length := np.linalg.norm(residual)):
            return residual
        residual /= length
        with np.errstate(all="ignore"):
            if self._hasty:
                found, failed = bicgstab(operator, residual, rtol=accuracy, maxiter=150)
                self._hasty = not failed
            if not self._hasty:
                # Asked for more than rounding allows, it can break down.
                accuracy, depth = max(accuracy, 1e-8), min(max(2**27 // size, 8), 36)
                cycles, kept = _MOST_STEPS // depth, depth // 3 + 1
                found, _ = gcrotmk(
                    operator, residual, rtol=accuracy, m=depth, k=kept, maxiter=cycles
                )
        return self._layout.precondition(np.asarray(found * (weight * length), np.float64))


def _refine(improve: Callable[[float], float], what: str) -> float:
    """Call `improve`, which takes the error so far and returns a new one, while it gains."""
    error, best, failures = 1.0, np.inf, 0
    for _ in range(_MOST_ROUNDS):
        error = improve(error)
        failures = 0 if error < 0.5 * best else failures + 1
        best = min(best, error)
        if error <= _GOAL or (failures and error <= _WORST):
            return error
        if failures > 4 or np.isnan(error):
            break
    raise ConvergenceError(
        f"{what} was not found: its relative residual stays at {best:.1g}, as can happen when "
        "rates lie many orders of magnitude apart; use simulate"
    )


class UnlikeSources:
    """The steady state, kept as the flow of service completions into each state."""

    def __init__(self, sources: Sources) -> None:
        require_fit(sources, "solving it", 0, _VECTORS)
        self._sources, layout = sources, StateLayout(sources, 0.0, whole=False)
        self._flow = np.zeros(layout.open_states)
        self._flow[0] = 1.0
        correct = _Corrector(layout)
        residual = layout.completions(self._flow) - self._flow

        def improve(error: float) -> float:
            nonlocal residual
            flow = self._flow
            # Weights bring the flows of rarely served sources to the accuracy of the rest.
            weight = 1.0 if error > 1e-6 else np.sqrt(flow + 1e-30)
            residual -= residual.sum() * flow
            flow += correct(residual, weight, error)
            flow /= flow.sum()
            np.maximum(flow, 0.0, out=flow)
            residual, self.totals, self._mass = layout.totals(flow)
            residual -= flow
            return max(self.totals.imbalance(sources), float(np.abs(residual).sum()))

        self.imbalance = _refine(improve, "the steady state")
        self._whole: StateLayout | None = None

    def _chances(self) -> tuple[StateLayout, Floats]:
        if self._whole is None:
            self._whole = StateLayout(self._sources, 0.0, whole=True)
            self._whole.completions(self._flow / self._mass)
        return self._whole, self._whole.state

    def wait(self, group: int) -> Wait:
        sources = self._sources
        require_fit(sources, "its waiting times", 5, _VECTORS)
        whole, chances = self._chances()
        others = StateLayout(without_one(sources, group), sources.retrial_rate[group], whole=True)
        present, entering = np.zeros((2, others.state.size))
        # Both list their slabs in the same order.
        shared = np.flatnonzero(whole.slabs.busy[:, group] < sources.size[group])
        for slab, same in enumerate(shared.tolist()):
            part = whole.slab(chances, same, group)
            orbit = np.arange(1, part.shape[1])[:, None] / sources.size[group]
            others.slab(present, slab, group)[:] = part[:, 1:] * orbit
            if slab >= others.slabs.first_full:
                requests = sources.request_rate[group] * orbit[::-1]
                others.slab(entering, slab, group)[:] = part[:, :-1] * requests
        return Wait(_TaggedUnlike(others), present, entering)

    def states(self) -> tuple[Ints, Ints, Floats]:
        whole, chances = self._chances()
        orbits = [np.indices(shape).reshape(shape.size, -1).T for shape in whole.lengths]
        busy = np.repeat(whole.slabs.busy, whole.slabs.size, axis=0)
        return busy, np.concatenate(orbits), chances


class _TaggedUnlike:
    def __init__(self, layout: StateLayout) -> None:
        self._layout, self._correct = layout, _Corrector(layout)

    def occupation_times(self, inflow: Floats, shift: float) -> Floats:
        layout, inflow = self._layout, inflow.copy()
        if shift != layout.shift:
            layout.set_shift(shift)
            self._correct = _Corrector(layout)
        size, flow = np.abs(inflow).sum(), np.zeros(layout.open_states)
        given = inflow[: flow.size].copy()
        residual = layout.completions(inflow)

        def improve(error: float) -> float:
            nonlocal residual, flow
            flow += self._correct(residual, 1.0, error)
            inflow[: flow.size] = given + flow
            residual = layout.completions(inflow) - flow
            return float(np.abs(residual).sum() / size)

        _refine(improve, "the waiting time")
        return layout.state.copy()
