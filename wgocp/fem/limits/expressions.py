"""Quantities at points: a UFL expression in the state and the controls, or a tracked misfit.

At each point, an expression is a function φ of a few *variables*: y, the components of ∇y and each
control. Each of those is a sparse matrix times the unknowns, and UFL differentiates φ by them.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_coefficients, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Condition, Expr, Grad, Zero

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.controls.actuators import Actuator
from wgocp.fem.controls.vector import Controls
from wgocp.fem.limits.quantities import Quantity, Slopes
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import blame, evaluate
from wgocp.geometry.pointwise import Pointwise
from wgocp.geometry.samples import Samples
from wgocp.linalg.matrices import multiply, own_rows, plus, product, scale_rows, transpose
from wgocp.optimize.objective import HessianBlocks
from wgocp.problem.problems import Tracking
from wgocp.problem.time import depends_on_time

_VANISHING = 1e-13  # A basis function that is below this at a point is zero there.


class Integrand:
    """A function φ, with a symbol for each of its variables.

    Attributes:
        of_state: The symbols for y and the components of ∇y that it holds, by their number.
        of_controls: Those for the controls that it holds, with their actuators.
    """

    def __init__(
        self,
        spaces: Spaces,
        expression: Expr,
        y: fem.Function,
        controls: Mapping[fem.Function, Actuator],
        name: str,
    ) -> None:
        """Take an expression in some functions, or raise `InputError` if it is no such function."""
        if expression.ufl_shape or expression.ufl_free_indices or isinstance(expression, Condition):
            raise InputError(f"{name} must be of one number at each point, such as y or y.dx(0).")
        of_state = [ufl.Coefficient(spaces.U.ufl_function_space()) for _ in range(1 + spaces.dim)]
        of_controls = {each: ufl.Coefficient(spaces.U.ufl_function_space()) for each in controls}
        with blame(name):
            expanded = apply_derivatives(apply_algebra_lowering(expression))
        for node in extract_type(expanded, Grad) - {Grad(y)}:
            if not {y, *controls}.isdisjoint(extract_coefficients(node)):
                raise InputError(
                    f"{name} holds a derivative of a control, or a second derivative of the state."
                )
        expanded = ufl.replace(expanded, {Grad(y): ufl.as_vector(of_state[1:])})
        self.expression = ufl.replace(expanded, {y: of_state[0], **of_controls})
        held = extract_coefficients(self.expression)
        self.of_state = {number: each for number, each in enumerate(of_state) if each in held}
        self.of_controls = {each: controls[u] for u, each in of_controls.items() if each in held}
        if not (self.of_state or self.of_controls):
            raise InputError(f"{name} depends neither on the state nor on a control.")


class _Variable(NamedTuple):
    symbol: ufl.Coefficient
    block: int  # 0 if its matrix acts on y, and 1 if on u.
    matrix: PETSc.Mat


class AtPoints(Quantity):
    """An `Integrand` at some points. Where it is not defined, its value is NaN."""

    samples: Samples

    def __init__(
        self, spaces: Spaces, controls: Controls, integrand: Integrand, samples: Samples, name: str
    ) -> None:
        super().__init__(spaces)
        self.samples = samples
        self._name = name
        self._variables = [
            _Variable(symbol, 0, state_rows(spaces, samples, derivative))
            for derivative, symbol in integrand.of_state.items()
        ]
        self._variables += [
            _Variable(symbol, 1, _control_rows(spaces, controls, each, samples))
            for symbol, each in integrand.of_controls.items()
        ]
        symbols = [each.symbol for each in self._variables]
        expression = integrand.expression
        with blame(name):
            firsts = [apply_derivatives(ufl.diff(expression, each)) for each in symbols]
            seconds = {
                (i, j): apply_derivatives(ufl.diff(firsts[i], symbols[j]))
                for i, j in combinations_with_replacement(range(len(symbols)), 2)
            }
            self._value, *self._firsts = (Pointwise(e, spaces.mesh) for e in (expression, *firsts))
            self._seconds = {
                pair: Pointwise(each, spaces.mesh)
                for pair, each in seconds.items()
                if not isinstance(each, Zero)
            }
        bending = [*firsts, *extract_type(expression, Condition)]
        self.is_linear = all(set(symbols).isdisjoint(extract_coefficients(e)) for e in bending)
        self.varies = spaces.clock in extract_type(expression, fem.Constant)
        self.touches_state = bool(integrand.of_state)
        self.touches_controls = bool(integrand.of_controls)

    def values(self, y: Array, u: Array) -> Array:
        """Return φ."""
        return self._evaluate([self._value], y, u, np.arange(self.count))[0]

    def slopes(self, y: Array, u: Array, chosen: npt.NDArray) -> Slopes:
        """Return Σ ∂φ/∂variable × its matrix. At a tip, where that is not defined, it is zero."""
        sums: list[scipy.sparse.csr_array | None] = [None, None]
        factors = np.nan_to_num(self._evaluate(self._firsts, y, u, chosen), posinf=0, neginf=0)
        for (_, block, matrix), factor in zip(self._variables, factors, strict=True):
            rows = scipy.sparse.diags_array(factor) @ own_rows(matrix)[chosen]
            sums[block] = rows if sums[block] is None else sums[block] + rows
        return Slopes(*sums)

    def curvature(self, y: Array, u: Array, forces: Array) -> HessianBlocks:
        """Return the Hessian of forces·values."""
        chosen = np.flatnonzero(forces)
        seconds = self._evaluate(list(self._seconds.values()), y, u, chosen)
        blocks: dict[tuple[int, int], PETSc.Mat] = {}
        for pair, second in zip(self._seconds, seconds, strict=True):
            weights = np.zeros(self.count)
            weights[chosen] = np.nan_to_num(second, posinf=0, neginf=0) * forces[chosen]
            if not global_any(self._comm, weights):
                continue
            for i, j in dict.fromkeys([pair, pair[::-1]]):
                left = self._variables[i]
                right = self._variables[j]
                part = product(transpose(left.matrix), scale_rows(right.matrix.copy(), weights))
                blocks[left.block, right.block] = plus(blocks.get((left.block, right.block)), part)
        return blocks

    def _evaluate(
        self, functions: list[Pointwise], y: Array, u: Array, chosen: npt.NDArray
    ) -> Array:
        given = {s: multiply(matrix, (y, u)[block])[chosen] for s, block, matrix in self._variables}
        samples = self.samples.select(chosen)
        table = np.empty((len(functions), len(chosen)))
        with collective(self._comm), blame(self._name), np.errstate(all="ignore"):
            for row, function in zip(table, functions, strict=True):
                row[:] = function(samples, slice(None), given) if len(chosen) else 0
        return table


class Misfit(Quantity):
    """The weight of a tracking term times y − target."""

    samples: Samples

    def __init__(self, spaces: Spaces, term: Tracking, samples: Samples, name: str) -> None:
        super().__init__(spaces)
        self.samples = samples
        self.varies = depends_on_time(term.target, term.weight)
        self._term = term
        self._name = name
        self._matrix = state_rows(spaces, samples, 0)
        self._read()

    def values(self, y: Array, u: Array) -> Array:
        """Return the misfit."""
        if self.varies:
            self._read()
        return self._weights * (multiply(self._matrix, y) - self._targets)

    def slopes(self, y: Array, u: Array, chosen: npt.NDArray) -> Slopes:
        """Return the weighted basis."""
        if self.varies:
            self._read()
        weights = scipy.sparse.diags_array(self._weights[chosen])
        return Slopes(weights @ own_rows(self._matrix)[chosen], None)

    def _read(self) -> None:
        spaces = self._spaces
        data = {f"The {k} of {self._name}": getattr(self._term, k) for k in ("target", "weight")}
        self._targets, self._weights = (
            evaluate(spaces.read(value, name), spaces.mesh, self.samples, name)
            for name, value in data.items()
        )
        if where := spaces.name_one(self.samples.x[self._weights < 0]):
            raise InputError(f"The weight of {self._name} is negative at {where}.")


def state_rows(spaces: Spaces, samples: Samples, derivative: int) -> PETSc.Mat:
    """Return the matrix that gives y at some points, or its derivative along the axis 1, 2 or 3."""
    if derivative:
        return spaces.cell_rows(samples.cells, spaces.gradients(spaces.V, samples)[derivative - 1])
    basis = spaces.basis(samples.reference)
    return spaces.cell_rows(samples.cells, basis * (abs(basis) > _VANISHING))


def _control_rows(
    spaces: Spaces, controls: Controls, actuator: Actuator, samples: Samples
) -> PETSc.Mat:
    """Return the matrix that gives a control's function at some points."""
    space = actuator.space
    basis = space.element.basix_element.tabulate(0, samples.reference.copy())[0, :, :, 0]
    return product(spaces.cell_rows(samples.cells, basis, space), controls.expansion(actuator))
