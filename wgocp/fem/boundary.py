"""Sorting the boundary's facets by condition, and the values that these prescribe."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices, meshtags
from ufl.classes import Expr

from wgocp.core.arrays import Array, Mask, global_any, global_range, global_sum
from wgocp.core.errors import InputError
from wgocp.fem.boundary_parts import in_part, is_all
from wgocp.fem.data.coefficients import constant, refuse
from wgocp.fem.data.facets import integrals_by_cell, is_plain, is_zero, read_on_part
from wgocp.fem.kept_forms import KeptForms
from wgocp.fem.laws.reading import Laws, holds
from wgocp.fem.linearity import partial_derivatives
from wgocp.fem.patches import Patch, boundary_patch
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import blame, evaluate
from wgocp.geometry.samples import Samples
from wgocp.meshes.axis import on_axis
from wgocp.meshes.groups import cell_entities
from wgocp.problem.controls import Control
from wgocp.problem.data import Value
from wgocp.problem.pde import Clamped, Condition, Dirichlet, Neumann, Part, Robin
from wgocp.problem.symbols import State, symbols_in

_DIRICHLET = "The Dirichlet value"
_NEUMANN = "The Neumann value"
_TRANSFER = "The transfer coefficient"
_AMBIENT = "The ambient value"
_DATA = (_NEUMANN, _TRANSFER, _AMBIENT)
# The interpolant of a transfer coefficient α that jumps dips below zero. So α counts as negative
# only around a cell where ∫ (|α| − α) exceeds this fraction of ∫ α.
_MOST_DIP = 0.5
_LEAST_JUMP = 0.1  # Of the state's range, between two nodes of one cell.


class FluxBoundary(NamedTuple):
    """A part of the boundary where the outward flux is `flux` − `transfer` y.

    Attributes:
        ds: Its measure, which has the same number for all parts, so that their forms are the same.
        joint_ds: Its measure for a form that has other parts too.
    """

    ds: ufl.Measure
    joint_ds: ufl.Measure
    facets: npt.NDArray
    flux: Expr
    transfer: Expr | None = None

    def flux_of(self, y: Expr) -> Expr:
        """Return the outward flux that the condition asks of a state."""
        return self.flux if self.transfer is None else self.flux - self.transfer * y


class Boundary:
    """The conditions on a mesh's boundary. Making one is collective.

    Attributes:
        conditions: Those that hold, by rising precedence. The first is y = 0 everywhere. Any
            axis comes last, as a wall that nothing crosses.
        facets: This rank's boundary facets.
        facet_condition: For each of them, the index of its condition, or −1 under a control.
        control_facets: The facets of each control that is a Dirichlet value, by its name.
        fixed: Whether each node has a Dirichlet value.
        controlled: Whether that value is a control's.
        values: The value if it is not, or else zero.
        flux_boundaries: The parts with a condition on the flux: Neumann, Robin or clamped.
            Conditions of one kind share a part, unless their data are UFL.
        has_flux: For each condition, whether it is one of those.
        ds_dirichlet: The measure of the rest of the boundary.
        state_fluxes: Each flux that depends on the state, with its measure. Its part has it
            linearised at the base of the `Laws`, whatever values that has.
        has_sampled_laws: Whether any of those holds an ambient value, as it has been read.
        forms: Those that hold its parts.
        has_data: For each condition, whether it has a flux that is not zero or a value that varies.
    """

    def __init__(
        self,
        spaces: Spaces,
        conditions: Sequence[Condition],
        controls: Mapping[str, Control],
        laws: Laws,
    ) -> None:
        self._spaces = spaces
        self._laws = laws
        self._base = laws.base
        self.forms = KeptForms(spaces.comm, spaces.forms.keeps)
        by_precedence = sorted(conditions, key=lambda condition: not is_all(condition.on))
        self.conditions: list[Condition] = [Dirichlet("all"), *by_precedence]
        self.facets = exterior_facet_indices(spaces.mesh.topology)
        self.facet_condition = np.zeros(len(self.facets), np.int32)
        for number, condition in enumerate(self.conditions):
            self.facet_condition[in_part(spaces, self.facets, condition.on)] = number
        self._on_axis = np.zeros(len(self.facets), bool)
        if spaces.solid.is_revolved:
            self._set_axis_apart()
        self.control_facets = self._claim(
            {name: each.dirichlet for name, each in controls.items() if each.dirichlet is not None}
        )

        self.fixed = np.zeros(len(spaces.nodes.x), bool)
        self.values = np.zeros(len(spaces.nodes.x))
        self._owners = np.zeros(len(spaces.nodes.x))  # From 1, the condition or control of each.
        # Around each owned cell, the integrals of the flux for y = 0 and of the transfer.
        self._inflow = np.zeros(spaces.owned_cells)
        self._exchange = np.zeros(spaces.owned_cells)
        self._ambient = np.zeros(2)  # This rank's ∫ transfer × ambient, and its ∫ transfer.
        self.state_fluxes: list[tuple[Expr, ufl.Measure]] = []
        self.has_sampled_laws = False
        self._linearised: list[FluxBoundary] = []
        self.has_data = np.zeros(len(self.conditions), bool)
        self.flux_boundaries: list[FluxBoundary] = []
        self.has_flux = np.array(
            [isinstance(c, Neumann | Robin | Clamped) for c in self.conditions]
        )
        for number, condition in enumerate(self.conditions):
            if not isinstance(condition, Neumann | Robin):
                value = getattr(condition, "value", 0.0)
                self.has_data[number] = self._fix(number, value)
        self._add_flux_boundaries()

        self._node_control = np.full(len(self.fixed), -1)
        for number, facets in enumerate(self.control_facets.values()):
            nodes = fem.locate_dofs_topological(spaces.V, spaces.dim - 1, facets)
            self.fixed[nodes] = True
            self.values[nodes] = 0.0
            self._node_control[nodes] = number
            self._owners[nodes] = 1 + len(self.conditions) + number
        self.controlled = self._node_control >= 0

    @property
    def given(self) -> npt.NDArray[np.bool_]:
        """Whether each owned node has a Dirichlet value that is no control's."""
        return (self.fixed & ~self.controlled)[: self._spaces.owned]

    def control_nodes(self, name: str) -> npt.NDArray:
        """Return the owned nodes whose value a control sets. Of two that meet, the later does."""
        number = list(self.control_facets).index(name)
        return np.flatnonzero(self._node_control[: self._spaces.owned] == number)

    def facets_of(self, *numbers: int) -> npt.NDArray:
        """Return this rank's facets on which some of the `conditions` hold."""
        return self.facets[np.isin(self.facet_condition, numbers)]

    def load(self) -> Array:
        """Return the integrals of the flux for y = 0 against the basis of V. Collective."""
        spaces = self._spaces
        return sum(self._integrals("flux", self.flux_boundaries, spaces.V), np.zeros(spaces.owned))

    def beside_jumps(self, state: Array) -> npt.NDArray[np.bool_]:
        """Mark the owned cells around the places where a state's Dirichlet values jump. Collective.

        The elements overshoot there on any mesh, and the true state does not.
        """
        spaces = self._spaces
        owners = spaces.in_cells(self._owners[: spaces.owned])
        y = spaces.in_cells(state)
        is_last = owners == owners.max(axis=0)
        cells = np.flatnonzero(((owners > 0) & ~is_last).any(axis=0))
        pairs = is_last[:, None, cells] & ((owners > 0) & ~is_last)[:, cells]
        gaps = np.where(pairs, abs(y[:, None, cells] - y[:, cells]), np.inf).min(axis=(0, 1))
        jumps = np.zeros(spaces.owned_cells)
        jumps[cells] = gaps > _LEAST_JUMP * global_range(spaces.comm, state)
        return spaces.in_cells(spaces.greatest_around(jumps)).any(axis=0)

    def flux_facets(self, part: Part) -> npt.NDArray:
        """Return the facets of a flux control, where "all" is all that can be. Collective."""
        facets, where = self._under(part, self.has_flux)
        if where:
            raise InputError(
                f"A flux needs a Neumann or Robin part, and the state has a Dirichlet value at "
                f"{where}. Where no condition is given, y = 0: give neumann = 0 there."
            )
        return facets

    def transfer_facets(self, part: Part) -> npt.NDArray:
        """Do so for a control of the transfer coefficient. Collective."""
        is_robin = np.array([isinstance(each, Robin) for each in self.conditions])
        facets, where = self._under(part, is_robin)
        if where:
            raise InputError(
                "A transfer needs the ambient value of a Robin part, and there is none at "
                f"{where}. Give that part a Robin condition, whose own transfer may be zero."
            )
        return facets

    def ambient_at(self, patch: Patch, samples: Samples) -> Array:
        """Return the ambient value at the samples of a patch of those facets. Collective."""
        spaces = self._spaces
        facets = cell_entities(spaces.mesh, spaces.dim - 1)[patch.cells, patch.opposite]
        numbers = self.facet_condition[self.facets.searchsorted(facets)]
        numbers = numbers.repeat(len(samples.cells) // max(len(facets), 1))
        values = np.empty(len(numbers))
        for number, condition in enumerate(self.conditions):
            if isinstance(condition, Robin):
                own = numbers == number
                ambient = spaces.read(condition.ambient, _AMBIENT)
                values[own] = evaluate(ambient, spaces.mesh, samples.select(own), _AMBIENT)
        return values

    def inflow_moments(self) -> Array:
        """Return the integrals of the flux for y = 0 against the basis of U. Collective."""
        spaces = self._spaces
        if not (spaces.control_basis.degree or self.state_fluxes):
            return self._inflow
        nothing = np.zeros(spaces.U.dofmap.index_map.size_local)
        return sum(self._integrals("flux", self.flux_boundaries, spaces.U), nothing)

    def exchange(self) -> Array:
        """Return the integral of the transfer coefficient around each owned cell. Collective."""
        with blame(_NEUMANN):
            parts = self._integrals("transfer", self._linearised, self._spaces.Q)
            return sum(parts, self._exchange)

    def mean_ambient(self) -> float | None:
        """Return the mean ambient value, weighted by the transfer, if there is any. Collective."""
        total, transfer = self._spaces.comm.allreduce(self._ambient)
        return float(total / transfer) if transfer > 0 else None

    def measure(self) -> float:
        """Return the length of the boundary, or its area in 3D. Collective."""
        spaces = self._spaces
        vertices = entities_to_geometry(spaces.mesh, spaces.dim - 1, self.facets)
        edges = np.diff(spaces.mesh.geometry.x[vertices], axis=1)
        measures = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / (spaces.dim - 1)
        return global_sum(spaces.comm, measures)

    def _integrals(
        self, name: str, parts: Sequence[FluxBoundary], space: fem.FunctionSpace
    ) -> Iterator[Array]:
        """Yield the integrals of each part's flux, or its transfer, against a space's basis."""
        for number, part in enumerate(parts):
            build = partial(_tested, self._spaces, getattr(part, name), space, part.ds)
            yield self._spaces.assemble_vector(self.forms(f"{name} {number} {id(space)}", build))

    def _set_axis_apart(self) -> None:
        self._on_axis = on_axis(self._spaces.mesh, self.facets)
        if not global_any(self._spaces.comm, self._on_axis):
            return
        for condition in self.conditions:
            is_wall = isinstance(condition, Neumann) and not callable(condition.value)
            if not (is_wall and getattr(condition, "value", None) == 0):
                self._off_axis(condition.on)
        self.facet_condition[self._on_axis] = len(self.conditions)
        self.conditions.append(Neumann("all"))

    def _off_axis(self, part: Part) -> Mask:
        """Mark the facets of a part that are not on the axis. It must have some."""
        selected = in_part(self._spaces, self.facets, part) & ~self._on_axis
        if not global_any(self._spaces.comm, selected):
            raise InputError(
                "A part of the boundary lies wholly on the axis, which is inside the solid and "
                "has no area. Leave it out: the axis needs no condition."
            )
        return selected

    def _under(self, part: Part, allowed: Mask) -> tuple[npt.NDArray, str | None]:
        """Return a part's facets that have `allowed` conditions, and the place of any other.

        The part "all" leaves the others out, unless that would leave nothing.
        """
        selected = self._off_axis(part)
        fitting = selected & np.isin(self.facet_condition, np.flatnonzero(allowed))
        if is_all(part) and global_any(self._spaces.comm, fitting):
            return self.facets[fitting], None
        return self.facets[fitting], self._name_one(selected & ~fitting)

    def _claim(self, parts: Mapping[str, Part]) -> dict[str, npt.NDArray]:
        """Take the facets of the Dirichlet controls away from the conditions, and return them."""
        comm = self._spaces.comm
        count = len(self.conditions)
        named = np.array([*(not is_all(condition.on) for condition in self.conditions), True])

        def sizes() -> Array:
            return comm.allreduce(np.bincount(self.facet_condition + 1, minlength=count + 1))[1:]

        claimed: dict[str, npt.NDArray] = {}
        for name in sorted(parts, key=lambda name: is_all(parts[name])):
            with about_control(name):
                selected = self._off_axis(parts[name])
                before = sizes()
                if is_all(parts[name]):
                    selected &= ~named[self.facet_condition]
                    if not global_any(comm, selected):
                        raise InputError("Other conditions and controls leave no facet to it.")
                for other, facets in claimed.items():
                    if where := self._name_one(selected & np.isin(self.facets, facets)):
                        raise InputError(f"It clashes with {other!r}: both set y at {where}.")
                where = self._name_one(selected)
                self.facet_condition[selected] = -1
                if ((before > 0) & (sizes() == 0))[1:].any():
                    raise InputError(
                        f"It clashes with a boundary condition at {where}, to which it leaves no "
                        "facet. Remove one of them."
                    )
            claimed[name] = self.facets[selected]
        return {name: claimed[name] for name in parts}

    def _name_one(self, selected: npt.NDArray) -> str | None:
        spaces = self._spaces
        return spaces.name_one(boundary_patch(spaces, self.facets[selected]).samples(1).x)

    def _fix(self, number: int, value: Value) -> bool:
        """Prescribe the nodes on any rank's facets of a condition. Tell if the value varies."""
        spaces = self._spaces
        nodes = fem.locate_dofs_topological(spaces.V, spaces.dim - 1, self.facets_of(number))
        self._owners[nodes] = 1 + number
        samples = spaces.nodes.select(nodes)
        values = evaluate(spaces.read(value, _DIRICHLET), spaces.mesh, samples, _DIRICHLET)
        self.fixed[nodes] = True
        self.values[nodes] = values
        return global_range(spaces.comm, values) > 0

    def _add_flux_boundaries(self) -> None:
        spaces = self._spaces
        groups = defaultdict[object, dict[int, list[Value]]](dict)
        parts = np.zeros(len(self.conditions) + 1, np.int32)
        of_state = defaultdict[int, dict[str, Expr]](dict)
        for number in np.flatnonzero(self.has_flux).tolist():
            given = _flux_data(self.conditions[number])
            for place, (value, name) in enumerate(zip(given[:2], _DATA, strict=False)):
                if isinstance(value, Expr) and symbols_in(value, State):
                    of_state[number][name] = self._read_law(value, name)
                    given[place] = 0.0
            data = [spaces.read(value, name) for value, name in zip(given, _DATA, strict=False)]
            is_shared = number not in of_state and all(is_plain(value, spaces) for value in data)
            key = (len(data), is_shared or -1 - number)
            groups[key][number] = data
            parts[number] = 1 + list(groups).index(key)
        tags = meshtags(spaces.mesh, spaces.dim - 1, self.facets, parts[self.facet_condition])
        ds = ufl.Measure("ds", spaces.mesh, subdomain_data=tags)
        self.ds_dirichlet = ds(0)
        for part, group in enumerate(groups.values(), start=1):
            self._add_flux(group, ds(part), of_state.get(min(group), {}))

    def _read_law(self, given: Expr, name: str) -> Expr:
        law = self._laws.read(given, name)
        if law.ufl_shape or holds(law, ufl.grad(self._base)):
            raise InputError(f"{name} must be a scalar that holds no derivative of the state.")
        return law

    def _add_flux(
        self, group: Mapping[int, list[Value]], joint_ds: ufl.Measure, laws: Mapping[str, Expr]
    ) -> None:
        """Add one part for some conditions, given the `_flux_data` of each by its number.

        Those data that depend on the state are zero there, and stand among the `laws` by name.
        """
        spaces = self._spaces
        facets = self.facets_of(*group)
        each = list(map(self.facets_of, group))
        tags = meshtags(spaces.mesh, spaces.dim - 1, facets, 1)
        ds = ufl.Measure("ds", spaces.mesh, subdomain_id=1, subdomain_data=tags)
        pieces = [list(zip(data, each, strict=True)) for data in zip(*group.values(), strict=True)]
        flux, inflow = read_on_part(spaces, pieces[0], _NEUMANN, ds)
        of_state = laws.get(_NEUMANN, ufl.zero())
        transfer = None
        exchange = np.zeros_like(self._exchange)
        if len(pieces) > 1:
            transfer, exchange = read_on_part(spaces, pieces[1], _TRANSFER, ds)
            negative = integrals_by_cell(spaces, abs(transfer) - transfer, _TRANSFER, ds)
            dips = negative > _MOST_DIP * exchange
            refuse(spaces, spaces.cells, dips, f"{_TRANSFER} is negative")
            ambient = read_on_part(spaces, pieces[2], _AMBIENT, ds)[0]
            flux += transfer * ambient
            of_flux = inflow
            inflow = integrals_by_cell(spaces, flux, _NEUMANN, ds)
            self._ambient += [(inflow - of_flux).sum(), exchange.sum()]
            if _TRANSFER in laws:
                of_state += laws[_TRANSFER] * (ambient - self._base)
                self.has_sampled_laws = True
        part = FluxBoundary(ds, joint_ds, facets, flux, transfer)
        if laws:
            self._add_linearised(part, of_state)
            self.has_data[list(group)] = True
            return
        self.flux_boundaries.append(part)
        self._inflow += inflow
        self._exchange += exchange
        if len(group) == 1:
            self.has_data[list(group)] = global_any(spaces.comm, abs(inflow) + exchange)
        else:
            for number, *own in zip(group, *pieces[:2], strict=True):
                self.has_data[number] = not all(map(partial(is_zero, spaces), own, _DATA))

    def _add_linearised(self, part: FluxBoundary, of_state: Expr) -> None:
        """Add a part whose flux also has a term h(y), as h(base) + h′(base)(y − base).

        All its forms take the same quadrature rule, so that they agree.
        """
        slope = ufl.as_ufl(partial_derivatives(of_state, self._base)[0][-1])
        ds = part.ds(degree=self._spaces.quadrature_degree)
        joint_ds = part.joint_ds(degree=self._spaces.quadrature_degree)
        flux = part.flux + of_state - slope * self._base
        transfer = constant(self._spaces, 0, _TRANSFER) if part.transfer is None else part.transfer
        linearised = FluxBoundary(ds, joint_ds, part.facets, flux, transfer - slope)
        self._linearised.append(linearised)
        self.flux_boundaries.append(linearised)
        self.state_fluxes.append((of_state, joint_ds))


def boundary_data(condition: Condition) -> dict[str, Value]:
    """Return the values of a condition, by what messages call them."""
    if isinstance(condition, Dirichlet):
        return {_DIRICHLET: condition.value}
    return dict(zip(_DATA, _flux_data(condition), strict=False))


def _tested(spaces: Spaces, density: Expr, space: fem.FunctionSpace, ds: ufl.Measure) -> ufl.Form:
    return spaces.solid.form(density * ufl.TestFunction(space) * ds)


def _flux_data(condition: Condition) -> list[Value]:
    """Return a condition's flux, and then any transfer coefficient and ambient value."""
    if isinstance(condition, Robin):
        return [condition.flux, condition.transfer, condition.ambient]
    return [condition.value if isinstance(condition, Neumann) else 0.0]


@contextmanager
def about_control(name: str) -> Iterator[None]:
    """Put a control's name before an `InputError` about its set."""
    try:
        yield
    except InputError as error:
        raise InputError(f"The set of the control {name!r}: {error}") from None
