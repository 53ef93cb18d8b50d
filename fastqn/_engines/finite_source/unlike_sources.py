"""Several groups of sources, solved by Krylov iteration on the flows of service completions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastqn._engines.finite_source.state_layout import StateLayout
from fastqn._engines.finite_source.steady_state import Wait, require_fit, without_one
from fastqn._errors import ConvergenceError
from fastqn._progress import Progress
from fastqn.kernels.arrays import Floats, Ints, Sources

# The memory that a solution may need, as a number of vectors over the states with an idle server.
_VECTORS = 30
# The relative residual aimed at, and the worst accepted once rounding stops progress.
_GOAL, _WORST = 1e-11, 2e-10
_MOST_ROUNDS = 60
_MOST_STEPS = 3000
# Up to _SMALL unknowns the matrix is inverted. Above _LARGE, BiCGSTAB is tried first, because it is
# then faster than GCROT, a restarted form of GMRES.
_SMALL, _LARGE = 400, 40_000
_USUAL_STEPS = 40


class _Corrector:
    """Solves x − completions(x) = residual, for iterative refinement."""

    def __init__(self, layout: StateLayout, progress: Progress | None = None) -> None:
        self._layout, self._use_bicgstab = layout, layout.open_states > _LARGE
        self._progress, self._steps = progress or Progress(False), 0
        self._inverse: Floats | None = None

    def _invert(self) -> Floats:
        unit = np.eye(self._layout.open_states)
        matrix = unit - np.array([self._layout.completions(row) for row in unit]).T
        # Without absorption the matrix is singular. Adding 1 to its first row fixes the sum of x.
        matrix[0] += not self._layout.kill
        return np.asarray(np.linalg.inv(matrix), np.float64)

    def __call__(self, residual: Floats, weight: Floats | float, error: float) -> Floats:
        """The correction x, accurate enough to reduce the present `error` to the goal.

        The residual's norm is taken after division by `weight`. `residual` is overwritten.
        """
        if residual.size <= _SMALL:
            if self._inverse is None:
                self._inverse = self._invert()
            return self._inverse @ residual
        from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

        def apply(scaled: Any) -> Floats:
            flow = self._layout.precondition(scaled * weight)
            flow -= self._layout.completions(flow)
            flow /= weight
            # The steps that are left are not known, so a usual number of them is assumed.
            self._steps += 1
            self._progress.count(self._steps / max(_USUAL_STEPS, 1.2 * self._steps))
            return flow

        size, accuracy = residual.size, min(0.1 * _GOAL / min(error, 1.0), 1e-3)
        operator: Any = LinearOperator((size, size), matvec=apply, dtype=np.float64)
        residual /= weight
        if not (length := np.linalg.norm(residual)):
            return residual
        residual /= length
        with np.errstate(all="ignore"):
            if self._use_bicgstab:
                found, failed = bicgstab(operator, residual, rtol=accuracy, maxiter=150)
                self._use_bicgstab = not failed
            if not self._use_bicgstab:
                # GCROT can break down if it is asked for more accuracy than rounding allows.
                accuracy, depth = max(accuracy, 1e-8), min(max(2**27 // size, 8), 36)
                cycles, kept = _MOST_STEPS // depth, depth // 3 + 1
                found, _ = gcrotmk(
                    operator, residual, rtol=accuracy, m=depth, k=kept, maxiter=cycles
                )
        return self._layout.precondition(np.asarray(found * (weight * length), np.float64))


def _refine(improve: Callable[[float], float], what: str) -> float:
    """Iterative refinement: call `improve` until the error meets the goal or stops falling.

    `improve` takes the present error and returns the new one. Returns the final error.
    """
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
    """The `SteadyState` of several groups of sources.

    The unknown is the flow of service completions into each state with an idle server, which is a
    fixed point of `StateLayout.completions`. The states' probabilities follow from it in one sweep.
    """

    def __init__(self, sources: Sources, progress: Progress | None = None) -> None:
        require_fit(sources, "solving it", 0, _VECTORS)
        self._sources, layout = sources, StateLayout(sources, 0.0, whole=False)
        self._flow = np.zeros(layout.open_states)
        self._flow[0] = 1.0
        correct = _Corrector(layout, progress)
        residual = layout.completions(self._flow) - self._flow

        def improve(error: float) -> float:
            nonlocal residual
            flow = self._flow
            # Near convergence the residual is weighted, so that the small flows of rarely served
            # sources become as accurate as the rest.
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
        """The layout of all states and their probabilities, computed on first use."""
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
        # The tagged chain has the slabs in which not all of the group is in service, in the same
        # order as the full chain.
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
    """The `Tagged` chain of several groups, solved by the same iteration as the steady state."""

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
