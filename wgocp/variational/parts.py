"""The parts of a function in any space, and giving it values."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, global_any
from wgocp.core.errors import InputError
from wgocp.core.jit import compile_expression
from wgocp.core.parallel import collective, require_same
from wgocp.geometry.evaluate import blame
from wgocp.geometry.foreign import evaluate_foreign
from wgocp.geometry.mapped import MappedCells
from wgocp.meshes.coordinates import pad_to_3d
from wgocp.meshes.functions import with_fresh_ghosts
from wgocp.problem.data import as_reals
from wgocp.variational.numbering import local_size


class Part(NamedTuple):
    """A subspace that is not mixed, such as a velocity.

    Attributes:
        path: The arguments of `sub` that lead to it.
        element: Its UFL element.
        components: Its place among the flattened components of the whole.
    """

    path: tuple[int, ...]
    element: Any
    components: slice

    def of(self, whole: Any) -> Any:
        """Return that part of a function or of a space."""
        return reduce(lambda each, index: each.sub(index), self.path, whole)

    def label(self, name: str) -> str:
        """Return how users would write it."""
        return name + "".join(f".sub({index})" for index in self.path)


def parts_of(whole: fem.Function | fem.FunctionSpace) -> list[Part]:
    """Return the parts of a function or of a space, in order."""
    mesh = (whole.function_space if isinstance(whole, fem.Function) else whole).ufl_domain()
    found = []
    first = 0
    for path, element in _leaves(whole.ufl_element(), ()):
        size = int(np.prod(element.pullback.physical_value_shape(element, mesh)))
        found.append(Part(path, element, slice(first, first + size)))
        first += size
    return found


def _leaves(element: Any, path: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Any]]:
    if element.is_mixed:
        for index, each in enumerate(element.sub_elements):
            yield from _leaves(each, (*path, index))
    else:
        yield path, element


class NodalComponent(NamedTuple):
    """A component whose unknowns are its values at some nodes.

    Attributes:
        part: It as a part.
        points: The nodes in the reference cell.
        dofs: The places of their values in the function's array, with a row for each cell.
    """

    part: Part
    points: Array
    dofs: npt.NDArray


def nodal_components(space: fem.FunctionSpace) -> Iterator[NodalComponent]:
    """Yield all of them."""
    for part in parts_of(space):
        blocks = part.element.sub_elements
        scalar = blocks[0] if blocks else part.element
        if part.element.is_symmetric or scalar.reference_value_shape or not is_nodal(scalar):
            continue
        own = part.of(space)
        for index, component in enumerate(range(part.components.start, part.components.stop)):
            path = (*part.path, index) if blocks else part.path
            dofs = cell_dofs(own)[:, index :: part.element.block_size]
            as_part = Part(path, scalar, slice(component, component + 1))
            yield NodalComponent(as_part, nodes_of(own), dofs)


def is_nodal(element: Any) -> bool:
    """Tell whether the unknowns of an element that is not mixed are its values at points."""
    if element.is_quadrature or element.is_real:
        return True
    own = element.basix_element
    return own.interpolation_is_identity and own.map_type == basix.MapType.identity


def nodes_of(space: fem.FunctionSpace) -> Array:
    """Return the reference points at which a space that is not mixed interpolates."""
    if space.ufl_element().is_real:
        return basix.geometry(space.mesh.basix_cell()).mean(axis=0)[None]
    return space.element.interpolation_points


def cell_dofs(space: fem.FunctionSpace) -> npt.NDArray:
    """Return the places in a function's array of the unknowns of each cell, ghosts included."""
    dofs = space.dofmap.list
    size = space.dofmap.bs
    return (size * dofs[:, :, None] + np.arange(size)).reshape(len(dofs), size * dofs.shape[1])


def components_of(expression: Expr) -> list[Expr]:
    """Return the flattened components of UFL."""
    return [
        expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)
    ]


def set_value(function: fem.Function, value: Any, name: str) -> None:
    """Interpolate a number, an array, a callable of x, a function or UFL. Collective."""
    space = function.function_space
    mesh = space.mesh
    if isinstance(value, fem.Constant):
        value = value.value
    if isinstance(value, Expr) and value.ufl_shape != function.ufl_shape:
        raise InputError(f"{name} has the shape {value.ufl_shape}, not {function.ufl_shape}.")
    if not callable(value):
        value = as_reals(value, name)
        if value.shape not in ((), function.ufl_shape):
            raise InputError(f"{name} has the shape {value.shape}, not {function.ufl_shape}.")
        require_same(mesh.comm, name, value)
    if isinstance(value, fem.Function) and value.function_space == space:
        function.x.array[:] = with_fresh_ghosts(value).x.array
    elif space.ufl_element().is_real:
        if callable(value):
            raise InputError(f"{name} must be a number, since its control is a constant.")
        function.x.array.reshape(-1, space.value_size)[:] = value.ravel()
    else:
        cells = MappedCells(mesh)
        owned = np.arange(cells.count, dtype=np.int32)
        for part in parts_of(space):
            own = part.of(function)
            values = _values(value, cells, nodes_of(own.function_space), space.value_size, name)
            own.interpolate(partial(_given, values[part.components]), owned)
    function.x.scatter_forward()
    if global_any(mesh.comm, ~np.isfinite(function.x.array)):
        raise InputError(f"{name} is not finite everywhere.")


def _given(values: Array, _: Array) -> Array:
    return np.ascontiguousarray(values)


def _values(value: Any, cells: MappedCells, points: Array, size: int, name: str) -> Array:
    """Return a row for each component, at some reference points in each owned cell."""
    mesh = cells.mesh
    owned = np.arange(cells.count, dtype=np.int32)
    samples = cells.samples(owned, points)
    if isinstance(value, fem.Function) and value.function_space.mesh is not mesh:
        return evaluate_foreign(value, mesh, samples.cells, samples.x, name).T
    if isinstance(value, Expr):
        x = ufl.SpatialCoordinate(mesh)  # UFL of numbers alone has no mesh to be compiled for.
        with blame(name):
            vector = ufl.as_vector([*components_of(value), x[0]])
            compiled = compile_expression(vector, points, mesh.comm)
        return compiled.eval(mesh, owned).reshape(-1, size + 1).T[:size]
    with collective(mesh.comm), blame(name):
        if callable(value):
            found = as_reals(value(pad_to_3d(samples.x).T), name)
        else:
            found = value.reshape(-1, 1)
        found = np.broadcast_to(found, (size, len(samples.cells)))
    return found


def part_numbers(space: fem.FunctionSpace) -> npt.NDArray:
    """Return the number of the part that each entry of a function belongs to."""
    numbers = np.zeros(local_size(space), int)
    for number, part in enumerate(parts_of(space)):
        numbers[cell_dofs(part.of(space))] = number
    return numbers
