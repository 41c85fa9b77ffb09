"""Function spaces and functions that share their communicators.

Each space takes a few, and on several ranks so does each function. MPICH has about 2,000, which a
script would use up by keeping some hundred solutions.
"""

from typing import Any
from weakref import WeakValueDictionary

import basix.ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from wgocp.core.arrays import Array, global_any

_SPACES: WeakValueDictionary[tuple[int, Any], fem.FunctionSpace] = WeakValueDictionary()


def shared_space(mesh: Mesh, element: Any) -> fem.FunctionSpace:
    """Return the space of a UFL element, or of a family, a degree and any shape. Collective.

    It is the same object for as long as anything uses it.
    """
    if isinstance(element, tuple):
        family, degree, *shape = element
        element = basix.ufl.element(family, mesh.basix_cell(), degree, shape=tuple(shape) or None)
    key = (id(mesh), element)
    space = _SPACES.get(key)
    if global_any(mesh.comm, space is None):  # Python collects cycles at other times on each rank.
        space = _SPACES[key] = fem.functionspace(mesh, element)
    return space


def shared_function(mesh: Mesh, element: Any, name: str | None = None) -> fem.Function:
    """Return a new function, zero at first, that needs no communicator of its own. Collective."""
    space = shared_space(mesh, element)
    if not hasattr(space, "zero_vector"):
        space.zero_vector = fem.Function(space).x._cpp_object
    return _with_copy(space, space.zero_vector, name)


def twin(function: fem.Function, values: Array, name: str) -> fem.Function:
    """Return a function of the same space with other values, and no communicator of its own."""
    found = _with_copy(function.function_space, function.x._cpp_object, name)
    found.x.array[:] = values
    return found


def _with_copy(space: fem.FunctionSpace, vector: Any, name: str | None) -> fem.Function:
    return fem.Function(space, la.Vector(type(vector)(vector)), name)  # It shares the scatterer.


def with_fresh_ghosts(function: fem.Function) -> fem.Function:
    """Return a copy of a function, or of a component, with its ghosts up to date. Collective."""
    copy = function.collapse() if function.function_space.component() else function.copy()
    copy.x.scatter_forward()
    return copy
