"""The values of functions in any space: at given points, or at the same ones in each cell."""

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from wgocp.core.arrays import Array
from wgocp.core.jit import compile_expression
from wgocp.geometry.mapped import MappedCells
from wgocp.meshes.coordinates import pad_to_3d
from wgocp.meshes.functions import twin
from wgocp.variational.parts import components_of, nodes_of, parts_of

_PULLED_BACK = 1e-10  # The last Newton step of DOLFINx's, in reference coordinates.


def values_at_points(function: fem.Function, points: npt.ArrayLike) -> Array:
    """Return a function at all the points, on every rank, with a row for each. Collective."""
    mesh = function.function_space.mesh
    samples = MappedCells(mesh).locate(points)
    values = np.zeros((mesh.comm.allreduce(len(samples.cells)), function.function_space.value_size))
    for part in parts_of(function) if len(samples.cells) else ():
        found = part.of(function).eval(pad_to_3d(samples.x), samples.cells, tol=_PULLED_BACK)
        values[samples.index, part.components] = found.reshape(len(samples.cells), -1)
    return mesh.comm.allreduce(values).reshape(len(values), *function.ufl_shape)


class CellValues:
    """Evaluates functions at some reference points in each owned cell.

    A quadrature element has values at its own points alone, so it gives their mean.
    """

    def __init__(self, points: Array) -> None:
        self._points = points
        self._compiled: dict[int, tuple[fem.Function, list[fem.Expression]]] = {}

    def __call__(self, function: fem.Function, name: str) -> dict[str, Array]:
        """Return each part under its label, with shape (cells, points, components). Collective."""
        space = function.function_space
        if id(space) not in self._compiled:
            self._compiled[id(space)] = self._compile(twin(function, function.x.array, name))
        scratch, expressions = self._compiled[id(space)]
        scratch.x.array[:] = function.x.array
        cells = np.arange(space.mesh.topology.index_map(space.mesh.topology.dim).size_local)
        found = {}
        for part, expression in zip(parts_of(space), expressions, strict=True):
            values = expression.eval(space.mesh, cells)
            if part.element.is_quadrature:
                values = values.mean(axis=1, keepdims=True).repeat(len(self._points), axis=1)
            found[part.label(name)] = values
        return found

    def _compile(self, scratch: fem.Function) -> tuple[fem.Function, list[fem.Expression]]:
        space = scratch.function_space
        expressions = []
        for part in parts_of(space):
            points = nodes_of(part.of(space)) if part.element.is_quadrature else self._points
            vector = ufl.as_vector(components_of(scratch)[part.components])
            expressions.append(compile_expression(vector, points, space.mesh.comm))
        return scratch, expressions
