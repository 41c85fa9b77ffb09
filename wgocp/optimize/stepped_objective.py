"""The convex quadratic cost of a problem in time. All is collective."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot
from wgocp.linalg.matrices import diagonal_of, galerkin, multiply, plus, product
from wgocp.optimize.objective import HessianBlocks


class TrackedSteps(NamedTuple):
    """A tracking term's Hessian: in each step, a 2 × 2 table over the stages times a matrix."""

    weights: Array
    hessians: Sequence[PETSc.Mat]


class CrossSteps(NamedTuple):
    """A Hessian by the state and the controls: in each step, a factor by stage times a matrix."""

    weights: Array
    hessians: Sequence[PETSc.Mat]


class Curvature(NamedTuple):
    """The term ½ Σ (Y − base)ᵀ C (Y − base) of a nonlinear equation, with a C for each stage."""

    base: Array
    matrices: Sequence[PETSc.Mat]

    def times(self, change: Array) -> Array:
        """Multiply each stage of a trajectory by its matrix C."""
        stages = change.reshape(len(self.matrices), len(change) // len(self.matrices))
        return np.concatenate(list(map(multiply, self.matrices, stages)))


@dataclass(frozen=True, eq=False, kw_only=True)
class SteppedObjective:
    """An `Objective` in time: quadratics in the stages of each step, and in its controls.

    Attributes:
        center: A state near the solution, so that no digits cancel where its level is high.
        value: The cost if all states are that, and all controls are zero.
        by_state: Its gradient there, by the stages of each step.
        by_control: Its gradient there by the controls.
        tracking: Its Hessians by the state.
        control_hessians: Its Hessian by the controls of each step.
        crosses: Its Hessians by both.
        smoothing: A further Hessian by the controls of each step, which joins their cells.
        of_changes: Its Hessian by the change in the controls from each step to the next.
        curvature: What a nonlinear equation adds to it, for a Newton step.
    """

    comm: MPI.Comm
    center: Array
    value: float
    by_state: Array
    by_control: Array
    tracking: Sequence[TrackedSteps]
    control_hessians: Sequence[PETSc.Mat]
    crosses: Sequence[CrossSteps] = ()
    smoothing: PETSc.Mat | None = None
    of_changes: PETSc.Mat | None = None
    curvature: Curvature | None = None

    @cached_property
    def control_diagonal(self) -> Array:
        """The diagonal of the `control_hessians` of all steps."""
        return np.concatenate(list(map(diagonal_of, self.control_hessians)))

    def evaluate(self, y: Array, u: Array) -> tuple[float, Array, Array]:
        """Return J and its two gradients."""
        away = self._by_stage(y) - self.center
        by_y, by_u = self._times(away, u)
        by_y += self.by_state
        by_u += self.by_control
        value = self.value + dot(self.comm, u, by_u + self.by_control) / 2
        value += sum(dot(self.comm, away.ravel(), g.ravel()) for g in (by_y, self.by_state)) / 2
        by_y = by_y.ravel()
        if self.curvature is not None:
            change = y - self.curvature.base
            forces = self.curvature.times(change)
            by_y += forces
            value += dot(self.comm, change, forces) / 2
        return value, by_y, by_u

    def state_energy(self, y: Array) -> float:
        """Return yᵀH₀₀y, without the curvature."""
        stages = self._by_stage(y)
        own = sum(float(stages[at] @ force) for at, force in self._tracking_forces(stages))
        return self.comm.allreduce(float(own))

    def control_energy(self, u: Array) -> float:
        """Return uᵀH₁₁u."""
        return dot(self.comm, u, self.control_times(u))

    def shifted(self, level: float, rest: Array) -> "SteppedObjective":
        """Return the cost of y − level and u − rest."""
        by_control = self.by_control + self.control_times(rest)
        by_state = self.by_state
        if self.crosses:
            by_state = by_state + self._times(np.zeros_like(by_state), rest)[0]
        curvature = self.curvature
        return replace(
            self,
            center=self.center - level,
            value=self.value + dot(self.comm, rest, self.by_control + by_control) / 2,
            by_state=by_state,
            by_control=by_control,
            curvature=curvature and curvature._replace(base=curvature.base - level),
        )

    def priced(self, prices: Array | float) -> Self:
        """Return the cost plus prices·u."""
        return replace(self, by_control=self.by_control + prices)

    def substituted(self, matrix: PETSc.Mat, more: Callable[[int], PETSc.Mat]) -> Self:
        """Return the cost of other controls. Steps that have shared a Hessian go on doing so."""
        steps = {id(each): n for n, each in enumerate(self.control_hessians)}
        hessians = _mapped(
            lambda each: plus(more(steps[id(each)]), galerkin(each, matrix)), self.control_hessians
        )
        on_right = partial(product, right=matrix)
        return replace(
            self,
            by_control=multiply(matrix, self._by_step(self.by_control), transposed=True).ravel(),
            control_hessians=hessians,
            crosses=[CrossSteps(mixes, _mapped(on_right, each)) for mixes, each in self.crosses],
            smoothing=self.smoothing and galerkin(self.smoothing, matrix),
            of_changes=self.of_changes and galerkin(self.of_changes, matrix),
        )

    def plus(self, blocks: Sequence[HessianBlocks], weights: Array, basis: Array) -> Self:
        """Return the cost with more in its Hessian, and the same value and gradient at the center.

        Args:
            blocks: For each step, the Hessian of a function of one state and the controls.
            weights: The weight of that function at some points in a step.
            basis: The factors of the two stages in the state at each of those.
        """

        def spread(key: tuple[int, int], table: Array) -> list[tuple[Array, list[PETSc.Mat]]]:
            found = [each[key] for each in blocks if key in each]
            tables = np.array([table * (key in each) for each in blocks])
            return [(tables, [each.get(key, found[0]) for each in blocks])] if found else []

        pairs = [
            (own, each.get((1, 1))) for own, each in zip(self.control_hessians, blocks, strict=True)
        ]
        sums = {(id(a), id(b)): (a, b) for a, b in pairs}
        sums = {key: a if b is None else plus(a, b, weights.sum()) for key, (a, b) in sums.items()}
        tracking = (TrackedSteps(*each) for each in spread((0, 0), basis.T * weights @ basis))
        crosses = (CrossSteps(*each) for each in spread((0, 1), weights @ basis))
        return replace(
            self,
            tracking=[*self.tracking, *tracking],
            crosses=[*self.crosses, *crosses],
            control_hessians=[sums[id(a), id(b)] for a, b in pairs],
        )

    def bent(self, blocks: Sequence[HessianBlocks], y: Array, u: Array, stage: int = 1) -> Self:
        """Return the cost plus a quadratic in a stage of each step, which is level at (y, u)."""
        bent = self.plus(blocks, np.ones(1), np.eye(2)[[stage]])
        away = self._by_stage(y) - self.center
        by_y, by_u = map(np.subtract, bent._times(away, u), self._times(away, u))
        value = (dot(self.comm, away.ravel(), by_y.ravel()) + dot(self.comm, u, by_u)) / 2
        return replace(
            bent,
            value=self.value + value,
            by_state=self.by_state - by_y,
            by_control=self.by_control - by_u,
        )

    def times(self, y: Array, u: Array) -> tuple[Array, Array]:
        """Return the two parts of H (y, u), with the curvature."""
        by_y, by_u = self._times(self._by_stage(y), u)
        by_y = by_y.ravel()
        return by_y if self.curvature is None else by_y + self.curvature.times(y), by_u

    def control_times(self, u: Array) -> Array:
        """Return H₁₁ u."""
        by_step = self._by_step(u)
        forces = np.array(list(map(multiply, self.control_hessians, by_step)))
        if self.smoothing is not None:
            forces += multiply(self.smoothing, by_step)
        if self.of_changes is not None:
            of_changes = multiply(self.of_changes, np.diff(by_step, axis=0))
            forces[1:] += of_changes
            forces[:-1] -= of_changes
        return forces.ravel()

    def _times(self, stages: Array, u: Array) -> tuple[Array, Array]:
        by_y = np.zeros(stages.shape)
        for at, force in self._tracking_forces(stages):
            by_y[at] += force
        by_u = self._by_step(self.control_times(u))
        for mixes, hessians in self.crosses:
            for n in np.flatnonzero(mixes.any(axis=1)).tolist():
                by_y[n] += np.outer(mixes[n], multiply(hessians[n], self._by_step(u)[n]))
                by_u[n] += multiply(hessians[n], mixes[n] @ stages[n], transposed=True)
        return by_y, by_u.ravel()

    def _by_step(self, u: Array) -> Array:
        steps = len(self.control_hessians)
        return u.reshape(steps, len(u) // steps)

    def _by_stage(self, y: Array) -> Array:
        return y.reshape(len(self.control_hessians), 2, len(self.center))

    def _tracking_forces(self, stages: Array) -> Iterator[tuple[tuple[int, int], Array]]:
        """Yield each term's part of H₀₀ y at each stage, with the index of that."""
        for weights, hessians in self.tracking:
            for n, stage in np.argwhere(weights.any(axis=2)).tolist():
                yield (n, stage), multiply(hessians[n], weights[n, stage] @ stages[n])


def _mapped(
    function: Callable[[PETSc.Mat], PETSc.Mat], matrices: Sequence[PETSc.Mat]
) -> list[PETSc.Mat]:
    """Apply a function once to each matrix, however often that is listed."""
    results = {key: function(each) for key, each in {id(m): m for m in matrices}.items()}
    return [results[id(each)] for each in matrices]
