"""Working copies of the state, the controls and the data of a `FormProblem`."""

from functools import cached_property
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, global_any, global_min, global_range
from wgocp.core.errors import InputError
from wgocp.core.lifetime import lasting_comm
from wgocp.core.parallel import require_same
from wgocp.geometry.mapped import MappedCells
from wgocp.meshes.coordinates import OBLIQUE, pad_to_3d
from wgocp.meshes.domain import free_late
from wgocp.meshes.functions import shared_space, with_fresh_ghosts
from wgocp.meshes.validity import check_precision
from wgocp.problem.form_problem import FormProblem
from wgocp.problem.symbols import Clock, State, symbols_in
from wgocp.variational.numbering import with_ghosts
from wgocp.variational.parts import cell_dofs


class Placed(NamedTuple):
    """A function, its part of a frame, and what messages call it."""

    function: fem.Function
    place: slice
    name: str


class FormFields:
    """The functions that our copies of the forms hold, so that the user's are never written to.

    A *frame* is an array of this rank's values of all of them at one time, ghosts included: those
    of the state, and then those of each control. A constant is a function of the real element.

    Attributes:
        functions: The state, and then each control.
        names: What messages call each.
        places: The part of a frame that each has.
        controls: Those three for each control.
        size: The length of a frame.
        clock: The time.
    """

    def __init__(self, problem: FormProblem) -> None:
        """Copy the state and the controls. Collective."""
        self.mesh = mesh = problem.mesh
        check_precision(mesh)
        free_late(mesh)
        self.comm = lasting_comm(mesh.comm)
        self.cells = MappedCells(mesh)
        self.has_time = problem.time is not None
        self.names = ["the state", *(f"the control {name!r}" for name in problem.controls)]
        self.originals = [problem.state, *problem.controls.values()]
        self.functions = [
            self._copy(*each) for each in zip(self.originals, self.names, strict=True)
        ]
        self._copies: dict[Any, Any] = dict(zip(self.originals, self.functions, strict=True))
        ends = np.cumsum([0, *(len(each.x.array) for each in self.functions)]).tolist()
        self.places = list(map(slice, ends[:-1], ends[1:]))
        self.controls = list(map(Placed, self.functions, self.places, self.names))[1:]
        self.size = ends[-1]
        self.clock = fem.Constant(mesh, 0.0)

    @property
    def state(self) -> fem.Function:
        """The first of the functions."""
        return self.functions[0]

    @cached_property
    def supports(self) -> tuple[Array, Array]:
        """For each entry of a frame, the volume of its cells and a number for their place.

        Neither depends on the ranks. The first use is collective.
        """
        centres = self.cells.rule(np.arange(self.cells.count), 0)
        moments = (centres.weights, centres.weights * self.along(centres.x))
        found = []
        for function in self.functions:
            space = function.function_space
            dofs = cell_dofs(space)[centres.cells]
            size = len(function.x.array)
            shares = (
                np.bincount(dofs.ravel(), each.repeat(dofs.shape[1]), size) for each in moments
            )
            volumes, sums = (with_ghosts(space, 1.0 * each, summed=True) for each in shares)
            components = np.arange(size) % space.dofmap.index_map_bs
            found.append([volumes, sums / volumes + components / np.pi])
        volumes, places = np.hstack(found)
        return volumes, places

    def along(self, x: Array) -> Array:
        """Return the places of points along an oblique line, from 0 to 1. Collective."""
        nodes = self.mesh.geometry.x @ OBLIQUE
        distances = pad_to_3d(x) @ OBLIQUE - global_min(self.comm, nodes)
        return distances / global_range(self.comm, nodes)

    def frame(self) -> Array:
        """Return the values that the functions have."""
        return np.concatenate([each.x.array for each in self.functions])

    def load(self, frame: Array, time: float) -> None:
        """Give the functions and the clock some values."""
        for function, place in zip(self.functions, self.places, strict=True):
            function.x.array[:] = frame[place]
        self.clock.value = time

    def held_by(self, data: Expr | ufl.Form) -> list[int]:
        """Return the numbers of the functions that some of our UFL holds."""
        held = extract_type(data, fem.Function)
        return [number for number, each in enumerate(self.functions) if each in held]

    def is_timed(self, data: Any) -> bool:
        """Tell whether a value is some of our UFL that holds the clock."""
        return isinstance(data, Expr | ufl.Form) and self.clock in extract_type(data, fem.Constant)

    @staticmethod
    def holds_clock(value: Any) -> bool:
        """Tell whether a value is some of the user's UFL that holds the `Clock`."""
        return isinstance(value, Expr) and bool(symbols_in(value, Clock))

    def own(self, data: Any, name: str) -> Any:
        """Return the user's UFL in our functions, with copies of its data. Collective."""
        try:
            data = expand_derivatives(data)  # UFL cannot differentiate by a copy.
        except (ValueError, NotImplementedError) as error:
            raise InputError(f"UFL cannot read {name}: {error}") from error
        found = extract_type(data, (ufl.Coefficient, ufl.Constant))
        new = found - self._copies.keys()
        for each in sorted(new, key=lambda each: (type(each).__name__, each.count())):
            self._copies[each] = self._datum(each, name)
        data = expand_derivatives(ufl.replace(data, {each: self._copies[each] for each in found}))
        return self._settled(data, name) if isinstance(data, ufl.Form) else data

    def _copy(self, original: fem.Function | fem.Constant, name: str) -> fem.Function:
        if isinstance(original, fem.Constant):
            require_same(self.comm, name.capitalize(), np.array(original.value))
            element = basix.ufl.real_element(self.mesh.basix_cell(), original.ufl_shape)
            copy = fem.Function(shared_space(self.mesh, element))
            copy.x.array.reshape(-1, original.value.size)[:] = original.value.ravel()
        else:
            copy = with_fresh_ghosts(original)
        if global_any(self.comm, ~np.isfinite(copy.x.array)):
            raise InputError(
                f"The search begins at the values of {name}, which are not all finite."
            )
        return copy

    def _datum(self, datum: Any, name: str) -> Any:
        if isinstance(datum, Clock):
            if not self.has_time:
                raise InputError(f"There is a Clock in {name}, but the problem has no time.")
            return self.clock
        if isinstance(datum, fem.Constant):
            return fem.Constant(self.mesh, np.array(datum.value))
        if not isinstance(datum, fem.Function):
            kind = "a State" if isinstance(datum, State) else "a UFL symbol that has no values"
            raise InputError(
                f"There is {kind} in {name}. A FormProblem takes functions and constants."
            )
        if datum.function_space.mesh is not self.mesh:
            raise InputError(
                f"There is a function on another mesh in {name}. Interpolate it first."
            )
        for original, label in zip(self.originals, self.names, strict=True):
            if not isinstance(original, fem.Function):
                continue
            if global_any(self.comm, np.shares_memory(datum.x.array, original.x.array)):
                raise InputError(
                    f"There is a part of {label} in {name} that comes from sub or split of the "
                    "function, which UFL takes for data. Use ufl.split or an index instead."
                )
        return with_fresh_ghosts(datum)

    def _settled(self, form: ufl.Form, name: str) -> ufl.Form:
        """Fix the sides of facets and the quadrature, so that the derivatives keep to them."""
        domain = self.mesh.ufl_domain()
        degrees = dict[str, int]()
        for each in form.integrals():
            if each.ufl_domain() != domain:
                raise InputError(f"There is an integral over another mesh in {name}.")
            if "quadrature_degree" not in each.metadata():
                of_geometry = compute_integrand_scaling_factor(each)[1]
                degree = estimate_total_polynomial_degree(each) + of_geometry
                degrees[each.integral_type()] = max(degree, degrees.get(each.integral_type(), 0))
        integrals = []
        for each in form.integrals():
            if each.integral_type() == "interior_facet":
                self._require_ghosts(name)
                each = apply_restrictions(each, {domain: "+"})
            metadata = {"quadrature_degree": degrees.get(each.integral_type()), **each.metadata()}
            integrals.append(each.reconstruct(metadata=metadata))
        return ufl.Form(integrals)

    def _require_ghosts(self, name: str) -> None:
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        has_seams = global_any(self.comm, len(topology.interprocess_facets()))
        if has_seams and not global_any(self.comm, topology.index_map(topology.dim).num_ghosts):
            raise InputError(
                f"There is an integral dS in {name}, which needs ghost cells on several ranks. "
                "Create the mesh with GhostMode.shared_facet."
            )
