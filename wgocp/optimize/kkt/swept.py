"""Newton's equations in the controls of all steps, by GMRES with two sweeps for each product."""

import numpy as np
from petsc4py import PETSc

from wgocp.core.arrays import Array, dot, global_any, ratio
from wgocp.core.errors import NotConvexError
from wgocp.linalg.matrices import Shell, shell_matrix, solution_of
from wgocp.linalg.petsc_options import given_options
from wgocp.optimize.kkt.interface import KKTSystem, NewtonSolution, require_finite_step
from wgocp.optimize.kkt.riccati import Riccati
from wgocp.optimize.objective import NOT_CONVEX
from wgocp.optimize.program import SteppedProgram
from wgocp.optimize.tuning import RiccatiTuning

_LEAST_DIAGONAL = 1e-8  # No entry of W is below this part of its control's weight.
_STEP_SCALE = 3  # The residual is relative to the right side, or to so many times the step if less.


class SweptSystem(KKTSystem):
    """Solves the equations of `Riccati`, which preconditions them. All methods are collective.

    Its residuals and steps are those of a `SequentialIterate`.
    """

    def __init__(
        self, program: SteppedProgram, prefix: str, memory: float, tuning: RiccatiTuning
    ) -> None:
        """Take a programme, PETSc's prefix, and the bytes that a rank has for dense factors."""
        self._program = program
        self._comm = program.comm
        self._prefix = prefix
        self._tuning = tuning
        self._riccati = Riccati(program, memory, tuning)
        self._least = np.tile(_LEAST_DIAGONAL * program.control_weights, program.equation.steps)
        self._last_iterations = 0
        self._last_miss = np.inf  # What the model's own solution has left of a right side.
        # Where β = 0, rounding keeps the recursion from being linear.
        has_costless = global_any(self._comm, program.objective.control_diagonal < self._least)
        self._ksp_type = "fgmres" if has_costless else "gmres"

    def update(self, penalty: Array) -> None:
        """Set D and the diagonal that is added to the controls' Hessian, and run the recursion."""
        riccati = self._riccati
        on_outputs, on_controls = self._program.constraints.split(penalty)
        lacking = self._least / self.weakening - self._program.objective.control_diagonal
        self._on_controls = on_controls + np.maximum(lacking, 0)
        if self._last_iterations > self._tuning.slow_iterations:
            riccati.enlarge()
        riccati.set_up(on_outputs, self._on_controls)
        self._light = on_outputs.copy()
        self._light[riccati.watched] -= riccati.scales**2
        self._roots = np.sqrt(self._program.objective.control_diagonal + self._on_controls)
        cramped = "too many nodes are held in one step. Use a coarser mesh"
        self.handicap = cramped if riccati.is_cramped else ""

    def solve(
        self, residual: Array, force: Array, multipliers: Array, rtol: float
    ) -> NewtonSolution:
        """Return a rough change in the controls, with the exact change in the state that it causes.

        At a watched output, what the force has beyond the multipliers goes into the right side h.
        The change there is the solver's own, since a large penalty would magnify the little by
        which the exact change differs.
        """
        program = self._program
        watched = self._riccati.watched
        scales = self._riccati.scales
        on_outputs, on_controls = program.constraints.split(force)
        lasting = program.constraints.split(multipliers)[0]
        by_y, by_u = np.split(residual, [len(residual) - len(on_controls)])
        slope = program.pull_back(np.where(watched, lasting, on_outputs), by_y)[1]
        g = -(by_u + on_controls) - slope
        h = (lasting - on_outputs)[watched] / scales

        x, effect = self._solve_scaled(np.concatenate([g / self._roots, h]), rtol)
        scaled, nu = self._split(x)
        d = scaled / self._roots
        outputs = program.outputs(effect, d)
        require_finite_step(self._comm, outputs)
        outputs[watched] = (nu + h) / scales
        if program.objective.curvature is not None:
            self._require_convex(d, effect, outputs, nu + h)
        return NewtonSolution(np.concatenate([effect, d]), np.concatenate([outputs, d]))

    def _require_convex(self, d: Array, effect: Array, outputs: Array, watched: Array) -> None:
        """Raise `NotConvexError` if the penalised Hessian is negative along the step d."""
        comm = self._comm
        objective = self._program.objective
        by_y, by_u = objective.times(effect, d)
        energy = dot(comm, d, by_u + self._on_controls * d)
        energy += dot(comm, outputs, self._light * outputs) + dot(comm, watched, watched)
        if energy + dot(comm, effect, by_y) < 0:
            raise NotConvexError(NOT_CONVEX)

    def _solve_scaled(self, rhs: Array, rtol: float) -> tuple[Array, Array]:
        """Return GMRES's unknowns and their effect. Often the model's own solution will do."""
        comm = self._comm
        x = self._precondition(rhs)
        require_finite_step(comm, x)
        effect = self._effect(x)
        if rtol >= self._tuning.unchecked_rtol and self._last_miss <= rtol:
            return x, effect
        size = np.sqrt(min(dot(comm, rhs, rhs), _STEP_SCALE**2 * dot(comm, x, x)))
        image = self._multiply(x, effect)
        factor = ratio(dot(comm, image, rhs), dot(comm, image, image))
        left = rhs - factor * image
        self._last_miss = ratio(np.sqrt(dot(comm, left, left)), size)
        self._last_iterations = 1
        self.iterations += 1
        if self._last_miss <= rtol and not self._has_users_options():
            return factor * x, factor * effect
        x = factor * x + self._gmres(left, rtol * size)
        return x, self._effect(x)

    def _has_users_options(self) -> bool:
        return any(name.startswith("ksp_") for name in given_options(self._prefix))

    def _gmres(self, rhs: Array, atol: float) -> Array:
        comm = self._comm
        most = self._tuning.max_iterations
        ksp = PETSc.KSP().create(comm)
        try:
            ksp.setOptionsPrefix(self._prefix or None)
            ksp.setOperators(shell_matrix(comm, len(rhs), self._multiply))
            ksp.setType(self._ksp_type)
            ksp.setGMRESRestart(most)
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(Shell(self._precondition))
            has_own_rtol = PETSc.Options(ksp.prefix).hasName("ksp_rtol")
            ksp.setTolerances(rtol=0, atol=0 if has_own_rtol else atol, max_it=most)
            ksp.setFromOptions()
            x = solution_of(ksp, rhs)
            self._last_iterations += ksp.getIterationNumber()
            self.iterations += ksp.getIterationNumber()
        finally:
            ksp.destroy()
        return x

    def _split(self, x: Array) -> tuple[Array, Array]:
        """Return the parts of GMRES's unknowns: d times the root of the diagonal of W, and ν."""
        return x[: len(self._roots)], x[len(self._roots) :]

    def _precondition(self, rhs: Array) -> Array:
        g, h = self._split(rhs)
        d, nu = self._riccati(g * self._roots, h)
        return np.concatenate([d * self._roots, nu])

    def _effect(self, x: Array) -> Array:
        return self._program.equation.effect(self._split(x)[0] / self._roots)

    def _multiply(self, x: Array, effect: Array | None = None) -> Array:
        program = self._program
        watched = self._riccati.watched
        scales = self._riccati.scales
        scaled, nu = self._split(x)
        d = scaled / self._roots
        effect = self._effect(x) if effect is None else effect
        outputs = program.outputs(effect, d)
        force = self._light * outputs
        force[watched] += scales * nu
        by_y, by_u = program.objective.times(effect, d)
        g = program.pull_back(force, by_y)[1] + by_u + self._on_controls * d
        return np.concatenate([g / self._roots, scales * outputs[watched] - nu])
