"""The `ReducedModel` of a few controls in time: the steps, projected onto their responses."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, max_norm, offset
from wgocp.core.errors import LinearSolveError, NotConvexError
from wgocp.core.parallel import on_root
from wgocp.linalg.matrices import multiply
from wgocp.optimize.program import DEAREST, SteppedProgram
from wgocp.optimize.projected.basis import response_basis
from wgocp.optimize.projected.chain import Chain
from wgocp.optimize.projected.iterate import minimize_chain
from wgocp.optimize.projected.steps import small_steps
from wgocp.optimize.reduced.model import Subproblem
from wgocp.optimize.sweeps import Sweeps
from wgocp.optimize.tuning import ProjectionTuning

_BASES = WeakKeyDictionary[Sweeps, Array]()  # Each serves all costs, bounds and initial states.


class ProjectedModel:
    """Each rank has its nodes of the basis, and all of the small steps. All is collective."""

    is_cheap = True

    def __init__(self, program: SteppedProgram, memory: float, tuning: ProjectionTuning) -> None:
        """Find the basis unless these steps have one, and project onto it, within some bytes."""
        self._program = program
        self._constraints = program.constraints
        self._tuning = tuning
        self.first_error = tuning.first_error
        self._comm = comm = program.comm
        sweeps = program.equation.sweeps
        first = offset(comm, sweeps.controls)
        self._own = slice(first, first + sweeps.controls)
        units = np.eye(comm.allreduce(sweeps.controls))[:, self._own]
        stated = sweeps.source or sweeps  # Its controls cause the same states.
        if stated not in _BASES:
            _BASES[stated] = response_basis(program.equation, units, memory, tuning)
        self._basis = _BASES[stated]
        self._chain = Chain(small_steps(program, self._basis, units, memory))
        self.diagonal = self._own_part(self._chain.diagonal)
        self._units = self._find_units()

    def effect(self, d: Array) -> Array:
        """Return S d at the nodes."""
        return (self._chain.states(self._whole(d)) @ self._basis).ravel()

    def slope(self, forces: Array) -> Array:
        """Return Sᵀ forces."""
        steps = self._chain.shape[0]
        own = forces.reshape(2 * steps, self._constraints.nodes) @ self._basis.T
        on_stages = self._comm.allreduce(own).reshape(steps, 2 * len(self._basis))
        return self._own_part(self._chain.slope(on_stages))

    def times(self, d: Array) -> Array:
        """Return H d."""
        return self._own_part(self._chain.times(self._whole(d)))

    def hold_nodes(self, nodes: npt.NDArray, signs: Array) -> None:
        """Add a row for each rank's nodes in turn, which count through all steps."""
        steps, places = np.divmod(nodes, max(self._constraints.nodes, 1))
        rows = np.vstack(self._comm.allgather(self._basis.T[places] * signs[:, None]))
        on_controls = np.zeros((len(rows), 2 * self._chain.shape[1]))
        self._chain.hold(np.concatenate(self._comm.allgather(steps)), rows, on_controls)

    def hold_rows(self, steps: npt.NDArray, numbers: npt.NDArray, signs: Array) -> None:
        """Add each rank's general rows in turn, given the step of each and its number there."""
        count = self._chain.shape[1]
        units = np.eye(count)[:, self._own]
        rows = np.zeros((len(steps), len(self._basis) + 2 * count))
        matrices = self._constraints.matrices
        used = {id(matrices[n]): matrices[n] for n in np.unique(self._joined(steps)).tolist()}
        owners = np.array([id(matrices[n]) for n in steps.tolist()], int)
        for key, (on_state, on_control, on_previous) in used.items():
            pairs = ((on_state, self._basis), (on_previous, units), (on_control, units))
            table = np.vstack([multiply(matrix, each) for matrix, each in pairs])
            rows[owners == key] = table.T[numbers[owners == key]]
        rows = self._joined(rows * signs[:, None])
        self._chain.hold(self._joined(steps), *np.hsplit(rows, [len(self._basis)]))

    def on_controls(self, forces: Array) -> Array:
        """Return the sum of the rows, each times its force."""
        return self._own_part(self._chain.on_controls(forces))

    def magnitudes(self, forces: Array) -> Array:
        """Return zeros, as the terms of that sum are not known."""
        return np.zeros_like(self.diagonal)

    def minimize(self, task: Subproblem) -> tuple[Array | None, Array]:
        """Return the step and the multipliers of the rows. Rank 0 finds them."""
        whole = task._replace(
            gradient=self._whole(task.gradient),
            room=self._whole(task.room),
            start=self._whole(task.start),
            controls=self._whole(task.controls),
        )
        solve = partial(minimize_chain, self._chain, whole, self._units, self._tuning)
        try:
            d, forces = on_root(self._comm, solve)
        except NotConvexError:
            if self._program.objective.curvature is not None:
                raise
            raise LinearSolveError("the recursion on the small model has broken down") from None
        return None if d is None else self._own_part(d), forces

    def _find_units(self) -> Array:
        """Return `ControlProgram.units`, by the model unless it takes the true ones."""
        if self._constraints.matrices:
            return self._joined(self._program.units)
        steps, count = self._chain.shape
        peaks = []
        for unit in np.eye(count):
            states = self._chain.states(np.tile(unit, steps))
            greatest = self._comm.bcast(np.linalg.norm(states, axis=1).argmax())
            peaks.append(max_norm(self._comm, states[greatest] @ self._basis) or 1.0)
        prices = self._joined(self._program.held_stiffness) / np.square(peaks)
        if prices.max() > DEAREST * prices[prices > 0].min(initial=np.inf):
            return self._joined(self._program.units)
        return 1 / np.array(peaks)

    def _joined(self, values: npt.NDArray) -> npt.NDArray:
        return np.concatenate(self._comm.allgather(values))

    def _whole(self, values: Array) -> Array:
        """Join the ranks' values for their controls, step by step."""
        tables = self._comm.allgather(self._constraints.by_step(values))
        return np.concatenate(tables, axis=-1).reshape(*values.shape[:-1], -1)

    def _own_part(self, values: Array) -> Array:
        return values.reshape(self._chain.shape)[:, self._own].flatten()
