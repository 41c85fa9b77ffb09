"""The term ½ Σ weight (y(x, t) − target)² of a log. All is collective.

Within a step, the state is the line through its two stages, as it is for every tracking term.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from petsc4py import PETSc

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.core.sdirk import stage_basis
from wgocp.fem.costs.tracking import Tracked, read_tracking
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import evaluate
from wgocp.linalg.matrices import multiply, product, scale_rows, transpose
from wgocp.optimize.stepped_objective import TrackedSteps
from wgocp.problem.logs import Log
from wgocp.problem.problems import Tracking
from wgocp.problem.time import Time, depends_on_time

_SLACK = 1e-6  # Of a step. So soon after its end, a reading is taken at that end.
_DIGITS = 12  # Steps whose weights agree to so many share their matrices.


class LogTerm:
    """Those readings of a log that lie within the time. Every rank has the numbers of all.

    Attributes:
        log: Those, with a target and a weight for each.
    """

    def __init__(self, spaces: Spaces, log: Log, time: Time, name: str, y: fem.Function) -> None:
        self._spaces = spaces
        self._time = time
        self._tracked = read_tracking(spaces, Tracking(log.sensors, 0.0), name, y)
        assert self._tracked.on_samples is not None
        self._matrix = self._tracked.on_samples.matrix
        self._own = self._tracked.samples.index
        self._count = len(log.sensors.coordinates)

        inside = self._within_time(log.times, name)
        self.log = log._replace(owners=log.owners[inside], times=log.times[inside])
        target, weight = (
            self._by_reading(value, inside, f"The {kind} of {name}")
            for kind, value in (("target", log.target), ("weight", log.weight))
        )
        if (weight < 0).any():
            raise InputError(f"The weight of {name} is negative.")
        self.log = self.log._replace(target=target, weight=weight)

    def fitted(self, initial: Array, trajectory: Array) -> Array:
        """Return the state at each reading, given the stages of the steps or of their parts."""
        steps, basis = self._places(len(trajectory))
        stages = trajectory.reshape(2 * len(trajectory), len(initial))
        table = self._at_sensors(stages).reshape(len(trajectory), 2, self._count)
        within = np.einsum("rs,rs->r", table[steps, :, self.log.owners], basis)
        return np.where(steps < 0, self._at_sensors(initial)[self.log.owners], within)

    def cost(self, fitted: Array) -> float:
        """Return the term's value."""
        return float(self.log.weight @ (fitted - self.log.target) ** 2 / 2)

    def expansion(self, center: Array) -> tuple[float, Array, list[TrackedSteps]]:
        """Return its value, its gradient by the stages and its Hessian, if all are one state."""
        log = self.log
        steps = self._time.steps
        basis = self._places(steps)[1]
        fitted = self._at_sensors(center)[log.owners]
        forces = [self._by_step(each * log.weight * (fitted - log.target)) for each in basis.T]
        gradient = [multiply(self._matrix, each[:, self._own], transposed=True) for each in forces]
        return self.cost(fitted), np.stack(gradient, axis=1), list(self._hessians(basis))

    def overall(self) -> Tracked:
        """Return the steady term that has each sensor's mean reading, and its mean weight."""
        log = self.log
        weights, sums = (
            np.bincount(log.owners, each, self._count)
            for each in (log.weight, log.weight * log.target)
        )
        return self._steady(weights / self._time.end, sums / np.where(weights, weights, 1))

    def in_step(self, n: int, fitted: Array, y: Array) -> Tracked:
        """Return the steady term that exerts the mean forces of a step on a state."""
        log = self.log
        weights, forces = (
            self._by_step(each)[n] for each in (log.weight, log.weight * (fitted - log.target))
        )
        targets = self._at_sensors(y) - forces / np.where(weights, weights, 1)
        return self._steady(weights / self._time.step, targets)

    def _steady(self, weights: Array, targets: Array) -> Tracked:
        assert self._tracked.on_samples is not None
        own = self._own
        term = replace(self._tracked.on_samples, weights=weights[own], targets=targets[own])
        return self._tracked._replace(terms=[term], on_samples=term, listed=None)

    def _hessians(self, basis: Array) -> Iterator[TrackedSteps]:
        rows = transpose(self._matrix)
        known: dict[bytes, PETSc.Mat] = {}

        def hessian(weights: Array) -> PETSc.Mat:
            key = (weights / (self.log.weight.max() or 1)).round(_DIGITS).tobytes()
            if key not in known:
                known[key] = product(rows, scale_rows(self._matrix.copy(), weights[self._own]))
            return known[key]

        for i, j in combinations_with_replacement(range(2), 2):
            weights = self._by_step(self.log.weight * basis[:, i] * basis[:, j])
            tables = np.zeros((len(weights), 2, 2))
            tables[:, i, j] = tables[:, j, i] = weights.any(axis=1)
            if tables.any():
                yield TrackedSteps(tables, list(map(hessian, weights)))

    def _places(self, steps: int) -> tuple[npt.NDArray, Array]:
        """Return each reading's step among so many, or −1 at time zero, and its `stage_basis`."""
        elapsed = self.log.times / self._time.end * steps
        numbers = np.clip(np.ceil(elapsed - _SLACK) - 1, -1, steps - 1).astype(int)
        shares = elapsed - numbers
        return numbers, stage_basis(np.where(shares > 1 - _SLACK, 1.0, shares))

    def _by_step(self, values: Array) -> Array:
        """Add up the values of the readings by step and sensor, without those at time zero."""
        sums = np.zeros((self._time.steps + 1, self._count))
        np.add.at(sums, (self._places(self._time.steps)[0], self.log.owners), values)
        return sums[:-1]

    def _at_sensors(self, states: Array) -> Array:
        return self._shared(multiply(self._matrix, states))

    def _shared(self, own: Array) -> Array:
        """Return values at all sensors, given those at this rank's along the last axis."""
        values = np.zeros((*own.shape[:-1], self._count))
        values[..., self._own] = own
        return self._spaces.comm.allreduce(values)

    def _within_time(self, times: Array, name: str) -> npt.NDArray:
        time = self._time
        inside = abs(times - times.clip(0, time.end)) <= _SLACK * time.step
        span = (
            f"They go from {times.min():g} to {times.max():g}, and the time from 0 to {time.end:g}"
        )
        if not (inside & (times > _SLACK * time.step)).any():
            raise InputError(f"No reading of {name} lies within the time. {span}.")
        if not inside.all():
            self._spaces.data_warnings[f"The readings of {name}"] = (
                f"{(~inside).sum():,} of the {len(times):,} readings of {name} lie outside the "
                f"time, and do not count. {span}."
            )
        return inside

    def _by_reading(self, value: Any, inside: npt.NDArray, name: str) -> Array:
        if not callable(value):
            return value[inside]
        spaces = self._spaces
        log = self.log
        times = log.times if depends_on_time(value) else 0 * log.times
        instants, rows = np.unique(times, return_inverse=True)
        table = []
        for t in instants:
            with spaces.at_time(t):
                copy = spaces.read(value, name)
                table.append(evaluate(copy, spaces.mesh, self._tracked.samples, name))
        return self._shared(np.array(table))[rows, log.owners]
